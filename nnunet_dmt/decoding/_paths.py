"""The cheapest paths between the parts of a mask, along the likelihood's ridges.

The mask is cut into *cells*: its connected pieces within the blocks of a coarse grid. All cells
grow at once, by Dijkstra's algorithm, and a step costs its length times −log p. Where two fronts
meet lies the cheapest path between their cells, and it crosses the highest saddle between them.

    ######|######|##  . . . .  ##|######        Cells, rather than whole components, also
       1     2    3  <-- | -->  4    5          show the gaps within one component.

A *node* is a voxel of the sparse map, or one beyond it that a front has reached.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import as_int64, kernel, leaf
from nnunet_dmt._support.types import Floats, Indices, Integers
from nnunet_dmt._support.union_find import find_root
from nnunet_dmt.decoding._class_map import DECODING_REACH, TAKEN, ClassMap

CELL_SIZE = 8  # In units.
_COST_BEYOND_REACH = 9.0  # Of a step for which the map gives no evidence at all.
_BUCKETS = 1024
_NONE = -1


class Neighbours(NamedTuple):
    """The moves to all neighbours, in C order, so that the first half lead backwards."""

    shape: Integers
    moves: Integers  # Rows of (z, y, x).
    shifts: Integers  # The same as changes of a flat index.
    lengths: Floats

    @classmethod
    def of(cls, class_map: ClassMap) -> "Neighbours":
        shape = np.array(class_map.shape, np.int64)
        ranges = [(-1, 0, 1) if size > 1 else (0,) for size in shape]
        moves = np.array([move for move in product(*ranges) if any(move)], np.int64).reshape(-1, 3)
        lengths = np.linalg.norm(moves * class_map.steps, axis=1).astype(np.float32)
        return cls(shape, moves, moves @ (shape[1] * shape[2], shape[2], 1), lengths)


class Cells(NamedTuple):
    of_node: Indices  # -1 outside the mask.
    component: Indices  # By cell.
    touching: Indices  # Rows of two cells.
    moments: NDArray[np.float64]  # By cell, the sums of (1, z, y, x) times itself, in units.
    slots: Indices  # By voxel: its node, counted from 1.
    rim: Indices  # The mask's nodes that have a neighbour outside it.


class CheapestPaths(NamedTuple):
    """The cheapest path for each pair of cells whose fronts met."""

    cells: Indices  # Rows of two.
    ends: Indices  # Rows of their voxels at which the path starts.
    cost: Floats
    meeting: Indices  # Rows of the two nodes at which the fronts met.
    voxel: Indices  # By node.
    previous: Indices  # By node.

    def voxels(self, path: int) -> Indices:
        """From one end to the other, both included."""
        return _trace(self.meeting[path], self.voxel, self.previous)

    def lengths(self, class_map: ClassMap) -> NDArray[np.float64]:
        """Of each gap, from the surface of one end to that of the other, in the map's spacing."""
        shape, spacing = np.array(class_map.shape, np.int64), np.array(class_map.spacing, float)
        return _lengths(self.meeting, self.voxel, self.previous, shape, spacing)


def find_cells(class_map: ClassMap, inside: NDArray[np.bool_]) -> Cells:
    """`inside` tells for each of the map's voxels whether it is in the mask."""
    slots = np.zeros(class_map.labels.size, np.int32)  # NumPy's zeros cost nothing until touched.
    slots[class_map.indices] = np.arange(1, len(inside) + 1, dtype=np.int32)
    block = np.maximum(np.round(CELL_SIZE / class_map.steps), 1).astype(np.int64)
    of_node, component, pairs, moments, rim = _cells(
        class_map.indices, inside, slots, Neighbours.of(class_map), block, class_map.steps
    )
    touching = np.stack(np.divmod(np.unique(pairs), max(len(component), 1)), axis=1)
    return Cells(of_node, component, touching.astype(np.int32), moments, slots, rim)


def find_paths(
    class_map: ClassMap, cells: Cells, most_cost: float, lowest: float = -np.inf
) -> CheapestPaths:
    """Through margins above `lowest` alone. This uses up `cells.slots`."""
    costs = np.logaddexp(0, -class_map.margins).astype(np.float32)
    costs[class_map.margins <= lowest] = np.inf
    beyond = np.inf if lowest > -DECODING_REACH else _COST_BEYOND_REACH
    labels, near = class_map.labels.reshape(-1), Neighbours.of(class_map)
    cheapest = costs.min(where=cells.of_node == _NONE, initial=_COST_BEYOND_REACH)
    dearest = costs.max(where=np.isfinite(costs), initial=_COST_BEYOND_REACH)
    width = max(
        cheapest * near.lengths.min(initial=1),
        dearest * near.lengths.max(initial=1) / (_BUCKETS - 2),
    )
    return CheapestPaths(
        *_grow(
            class_map.indices, costs, cells.of_node, cells.rim, cells.slots, labels,
            class_map.roles, near, np.float32(beyond), np.float32(most_cost), float(width),
        )
    )  # fmt: skip


