"""Whether a class is made of tubes, sheets or blobs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.metrics import betti_numbers, component_runs
from nnunet_dmt.morse import without_flat_axes

Form = Literal["tubes", "sheets", "blobs"]

_PROBES = 60
_SLENDER = 0.45  # An axis counts as long if its spread is at least this share of the longest's.
_LARGEST_CELL = 0.4  # Of a plane's background; with a larger region, the lines are no membrane.


@dataclass(frozen=True)
class Shape:
    """One class in one case. Lengths are in voxels, since the loss works on the voxel grid."""

    betti: tuple[int, ...]
    share: float
    thickness: float
    votes: tuple[int, int, int]  # Probes at which it extends in one, two and three directions.
    largest_region: float | None  # In a plane, its share of the background.


def measure_shape(mask: NDArray[np.bool_]) -> Shape | None:
    """None for an empty mask."""
    from scipy import ndimage

    boxes = ndimage.find_objects(mask.view(np.uint8))
    if not boxes:
        return None
    # A margin of background where the image has any: its edge is no surface of the structure.
    crop = mask[tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in boxes[0])]
    depth = ndimage.distance_transform_cdt(crop, "taxicab") if not crop.all() else crop * 1
    centres = np.argwhere(crop & (depth == ndimage.maximum_filter(depth, 3)))
    depths = depth[tuple(centres.T)]
    probes = np.random.default_rng(0).permutation(len(centres))[:_PROBES]
    extents = [_long_axes(crop, centres[probe], 3 * int(depths[probe]) + 3) for probe in probes]
    tube, sheet, blob = (extents.count(n) for n in (1, 2, 3))
    votes = (
        (tube, sheet, blob + extents.count(0)) if mask.ndim == 3 else (tube, 0, len(extents) - tube)
    )
    thickness = 2 * float(np.median(depths)) - 1
    largest_region = None
    if mask.ndim == 2:
        regions = component_runs(~mask, "face").sizes
        largest_region = float(regions.max(initial=0) / max(regions.sum(), 1))
    return Shape(betti_numbers(crop), float(mask.mean()), thickness, votes, largest_region)


def _long_axes(mask: NDArray[np.bool_], centre: NDArray[np.intp], radius: int) -> int:
    """In how many directions the piece at `centre` extends; 0 if it ends within `radius`."""
    from scipy import ndimage

    low = np.maximum(centre - radius, 0)
    window = mask[tuple(slice(a, b + radius + 1) for a, b in zip(low, centre, strict=True))]
    pieces, _ = ndimage.label(window, np.ones((3,) * mask.ndim))
    offsets = np.argwhere(pieces == pieces[tuple(centre - low)]) - (centre - low)
    distance = np.linalg.norm(offsets, axis=1)
    if distance.max() < radius - 1:
        return 0
    near = offsets[distance <= radius]
    spread = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(near.T))))
    long_axes = int((spread >= _SLENDER * spread.max()).sum())
    # Branches spread in several directions too, but fill little of the disc or ball.
    if long_axes > 1 and _is_branching(near, radius):
        return 1
    return long_axes


def _is_branching(offsets: NDArray[np.intp], radius: int) -> bool:
    """A sphere cuts tubes in separate spots, but a sheet or a blob in one connected band."""
    from scipy import ndimage

    shell = np.zeros((2 * radius + 1,) * offsets.shape[1], bool)
    shell[tuple((offsets[np.linalg.norm(offsets, axis=1) > radius - 2] + radius).T)] = True
    return bool(ndimage.label(shell, np.ones((3,) * shell.ndim))[1] > 1)


def form_of(masks: Iterable[NDArray[np.bool_]]) -> Form:
    """Over some (Z, Y, X) masks of one class."""
    shapes = (measure_shape(mask.reshape(without_flat_axes(mask.shape))) for mask in masks)
    return form_of_shapes([shape for shape in shapes if shape])


def form_of_shapes(shapes: Sequence[Shape]) -> Form:
    """In a plane, lines are sheets if they part it."""
    votes = np.sum([(0, 0, 0), *(shape.votes for shape in shapes)], axis=0)
    if not votes.any() or votes.argmax() == 2:
        return "blobs"
    regions = [shape.largest_region for shape in shapes if shape.largest_region is not None]
    parts_the_plane = regions and np.median(regions) < _LARGEST_CELL
    return "sheets" if votes.argmax() == 1 or parts_the_plane else "tubes"
