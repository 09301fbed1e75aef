"""Blending tiles one axis at a time, so that only their overlaps have to be kept.

Along x a tile is weighted and added to what the tile before it left over. The part before the next
tile is then complete along x, and goes through the same along y, and then along z:

    tile i          |-------------------|
    tile i + 1                |-------------------|
                    | onwards | carried |

What comes out of the last axis is final. The carried parts are less than one row of tiles in all.
"""

from typing import Any

import numpy as np

from nnunet_dmt.inference.backends import Array, Arrays, HostArray, HostArrays
from nnunet_dmt.inference.window._tiles import SlidingWindow, Tile


class Blender:
    """Takes the tiles in the window's order."""

    def __init__(self, window: SlidingWindow, device: Arrays, dtype: np.dtype[Any]) -> None:
        self._window, self._device, self._dtype = window, device, dtype
        self._arrays = device
        # By the tile's numbers along the later axes, whose count tells the axis.
        self._carried: dict[Tile, Array | None] = {}
        self._weights: dict[tuple[int, int], Array] = {}

    @property
    def is_on_host(self) -> bool:
        return self._arrays is not self._device

    @property
    def holds_device_memory(self) -> bool:
        return not self.is_on_host and any(part is not None for part in self._carried.values())

    def move_to_host(self) -> None:
        """From now on, each tile is downloaded whole."""
        self._arrays, self._weights = HostArrays(), {}
        for key, part in self._carried.items():
            self._carried[key] = None if part is None else self._moved(part)

    def add(self, tile: Tile, logits: Array) -> HostArray | None:
        """The final block, if there is one, from the `logits` (1, K, *patch) on the device.

        If it fails, nothing has changed.
        """
        part: Array | None = self._moved(logits) if self.is_on_host else logits
        carried: dict[Tile, Array | None] = {}
        for number in (2, 1, 0)[: len(self._window.patch)]:
            part, carried[tile[number + 1 :]] = self._blend_along(number, tile, part)
            if part is None:
                break
        block = None if part is None else self._arrays.download(part)
        self._carried |= carried
        return block

    def _blend_along(
        self, number: int, tile: Tile, part: Array
    ) -> tuple[Array | None, Array | None]:
        """What goes onwards and what is carried, along the volume's axis of that `number`."""
        arrays, patch, along = self._arrays, self._window.patch, self._window.axes[number]
        in_patch = number - (3 - len(patch))  # A 2D patch has no z.
        axis, length = 2 + in_patch, along.in_patch.stop - along.in_patch.start
        if length < patch[in_patch]:
            part = arrays.cut(part, axis, along.in_patch.start, along.in_patch.stop)
        if along.is_one_tile:
            return part, None
        part = arrays.multiply(part, self._weights_of(number, tile[number]))
        if (earlier := self._carried.get(tile[number + 1 :])) is not None:
            part = arrays.add(part, earlier)
        finished = along.finished[tile[number]]
        onwards = finished.stop - finished.start
        if onwards == length:
            return part, None
        if onwards == 0:  # With a tiny step, two tiles may coincide.
            return None, part
        return arrays.cut(part, axis, 0, onwards), arrays.cut(part, axis, onwards, length)

    def _moved(self, array: Array) -> Array:
        return self._arrays.upload(self._device.download(array))

    def _weights_of(self, number: int, index: int) -> Array:
        if (number, index) not in self._weights:
            weights = self._window.axes[number].weights[index].astype(self._dtype)
            upright = weights.reshape(-1, *(1,) * (2 - number))
            self._weights[number, index] = self._arrays.upload(upright)
        return self._weights[number, index]
