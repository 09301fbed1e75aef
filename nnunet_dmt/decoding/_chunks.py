"""A mask cut into *chunks*: its connected parts within the blocks of a coarse grid.

    ######|######|##          ##|######        Paths between chunks, rather than whole pieces,
       1     2    3           4    5           also show the gaps within one piece.

A *node* is a voxel of the sparse map, or one beyond it that a search has reached.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import as_int64, kernel, leaf
from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt._support.union_find import find_root
from nnunet_dmt.decoding._class_map import ClassMap

CHUNK_SIZE = 8  # In units.
NONE = -1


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


class Chunks(NamedTuple):
    of_node: Indices  # -1 outside the mask.
    piece: Indices  # By chunk: its connected component.
    touching: Indices  # Rows of two chunks.
    moments: NDArray[np.float64]  # By chunk, the sums of (1, z, y, x) times itself, in units.
    slots: Indices  # By voxel: its node, counted from 1.
    rim: Indices  # The mask's nodes that have a neighbour outside it.

    def moments_around(self, chunks: Indices) -> Doubles:
        """Of each of these, together with those that touch it."""
        return _with_neighbours(self.moments, self.touching)[chunks]


def chunk_sides(steps: Doubles) -> Integers:
    return np.asarray(np.maximum(np.round(CHUNK_SIZE / steps), 1), np.int64)


def find_chunks(class_map: ClassMap, inside: NDArray[np.bool_]) -> Chunks:
    """`inside` tells for each of the map's voxels whether it is in the mask."""
    slots = np.zeros(class_map.labels.size, np.int32)  # NumPy's zeros cost nothing until touched.
    slots[class_map.indices] = np.arange(1, len(inside) + 1, dtype=np.int32)
    block = chunk_sides(class_map.steps)
    of_node, component, pairs, moments, rim = _chunks(
        class_map.indices, inside, slots, Neighbours.of(class_map), block, class_map.steps
    )
    touching = np.stack(np.divmod(np.unique(pairs), max(len(component), 1)), axis=1)
    return Chunks(of_node, component, touching.astype(np.int32), moments, slots, rim)


@leaf
def coordinates(voxel: int, shape: Integers) -> tuple[int, int, int]:
    row, x = divmod(np.uint64(voxel), np.uint64(shape[2]))
    z, y = divmod(np.uint64(row), np.uint64(shape[1]))
    return as_int64(z), as_int64(y), as_int64(x)


@leaf
def stays_within(z: int, y: int, x: int, move: int, near: Neighbours) -> bool:
    moves, shape = near.moves, near.shape
    return bool(
        0 <= z + moves[move, 0] < shape[0]
        and 0 <= y + moves[move, 1] < shape[1]
        and 0 <= x + moves[move, 2] < shape[2]
    )


@kernel
def _chunks(
    voxels: Integers,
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
        last = NONE
        for move in range(len(near.moves)):
            if not stays_within(z, y, x, move, near):
                continue
            other = slots[voxels[node] + near.shifts[move]] - 1
            if other == NONE or not inside[other]:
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

    of_node, count = np.full(len(voxels), NONE, np.int32), 0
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
    for chunk in range(len(component)):
        is_root = component[chunk] == chunk
        component[chunk] = count if is_root else component[component[chunk]]
        count += is_root
    return of_node, component, pairs[:found], moments, np.flatnonzero(on_rim).astype(np.int32)


@kernel
def _with_neighbours(moments: Doubles, touching: Indices) -> Doubles:
    sums = moments.copy()
    for side in range(2):
        for pair in touching:
            for i in range(4):
                for j in range(4):
                    sums[pair[side], i, j] += moments[pair[1 - side], i, j]
    return sums