@leaf
def coordinates(voxel: int, shape: Integers) -> tuple[int, int, int]:
    row, x = divmod(np.uint32(voxel), np.uint32(shape[2]))
    z, y = divmod(np.uint32(row), np.uint32(shape[1]))
    return as_int64(z), as_int64(y), as_int64(x)


@leaf
def _stays_within(z: int, y: int, x: int, move: int, near: Neighbours) -> bool:
    moves, shape = near.moves, near.shape
    return bool(
        0 <= z + moves[move, 0] < shape[0]
        and 0 <= y + moves[move, 1] < shape[1]
        and 0 <= x + moves[move, 2] < shape[2]
    )


@kernel
def _cells(
    voxels: Indices,
    inside: NDArray[np.bool_],
    slots: Indices,
    near: Neighbours,
    block: Integers,
    steps: NDArray[np.float64],
) -> tuple[Indices, Indices, Integers, NDArray[np.float64], Indices]:
    parent, on_rim = np.arange(len(voxels), dtype=np.int32), np.zeros(len(voxels), np.bool_)
    across = [(np.int32(0), np.int32(0))][:0]
    half = len(near.moves) // 2
    for node in np.flatnonzero(inside):
        z, y, x = coordinates(voxels[node], near.shape)
        in_z, in_y, in_x = z % block[0], y % block[1], x % block[2]
        last = _NONE
        for move in range(len(near.moves)):
            if not _stays_within(z, y, x, move, near):
                continue
            other = slots[voxels[node] + near.shifts[move]] - 1
            if other == _NONE or not inside[other]:
                on_rim[node] = True
            elif move < half:
                root = find_root(parent, other)
                if (
                    0 <= in_z + near.moves[move, 0] < block[0]
                    and 0 <= in_y + near.moves[move, 1] < block[1]
                    and 0 <= in_x + near.moves[move, 2] < block[2]
                ):
                    own = find_root(parent, as_int64(node))
                    parent[max(own, root)] = min(own, root)
                elif root != last:
                    last = root
                    across.append((np.int32(node), np.int32(root)))

    of_node, count = np.full(len(voxels), _NONE, np.int32), 0
    for node in np.flatnonzero(inside):  # A root precedes its tree.
        is_root = parent[node] == node
        of_node[node] = count if is_root else of_node[parent[node]]
        count += is_root
    moments = np.zeros((count, 4, 4))
    for node in np.flatnonzero(inside):
        z, y, x = coordinates(voxels[node], near.shape)
        point = (1.0, z * steps[0], y * steps[1], x * steps[2])
        for i in range(4):
            for j in range(4):
                moments[of_node[node], i, j] += point[i] * point[j]

    component, pairs, found = np.arange(count, dtype=np.int32), np.empty(len(across), np.int64), 0
    for first, second in across:
        a, b = of_node[first], of_node[second]
        pairs[found] = as_int64(min(a, b)) * count + max(a, b)
        found += found == 0 or pairs[found] != pairs[found - 1]
        a, b = find_root(component, a), find_root(component, b)
        component[max(a, b)] = min(a, b)
    count = 0
    for cell in range(len(component)):
        is_root = component[cell] == cell
        component[cell] = count if is_root else component[component[cell]]
        count += is_root
    return of_node, component, pairs[:found], moments, np.flatnonzero(on_rim).astype(np.int32)


@kernel
def _widened(array: NDArray[Any], size: int, filler: Any) -> NDArray[Any]:
    wider = np.full(size, filler, array.dtype)
    wider[: len(array)] = array
    return wider


@leaf
def _squeezes_through(
    start: int, move: int, near: Neighbours, labels: NDArray[Any], roles: NDArray[np.uint8]
) -> bool:
    """Whether a diagonal step, taken axis by axis from its earlier end, meets another class."""
    if near.shifts[move] < 0:
        start, move = start + near.shifts[move], len(near.moves) - 1 - move
    after_x = start + near.moves[move, 2]
    after_y = after_x + near.moves[move, 1] * near.shape[2]
    return bool(roles[labels[after_x]] == TAKEN or roles[labels[after_y]] == TAKEN)


