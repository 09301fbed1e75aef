"""Zero-dimensional persistence: basins, and the saddles at which they merge.

Every voxel climbs by steepest steps to a summit, and the voxels of one summit are its basin. Only
a saddle can join two basins, so union-find runs over the saddles alone. A sweep of sign -1 does the
same for the pits of the map, and each connected piece of sea is then a basin too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._jit import as_int64, kernel, leaf
from nnunet_dmt.morse._field import Field, Heights, Levels, Positions
from nnunet_dmt.morse._links import GRAPH_BITS, Links, links
from nnunet_dmt.morse._runs import components, paint, runs_between
from nnunet_dmt.morse._stars import STEEPEST_SHIFT, classify
from nnunet_dmt.morse._team import Team

NO_BASIN = 0
_LOWEST_BIT = np.array([(bits & -bits).bit_length() - 1 for bits in range(64)])


class Edges(NamedTuple):
    """Critical edges in sweep order. Each leaves a saddle voxel for an earlier neighbour."""

    saddle: Positions
    direction: NDArray[np.uint8]
    younger: Positions  # The basin whose component ends here, or NO_BASIN where a loop closes.
    older: Positions  # The basin whose component absorbs it.

    def where(self, chosen: NDArray[np.bool_]) -> "Edges":
        rows = np.flatnonzero(chosen)
        return Edges(self.saddle[rows], self.direction[rows], self.younger[rows], self.older[rows])


@dataclass(frozen=True)
class Sweep:
    field: Field
    sign: int
    cells: NDArray[np.uint32]
    rings: Positions
    sea: Positions  # Its runs, in a sweep from below.
    summits: Positions  # By basin. Basins count from 1, the oldest first.
    basin: Positions  # By position; known on every path that has been climbed.
    merges: Edges
    persistence: Levels  # Of each merge.
    closures: Edges

    def basins_at(self, positions: Positions) -> Positions:
        return _basins_at(positions, self.cells, self.field.steps, self.basin)

    def relabel(self, spans: Positions, names: Positions, out: Positions) -> None:
        """Give each voxel its basin's name. Threads that climb at once can only agree."""
        _relabel(self.field.heights, spans, self.cells, self.field.steps, self.basin, names, out)

    def unmerged(self) -> Positions:
        """The basins whose components outlast the sweep: one, unless the sea parts them."""
        lasting = np.ones(len(self.summits), bool)
        lasting[self.merges.younger] = lasting[NO_BASIN] = False
        return np.flatnonzero(lasting).astype(np.int32)


def sweep(field: Field, sign: int, team: Team) -> Sweep:
    stars = classify(field, sign, team)
    basin = np.zeros(field.heights.size, np.int32)
    seas, runs = np.empty(0, np.int32), np.empty((0, 2), np.int32)
    if sign < 0 and field.land is not None:
        runs = runs_between(field, field.land)
        piece = components(field, runs, full=False)
        paint(runs, piece + np.int32(1), basin)
        seas = runs[np.flatnonzero(np.diff(np.maximum.accumulate(piece), prepend=-1)), 0]
    peaks = stars.summits[field.sweep_order(stars.summits, sign)]
    summits = np.concatenate([np.zeros(1, np.int32), seas, peaks])
    basin[peaks] = np.arange(1 + len(seas), len(summits), dtype=np.int32)

    steps, signed = field.steps, field.heights.dtype.type(sign)
    parts = team.map(
        lambda saddles: _cross(field.heights, signed, saddles, stars.cells, steps, links(), basin),
        np.array_split(stars.saddles, len(field.chunks())),
    )
    crossings = np.concatenate(parts)
    del parts
    order = field.sweep_order(crossings[:, 0], sign)
    edges = Edges(*_merge(crossings, order, len(summits)))
    del crossings, order
    merges = edges.where(edges.younger != NO_BASIN)
    persistence = sign * (field.levels(summits[merges.younger]) - field.levels(merges.saddle))
    closures = edges.where((edges.younger == NO_BASIN) & (sign > 0))
    return Sweep(
        field, sign, stars.cells, stars.rings, runs, summits, basin, merges, persistence, closures
    )


@leaf
def _climb(
    start: int, cells: NDArray[np.uint32], steps: NDArray[np.int64], basin: Positions
) -> int:
    """The basin of `start`, which is noted along the way."""
    end = np.uint64(start)
    while basin[end] == NO_BASIN:
        end = np.uint64(as_int64(end) + steps[np.uint32(cells[end] >> STEEPEST_SHIFT)])
    found, position = basin[end], np.uint64(start)
    while position != end:
        basin[position] = found
        position = np.uint64(
            as_int64(position) + steps[np.uint32(cells[position] >> STEEPEST_SHIFT)]
        )
    return int(found)


