"""Zero-dimensional persistence: basins, and the saddles at which they merge.

Every voxel climbs by steepest steps to a summit, and the voxels of one summit are its basin. Only
a saddle can join two basins, so union-find runs over the saddles alone. A sweep of sign -1 does the
same for the pits of the map, and each connected piece of sea is then a basin too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._jit import as_int64, kernel, leaf
from nnunet_dmt.morse._field import Field, Heights, Levels, Positions
from nnunet_dmt.morse._links import GRAPH_BITS, Links, links
from nnunet_dmt.morse._runs import components, first_swept, paint, runs_between
from nnunet_dmt.morse._stars import STEEPEST_SHIFT, classify
from nnunet_dmt.morse._team import Team

NO_BASIN = 0
_LOWEST_BIT = np.array([(bits & -bits).bit_length() - 1 for bits in range(64)])


class Merges(NamedTuple):
    """Edges that join components, in sweep order. Each leaves a saddle for an earlier neighbour."""

    saddle: Positions
    direction: NDArray[np.uint8]
    younger: Positions  # The basin whose component ends here.
    older: Positions  # The basin whose component absorbs it.

    def where(self, chosen: NDArray[np.bool_]) -> "Merges":
        rows = np.flatnonzero(chosen)
        return Merges(self.saddle[rows], self.direction[rows], self.younger[rows], self.older[rows])


class Closures(NamedTuple):
    """Edges that close loops, likewise."""

    saddle: Positions
    direction: NDArray[np.uint8]

    def where(self, chosen: NDArray[np.bool_]) -> "Closures":
        return Closures(self.saddle[chosen], self.direction[chosen])


@dataclass(frozen=True)
class Sweep:
    field: Field
    sign: int
    cells: NDArray[np.uint32]
    rings: Positions
    sea: Positions  # Its runs, in a sweep from below.
    summits: Positions  # By basin. Basins count from 1, the oldest first.
    basin: Positions  # By position; known on every path that has been climbed.
    merges: Merges
    persistence: Levels  # Of each merge.
    closures: Closures  # Complete only in a sweep from above.

    def basins_at(self, positions: Positions) -> Positions:
        return _basins_at(positions, self.cells, self.field.steps, self.basin)

    def coarsen(self, root: Positions, team: Team) -> None:
        """Overwrite `basin` with each voxel's `root`. Threads that climb at once can only agree."""
        field = self.field
        paint(self.sea, root[self.basin[self.sea[:, 0]]], self.basin)
        team.map(
            lambda spans: _coarsen(
                field.heights, field.shore, spans, self.cells, field.steps, self.basin, root
            ),
            field.chunks(),
        )

    def unmerged(self) -> Positions:
        """The basins whose components outlast the sweep: one, unless the sea parts them."""
        lasting = np.ones(len(self.summits), bool)
        lasting[self.merges.younger] = lasting[NO_BASIN] = False
        return np.flatnonzero(lasting).astype(np.int32)


def sweep(field: Field, sign: int, team: Team) -> Sweep:
    return begin_sweep(field, sign, team)()


def begin_sweep(field: Field, sign: int, team: Team) -> Callable[[], Sweep]:
    """Do the part that threads can share. The rest, which this returns, needs one thread."""
    stars = classify(field, sign, team)
    basin = np.zeros(field.heights.size, np.int32)
    seas, runs = np.empty(0, np.int32), np.empty((0, 2), np.int32)
    if sign < 0 and field.land is not None:
        runs = runs_between(field, field.land)
        piece = components(field, runs, full=False)
        bottoms = first_swept(field, sign, runs, piece)
        by_age = np.argsort(bottoms)
        by_age = by_age[field.sweep_order(bottoms[by_age], sign)]
        seas = bottoms[by_age]
        paint(runs, (np.argsort(by_age) + 1).astype(np.int32)[piece], basin)
    peaks = stars.summits[field.sweep_order(stars.summits, sign)]
    summits = np.concatenate([np.zeros(1, np.int32), seas, peaks])
    basin[peaks] = np.arange(1 + len(seas), len(summits), dtype=np.int32)

    steps, signed = field.steps, field.heights.dtype.type(sign)
    parts = team.map(
        lambda saddles: _cross(field.heights, signed, saddles, stars.cells, steps, links(), basin),
        np.array_split(stars.saddles, len(field.chunks())),
    )

    def finish() -> Sweep:
        merges, closures = _in_order(field, sign, parts, len(summits))
        persistence = sign * (field.levels(summits)[merges.younger] - field.levels(merges.saddle))
        return Sweep(
            field,
            sign,
            stars.cells,
            stars.rings,
            runs,
            summits,
            basin,
            merges,
            persistence,
            closures,
        )

    return finish