@kernel
def _grow(
    voxels: Indices,
    costs: Floats,
    cell_of: Indices,
    rim: Indices,
    slots: Indices,
    labels: NDArray[Any],
    roles: NDArray[np.uint8],
    near: Neighbours,
    beyond: np.float32,
    most_cost: np.float32,
    width: float,
) -> tuple[Indices, Indices, Floats, Indices, Indices, Indices]:
    """No step is cheaper than `width`, so nodes within a bucket of that width need no sorting.

    Taken first in, first out, they stay near each other in memory, as a heap's would not. The
    buckets form a ring, and each is a list, linked through `following`.
    """
    count, has_others = len(voxels), bool((roles == TAKEN).any())
    distance = np.where(cell_of == _NONE, np.float32(np.inf), np.float32(0))
    source = np.arange(count, dtype=np.int32)  # The node of the mask that a front came from.
    previous, settled = np.full(count, _NONE, np.int32), cell_of != _NONE
    heads, tails = np.full(_BUCKETS, _NONE), np.full(_BUCKETS, _NONE)
    queued, following = np.empty(len(rim), np.int32), np.empty(len(rim), np.int32)
    best = {as_int64(_NONE): (np.float32(0), np.int32(0), np.int32(0))}
    best.clear()
    started, entered, taken, level = 0, 0, 0, 0
    while started < len(rim) or taken < entered:
        if started < len(rim):
            node = rim[started]
            started += 1
        else:
            while heads[level] == _NONE:
                level = (level + 1) % _BUCKETS
            node, heads[level] = queued[heads[level]], following[heads[level]]
            taken += 1
            if settled[node]:
                continue
            settled[node] = True
        if count + len(near.moves) > len(voxels):
            size = 2 * count + len(near.moves)
            voxels, costs = _widened(voxels, size, 0), _widened(costs, size, beyond)
            distance, source = _widened(distance, size, np.inf), _widened(source, size, 0)
            previous, settled = _widened(previous, size, _NONE), _widened(settled, size, False)
        if entered + len(near.moves) > len(queued):
            size = 2 * entered + len(near.moves)
            queued, following = _widened(queued, size, 0), _widened(following, size, 0)
        voxel, cell = voxels[node], cell_of[source[node]]
        z, y, x = coordinates(voxel, near.shape)
        last_cell, last_cost = cell, np.float32(0)
        for move in range(len(near.moves)):
            if not _stays_within(z, y, x, move, near):
                continue
            target = voxel + near.shifts[move]
            other = slots[target] - 1
            step = near.lengths[move] * (costs[node] + (beyond if other < 0 else costs[other]))
            reached = distance[node] + np.float32(0.5) * step
            if other != _NONE and settled[other]:
                far, total = cell_of[source[other]], reached + distance[other]
                if far == cell or previous[node] == _NONE or total > most_cost:
                    continue
                if far == last_cell and total >= last_cost:
                    continue
                if has_others and _squeezes_through(voxel, move, near, labels, roles):
                    continue
                last_cell, last_cost = far, total
                key = as_int64(min(cell, far)) << 32 | max(cell, far)
                if key not in best or total < best[key][0]:
                    best[key] = (np.float32(total), np.int32(node), np.int32(other))
                continue
            # The last node of a front may lie up to half a step past the middle of a path.
            if reached - np.float32(0.25) * step > most_cost / 2 or reached == np.inf:
                continue
            if other != _NONE and reached >= distance[other]:
                continue
            if has_others and (
                roles[labels[target]] == TAKEN
                or _squeezes_through(voxel, move, near, labels, roles)
            ):
                continue
            if other == _NONE:
                other, voxels[count], slots[target] = count, target, count + 1
                count += 1
            bucket = as_int64(np.float32(reached) / width)
            if distance[other] == np.inf or bucket != as_int64(distance[other] / width):
                bucket %= _BUCKETS
                queued[entered], following[entered] = other, _NONE
                if heads[bucket] == _NONE:
                    heads[bucket] = entered
                else:
                    following[tails[bucket]] = entered
                tails[bucket] = entered
                entered += 1
            distance[other], source[other], previous[other] = reached, source[node], node

    meeting, cost = np.empty((len(best), 2), np.int32), np.empty(len(best), np.float32)
    cells, ends = np.empty_like(meeting), np.empty_like(meeting)
    for row, (total, first, second) in enumerate(best.values()):
        cost[row], meeting[row, 0], meeting[row, 1] = total, first, second
        for side in range(2):
            start = source[meeting[row, side]]
            cells[row, side], ends[row, side] = cell_of[start], voxels[start]
    return cells, ends, cost, meeting, voxels, previous


@kernel
def _trace(meeting: Indices, voxel: Indices, previous: Indices) -> Indices:
    path = [voxel[0]][:0]
    for node in meeting:
        path.reverse()
        while node != _NONE:
            path.append(voxel[node])
            node = previous[node]
    return np.array(path, np.int32)


@kernel
def _lengths(
    meeting: Indices,
    voxel: Indices,
    previous: Indices,
    shape: Integers,
    spacing: NDArray[np.float64],
) -> NDArray[np.float64]:
    lengths = np.zeros(len(meeting))
    for row in range(len(meeting)):
        path = _trace(meeting[row], voxel, previous)
        for i in range(len(path) - 1):
            (z, y, x), (c, b, a) = coordinates(path[i], shape), coordinates(path[i + 1], shape)
            squares = ((z - c) * spacing[0]) ** 2 + ((y - b) * spacing[1]) ** 2
            step = np.sqrt(squares + ((x - a) * spacing[2]) ** 2)
            lengths[row] += step / 2 if i == 0 or i == len(path) - 2 else step
    return lengths
