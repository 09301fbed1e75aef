"""The few operations on arrays that keep a sliding window on a device."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = Any  # Of whichever library holds it.
HostArray = NDArray[np.floating[Any]]


class Arrays(Protocol):
    """No operation changes its arguments, so one that runs out of memory can be tried again."""

    def upload(self, array: HostArray) -> Array: ...

    def download(self, array: Array) -> HostArray: ...

    def cut(self, array: Array, axis: int, start: int, stop: int) -> Array:
        """Never empty. The result does not keep the rest alive."""

    def flip(self, array: Array, axes: Sequence[int]) -> Array: ...

    def multiply(self, array: Array, factors: Array) -> Array:
        """`factors` are broadcast."""

    def add(self, array: Array, other: Array) -> Array:
        """`other` may be shorter along any axis, and is then added at its start."""

    def cast(self, array: Array, dtype: DTypeLike) -> Array: ...

    def highest(self, array: Array) -> tuple[HostArray, NDArray[np.int64]]:
        """The largest value along axis 1, which is kept, and its place; both downloaded."""


class Device(Arrays, Protocol):
    def load(self, file: Path, batch_shape: tuple[int, ...]) -> Callable[[Array], Array]:
        """A network from float32 patches, in batches up to that shape, to float32 logits."""

    def release(self) -> None:
        """Hand back the memory that no array holds."""


class HostArrays:
    """For sums that the device has no room for. NumPy is slow in float16, so it widens them."""

    def upload(self, array: HostArray) -> Array:
        return array.astype(np.float32, copy=False)

    def download(self, array: HostArray) -> HostArray:
        return array

    def cut(self, array: Array, axis: int, start: int, stop: int) -> Array:
        return array[(slice(None),) * axis + (slice(start, stop),)].copy()

    def flip(self, array: Array, axes: Sequence[int]) -> Array:
        return np.flip(array, tuple(axes))

    def multiply(self, array: Array, factors: Array) -> Array:
        return array * factors

    def add(self, array: Array, other: Array) -> Array:
        total = array.copy()
        total[tuple(map(slice, other.shape))] += other
        return total

    def cast(self, array: Array, dtype: DTypeLike) -> Array:
        return array.astype(dtype)

    def highest(self, array: Array) -> tuple[HostArray, NDArray[np.int64]]:
        return array.max(1, keepdims=True), array.argmax(1, keepdims=True)
