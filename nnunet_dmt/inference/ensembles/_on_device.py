"""The folds of one stage, with their mirrors and their sum, all on a device.

Each tile goes up once, and each voxel's logits come down once.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.errors import PassingError
from nnunet_dmt._support.types import Floats
from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends import (
    Array,
    Device,
    HostArray,
    NoGPUError,
    Runtime,
    device_failure,
    device_full,
    is_out_of_memory,
)
from nnunet_dmt.inference.ensembles._on_host import LIVE_FEATURE_MAPS, MAX_BATCH
from nnunet_dmt.inference.window import Blender, SlidingWindow, Tile, place_block

# Values of a batch on the device: those of two 128³ patches of nnU-Net's usual network.
_BATCH_VALUES = 3 * 2**29
_LIVE_LOGITS = 4  # A fold's, the sum so far, the new sum, and its mirror image.


Finished = tuple[Tile, HostArray | None]


class StageFiles(NamedTuple):
    stage: Stage
    files: Sequence[Path]
    channels: int
    heads: int


class DeviceEnsemble:
    """`reopen` gives the same networks in full precision, where these are in half."""

    slabs_at_once = 2  # The device need not wait while the host takes the last one.

    def __init__(
        self,
        source: StageFiles,
        device: Device,
        runtime: Runtime,
        batch_size: int | None,
        reopen: Callable[[], "DeviceEnsemble"] | None = None,
    ) -> None:
        stage, self.heads = source.stage, source.heads
        voxels = math.prod(stage.patch_size)
        maps = LIVE_FEATURE_MAPS * stage.features + _LIVE_LOGITS * self.heads
        self.batch_size = batch_size or min(max(_BATCH_VALUES // (maps * voxels), 1), MAX_BATCH)
        self.device, self.name, self.is_half = device, runtime.device, runtime.half
        self.dtype = np.dtype(np.float16 if runtime.half else np.float32)
        self.memory = 4 * voxels * (self.batch_size * source.channels + 2 * self.heads)
        batch_shape = (self.batch_size, source.channels, *stage.patch_size)
        self._networks = [device.load(file, batch_shape) for file in source.files]
        self.size, self.reopen = len(self._networks), reopen
        self._in_full: DeviceEnsemble | None = None

    def in_full_precision(self) -> "DeviceEnsemble":
        """Loaded when first needed, as few cases need it."""
        try:
            self._in_full = self._in_full or (self.reopen() if self.reopen else self)
        except NoGPUError as error:
            raise PassingError(f"it overflows in half precision, and for full, {error}") from None
        return self._in_full

    def slabs(
        self,
        window: SlidingWindow,
        data: Floats,
        advance: Callable[[], None],
        *,
        whole: bool,
    ) -> Iterator[Floats]:
        slab, top = np.empty((self.heads, 0, *data.shape[2:]), np.float32), 0
        for tile, block in self._blocks(window, data):
            if block is not None:
                z, y, x = window.finished_by(tile)
                if not slab.size:
                    depth = data.shape[1] if whole else z.stop - z.start
                    slab, top = np.empty((self.heads, depth, *data.shape[2:]), np.float32), z.start
                place_block(block, slab, slice(z.start - top, z.stop - top), y, x)
            for _ in window.mirrors:
                advance()
            if block is not None and (z.stop - top, y.stop, x.stop) == slab.shape[1:]:
                yield slab
                slab = slab[:, :0].copy()

    def _blocks(self, window: SlidingWindow, data: Floats) -> Iterator[Finished]:
        """Each tile with the block that it finishes.

        When memory runs out, first the sums move to the host, and then the batch is halved.
        """
        pending, finished = deque(window.tiles()), deque[Finished]()
        blender, has_failed = Blender(window, self.device, self.dtype), False

        def run(batch: list[Tile]) -> None:
            logits = self.mean_logits(window.patches(data, batch), window.mirrors)
            for row, tile in enumerate(batch):
                own = self.device.cut(logits, 0, row, row + 1) if len(batch) > 1 else logits
                finished.append((tile, blender.add(tile, own)))
                pending.popleft()

        while pending:
            batch, is_full = list(islice(pending, self.batch_size)), False
            try:
                run(batch)
                has_failed = False
            except Exception as error:
                is_full = is_out_of_memory(error)
                # All patches have one shape, so a second failure is the device's.
                if has_failed and not is_full:
                    raise device_failure(self.name, error) from error
                has_failed = not is_full
            if is_full:  # Only here has the error let go of the arrays.
                self._make_room(blender, len(batch))
            while finished:
                yield finished.popleft()

    def _make_room(self, blender: Blender, batch_size: int) -> None:
        is_last_resort = batch_size == 1 and not blender.is_on_host
        try:
            if blender.holds_device_memory or is_last_resort:
                blender.move_to_host()
            elif batch_size > 1:
                self.batch_size = batch_size // 2
            else:
                raise MemoryError
            self.device.release()
        except Exception as error:
            if is_out_of_memory(error):
                raise device_full(self.name) from None
            raise device_failure(self.name, error) from error

    def mean_logits(self, patches: Floats, mirrors: Sequence[tuple[int, ...]]) -> Array:
        """Over the folds and the `mirrors`, which are axes of `patches` (B, C, ...), in `dtype`."""
        device = self.device
        uploaded = device.upload(patches)
        total = _summed(device, (self._sum_of_folds(uploaded, axes) for axes in mirrors))
        if (passes := len(mirrors) * self.size) > 1:
            total = device.multiply(total, device.upload(np.full(1, 1 / passes, np.float32)))
        return device.cast(total, self.dtype) if self.is_half else total

    def _sum_of_folds(self, patches: Array, mirror: tuple[int, ...]) -> Array:
        device = self.device
        image = device.flip(patches, mirror) if mirror else patches
        total = _summed(device, (network(image) for network in self._networks))
        return device.flip(total, mirror) if mirror else total


def _summed(device: Device, arrays: Iterator[Array]) -> Array:
    """Unlike `reduce`, this lets go of each term before the next is computed."""
    total = next(arrays)
    for array in arrays:
        total = device.add(total, array)
        del array
    return total
