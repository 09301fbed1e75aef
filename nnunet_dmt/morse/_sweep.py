"""Zero-dimensional persistence: basins, and the saddles at which they merge.

Every voxel climbs by steepest steps to a summit, and the voxels of one summit are its basin. Only
a saddle can join two basins, so union-find runs over the saddles alone. A sweep of sign -1 does the
same for the pits of the map, and each connected piece of sea is then a basin too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._jit import inlined, kernel
from nnunet_dmt.morse._field import Field, Heights, Levels, Positions
from nnunet_dmt.morse._links import GRAPH_BITS, Links, links
from nnunet_dmt.morse._runs import components, paint, runs_between
from nnunet_dmt.morse._stars import STEEPEST_SHIFT, classify
from nnunet_dmt.morse._team import Team

NO_BASIN = 0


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
    summits: Positions  # By basin. Basins count from 1, the oldest first.
    basin: Positions  # By position; known on every path that has been climbed.
    merges: Edges
    persistence: Levels  # Of each merge.
    closures: Edges

    def basins_at(self, positions: Positions) -> Positions:
        return _basins_at(positions, self.cells, self.field.steps, self.basin)

    def climb_all(self, spans: Positions) -> None:
        """Fill in `basin`. Threads may do so at once, since they can only write equal values."""
        _climb_all(self.field.heights, spans, self.cells, self.field.steps, self.basin)

    def unmerged(self) -> Positions:
        """The basins whose components outlast the sweep: one, unless the sea parts them."""
        lasting = np.ones(len(self.summits), bool)
        lasting[self.merges.younger] = lasting[NO_BASIN] = False
        return np.flatnonzero(lasting).astype(np.int32)


def sweep(field: Field, sign: int, team: Team) -> Sweep:
    stars = classify(field, sign, team)
    basin = np.zeros(field.heights.size, np.int32)
    seas = np.empty(0, np.int32)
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
        field, sign, stars.cells, stars.rings, summits, basin, merges, persistence, closures
    )


@inlined
def _climb(
    start: int, cells: NDArray[np.uint32], steps: NDArray[np.int64], basin: Positions
) -> int:
    """The basin of `start`, which is noted along the way."""
    end = np.uint64(start)
    while basin[end] == NO_BASIN:
        end = np.uint64(np.int64(end) + steps[np.uint32(cells[end] >> STEEPEST_SHIFT)])
    found, position = basin[end], np.uint64(start)
    while position != end:
        basin[position] = found
        position = np.uint64(
            np.int64(position) + steps[np.uint32(cells[position] >> STEEPEST_SHIFT)]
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
def _climb_all(
    heights: Heights,
    spans: Positions,
    cells: NDArray[np.uint32],
    steps: NDArray[np.int64],
    basin: Positions,
) -> None:
    for span in range(len(spans)):
        for position in range(spans[span, 0], spans[span, 1]):
            if heights[np.uint64(position)] > -np.inf:
                _climb(position, cells, steps, basin)


@inlined
def _steepest_of_each_piece(
    heights: Heights,
    sign: np.floating,
    saddle: int,
    star: int,
    steps: NDArray[np.int64],
    roots: NDArray[np.uint8],
    graph: int,
    found: NDArray[np.int64],
) -> int:
    """Put into `found` the steepest direction of each piece of a link, steepest first."""
    count = 0
    for direction in range(len(steps)):
        if star >> direction & 1:
            height, slot = sign * heights[saddle + steps[direction]], count
            while slot > 0:
                rival = steps[found[slot - 1]]
                other = sign * heights[saddle + rival]
                if other > height or (other == height and sign * (rival - steps[direction]) > 0):
                    break
                found[slot] = found[slot - 1]
                slot -= 1
            found[slot] = direction
            count += 1
    kept = seen = 0
    for slot in range(count):
        piece = 1 << roots[graph, found[slot]]
        found[kept] = found[slot]
        kept += seen & piece == 0
        seen |= piece
    return kept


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
    found = np.empty(6, np.int64)
    roots, graph_of = tables.root, tables.graph
    count = 0
    for saddle in saddles:
        star = np.int64(cells[saddle])
        graph = graph_of[star & GRAPH_BITS]
        pieces = _steepest_of_each_piece(heights, sign, saddle, star, steps, roots, graph, found)
        near = _climb(saddle, cells, steps, basin)
        for slot in range(1, pieces):
            direction = found[pieces - slot if sign > 0 else slot]
            far = _climb(saddle + steps[direction], cells, steps, basin)
            crossings[count, 0], crossings[count, 1] = saddle, direction
            crossings[count, 2], crossings[count, 3] = near, far
            count += sign > 0 or near != far  # Sweeps from below have no use for loops.
    return crossings[:count].copy()


@inlined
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
