"""The folds of one stage, with their mirrors and their sum, all on a device.

Each tile goes up once, and each voxel's logits come down once. In fast prediction a tile goes up
for each pass, and the dealer's glance at it comes down.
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
from nnunet_dmt.inference.ensembles._dealt import dealt_logits
from nnunet_dmt.inference.ensembles._on_host import LIVE_FEATURE_MAPS, MAX_BATCH
from nnunet_dmt.inference.window import Blender, Dealer, SlidingWindow, Tile, place_block

# Of a batch: two 128³ patches of nnU-Net's usual network, and four in half precision. An instance
# norm gives each channel of a patch one multiprocessor, so a single patch leaves most of them idle.
_BATCH_BYTES = 5.5 * 2**30
_LIVE_LOGITS = 4  # A fold's, the sum so far, the new sum, and its mirror image.
_MOST_VALUES = 2**31 - 1  # Of one tensor. onnxruntime's Concat counts them in 32 bits.
_MOST_PADDING = 0.25

Finished = tuple[Tile, HostArray | None]


class StageFiles(NamedTuple):
    stage: Stage
    files: Sequence[Path]
    channels: int
    heads: int
    regions: bool = False
    fast: bool = False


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
        self.dtype = np.dtype(np.float16 if runtime.half else np.float32)
        patch_bytes = maps * voxels * self.dtype.itemsize
        batch_size = batch_size or min(round(_BATCH_BYTES / patch_bytes), MAX_BATCH)
        widest = max(2 * stage.features, self.heads, source.channels)  # With the skip connection.
        self.batch_size = max(min(batch_size, _MOST_VALUES // (widest * voxels)), 1)
        self._source, self._last_rows = source, 0
        self.device, self.name, self.is_half = device, runtime.device, runtime.half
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

        tile_logits = self._dealt_logits if self._source.fast else self._tile_logits
        count = len(pending)

        def run(batch: list[Tile]) -> None:
            for tile, logits in zip(batch, tile_logits(window, data, batch, count), strict=True):
                finished.append((tile, blender.add(tile, logits)))
                pending.popleft()

        while pending:
            size = self.batch_size if self._source.fast else self.rows_for(count)
            batch, is_full = list(islice(pending, size)), False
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
                self._make_room(blender, size)
            while finished:
                yield finished.popleft()

    def rows_for(self, tiles: int) -> int:
        """The size of every batch of a case, since cuDNN plans each layer anew for another size.

        The last one is filled up. The size of the case before is kept, unless that wastes much.
        """
        if self._source.fast:  # The folds share a batch's tiles, and most of these settle early.
            return max(self.batch_size // (2 * self.size), 1)
        kept = self._last_rows
        if not 0 < kept <= self.batch_size or not self._suits(kept, tiles):
            self._last_rows = math.ceil(tiles / math.ceil(tiles / self.batch_size))
        return self._last_rows

    def _suits(self, rows: int, tiles: int) -> bool:
        return -tiles % rows <= _MOST_PADDING * tiles and 2 * rows > min(tiles, self.batch_size)

    def _tile_logits(
        self, window: SlidingWindow, data: Floats, batch: list[Tile], tiles: int
    ) -> Iterator[Array]:
        rows = self.rows_for(tiles)
        logits = self.mean_logits(_filled(window.patches(data, batch), rows), window.mirrors)
        for row in range(len(batch)):
            yield self.device.cut(logits, 0, row, row + 1) if rows > 1 else logits

    def _dealt_logits(
        self, window: SlidingWindow, data: Floats, batch: list[Tile], tiles: int
    ) -> Iterator[Array]:
        device, rows = self.device, self.rows_for(tiles)
        dealer = Dealer(window, self.size, self.heads, self._source.regions)

        def of_a_fold(fold: int, patches: Floats) -> Array:
            return self._networks[fold](device.upload(_filled(patches, rows)))

        for logits in dealt_logits(dealer, window, data, batch, device, of_a_fold, rows):
            yield device.cast(logits, self.dtype) if self.is_half else logits

    def logits_in_a_batch(self, patch: Floats) -> Floats:
        """Of one `patch` (1, C, ...), at the largest batch that will run: kernels depend on it."""
        while True:
            try:
                logits = self.mean_logits(_filled(patch, self.rows_for(self.batch_size)), [()])
                return self.device.download(self.device.cut(logits, 0, 0, 1)).astype(np.float32)
            except Exception as error:
                if self.batch_size == 1 or not is_out_of_memory(error):
                    raise
            self.batch_size //= 2
            self.device.release()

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


def _filled(patches: Floats, rows: int) -> Floats:
    """With copies of the last patch, which can overflow no sooner than it does."""
    if len(patches) == rows:
        return patches
    return patches[np.minimum(np.arange(rows), len(patches) - 1)]


def _summed(device: Device, arrays: Iterator[Array]) -> Array:
    """Unlike `reduce`, this lets go of each term before the next is computed."""
    total = next(arrays)
    for array in arrays:
        total = device.add(total, array)
        del array
    return total
