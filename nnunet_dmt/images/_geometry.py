"""Grids: comparing them, and turning them to RAS."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._grid import Grid, describe_shape, describe_spacing
from nnunet_dmt.images._image import STEP_IS_GUESSED, Image
from nnunet_dmt.images._limits import require_room
from nnunet_dmt.images._uneven import on_even_grid, on_source_slices

# Headers round positions to float32 or to a few decimals; real mismatches are far larger.
_TOLERANCE_IN_VOXELS = 0.1
_SPACING_TOLERANCE = 1e-3
PADDED = "Its label covers only a part; the rest is taken as background."


def turn_to_ras(grid: Grid) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The axes to flip, and those that then become z, y and x; each counted from 0 for z.

    After that, x, y and z run as nearly as they can to the right, front and top. Planes and grids
    with no orientation stay as they are.
    """
    if grid.affine is None or grid.is_plane:
        return (), (0, 1, 2)
    from nibabel.orientations import io_orientation

    targets, signs = io_orientation(grid.affine).T
    flips = tuple(2 - axis for axis in range(3) if signs[axis] < 0)
    return flips, tuple(2 - int(axis) for axis in np.argsort(targets)[::-1])


def onto_grid(labels: Image, image: Image, *, by_shape: bool = False) -> Image:
    """`labels` in the axis order of `image`, if both sample the same points; else an error.

    Nothing is interpolated. Converters store the same volume with other axes flipped, and
    editors crop a label to what it marks. Unevenly spaced slices also match the even grid on which
    we write them in other formats. With `by_shape`, a label that fits in no such way, but has the
    image's shape, is taken as it is stored.
    """
    notes = tuple(note for note in labels.notes if not note.startswith(STEP_IS_GUESSED))
    if not (difference := _grid_difference(image, labels)):
        return labels if notes == labels.notes else replace(labels, notes=notes)
    if labels.shape == (1, 1, 1) and not labels.array.any():  # How Slicer saves an empty one.
        placed: NDArray[Any] | None = np.zeros((len(labels.array), *image.shape), np.uint8)
    else:
        placed = labels.array if _is_at_detector(labels, image) else _placed(labels, image)
    if placed is None and by_shape and labels.shape == image.shape:
        notes, placed = (*notes, "Its label was given the image's grid."), labels.array
    if placed is None:
        raise DMTError(
            f"{image.path} and {labels.path} lie on different grids: {difference}. Check that "
            f"they belong together. If so, {_how_to_align(labels, image)}."
        )
    is_even = labels.slice_offsets is None and image.slice_offsets is None
    if labels.array.size < placed.size and is_even and labels.format != "dicom":
        notes = (*notes, PADDED)
    return replace(
        image,
        array=placed,
        path=labels.path,
        notes=notes,
        segments=labels.segments,
        naming=labels.naming,
        layers=(),
        header=None,
        is_colour=False,
        has_alpha=False,
    )


def widened_to_hold(labels: Image, other: Image) -> Image:
    """`labels` padded with background to cover `other` too, if both may be an editor's crops."""
    if labels.affine is None or other.affine is None or labels.slice_offsets or labels.is_plane:
        return labels
    if not (_is_from_editor(labels) and _is_from_editor(other)):
        return labels
    reached = (np.linalg.solve(labels.affine, other.affine) @ _corners(other))[2::-1].round()
    before = np.maximum(-reached.min(axis=1), 0).astype(int)
    after = np.maximum(reached.max(axis=1) + 1 - labels.shape, 0).astype(int)
    if not (before.any() or after.any()):
        return labels
    require_room(other.path or Path(), before + labels.shape + after, labels.array.itemsize)
    affine = labels.affine.copy()
    affine[:3, 3] -= affine[:3, :3] @ before[::-1]
    array = np.pad(labels.array, [(0, 0), *zip(before, after, strict=True)])
    return replace(labels, array=array, affine=affine, header=None, layers=())


