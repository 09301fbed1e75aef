"""A likelihood map laid out for the kernels.

Heights sit in one flat array with a border of NaN, which loses every comparison, so that no kernel
checks bounds. A *position* is an index into that array. Of two equal voxels, the later in C order
counts as the higher.

The *sea* is all that is no higher than the field's `shore`, and the rest is *land*. Only land is
visited. A caller makes sea by leaving voxels out (`Field.sparse`), or by raising the shore
(`Field.flooded`).

Direction d steps along axis d // 2 (x, y, z): backwards when d is even, forwards when it is odd.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.odds import sigmoid

Heights = NDArray[np.floating[Any]]
Positions = NDArray[np.int32]
Levels = NDArray[np.float64]

MAX_POSITIONS = 2**31 - 1
SPAN = 1024  # Kernels work through this many positions at a time, within the L1 cache.
_BRIDGED_GAP = 16  # Crossing this much sea is cheaper than starting another span.
_VOXELS_PER_CHUNK = 1 << 18
_MOST_LAND = 0.45  # With more, the sea is in too many pieces to save time.


@dataclass(frozen=True)
class Field:
    heights: Heights
    shape: tuple[int, ...]  # With the border.
    corner: tuple[int, ...]  # The image coordinates of the first voxel inside the border.
    image_shape: tuple[int, ...]
    spans: Positions  # Rows of (start, stop) that cover every voxel that is not sea.
    land: Positions | None  # Those voxels, ascending; None where there is no sea.
    in_logits: bool
    shore: float = -math.inf  # The sea is all that is no higher.

    @classmethod
    def dense(cls, image: Heights, *, in_logits: bool = False) -> "Field":
        shape = tuple(size + 2 for size in image.shape)
        precision = np.float32 if image.dtype.itemsize <= 4 else np.float64
        heights: Heights = np.empty(shape, precision)
        heights[(slice(1, -1),) * image.ndim] = image
        _draw_border(heights)
        first = sum(heights.strides) // heights.itemsize
        spans, corner = spans_between(first, heights.size - first), (0,) * image.ndim
        return cls(heights.ravel(), shape, corner, image.shape, spans, None, in_logits)

    @classmethod
    def sparse(cls, shape: tuple[int, ...], indices: Positions, logits: Heights) -> "Field":
        """Land at the ascending flat `indices` of an image; the rest is sea, of likelihood 0.

        Only the land's bounding box is laid out, with a margin that keeps the sea's connections.
        """
        sizes = np.array((1, *shape)[-3:])
        low, high = _bounding_box(indices, sizes)
        low, high = np.maximum(low - 1, 0), np.minimum(high + 2, sizes)
        padded = tuple(int(size) + 2 for size in (high - low)[-len(shape) :])
        heights = np.full(padded, -np.inf, np.float32)
        _draw_border(heights)
        origin = low - np.array((0, 1, 1) if len(shape) == 2 else (1, 1, 1))
        land = _reindex(indices, sizes, -origin, np.array((1, *padded)[-3:]))
        heights.ravel()[land] = logits
        corner = tuple(map(int, low[-len(shape) :]))
        return cls(heights.ravel(), padded, corner, shape, _spans_over(land), land, True)

    def only(self, land: Positions) -> "Field":
        """With all but the ascending positions of `land` made sea."""
        heights = np.full(self.shape, -np.inf, self.heights.dtype)
        _draw_border(heights)
        heights.ravel()[land] = self.heights[land]
        return replace(self, heights=heights.ravel(), spans=_spans_over(land), land=land)

    def flooded(self, lowest: float, epsilon: float) -> "Field":
        """The same walls for less work: all merges within `epsilon` of the `lowest` are weak."""
        shore = self.heights.dtype.type(lowest + min(epsilon, 1))
        while float(shore) - lowest > epsilon:
            shore = np.nextafter(shore, self.heights.dtype.type(-1))
        dry = self.heights > shore
        if np.count_nonzero(dry) > _MOST_LAND * math.prod(self.image_shape):
            return self
        land = np.flatnonzero(dry).astype(np.int32)
        return replace(self, spans=_spans_over(land), land=land, shore=float(shore))

    @cached_property
    def steps(self) -> NDArray[np.int64]:
        """The change of position in each direction."""
        strides = np.cumprod((1, *self.shape[:0:-1]), dtype=np.int64)
        return np.stack([-strides, strides], axis=1).ravel()

    def chunks(self) -> list[Positions]:
        """The spans, in portions for threads."""
        voxels = int((self.spans[:, 1] - self.spans[:, 0]).sum())
        return np.array_split(self.spans, max(1, math.ceil(voxels / _VOXELS_PER_CHUNK)))

    def levels(self, positions: Positions) -> Levels:
        """Likelihoods, in which persistence is measured. Heights only decide the order."""
        heights = self.heights[positions].astype(np.float64)
        return np.asarray(sigmoid(heights)) if self.in_logits else heights

    def sweep_order(self, positions: Positions, sign: int) -> Positions:
        """Indices that put ascending `positions` from high to low (sign 1) or the reverse (-1)."""
        heights = self.heights[positions]
        if heights.dtype == np.float32:
            return _radix_order(heights.view(np.int32), sign)
        return np.argsort(heights, kind="stable")[::-sign].astype(np.int32)

    def image_indices(self, positions: Positions) -> Positions:
        """Flat indices into the image that the field was made from."""
        shift = np.array((0, *(start - 1 for start in self.corner))[-3:])
        own, image = (np.array((1, *shape)[-3:]) for shape in (self.shape, self.image_shape))
        return _reindex(positions, own, shift, image)


def spans_between(start: int, stop: int) -> Positions:
    starts = np.arange(start, stop, SPAN)
    return np.stack([starts, np.minimum(starts + SPAN, stop)], axis=1).astype(np.int32)


def _draw_border(heights: Heights) -> None:
    for axis in range(heights.ndim):
        heights.swapaxes(0, axis)[:: heights.shape[axis] - 1] = np.nan


@kernel
def _bounding_box(
    indices: Positions, sizes: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    height, width = np.uint32(sizes[1]), np.uint32(sizes[2])
    low, high = sizes - 1, np.zeros(3, np.int64)
    for index in indices:
        row = np.uint32(np.uint32(index) // width)
        z = np.uint32(row // height)
        point = (np.int64(z), np.int64(row - z * height), np.int64(index - np.int64(row * width)))
        for axis in range(3):
            low[axis] = min(low[axis], point[axis])
            high[axis] = max(high[axis], point[axis])
    return low, high


@kernel
def _reindex(
    indices: Positions, old: NDArray[np.int64], shift: NDArray[np.int64], new: NDArray[np.int64]
) -> Positions:
    """Flat indices in a grid of shape `old`, moved by `shift` into one of shape `new`."""
    result = np.empty(len(indices), np.int32)
    row_start, offset = -old[2], 0
    for i, index in enumerate(indices):
        if not row_start <= index < row_start + old[2]:
            row = index // old[2]
            row_start = row * old[2]
            z, y = row // old[1] + shift[0], row % old[1] + shift[1]
            offset = (z * new[1] + y) * new[2] + shift[2] - row_start
        result[i] = index + offset
    return result


@kernel
def _spans_over(land: Positions) -> Positions:
    spans = np.empty((len(land), 2), np.int32)
    count = 0
    for position in land:
        if (
            count == 0
            or position - spans[count - 1, 1] > _BRIDGED_GAP
            or position - spans[count - 1, 0] >= SPAN
        ):
            spans[count, 0] = position
            count += 1
        spans[count - 1, 1] = position + 1
    return spans[:count].copy()


@kernel
def _radix_order(float_bits: NDArray[np.int32], sign: int) -> Positions:
    """A stable argsort of float32, reversed for sign 1, in three passes of 11 bits."""
    size = len(float_bits)
    keys, spare = np.empty(size, np.uint64), np.empty(size, np.uint64)
    starts = np.zeros((3, 2049), np.uint32)
    for index in range(size):
        bits = np.int64(float_bits[index])
        key = (bits if bits >= 0 else -(bits & 0x7FFFFFFF)) + (1 << 31)
        keys[index] = np.uint64(key) << np.uint64(32) | np.uint64(index)
        for digit in range(3):
            starts[digit, (key >> 11 * digit & 2047) + 1] += 1
    for digit in range(3):
        if starts[digit].max() == size:
            continue
        slots, shift = starts[digit].cumsum(), np.uint64(32 + 11 * digit)
        for packed in keys:
            value = packed >> shift & np.uint64(2047)
            spare[slots[value]] = packed
            slots[value] += 1
        keys, spare = spare, keys
    return keys[::-sign].astype(np.int32)