@kernel
def _basins_at(
    positions: Positions, cells: NDArray[np.uint32], steps: NDArray[np.int64], basin: Positions
) -> Positions:
    found = np.empty(len(positions), np.int32)
    for i, position in enumerate(positions):
        found[i] = _climb(position, cells, steps, basin)
    return found


@kernel
def _relabel(
    heights: Heights,
    spans: Positions,
    cells: NDArray[np.uint32],
    steps: NDArray[np.int64],
    basin: Positions,
    names: Positions,
    out: Positions,
) -> None:
    """Two steps without a branch reach a known basin from most voxels."""
    strides = np.zeros(8, np.int64)
    strides[: len(steps)] = steps
    for span in range(len(spans)):
        for position in range(np.uint64(spans[span, 0]), np.uint64(spans[span, 1])):
            if heights[position] > -np.inf:
                ahead = as_int64(position)
                for _ in range(2):
                    stride = strides[np.uint32(cells[np.uint64(ahead)] >> STEEPEST_SHIFT)]
                    ahead += stride * (basin[np.uint64(ahead)] == NO_BASIN)
                found = basin[position] = _climb(ahead, cells, steps, basin)
                out[position] = names[np.uint32(found)]


@leaf
def _steepest_among(
    directions: int, heights: Heights, sign: np.floating, saddle: int, steps: NDArray[np.int64]
) -> int:
    """The direction, of those whose bits are set, in which the sweep came earliest."""
    best = _LOWEST_BIT[directions]
    rest = directions & (directions - 1)
    while rest:
        other = _LOWEST_BIT[rest]
        rest &= rest - 1
        rise = sign * heights[np.uint64(saddle + steps[other])]
        record = sign * heights[np.uint64(saddle + steps[best])]
        wins = (rise > record) | ((rise == record) & (sign * (steps[other] - steps[best]) > 0))
        best = other if wins else best
    return int(best)


@kernel
def _cross(
    heights: Heights,
    sign: np.floating,
    saddles: Positions,
    cells: NDArray[np.uint32],
    steps: NDArray[np.int64],
    tables: Links,
    basin: Positions,
) -> Positions:
    """Rows of (saddle, direction, its basin, the basin beyond) for the saddles' critical edges.

    A saddle joins the basin of its steepest piece; every other piece of its link has one critical
    edge. Sweeps from above read the rows backwards, so for them the steeper edge is listed later.
    """
    crossings = np.empty((5 * len(saddles), 4), np.int32)
    piece, graph_of = tables.piece, tables.graph
    count = 0
    for saddle in saddles:
        star = cells[np.uint64(saddle)]
        graph = graph_of[np.uint32(star & GRAPH_BITS)]
        others = as_int64(star & 63 & ~piece[graph, np.uint32(star >> STEEPEST_SHIFT)])
        near = _climb(saddle, cells, steps, basin)
        first = count
        while others:
            direction = _steepest_among(others, heights, sign, saddle, steps)
            others &= ~piece[graph, direction]
            far = _climb(saddle + steps[direction], cells, steps, basin)
            crossings[count, 0], crossings[count, 1] = saddle, direction
            crossings[count, 2], crossings[count, 3] = near, far
            count += int(sign > 0 or near != far)  # Sweeps from below have no use for loops.
        for low in range(first, (first + count) // 2 if sign > 0 else first):
            high = first + count - 1 - low
            crossings[low, 1], crossings[high, 1] = crossings[high, 1], crossings[low, 1]
            crossings[low, 3], crossings[high, 3] = crossings[high, 3], crossings[low, 3]
    return crossings[:count]


@leaf
def _find(parent: Positions, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel
def _merge(
    crossings: Positions, order: Positions, basins: int
) -> tuple[Positions, NDArray[np.uint8], Positions, Positions]:
    """Union-find under the elder rule, which here is that the lower basin number survives."""
    parent = np.arange(basins, dtype=np.int32)
    saddle, direction = np.empty(len(order), np.int32), np.empty(len(order), np.uint8)
    younger, older = np.empty(len(order), np.int32), np.empty(len(order), np.int32)
    for edge, row in enumerate(order):  # Apart from the loop below, so that the reads overlap.
        saddle[edge], direction[edge] = crossings[row, 0], crossings[row, 1]
        younger[edge], older[edge] = crossings[row, 2], crossings[row, 3]
    for edge in range(len(order)):
        a, b = _find(parent, younger[edge]), _find(parent, older[edge])
        parent[max(a, b)] = older[edge] = min(a, b)
        younger[edge] = NO_BASIN if a == b else max(a, b)
    return saddle, direction, younger, older
