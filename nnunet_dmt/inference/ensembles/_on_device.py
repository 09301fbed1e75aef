"""The folds of one stage, with their mirrors and their sum, all on a device."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.errors import PassingError
from nnunet_dmt._support.types import Floats
from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends import Array, Device, NoGPUError, Runtime
from nnunet_dmt.inference.ensembles._on_host import LIVE_FEATURE_MAPS, MAX_BATCH

# Values of a batch on the device: those of two 128³ patches of nnU-Net's usual network.
_BATCH_VALUES = 3 * 2**29
_LIVE_LOGITS = 4  # A fold's, the sum so far, the new sum, and its mirror image.


class StageFiles(NamedTuple):
    stage: Stage
    files: Sequence[Path]
    channels: int
    heads: int


class DeviceEnsemble:
    """`reopen` gives the same networks in full precision, where these are in half."""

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
        """An estimate of the host memory that running takes, in bytes."""
        batch_shape = (self.batch_size, source.channels, *stage.patch_size)
        self._networks = [device.load(file, batch_shape) for file in source.files]
        self.size, self.reopen = len(self._networks), reopen

    @cached_property
    def in_full_precision(self) -> "DeviceEnsemble":
        """Loaded when first needed, as few cases need it."""
        try:
            return self.reopen() if self.reopen else self
        except NoGPUError as error:
            raise PassingError(f"it overflows in half precision, and for full, {error}") from None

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
