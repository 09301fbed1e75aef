"""Masks packed 64 voxels to a word, and their components as runs along the last axis.

All work is done per word or per run, so a class that fills little of a large volume costs little,
and no array of component labels is ever made.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.kernels import kernel, leaf
from nnunet_dmt._support.runs import label_runs
from nnunet_dmt._support.types import Indices, Integers
from nnunet_dmt.metrics._masks import Connectivity, Mask, as_mask, is_full

Words = NDArray[np.uint64]

_ONE, _TOP = np.uint64(1), np.uint64(63)


class Runs(NamedTuple):
    """Run `i` covers `[start[i], stop[i])` of row `row[i] = z * height + y`."""

    row: Indices
    start: Indices
    stop: Indices
    component: Indices
    sizes: NDArray[np.int64]  # Voxels in each component.


@dataclass(frozen=True)
class Components:
    """Runs as stretches of the flat image, for asking which component a voxel is in."""

    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    numbers: Indices
    sizes: NDArray[np.int64]

    @classmethod
    def of(cls, mask: Mask, full: bool, outside: bool = False) -> "Components":
        """Those of the mask or, with `outside`, of its complement."""
        words, width = pack(mask), mask.shape[-1]
        runs = find_runs(complement(words, width) if outside else words, full)
        rows = runs.row.astype(np.int64) * width
        return cls(rows + runs.start, rows + runs.stop, runs.component, runs.sizes)

    @property
    def count(self) -> int:
        return len(self.sizes)

    def at(self, voxels: NDArray[np.int64]) -> NDArray[np.int64]:
        """The component of each flat index, or -1."""
        if not self.count:
            return np.full(voxels.shape, -1)
        run = np.searchsorted(self.starts, voxels, "right") - 1
        return np.where((run >= 0) & (voxels < self.stops[run]), self.numbers[run], np.int64(-1))


def component_runs(mask: ArrayLike, connectivity: Connectivity = "full") -> Runs:
    """The runs of a 2D or 3D mask, with components numbered from 0 in C order."""
    return find_runs(pack(as_mask(mask)), is_full(connectivity))


def pack(mask: Mask) -> Words:
    """Shape (Z, Y, words), lowest bit first. Every row ends in at least one spare zero bit."""
    volume = mask if mask.ndim == 3 else mask[np.newaxis]
    packed = np.packbits(volume, axis=-1, bitorder="little")
    padded = np.zeros((*volume.shape[:2], 8 * (volume.shape[2] // 64 + 1)), np.uint8)
    padded[..., : packed.shape[2]] = packed
    return padded.view("<u8").astype(np.uint64, copy=False)


def complement(words: Words, width: int) -> Words:
    return words ^ pack(np.ones((1, width), np.bool_))


def find_runs(words: Words, full: bool) -> Runs:
    depth, height, length = words.shape
    strides = (64 * length, 64 * length * (height + 1))
    row, start, runs = _cut_rows(words, strides)
    component = label_runs(runs, strides[: 1 + (depth > 1)], full=full)
    lengths = (runs[:, 1] - runs[:, 0]).astype(np.int32)
    return Runs(row, start, start + lengths, component, np.bincount(component, lengths).astype(int))


def flip_runs(words: Words, runs: Runs, chosen: Mask) -> None:
    """Invert, in place, the voxels of the components that are `chosen`."""
    which = chosen[runs.component]
    _flip(words.reshape(-1, words.shape[2]), runs.row[which], runs.start[which], runs.stop[which])


def grown_along_z_and_y(words: Words, full: bool) -> tuple[Words, Words, Words, Words]:
    """What lies over the cells, the two kinds of side, and the corners of the grid of rows.

    Seen along its rows, the complex is a 2D grid with a set of intervals over each cell. Over a
    side or a corner lies the union of the rows that meet there (voxels as closed cubes) or their
    intersection (voxels as vertices).
    """
    padded = np.zeros((words.shape[0] + 2, words.shape[1] + 2, words.shape[2]), np.uint64)
    padded[1:-1, 1:-1] = words
    meet = np.bitwise_or if full else np.bitwise_and
    across_z = meet(padded[1:], padded[:-1])
    across_y = meet(padded[:, 1:], padded[:, :-1])
    return words, across_z, across_y, meet(across_z[:, 1:], across_z[:, :-1])


def euler_number(mask: Mask, full: bool = True) -> int:
    """Components less loops or holes, plus voids."""
    return euler_characteristic(pack(mask), full)


def euler_characteristic(words: Words, full: bool) -> int:
    cells, across_z, across_y, corners = map(count_runs, grown_along_z_and_y(words, full))
    return cells - across_z - across_y + corners


@leaf
def popcount(word: np.uint64) -> int:
    word -= (word >> _ONE) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    word = (word & pairs) + ((word >> np.uint64(2)) & pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))


@kernel
def count_runs(words: Words) -> int:
    count, carry = 0, np.uint64(0)
    for word in words.ravel():
        count += popcount(word & ~((word << _ONE) | carry))
        carry = word >> _TOP
    return count


@kernel
def _cut_rows(words: Words, strides: tuple[int, int]) -> tuple[Indices, Indices, Integers]:
    """Each run's row and first column, and the run itself in an array of these `strides`."""
    depth, height, length = words.shape
    total = count_runs(words)
    row, start = np.empty(total, np.int32), np.empty(total, np.int32)
    ends, count = np.empty(2 * total, np.int64), 0
    for z in range(depth):
        for y in range(height):
            carry = np.uint64(0)
            for w in range(length):
                word = words[z, y, w]
                changes = word ^ ((word << _ONE) | carry)
                carry = word >> _TOP
                while changes:
                    x = 64 * w + popcount(~changes & (changes - _ONE))
                    changes &= changes - _ONE
                    if count % 2 == 0:
                        row[count // 2], start[count // 2] = z * height + y, x
                    ends[count] = z * strides[1] + y * strides[0] + x
                    count += 1
    return row, start, ends.reshape(-1, 2)


@kernel
def _flip(rows: Words, row: Indices, start: Indices, stop: Indices) -> None:
    for run in range(len(row)):
        for x in range(start[run], stop[run]):
            rows[row[run], x >> 6] ^= _ONE << np.uint64(x & 63)
