"""Where a prediction is weak on the paths that hold its label together.

Only labelled voxels are swept, from high log-odds to low, and each joins its highest neighbour in
every piece that it touches. That gives the label's maximum spanning tree: its ridges, as the
prediction sees them. A voxel is marked if the tree has a predicted peak on both its sides, and
weighs by the smaller side, which a break there would cut off:

    label        ################################
    log-odds     5  4  0 -2 -1  3  2  0 -1 -3 -4
    marked             *  *  *                       the tip leads to no peak

In a volume the tips are marked too, since faint branches there often have no peak of their own.

Sure voxels need no order, so they enter as whole pieces, at the cost of their runs.

Where the label parts its background into cells, the watershed between them is marked too, which
closes loops in a plane and sheets in a volume. So are the paths that hold each cell together.
"""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.runs import runs_of
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Doubles, Floats
from nnunet_dmt._support.union_find import find_root
from nnunet_dmt.morse._field import Field, Heights, Positions
from nnunet_dmt.morse._runs import components, paint, runs_between
from nnunet_dmt.morse._sweep import sweep
from nnunet_dmt.morse._walls import walls

SURE = 1.0  # Log-odds from which a voxel needs no help.
# A mark weighs the square root of (voxels at stake / _VOXELS), but at most _HEAVIEST.
_BRANCH_VOXELS, _HEAVIEST_BRANCH = 100, 4.0
_CELL_VOXELS, _HEAVIEST_CELL = 6400, 1.0
_SMALLEST_CELL = 20  # Smaller holes are mostly slips of the label.


class Joins(NamedTuple):
    """Voxels that should move towards their label. One may be listed twice."""

    positions: Positions
    weights: Floats

    @classmethod
    def of_all(cls, *parts: "Joins") -> "Joins":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def joins_in(field: Field, label: Positions, threads: ThreadBudget) -> Joins:
    """`field` holds log-odds, and `label` has the ascending positions of the labelled voxels."""
    runs = runs_between(field, label)
    cell = components(field, runs, full=False)
    tasks = [partial(_weak_branches, field, label)]
    if np.count_nonzero(_sizes(field, runs, cell) >= _SMALLEST_CELL) > 1:
        tasks += [
            partial(_weak_walls, field, label, threads),
            partial(_false_walls, field, label, runs, cell, threads),
        ]
    return Joins.of_all(*threads.map(lambda task: task(), tasks))


def _sizes(field: Field, runs: Positions, piece: Positions) -> Doubles:
    """Each piece's voxels in the whole image.

    A sparse field is only a box of it, whose outermost sea stands for all that lies beyond.
    """
    lengths = runs[:, 1] - runs[:, 0]
    if tuple(size - 2 for size in field.shape) != field.image_shape:
        *across, along = (
            np.array([0, 0, *range(start + 1, start + size - 2), whole])  # Where each layer begins.
            for start, size, whole in zip(field.corner, field.shape, field.image_shape, strict=True)
        )
        *layers, first = np.unravel_index(runs[:, 0], field.shape)
        lengths = along[first + lengths] - along[first]
        for begins, layer in zip(across, layers, strict=True):
            lengths *= np.diff(begins)[layer]
    return np.bincount(piece, lengths).astype(np.float64)


def _weighted(positions: Positions, shares: Doubles, most: float) -> Joins:
    return Joins(positions, np.minimum(np.sqrt(shares), most).astype(np.float32))


def _weak_branches(field: Field, label: Positions) -> Joins:
    is_sure = field.heights[label] >= SURE
    weak, at_stake = _between_peaks(
        field, 1, runs_of(label[is_sure]), label[~is_sure], with_tips=len(field.shape) == 3
    )
    return _weighted(weak, at_stake / _BRANCH_VOXELS, _HEAVIEST_BRANCH)


def _weak_walls(field: Field, label: Positions, threads: ThreadBudget) -> Joins:
    """The watershed between the label's own cells, weighed by the smaller one."""
    swept = sweep(field.only(label), -1, threads)
    cells = swept.basin[swept.sea_runs[:, 0]]
    sizes = _sizes(field, swept.sea_runs, cells)
    # Cells are the oldest basins. They alone last, and every pit in the label drains into one.
    lasting = replace(swept, persistence=(swept.merges.younger <= cells.max()).astype(np.float64))
    wall = walls(lasting, 0.5, threads)
    wall = wall[field.heights[wall] < SURE]
    own, beside = swept.basin[wall], swept.basin[wall[:, None] + field.steps]
    other = np.where(beside != own[:, None], sizes[beside], 0).max(axis=1)
    return _weighted(wall, np.minimum(sizes[own], other) / _CELL_VOXELS, _HEAVIEST_CELL)