def _is_from_editor(labels: Image) -> bool:
    """SEGs and Slicer's segmentations may be cropped to what they mark."""
    return labels.format == "dicom" or bool(labels.segments and labels.format == "itk")


def _is_at_detector(labels: Image, image: Image) -> bool:
    """Most programs give a radiograph, and what is drawn on it, the detector's pixel size."""
    if image.format != "dicom" or not image.header or labels.shape != image.shape:
        return False
    if image.affine is not None and labels.affine is not None:
        is_turned = (np.diag(np.linalg.solve(image.affine, labels.affine))[:2] < 1).any()
        if is_turned:
            return False
    factor = image.header[0].magnification
    sizes = np.multiply(image.spacing[1:], factor)
    return bool(factor > 1 and np.allclose(labels.spacing[1:], sizes, rtol=_SPACING_TOLERANCE))


def _how_to_align(labels: Image, image: Image) -> str:
    is_placed_seg = labels.format == "dicom" and labels.affine is not None
    if labels.shape == image.shape and not is_placed_seg:
        return "and the label has only lost its header, give --use-image-grid"
    if labels.affine is None or not labels.affine[:3, 3].any():
        return "export the label again at the image's size, as it does not say where it lies"
    return "export the label again on the image's grid"


def _placed(labels: Image, image: Image) -> NDArray[Any] | None:
    if labels.origin and not image.origin and image.format == labels.format:
        image = replace(image, origin=(0, 0, 0))  # As in CREMI's files.
    labels, image = _comparably_placed(labels, image)
    if labels.affine is None or image.affine is None:
        return None
    to_image = np.linalg.solve(image.affine, labels.affine)[:3]
    is_even = labels.slice_offsets is None and image.slice_offsets is None
    placed = _place(labels, image, to_image) if is_even else None
    if placed is None and labels.format == image.format == "dicom":
        placed = _place_slices(labels, image, to_image)
    if placed is None and (labels.slice_offsets is None) != (image.slice_offsets is None):
        grids = (replace(side, array=side.array[:1], is_labels=True) for side in (labels, image))
        if (placed := _placed(*map(on_even_grid, grids))) is not None:
            placed = on_source_slices(placed, image)
    return placed


def _place_slices(labels: Image, image: Image, to_image: NDArray[Any]) -> NDArray[Any] | None:
    """Each slice of `labels` that is not empty must coincide with one of `image`."""
    if labels.shape[1:] != image.shape[1:]:
        return None
    corners, offsets = _corners(labels).astype(float), image.offsets
    placed = np.zeros((len(labels.array), *image.shape), labels.array.dtype)
    matched = False
    for plane, offset in zip(labels.array.swapaxes(0, 1), labels.offsets, strict=True):
        corners[2] = offset
        reached = to_image @ corners
        z = np.abs(offsets - reached[2, 0]).argmin()
        corners[2] = offsets[z]
        if np.abs(reached - corners[:3]).max() <= _TOLERANCE_IN_VOXELS:
            np.copyto(placed[:, z], plane, where=plane != 0)
            matched = True
        elif plane.any():
            return None
    return placed if matched else None


