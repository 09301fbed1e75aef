"""The small volumes that show one decision. The page never gets a whole image."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Box, Integers, JSONObject
from nnunet_dmt.decoding import Edit
from nnunet_dmt.images import Grid, Image, turn_to_ras
from nnunet_dmt.inference import CaseResult, Verdict
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.review._pieces import Pieces
from nnunet_dmt.review._queue import Item

MOST_ZOOM = 4
OTHER_CLASS, OWN_CLASS, AT_STAKE, THE_EDIT = 1, 2, 3, 4  # Later ones are drawn in front.
_LEAST_REACH, _PLANE_REACH = 24, 40  # From the middle of a close-up, in finest steps.
_MOST_SIDE, _PLANE_SIDE, _SURROUNDINGS_SIDE = 72, 512, 56  # In voxels.
_MOST_POINTS = 300_000


class Views:
    """Of one case. All boxes lie within the result's."""

    def __init__(self, result: CaseResult, image: Image, pieces: Mapping[str, Pieces]) -> None:
        self._result, self._pieces = result, pieces
        self._voxels = result.placement.view_of(image)[:, *result.placement.box]
        self._is_colour = (
            image.is_colour and self._voxels.dtype == np.uint8 and len(self._voxels) == 3
        )
        self._labels = result.segmentation().labels
        self._shape, self._edits = np.array(result.labels.shape), {e.id: e for e in result.edits}
        spacing, is_long = np.array(result.placement.spacing), self._shape > 1
        self._steps = np.where(is_long, spacing / spacing[is_long].min(initial=spacing.max()), 1)
        self.is_plane = not is_long.all()

    @property
    def channels(self) -> list[int]:
        """Those that can be shown. With -1, the three are shown as colours."""
        return [-1] * self._is_colour + list(range(len(self._voxels)))

    def close_up(
        self, item: Item, verdicts: Mapping[str, Verdict], zoom: int, channel: int
    ) -> tuple[JSONObject, list[bytes]]:
        """What the page must know; and the image, its overlay, and the surroundings.

        They are raw, in float32 and bytes; but a volume's surroundings are a NIfTI file.
        """
        edit = item.edits[0]
        reach = self._reach(edit)
        most = _PLANE_SIDE if self.is_plane else _MOST_SIDE
        box = self._box(np.array(edit.voxel), reach * 2**zoom, most)
        codes, voxels = self._codes(item, verdicts, box), self._voxels[:, *box]
        grey = np.nan_to_num(voxels[max(channel, 0)].astype(np.float32))
        if edit.kind in ("bridge", "removal"):
            wide, around = self._surroundings(item)
        elif edit.kind == "merge":
            wide, around = box, codes * (codes > OTHER_CLASS)
        else:  # A sheet would hide all that lies behind it.
            wide = self._box(
                np.array(edit.voxel), reach * (4 if self.is_plane else 0.5), _PLANE_SIDE
            )
            around = self._codes(item, verdicts, wide)
        starts, strides = np.transpose([(side.start, side.step) for side in box])
        is_centre = np.zeros(codes.shape, np.bool_)
        is_centre[*(np.subtract(edit.voxel, starts) // strides)] = True
        shown = voxels if channel < 0 else grey[None]
        turned, steps = self._as_viewed(
            np.concatenate([shown, [codes, is_centre]], dtype="<f4"), box
        )
        centre = np.argwhere(turned[-1])[0]
        near = tuple(
            slice(max(c - n // 4, 0), c + n // 4 + 1)
            for c, n in zip(centre, turned.shape[1:], strict=True)
        )
        inside = (turned[-2] > OTHER_CLASS) & (edit.kind != "merge")
        facts: JSONObject = {
            "shape": turned.shape[1:],
            "steps": steps,
            "centre": centre.tolist(),
            "window": [0, 255] if channel < 0 else _window(turned[0][near], inside[near]),
            "range": [float(shown.min()), float(shown.max())],
        }
        if self.is_plane:
            around, facts["around_steps"] = self._as_viewed(around[None], wide)
            facts["around_shape"], surroundings = around.shape[1:], around.tobytes()
        else:
            surroundings = nibabel.Nifti1Image(around.T, self._affine(wide)).to_bytes()
        return facts, [turned[:-2].tobytes(), turned[-2].astype(np.uint8).tobytes(), surroundings]

    def _reach(self, edit: Edit) -> float:
        """From the middle of its close-up to the sides."""
        least = _PLANE_REACH if self.is_plane else _LEAST_REACH
        if edit.kind == "merge":
            return least * (3 if self.is_plane else 1.4)
        if edit.kind == "threshold" or not len(edit.indices):
            return least
        return max(
            least, 0.8 * float((np.ptp(self._points(edit.indices), axis=0) * self._steps).max())
        )

    def _box(self, centre: NDArray[Any], reach: float, most: int) -> Box:
        """Strided, to `most` voxels a side. A grid line runs through the centre."""
        radii = np.ceil(reach / self._steps).astype(int)
        strides = np.ceil(np.minimum(2 * radii + 1, self._shape) / most).astype(int)
        middle = centre.round().astype(int)
        starts = middle - np.minimum(radii, middle) // strides * strides
        stops = np.minimum(middle + radii + 1, self._shape)
        return tuple(map(slice, starts.tolist(), stops.tolist(), strides.tolist()))

    def _points(self, indices: Integers) -> Integers:
        return np.transpose(np.unravel_index(indices, self._result.labels.shape))

    def _codes(self, item: Item, verdicts: Mapping[str, Verdict], box: Box) -> NDArray[np.uint8]:
        edit, labels = item.edits[0], self._labels[box]
        if edit.kind == "merge":
            assert self._result.cells is not None
            parts = self._result.cells.parts
            codes = np.zeros(labels.shape, np.uint8)
            for part, code in zip(
                parts.reshape(-1)[edit.indices], (OWN_CLASS, AT_STAKE), strict=True
            ):
                codes[parts[box] == part] = code
            return codes
        codes = (labels > 0).astype(np.uint8)
        codes[class_mask(labels, self._result.scheme.classes[edit.class_name])] = OWN_CLASS
        for other in self._turned(verdicts, edit.class_name):
            is_there = other.removes == other.is_applied
            _paint(codes, box, self._points(other.indices), OWN_CLASS * is_there)
        if item.pieces:
            pieces = self._pieces[edit.class_name]
            rows = slice(
                *pieces.voxels.searchsorted(
                    np.array([box[0].start, box[0].stop]) * self._shape[1:].prod()
                )
            )
            _paint(
                codes, box, pieces.points[rows][np.isin(pieces.piece[rows], item.pieces)], AT_STAKE
            )
        _paint(codes, box, self._points(edit.indices), THE_EDIT)
        return codes

    def _turned(self, verdicts: Mapping[str, Verdict], name: str) -> list[Edit]:
        """The edits of that class whose verdict changes the mask."""
        decided = (self._edits[key] for key in verdicts if key in self._edits)
        return [
            edit
            for edit in decided
            if edit.class_name == name
            and verdicts[edit.id] == ("reject" if edit.is_applied else "accept")
        ]

    def _surroundings(self, item: Item) -> tuple[Box, NDArray[np.uint8]]:
        """Wide enough for all that hangs on it. Voxels are pooled, so that nothing thin is lost."""
        pieces, edit = self._pieces[item.edits[0].class_name], item.edits[0]
        marked = self._points(np.concatenate([own.indices for own in item.edits]))
        every = len(pieces.piece) // _MOST_POINTS + 1
        points = pieces.points[::every]
        hanging = points[np.isin(pieces.piece[::every], item.pieces)]
        shown = np.concatenate([hanging, marked, [edit.voxel]])
        low, high = shown.min(axis=0), shown.max(axis=0)
        least = 4 * _PLANE_REACH if self.is_plane else 2 * _LEAST_REACH
        reach = max(0.65 * float(((high - low) * self._steps).max()), least)
        box = self._box(
            (low + high) / 2, reach, _PLANE_SIDE if self.is_plane else _SURROUNDINGS_SIDE
        )
        codes = np.zeros([math.ceil((s.stop - s.start) / s.step) for s in box], np.uint8)
        for own, code in (
            (points, OWN_CLASS),
            (self._bridged[edit.class_name], OWN_CLASS),
            (hanging, AT_STAKE),
            (marked, THE_EDIT),
        ):
            _paint(codes, box, own, code)
        return box, codes

    @cached_property
    def _bridged(self) -> dict[str, Integers]:
        """By class, the points of its bridges."""
        made = [e for e in self._result.edits if e.kind == "bridge" and e.is_applied]
        return {
            name: self._points(
                np.concatenate(
                    [np.empty(0, int), *(e.indices for e in made if e.class_name == name)]
                )
            )
            for name in self._pieces
        }

    def _affine(self, box: Box) -> NDArray[np.float64]:
        """From the box's (x, y, z) to RAS, in finest steps, as the viewer expects sizes near 1."""
        placement, strides = self._result.placement, np.array([side.step for side in box])
        corners = np.eye(4, 3, -1) * strides + [side.start for side in box]
        origin, *others = placement.grid.positions(placement.to_input(corners))
        axes = np.subtract(others, origin)
        axes *= (self._steps * strides / np.linalg.norm(axes, axis=1))[:, None]
        affine = np.eye(4)
        affine[:3, :3] = axes[::-1].T
        return affine

    def _as_viewed(self, voxels: NDArray[Any], box: Box) -> tuple[NDArray[Any], list[float]]:
        """(C, z, y, x), running to the feet, the back and the left, as radiologists view them."""
        affine = self._affine(box)
        flips, axes = turn_to_ras(Grid(voxels.shape[1:], affine=affine))
        turned = np.flip(voxels, tuple(1 + axis for axis in range(3) if axis not in flips))
        steps = np.linalg.norm(affine[:3, :3], axis=0)[::-1]
        return turned.transpose(0, *np.add(axes, 1)), steps[list(axes)].tolist()


def _paint(codes: NDArray[np.uint8], box: Box, points: NDArray[Any], code: int) -> None:
    for axis, side in enumerate(box):
        along = points[:, axis]
        points = points[(along >= side.start) & (along < side.stop)]
    codes[*((points - [side.start for side in box]) // [side.step for side in box]).T] = code


def _window(grey: NDArray[np.float32], inside: NDArray[np.bool_]) -> list[float]:
    """Around the structure and its background, so that bone or air nearby takes no contrast."""
    low, high = np.percentile(grey, (0.5, 99.9)).tolist()
    if inside.any() and not inside.all():
        outer, inner = np.median(grey[~inside]), np.median(grey[inside])
        margin = max(abs(inner - outer), 4 * np.median(np.abs(grey[~inside] - outer)))
        low = max(min(inner, outer) - margin, grey.min())
        high = min(max(inner, outer) + margin, grey.max())
    return [float(low), float(high if high > low else low + 1)]