def _false_walls(
    field: Field, label: Positions, runs: Positions, cell: Positions, threads: ThreadBudget
) -> Joins:
    """The same sweep within the label's background, from low to high. `cell` is by run."""
    is_busy = field.heights > -SURE
    is_busy[label] = False
    weak = np.flatnonzero(is_busy).astype(np.int32)
    is_busy[label] = True
    sure = runs_between(field, np.flatnonzero(is_busy).astype(np.int32))
    # No path leaves its cell, so the threads can share out the cells.
    thread = np.zeros(field.heights.size, np.int32)
    paint(runs, cell % threads.size, thread)
    weak, at_stake = _between_peaks(field, -1, sure, weak, shared=(threads, thread))
    return _weighted(weak, at_stake / _CELL_VOXELS, _HEAVIEST_CELL)


def _between_peaks(
    field: Field,
    sign: int,
    sure: Positions,
    weak: Positions,
    with_tips: bool = False,
    shared: tuple[ThreadBudget, Positions] | None = None,
) -> tuple[Positions, Doubles]:
    """The `weak` voxels that lie between peaks, and the voxels on the smaller side of each.

    `with_tips` adds those that lead away from a peak to none.
    `sure` has runs. As in the scores, the label has full connectivity, and its background faces.
    `shared` has the threads, and by position the one that sweeps it.
    """
    piece = components(field, sure, full=sign > 0)
    node = np.zeros(field.heights.size, np.int32)
    paint(sure, piece + 1, node)
    around = field.steps
    if sign > 0:
        moves = [move for move in product((-1, 0, 1), repeat=len(field.shape)) if any(move)]
        around = np.array(moves) @ field.steps[1::2]
    weak = weak[field.sweep_order(weak, sign)]
    sure_sizes, at_stake = _sizes(field, sure, piece), np.empty(len(weak))
    typed_sign = field.heights.dtype.type(sign)

    def sweep_through(rows: slice | NDArray[np.intp]) -> None:
        own = weak[rows]
        sizes = np.concatenate([[0], sure_sizes, np.ones(len(own))])
        at_stake[rows] = _smaller_sides(
            field.heights, typed_sign, own, node, around, sizes, with_tips
        )

    if shared is None or shared[0].size == 1:
        sweep_through(slice(None))
    else:
        threads, thread = shared[0], shared[1][weak]
        threads.map(lambda own: sweep_through(np.flatnonzero(thread == own)), range(threads.size))
    return weak[at_stake > 0], at_stake[at_stake > 0]


@kernel
def _smaller_sides(
    heights: Heights,
    sign: np.floating,
    weak: Positions,
    node: Positions,
    around: NDArray[np.int64],
    sizes: Doubles,
    with_tips: bool,
) -> Doubles:
    """For each weak voxel, or 0 if a side has no peak; `with_tips`, only if neither has.

    `node` and `sizes` are overwritten.

    Nodes count from 1: the sure pieces, and then the weak voxels in the sweep's order. The XOR of a
    node's neighbours in the tree names the last one, once it is a leaf.
    """
    first = len(sizes) - len(weak)
    parent = np.arange(len(sizes), dtype=np.int32)
    degree, linked = np.zeros(len(sizes), np.int32), np.zeros(len(sizes), np.int32)
    peaks = (np.arange(len(sizes)) < first).astype(np.int32)
    near = np.empty(len(around), np.int64)
    for own, position in enumerate(weak, first):
        touching = 0
        for offset in around:
            near[touching] = position + offset
            touching += node[position + offset] != 0
        node[position] = own
        peaks[own] = touching == 0 and sign * heights[position] > 0
        while touching:
            highest = near[0]
            for other in near[1:touching]:
                highest = other if sign * heights[other] > sign * heights[highest] else highest
            for a, b in ((own, np.int64(node[highest])), (np.int64(node[highest]), own)):
                degree[a] += 1
                linked[a] ^= b
            roots = find_root(parent, own), find_root(parent, node[highest])
            parent[max(roots)] = root = min(roots)
            apart = 0
            for index in range(touching):
                near[apart] = near[index]
                apart += find_root(parent, node[near[index]]) != root
            touching = apart

    for leaf in range(len(sizes) - 1, 0, -1):  # Each node gathers all that hangs behind it.
        while degree[leaf] == 1 and parent[leaf] != leaf:
            inner, degree[leaf] = linked[leaf], 0
            degree[inner] -= 1
            linked[inner] ^= leaf
            sizes[inner] += sizes[leaf]
            peaks[inner] += peaks[leaf]
            leaf = inner

    at_stake = np.zeros(len(weak))
    for own in range(first, len(sizes)):
        root = find_root(parent, own)
        if (with_tips or peaks[own] > 0) and peaks[own] < peaks[root]:
            at_stake[own - first] = min(sizes[own], sizes[root] - sizes[own] + 1)
    return at_stake
