"""A mask's voxels as numbered rows, so that sweeps over them keep nothing for the background.

The mask is packed into bits, with a border of zeros. A voxel's row is the count of set bits before
its own: that before its word, which is kept, plus those within it.

Numba's cache does not notice a change to the helpers here: delete the `__pycache__` folder.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel, leaf
from nnunet_dmt._support.types import Floats, Indices, Integers
from nnunet_dmt.metrics import pack, popcount
from nnunet_dmt.morphometry._solid import Solid

CUBE = np.indices((3, 3, 3)).reshape(3, -1).T - 1  # The step to neighbour 9z + 3y + x.
CENTRE, NOBODY = 13, -1
FACES = (4, 10, 12, 14, 16, 22)
_ONE, _TOP = np.uint64(1), np.uint64(63)
_IDLE = -2


class Voxels(NamedTuple):
    words: NDArray[np.uint64]
    before: Indices  # By word.
    strides: tuple[int, int]  # Of z and y, in bits.
    indices: Indices  # (rows, 3), in C order.
    steps: Floats  # (3, 3), as in `Solid`.

    @classmethod
    def of(cls, solid: Solid) -> "Voxels":
        packed = np.pad(pack(solid.mask), ((1, 1), (1, 1), (0, 0)))
        strides = 64 * packed[0].size, 64 * packed.shape[2]
        words = np.pad(packed.ravel(), 1)
        counts = np.bitwise_count(words)
        before = counts.cumsum(dtype=np.int32) - counts
        indices = np.empty((before[-1], 3), np.int32)
        _list(words, strides, indices)
        return cls(words, before, strides, indices, solid.steps.astype(np.float32))


@kernel
def _list(words: NDArray[np.uint64], strides: tuple[int, int], indices: Indices) -> None:
    row = 0
    for number in range(len(words)):
        word = words[number]
        if word:
            z, rest = divmod(64 * (number - 1), strides[0])
            y, x = divmod(rest, strides[1])
            while word:
                indices[row, 0], indices[row, 1] = z - 1, y - 1
                indices[row, 2] = x + popcount(~word & (word - _ONE))
                word &= word - _ONE
                row += 1


@leaf
def find_neighbours(voxels: Voxels, row: int, around: Integers) -> None:
    """Fill `around` with the row of each voxel in the cube about this one, or NOBODY."""
    (across, down), indices = voxels.strides, voxels.indices
    corner = 63 + indices[row, 0] * across + indices[row, 1] * down + indices[row, 2]
    for line in range(9):
        bit = np.uint64(corner + line // 3 * across + line % 3 * down)
        number, shift = bit >> np.uint64(6), bit & _TOP
        word = voxels.words[number]
        three = np.int64(word >> shift | voxels.words[number + _ONE] << _ONE << (_TOP - shift))
        other = voxels.before[number] + popcount(word & ((_ONE << shift) - _ONE))
        for x in range(3):
            is_set = three >> x & 1
            around[3 * line + x] = other if is_set else NOBODY
            other += is_set


@leaf
def squared_distance(voxels: Voxels, first: int, second: int) -> float:
    indices, steps, total = voxels.indices, voxels.steps, 0.0
    z, y = indices[first, 0] - indices[second, 0], indices[first, 1] - indices[second, 1]
    x = indices[first, 2] - indices[second, 2]
    for axis in range(3):
        along = z * steps[0, axis] + y * steps[1, axis] + x * steps[2, axis]
        total += along * along
    return total


class Buckets(NamedTuple):
    """A queue of rows by whole-numbered level, first in and first out. The levels form a ring."""

    heads: Indices
    tails: Indices
    following: Indices

    @classmethod
    def of(cls, rows: int, levels: float) -> "Buckets":
        ring = np.full(1 << (int(levels) + 2).bit_length(), NOBODY, np.int32)
        return cls(ring, ring.copy(), np.full(rows, _IDLE, np.int32))


@leaf
def push(buckets: Buckets, row: int, level: int) -> int:
    """Returns 0 for a row that is already waiting, which keeps its place; else 1."""
    if buckets.following[row] != _IDLE:
        return 0
    slot = level & (len(buckets.heads) - 1)
    if buckets.heads[slot] == NOBODY:
        buckets.heads[slot] = row
    else:
        buckets.following[buckets.tails[slot]] = row
    buckets.tails[slot], buckets.following[row] = row, NOBODY
    return 1


@leaf
def pop(buckets: Buckets, level: int) -> int:
    """NOBODY, if that level is empty."""
    slot = level & (len(buckets.heads) - 1)
    row: int = buckets.heads[slot]
    if row != NOBODY:
        buckets.heads[slot], buckets.following[row] = buckets.following[row], _IDLE
    return row
