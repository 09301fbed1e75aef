"""From an id for each cell to the membranes between them, which a network can learn."""

from dataclasses import replace
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Indices
from nnunet_dmt.cases import UNLABELLED_ID
from nnunet_dmt.images import Image, section_axis

MEMBRANE, UNLABELLED = 1, 2

Zero = Literal["wall", "unlabelled", "cell"]

_RARE, _MANY_SLICES, _MOST, _NEARLY_ALL = 0.001, 0.4, 0.6, 0.98  # Shares.
_HALF_THE_WIDEST_WALL, _WIDEST_GAP = 8, 4  # Voxels.
_THICK_BY_ITS_BORDERS, _RESTLESS = 4, 0.7


class Instances(NamedTuple):
    """How to take the ids. `zero` is inferred for each case unless it is given."""

    zero: Zero | None = None
    ignore: int | None = None


def draw_membranes(cells: Image, zero: Zero | None) -> tuple[Image, Image]:
    """The label to train on, and the ids to score against, which have 0 for no cell.

    A membrane takes a voxel from each of its two cells. In thick sections it is drawn only within
    each, as the image shows none between two.
    """
    ids, notes = cells.array[0], []
    across = section_axis(cells.shape, cells.spacing)
    axes = [axis for axis in range(3) if axis != across and ids.shape[axis] > 1]
    if zero in (None, "unlabelled") and (blank := _blank_slices(ids, across)).any():
        ids = np.where(blank, UNLABELLED_ID, ids)
        notes.append("Its slices without any cell were taken as unlabelled.")
    is_zero = ids == 0
    if zero is None and is_zero.any():
        zero = _meaning_of_zero(ids, axes, cells.path)
        notes.append(f"0 was taken as {'a ' * (zero == 'wall')}{zero}. If it is not, give --zero.")
    if zero == "cell":
        ids, is_zero = np.where(is_zero, ids.max() + 1, ids), np.zeros_like(is_zero)
    labels = np.zeros(ids.shape, np.uint8)
    labels[is_zero] = UNLABELLED if zero == "unlabelled" else MEMBRANE
    labels[ids == UNLABELLED_ID] = UNLABELLED
    if zero == "unlabelled":
        labels[_between_cells(ids, axes)] = MEMBRANE
    borders = {}
    for axis in axes:
        along, drawn = np.moveaxis(ids, axis, 0), np.moveaxis(labels, axis, 0)
        meet = (along[1:] != along[:-1]) & (along[1:] > 0) & (along[:-1] > 0)
        drawn[1:][meet] = drawn[:-1][meet] = MEMBRANE
        borders[axis] = meet.mean()
    if min(borders.values(), default=0) > _RESTLESS:
        raise DMTError(
            f"{cells.path} changes at nearly every voxel, like a scan. Give the images first, and "
            "then the cells."
        )
    _, usual, most = sorted([0, 0, 0, *borders.values()])[-3:]
    if across is not None:
        notes.append("Its sections are thick, so membranes were drawn only within each.")
    elif len(axes) == 3 and most > _THICK_BY_ITS_BORDERS * usual > 0:
        notes.append(
            f"Its cells change far faster along {'zyx'[max(axes, key=borders.__getitem__)]}. If "
            "its sections are thick, give --spacing, here and to predict."
        )
    if (share := np.mean(labels[labels != UNLABELLED] == MEMBRANE) if ids.max() > 0 else 0) > _MOST:
        notes.append(f"{share:.0%} of it is membrane. Check its ids, and the meaning of 0.")
    elif ids.max() <= 0:
        notes.append("Its label has no cell.")
    scored = replace(cells, array=ids.clip(0)[None])
    return replace(cells, array=labels[None]).noting(*notes), scored


def _blank_slices(ids: Indices, across: int | None) -> NDArray[np.bool_]:
    """Those of a volume in which only some slices are labelled. A flat wall is far rarer."""
    blank = np.zeros((1, 1, 1), np.bool_)
    for axis in range(3) if min(ids.shape) > 1 else ():
        is_blank = np.asarray(~ids.any(tuple({0, 1, 2} - {axis}), keepdims=True))
        if axis == across or is_blank.mean() >= _MANY_SLICES:
            blank = blank | is_blank
    return blank


def _meaning_of_zero(ids: Indices, axes: list[int], source: object) -> Zero:
    from scipy import ndimage

    is_zero = ids == 0
    if is_zero.mean() < _RARE:
        return "wall"
    touching = open_sides = 0
    for along in (np.moveaxis(ids, axis, 0) for axis in axes):
        differs = along[1:] != along[:-1]
        lower, higher = np.sort([along[1:][differs], along[:-1][differs]], axis=0)
        touching += int((lower > 0).sum())
        open_sides += int(((lower == 0) & (higher > 0)).sum())
    if touching > open_sides:  # These cells have no need of a wall.
        return "unlabelled"
    near = ndimage.maximum_filter(ids > 0, 2 * _HALF_THE_WIDEST_WALL + 1, axes=axes)
    if near[is_zero].mean() >= _NEARLY_ALL and is_zero.sum() < _MOST * np.count_nonzero(ids >= 0):
        return "wall"
    raise DMTError(
        f"{source} has wide areas of 0, in {is_zero.mean():.0%} of its voxels. Say what they "
        "are: --zero unlabelled if nobody has labelled them, --zero wall if they are all that is "
        "not a cell, or --zero cell if they are an empty space, to be found like a cell."
    )


def _between_cells(ids: Indices, axes: list[int]) -> NDArray[np.bool_]:
    """The short runs of 0 that have one cell at one end, and another at the other."""
    between = np.zeros(ids.shape, np.bool_)
    for axis, gap in product(axes, range(1, _WIDEST_GAP + 1)):
        if ids.shape[axis] > gap + 1:
            runs = sliding_window_view(ids, gap + 2, axis)
            first, last = runs[..., 0], runs[..., -1]
            found = (first != last) & (first > 0) & (last > 0) & ~runs[..., 1:-1].any(axis=-1)
            for step in range(1, gap + 1):
                sliding_window_view(between, gap + 2, axis, writeable=True)[..., step] |= found
    return between
