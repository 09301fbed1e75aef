"""The suspects of a class that is not decoded: the edits that a decoder would weigh first."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel, leaf
from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Indices, Integers
from nnunet_dmt.decoding._candidates import Candidates
from nnunet_dmt.decoding._class_map import DOUBTFUL_MARGIN, ClassMap, grouped
from nnunet_dmt.decoding._decoding import Decoding, default_decoding
from nnunet_dmt.decoding._edits import MOST_SUSPECTS, Edit, best_suspects, stake_of
from nnunet_dmt.decoding._form import form_of
from nnunet_dmt.decoding._sheets import SheetSearch
from nnunet_dmt.decoding._tubes import TubeSearch
from nnunet_dmt.metrics import euler_number
from nnunet_dmt.morse import MAX_POSITIONS

_MOST_COST = 30
_AS_IT_IS = Decoding(method="filter", min_size=0, least_chance=1)
_ISLAND_WEIGHT = _PINHOLE_WEIGHT = 0.5  # These matter less than a break.
_HOLE_RADIUS = 4
_MOST_HOLES, _VOXELS_PER_HOLE = 300, 150
# For each axis, the eight steps across it and the two along it.
_IN_A_PLANE = [(0, y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
_RAYS = np.array([np.roll([*_IN_A_PLANE, (1, 0, 0), (-1, 0, 0)], axis, 1) for axis in range(3)])


def find_suspects(class_map: ClassMap) -> list[Edit]:
    """The best first. Only gaps and pieces that the network is unsure of are found."""
    if not (class_map.margins > 0).any():
        return []
    mask, islands = class_map.mask(), _faint_islands(class_map)
    if _is_riddled(mask, class_map.own_pieces):
        return best_suspects(islands)
    if mask.size < MAX_POSITIONS // 2 and form_of([mask], class_map.spacing) == "sheets":
        edits = SheetSearch(class_map, ThreadBudget(1)).edits(
            default_decoding("sheets", mask.shape)
        )
        gaps = [edit.left_open(edit.score, edit.size) for edit in edits if edit.joins]
    else:
        gaps = TubeSearch(Candidates(class_map, 0.5, _MOST_COST, -DOUBTFUL_MARGIN)).edits(_AS_IT_IS)
    places = {gap.voxel for gap in gaps}
    holes = (hole for hole in _pinholes(class_map, mask) if hole.voxel not in places)
    return best_suspects([*gaps, *holes, *islands])


def _is_riddled(mask: NDArray[np.bool_], pieces: Indices) -> bool:
    """With so many holes or loops, it is noise: no one gap matters, and all would take long."""
    holes = pieces.max() + 1 - euler_number(mask)
    return bool(holes > max(_MOST_HOLES, len(pieces) / _VOXELS_PER_HOLE))


def _pinholes(class_map: ClassMap, mask: NDArray[np.bool_]) -> Iterator[Edit]:
    doubtful = np.flatnonzero((class_map.margins <= 0) & (class_map.margins > -DOUBTFUL_MARGIN))
    nodes = doubtful[_are_walled_in(class_map.indices[doubtful], mask)]
    voxels = class_map.indices[nodes]
    hole = class_map.pieces(voxels)
    weakest = np.zeros(hole.max(initial=-1) + 1, np.float32)
    np.minimum.at(weakest, hole, class_map.margins[nodes])
    for score, own in _best_groups(voxels, hole, _PINHOLE_WEIGHT * sigmoid(weakest)):
        yield class_map.edit("filling", own).left_open(score)


def _faint_islands(class_map: ClassMap) -> Iterator[Edit]:
    is_own = class_map.margins > 0
    voxels, piece = class_map.indices[is_own], class_map.own_pieces
    sizes = np.bincount(piece)
    peaks = np.zeros(len(sizes), np.float32)
    np.maximum.at(peaks, piece, class_map.margins[is_own])
    scores = _ISLAND_WEIGHT * 2 * sigmoid(-peaks) * stake_of(sizes) * (peaks < DOUBTFUL_MARGIN)
    for score, island in _best_groups(voxels, piece, scores):
        yield class_map.edit("removal", island).left_open(score, len(island))


def _best_groups(
    voxels: Integers, groups: Indices, scores: NDArray[Any]
) -> Iterator[tuple[float, Integers]]:
    is_best = np.zeros(len(scores), np.bool_)
    is_best[np.argsort(-scores, kind="stable")[: min(MOST_SUSPECTS, np.count_nonzero(scores))]] = (
        True
    )
    chosen = is_best[groups]
    return zip(scores[is_best].tolist(), grouped(voxels[chosen], groups[chosen]), strict=True)


@kernel
def _are_walled_in(voxels: Integers, mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether the class lies all around in the plane of two axes, and not along the third."""
    found = np.zeros(len(voxels), np.bool_)
    for i in range(len(voxels)):
        row, x = divmod(voxels[i], mask.shape[2])
        z, y = divmod(row, mask.shape[1])
        for rays in _RAYS:
            ray = 0
            while ray < len(rays) and _meets_the_class(z, y, x, rays[ray], mask) == (ray < 8):
                ray += 1
            found[i] |= ray == len(rays)
    return found


@leaf
def _meets_the_class(z: int, y: int, x: int, step: Integers, mask: NDArray[np.bool_]) -> bool:
    for _ in range(_HOLE_RADIUS):
        z, y, x = z + step[0], y + step[1], x + step[2]
        if not (0 <= z < mask.shape[0] and 0 <= y < mask.shape[1] and 0 <= x < mask.shape[2]):
            return False
        if mask[z, y, x]:
            return True
    return False