def _in_order(
    field: Field, sign: int, parts: list[Positions], basins: int
) -> tuple[Merges, Closures]:
    crossings = np.concatenate(parts) if len(parts) > 1 else parts[0]
    parts.clear()  # On noise they are among the largest arrays.
    merging, closing = _merge(crossings, field.sweep_order(crossings[:, 0], sign), basins)
    return Merges(*merging), Closures(*closing)


@leaf
def _known_above(
    start: int, cells: NDArray[np.uint32], steps: NDArray[np.int64], basin: Positions
) -> np.uint64:
    """The first voxel on the way up whose basin is known."""
    end = np.uint64(start)
    while basin[end] == NO_BASIN:
        end = np.uint64(as_int64(end) + steps[np.uint32(cells[end] >> STEEPEST_SHIFT)])
    return end


@leaf
def _note_on_path(
    start: int,
    end: np.uint64,
    found: int,
    cells: NDArray[np.uint32],
    steps: NDArray[np.int64],
    basin: Positions,
) -> None:
    position = np.uint64(start)
    while position != end:
        basin[position] = found
        step = steps[np.uint32(cells[position] >> STEEPEST_SHIFT)]
        position = np.uint64(as_int64(position) + step)


@leaf
def _climb(
    start: int, cells: NDArray[np.uint32], steps: NDArray[np.int64], basin: Positions
) -> int:
    """The basin of `start`, which is noted along the way."""
    end = _known_above(start, cells, steps, basin)
    found = as_int64(basin[end])
    _note_on_path(start, end, found, cells, steps, basin)
    return found


@kernel
def _basins_at(
    positions: Positions, cells: NDArray[np.uint32], steps: NDArray[np.int64], basin: Positions
) -> Positions:
    found = np.empty(len(positions), np.int32)
    for i, position in enumerate(positions):
        found[i] = _climb(position, cells, steps, basin)
    return found


@kernel
def _coarsen(
    heights: Heights,
    shore: float,
    spans: Positions,
    cells: NDArray[np.uint32],
    steps: NDArray[np.int64],
    basin: Positions,
    root: Positions,
) -> None:
    for span in range(len(spans)):
        for position in range(spans[span, 0], spans[span, 1]):
            if heights[np.uint64(position)] > shore:
                end = _known_above(position, cells, steps, basin)
                basin[np.uint64(position)] = found = root[np.uint32(basin[end])]
                _note_on_path(position, end, found, cells, steps, basin)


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


_MergeColumns = tuple[Positions, NDArray[np.uint8], Positions, Positions]


@kernel
def _merge(
    crossings: Positions, order: Positions, basins: int
) -> tuple[_MergeColumns, tuple[Positions, NDArray[np.uint8]]]:
    """Merges and closures, by union-find under the elder rule: the lower basin number survives."""
    parent = np.arange(basins, dtype=np.int32)
    saddle, direction = np.empty(len(order), np.int32), np.empty(len(order), np.uint8)
    younger, older = np.empty(len(order), np.int32), np.empty(len(order), np.int32)
    for edge, row in enumerate(order):  # Apart from the loop below, so that the reads overlap.
        saddle[edge], direction[edge] = crossings[row, 0], crossings[row, 1]
        younger[edge], older[edge] = crossings[row, 2], crossings[row, 3]
    loop_saddle, loop_direction = np.empty_like(saddle), np.empty_like(direction)
    merges = loops = 0
    for edge in range(len(order)):  # Each edge is written to both lists, and counted in one.
        a, b = _find(parent, younger[edge]), _find(parent, older[edge])
        saddle[merges] = loop_saddle[loops] = saddle[edge]
        direction[merges] = loop_direction[loops] = direction[edge]
        younger[merges] = max(a, b)
        parent[max(a, b)] = older[merges] = min(a, b)
        merges += a != b
        loops += a == b
    return (
        (saddle[:merges], direction[:merges], younger[:merges], older[:merges]),
        (loop_saddle[:loops], loop_direction[:loops]),
    )
