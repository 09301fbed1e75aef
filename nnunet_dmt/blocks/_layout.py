"""A volume's blocks, and the boxes around them.

+--------------------+
|   +-----------+-+  |     The *cores* cover the volume, and do not overlap.
|   |   core    | |  |     A *closed* box also has the first slice of each next block.
|   +-----------+ |  |     A *region* is a core with a margin, for context.
|   +-- closed ---+  |
+------ region ------+
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.types import Box, Integers
from nnunet_dmt.images import corner_of, shape_of, shifted

MARGIN = 40  # In finest steps. Gaps of up to about twice this are seen whole.
_CHUNK_SIDE, _PLANE_CHUNK_SIDE = 96, 1024


@dataclass(frozen=True)
class Blocks:
    """Each block is a whole number of `chunk`s, in which it is stored. They count in C order."""

    shape: tuple[int, ...]
    sides: tuple[int, ...]
    chunk: tuple[int, ...]

    @classmethod
    def of(cls, shape: Sequence[int], side: int) -> "Blocks":
        """Of about that `side`, and all about equal."""
        sizes, most = np.array(shape), _CHUNK_SIDE if min(shape) > 1 else _PLANE_CHUNK_SIDE
        sides = -(-sizes // -(-sizes // side))
        chunks = -(-sides // most)
        chunk = -(-sides // chunks)
        return cls(tuple(shape), tuple((chunk * chunks).tolist()), tuple(chunk.tolist()))

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.shape, self.sides, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def core(self, number: int) -> Box:
        corner = np.multiply(np.unravel_index(number, self.counts), self.sides)
        return self.clipped(corner, corner + self.sides)

    def closed(self, number: int, slices: int = 1) -> Box:
        return self.grown(self.core(number), 0, slices)

    def grown(self, box: Box, before: ArrayLike, after: ArrayLike | None = None) -> Box:
        low, high = ends_of(box)
        after = before if after is None else after
        return self.clipped(np.subtract(low, before), np.add(high, after))

    def clipped(self, low: ArrayLike, high: ArrayLike) -> Box:
        starts, stops = np.maximum(low, 0), np.minimum(high, self.shape)
        return tuple(map(slice, starts.tolist(), stops.tolist()))

    def next_along(self, number: int, axis: int) -> int | None:
        is_last = np.unravel_index(number, self.counts)[axis] + 1 == self.counts[axis]
        return None if is_last else number + math.prod(self.counts[axis + 1 :])

    def meeting(self, box: Box) -> Iterator[int]:
        low, high = ends_of(box)
        for place in product(*map(range, low // self.sides, -(-high // self.sides))):
            yield int(np.ravel_multi_index(place, self.counts))


def ends_of(box: Box) -> tuple[Integers, Integers]:
    return np.array(corner_of(box)), np.array([side.stop for side in box])


def overlap(one: Box, other: Box) -> Box | None:
    sides = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )
    return common if min(shape_of(common := tuple(sides))) > 0 else None


def within(inner: Box, outer: Box) -> Box:
    """As indices into an array that fills `outer`."""
    return shifted(inner, [-start for start in corner_of(outer)])


def are_in(box: Box, points: ArrayLike) -> NDArray[np.bool_]:
    """For rows of (z, y, x)."""
    low, high = ends_of(box)
    return np.asarray((np.greater_equal(points, low) & np.less(points, high)).all(axis=-1))


def points_of(indices: Integers, shape: Sequence[int]) -> Integers:
    return np.stack(np.unravel_index(indices, shape), axis=-1)


def flat(points: Integers, shape: Sequence[int]) -> Integers:
    return np.asarray(points @ (shape[1] * shape[2], shape[2], 1))
