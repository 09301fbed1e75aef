"""The cheapest paths between the chunks of a mask, along the likelihood's ridges.

All chunks grow at once, by Dijkstra's algorithm, and a step costs its length times −log p. Where
two fronts meet lies the cheapest path between their chunks, and it crosses the highest saddle.

    ######|##  . . . .  ##|######
       2    3  <-- | -->  4    5
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.kernels import as_int64, kernel, leaf
from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers, Labels
from nnunet_dmt.decoding._chunks import NONE, Chunks, Neighbours, coordinates, stays_within
from nnunet_dmt.decoding._class_map import DECODING_REACH, TAKEN, ClassMap

_COST_BEYOND_REACH = 9.0  # Of a step for which the map gives no evidence at all.
_SUREST_STEP = 3.0  # Above any threshold.
_BUCKETS = 1024
_NODES, _STARTED, _ENTERED, _TAKEN, _LEVEL = range(5)  # A search's counters.

Meetings = dict[int, tuple[np.float32, np.int32, np.int32]]
"""By pair of chunks, the cost of the cheapest path, and the two nodes at which its fronts met."""


class _Terrain(NamedTuple):
    chunks: Chunks
    near: Neighbours
    labels: Labels
    roles: NDArray[np.uint8]
    has_other_classes: bool
    beyond: np.float32  # The cost of a voxel that the map does not hold.
    most_cost: np.float32


class _Fronts(NamedTuple):
    """By node, with room for more."""

    voxel: Integers
    cost: Floats
    distance: Floats
    source: Indices  # The node of the mask that the front came from.
    previous: Indices
    is_settled: NDArray[np.bool_]


class _Queue(NamedTuple):
    """Dial's ring of buckets, each a list that is linked through `following`.

    No step is cheaper than `width`, so the nodes of one bucket need no sorting. Taken first in,
    first out, they stay near each other in memory, as a heap's would not.
    """

    width: float
    heads: Integers
    tails: Integers
    nodes: Indices
    following: Indices


class CheapestPaths(NamedTuple):
    """The cheapest path for each pair of chunks whose fronts met."""

    chunks: Indices  # Rows of two.
    ends: Integers  # Rows of their voxels at which the path starts.
    cost: Floats
    weakest: Integers  # Its least likely voxel.
    meeting: Indices  # Rows of the two nodes at which the fronts met.
    voxel: Integers  # By node.
    previous: Indices  # By node.

    def voxels(self, path: int) -> Integers:
        """From one end to the other, both included."""
        return _trace(self.meeting[path], self.voxel, self.previous)

    def lengths(self, shape: Sequence[int], spacing: ArrayLike) -> Doubles:
        """Of each gap, from the surface of one end to that of the other."""
        grid = np.array(shape, np.int64), np.array(spacing, float)
        return _lengths(self.meeting, self.voxel, self.previous, *grid)


def find_paths(
    class_map: ClassMap, chunks: Chunks, most_cost: float, lowest: float = -np.inf
) -> CheapestPaths:
    """Through margins above `lowest` alone. This uses up `chunks.slots`."""
    margins, is_inside, near = class_map.margins, chunks.of_node != NONE, Neighbours.of(class_map)
    costs, is_used = np.zeros(len(margins), np.float32), ~is_inside
    is_used[chunks.rim] = True
    costs[is_used] = np.logaddexp(0, -margins[is_used])
    # Specks that were left out of the mask are crossed, but not for nothing.
    costs[~is_inside & (margins > _SUREST_STEP)] = np.logaddexp(0, -_SUREST_STEP)
    costs[margins <= lowest] = np.inf
    cheapest = costs.min(where=~is_inside, initial=_COST_BEYOND_REACH)
    width = max(
        cheapest * near.lengths.min(initial=1),
        np.float32(_COST_BEYOND_REACH) * near.lengths.max(initial=1) / (_BUCKETS - 2),
    )
    terrain = _Terrain(
        chunks,
        near,
        class_map.labels.reshape(-1),
        class_map.roles,
        bool((class_map.roles == TAKEN).any()),
        np.float32(np.inf if lowest > -DECODING_REACH else _COST_BEYOND_REACH),
        np.float32(most_cost),
    )
    fronts = _Fronts(
        class_map.indices,
        costs,
        np.where(is_inside, np.float32(0), np.float32(np.inf)),
        np.arange(len(costs), dtype=np.int32),
        np.full(len(costs), NONE, np.int32),
        is_inside,
    )
    ends, entries = np.full((2, _BUCKETS), NONE), np.empty((2, len(chunks.rim)), np.int32)
    fronts, meeting, cost = _grow(terrain, fronts, _Queue(float(width), *ends, *entries))
    starts, weakest = fronts.source[meeting], _weakest(meeting, fronts)
    return CheapestPaths(
        chunks.of_node[starts],
        fronts.voxel[starts],
        cost,
        weakest,
        meeting,
        fronts.voxel,
        fronts.previous,
    )


@kernel
def _grow(terrain: _Terrain, fronts: _Fronts, queue: _Queue) -> tuple[_Fronts, Indices, Floats]:
    """Advance the fronts to their end, and make room whenever they run out of it."""
    meetings = {as_int64(NONE): (np.float32(0), np.int32(0), np.int32(0))}
    meetings.clear()
    counters, room = np.zeros(5, np.int64), len(terrain.near.moves)
    counters[_NODES] = len(fronts.voxel)
    while not _advance(terrain, fronts, queue, meetings, counters):
        if counters[_NODES] + room > len(fronts.voxel):
            # Within the map's reach no node is added.
            size = counters[_NODES] * (1 if terrain.beyond == np.inf else 2) + room
            fronts = _Fronts(
                _widened(fronts.voxel, size, 0),
                _widened(fronts.cost, size, terrain.beyond),
                _widened(fronts.distance, size, np.inf),
                _widened(fronts.source, size, 0),
                _widened(fronts.previous, size, NONE),
                _widened(fronts.is_settled, size, False),
            )
        else:
            size = 2 * counters[_ENTERED] + room
            nodes, following = _widened(queue.nodes, size, 0), _widened(queue.following, size, 0)
            queue = _Queue(queue.width, queue.heads, queue.tails, nodes, following)
    meeting, cost = np.empty((len(meetings), 2), np.int32), np.empty(len(meetings), np.float32)
    for row, (total, first, second) in enumerate(meetings.values()):
        cost[row], meeting[row, 0], meeting[row, 1] = total, first, second
    return fronts, meeting, cost


@kernel
def _widened(array: NDArray[Any], size: int, filler: Any) -> NDArray[Any]:
    wider = np.full(size, filler, array.dtype)
    wider[: len(array)] = array
    return wider


@kernel
def _advance(
    terrain: _Terrain, fronts: _Fronts, queue: _Queue, meetings: Meetings, counters: Integers
) -> bool:
    """Step out from the rim, and then from each node as it is settled. False if room is short."""
    near, rim, chunk_of = terrain.near, terrain.chunks.rim, terrain.chunks.of_node
    while counters[_STARTED] < len(rim) or counters[_TAKEN] < counters[_ENTERED]:
        room = min(len(fronts.voxel) - counters[_NODES], len(queue.nodes) - counters[_ENTERED])
        if room < len(near.moves):
            return False
        if counters[_STARTED] < len(rim):
            node = as_int64(rim[counters[_STARTED]])
            counters[_STARTED] += 1
        else:
            node = _take(queue, counters)
            if fronts.is_settled[node]:
                continue
        fronts.is_settled[node] = True
        voxel, chunk = fronts.voxel[node], chunk_of[fronts.source[node]]
        z, y, x = coordinates(voxel, near.shape)
        last_chunk, last_cost = chunk, np.float32(0)
        for move in range(len(near.moves)):
            if not stays_within(z, y, x, move, near):
                continue
            other = terrain.chunks.slots[voxel + near.shifts[move]] - 1
            ahead = terrain.beyond if other == NONE else fronts.cost[other]
            step = near.lengths[move] * (fronts.cost[node] + ahead)
            reached = fronts.distance[node] + np.float32(0.5) * step
            if other == NONE or not fronts.is_settled[other]:
                # The last node of a front may lie up to half a step past the middle of a path.
                if reached - np.float32(0.25) * step <= terrain.most_cost / 2:
                    _reach(terrain, fronts, queue, counters, node, move, reached)
                continue
            far, total = chunk_of[fronts.source[other]], reached + fronts.distance[other]
            if far == chunk or fronts.previous[node] == NONE or total > terrain.most_cost:
                continue
            if (far == last_chunk and total >= last_cost) or _is_barred(terrain, voxel, move):
                continue
            last_chunk, last_cost = far, total
            pair = as_int64(min(chunk, far)) << 32 | max(chunk, far)
            if pair not in meetings or total < meetings[pair][0]:
                meetings[pair] = (np.float32(total), np.int32(node), np.int32(other))
    return True


@leaf
def _reach(
    terrain: _Terrain,
    fronts: _Fronts,
    queue: _Queue,
    counters: Integers,
    node: int,
    move: int,
    distance: np.float32,
) -> None:
    """Lead the front of `node` to its neighbour, if that is the best way there so far."""
    target, slots = fronts.voxel[node] + terrain.near.shifts[move], terrain.chunks.slots
    other = slots[target] - 1
    known = np.float32(np.inf) if other == NONE else fronts.distance[other]
    if distance >= known or _is_barred(terrain, fronts.voxel[node], move):
        return
    if other == NONE:
        other = counters[_NODES]
        fronts.voxel[other], slots[target], counters[_NODES] = target, other + 1, other + 1
    bucket = as_int64(np.float32(distance) / queue.width)
    if known == np.inf or bucket != as_int64(known / queue.width):
        _put(queue, counters, other, bucket % _BUCKETS)
    fronts.distance[other], fronts.previous[other] = distance, node
    fronts.source[other] = fronts.source[node]


@leaf
def _put(queue: _Queue, counters: Integers, node: int, bucket: int) -> None:
    entry = counters[_ENTERED]
    queue.nodes[entry], queue.following[entry] = node, NONE
    if queue.heads[bucket] == NONE:
        queue.heads[bucket] = entry
    else:
        queue.following[queue.tails[bucket]] = entry
    queue.tails[bucket], counters[_ENTERED] = entry, entry + 1


@leaf
def _take(queue: _Queue, counters: Integers) -> int:
    while queue.heads[counters[_LEVEL]] == NONE:
        counters[_LEVEL] = (counters[_LEVEL] + 1) % _BUCKETS
    entry = queue.heads[counters[_LEVEL]]
    queue.heads[counters[_LEVEL]] = queue.following[entry]
    counters[_TAKEN] += 1
    return as_int64(queue.nodes[entry])


@leaf
def _is_barred(terrain: _Terrain, start: int, move: int) -> bool:
    """Whether a step, taken axis by axis from its earlier end, meets another class."""
    if not terrain.has_other_classes:
        return False
    near, labels, roles = terrain.near, terrain.labels, terrain.roles
    end = start + near.shifts[move]
    if end < start:
        start, move = end, len(near.moves) - 1 - move
    after_x = start + near.moves[move, 2]
    after_y = after_x + near.moves[move, 1] * near.shape[2]
    return bool(
        roles[labels[end]] == TAKEN
        or roles[labels[after_x]] == TAKEN
        or roles[labels[after_y]] == TAKEN
    )


@kernel
def _trace(meeting: Indices, voxel: Integers, previous: Indices) -> Integers:
    path = [voxel[0]][:0]
    for node in meeting:
        path.reverse()
        while node != NONE:
            path.append(voxel[node])
            node = previous[node]
    return np.array(path, np.int64)


@kernel
def _weakest(meeting: Indices, fronts: _Fronts) -> Integers:
    nodes = meeting[:, 0].copy()
    for row in range(len(meeting)):
        for node in meeting[row]:
            while fronts.previous[node] != NONE:
                nodes[row] = node if fronts.cost[node] > fronts.cost[nodes[row]] else nodes[row]
                node = fronts.previous[node]
    return fronts.voxel[nodes]


@kernel
def _lengths(
    meeting: Indices,
    voxel: Integers,
    previous: Indices,
    shape: Integers,
    spacing: Doubles,
) -> Doubles:
    lengths = np.zeros(len(meeting))
    for row in range(len(meeting)):
        path = _trace(meeting[row], voxel, previous)
        for i in range(len(path) - 1):
            (z, y, x), (c, b, a) = coordinates(path[i], shape), coordinates(path[i + 1], shape)
            squares = ((z - c) * spacing[0]) ** 2 + ((y - b) * spacing[1]) ** 2
            step = np.sqrt(squares + ((x - a) * spacing[2]) ** 2)
            lengths[row] += step / 2 if i == 0 or i == len(path) - 2 else step
    return lengths