def _place(labels: Image, image: Image, to_image: NDArray[Any]) -> NDArray[Any] | None:
    """`to_image` (3×4) takes the voxel coordinates of `labels` to those of `image`."""
    whole = to_image.round().astype(int)
    if labels.shape[0] == 1:  # One slice has no step; it only needs the axis that is left.
        whole[:, 2] = np.cross(whole[:, 0], whole[:, 1])
    turn, corners = whole[:, :3], _corners(labels)
    error = np.abs((to_image - whole) @ corners).max()
    if error > _TOLERANCE_IN_VOXELS or not np.array_equal(turn @ turn.T, np.eye(3)):
        return None
    reached = (whole @ corners)[::-1]
    start, stop = reached.min(axis=1), reached.max(axis=1) + 1
    low, high = np.maximum(start, 0), np.minimum(stop, image.shape)
    is_inside = (low == start).all() and (high == stop).all()
    # A cropped array that was saved with the image's header, or with none, lies somewhere else.
    has_own_origin = whole[:, 3].any() and labels.affine is not None and labels.affine[:3, 3].any()
    is_plausible = is_inside and (tuple(stop - start) == image.shape or has_own_origin)
    if (low >= high).any() or not (_is_from_editor(labels) or is_plausible):
        return None
    flips = tuple(-1 - axis for axis in range(3) if turn[:, axis].sum() < 0)
    order = [3 - int(axis) for axis in np.abs(turn).argmax(axis=1)[::-1]]
    turned = np.flip(labels.array, flips).transpose(0, *order)
    placed = np.zeros((len(labels.array), *image.shape), labels.array.dtype)
    placed[:, *map(slice, low, high)] = turned[:, *map(slice, low - start, high - start)]
    return placed if is_inside or np.count_nonzero(placed) == np.count_nonzero(turned) else None


def _corners(image: Image) -> NDArray[Any]:
    """As the columns (x, y, z, 1)."""
    return np.array([(*c, 1) for c in product(*((0, n - 1) for n in image.shape[::-1]))]).T


def require_same_grid(first: Image, second: Image) -> None:
    """Compare shape, and spacing and position where both files state them."""
    if difference := _grid_difference(first, second):
        raise DMTError(
            f"{first.path} and {second.path} lie on different grids: {difference}. Check that "
            "they belong together; if so, register one to the other."
        )


def _grid_difference(first: Image, second: Image) -> str | None:
    if first.shape != second.shape:
        return f"their shapes are {describe_shape(first)} and {describe_shape(second)}"
    axes = slice(first.is_plane or second.is_plane, None)
    if (first.spacing_known and second.spacing_known) and not np.allclose(
        first.spacing[axes], second.spacing[axes], rtol=_SPACING_TOLERANCE, atol=0
    ):
        return f"their spacings are {describe_spacing(first)} and {describe_spacing(second)}"
    # ITK and most converters keep uneven slices as they are, and state their mean step.
    uneven = np.abs(first.offsets - second.offsets).max() > _TOLERANCE_IN_VOXELS
    if uneven and first.format == second.format:
        return "their slices lie at different steps"
    first, second = _comparably_placed(first, second)
    if first.affine is None or second.affine is None:
        return None
    if None not in (turns := (first.orientation, second.orientation)) and turns[0] != turns[1]:
        return f"their orientations are {turns[0]} and {turns[1]}"
    shifts = (second.affine - first.affine) @ _corners(first)
    if np.abs(np.linalg.solve(first.affine, shifts)).max() > _TOLERANCE_IN_VOXELS:
        distance = np.linalg.norm(shifts, axis=0).max()
        return f"their origins or directions put the same voxel up to {distance:.3g} mm apart"
    return None


def is_usable_affine(affine: NDArray[np.float64]) -> bool:
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    if not np.isfinite(affine).all() or not lengths.all():
        return False
    return bool(abs(np.linalg.det(affine[:3, :3] / lengths)) > 1e-3)


def is_sheared(affine: NDArray[np.float64]) -> bool:
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return not np.allclose(directions.T @ directions, np.eye(3), atol=1e-3)


def affine_or_default(grid: Grid) -> NDArray[np.float64]:
    """For formats that cannot do without one."""
    if grid.affine is not None:
        return grid.affine
    z, y, x = grid.spacing
    affine = np.diag([x, y, 1.0 if grid.is_plane else z, 1.0])
    affine[:3, 3] = (grid.origin or (0, 0, 0))[::-1]
    return affine


def _comparably_placed(first: Image, second: Image) -> tuple[Image, Image]:
    """Two with no orientation share their axes, so their origins tell how they lie."""
    are_placed = all(own.affine is None and own.origin for own in (first, second))
    if not are_placed or first.spacing_known != second.spacing_known:
        return first, second
    one, other = (replace(own, affine=affine_or_default(own)) for own in (first, second))
    return one, other
