"""The folds of one stage, run as one network on the CPU."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nnunet_dmt._support.memory import available_memory
from nnunet_dmt._support.types import Floats
from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends import (
    Network,
    Runtime,
    device_failure,
    device_full,
    is_out_of_memory,
)

MAX_BATCH = 32
LIVE_FEATURE_MAPS = 10  # Of the first layer's size: skip connection, concatenation, scratch.
_BATCH_VOXELS = 2**16  # A CPU is fastest while the activations fit its caches.
_MAX_LANES = 4
_LANE_MEMORY = 2**30


class Ensemble:
    """Sums the logits of its networks.

    `lanes` batches may run at once. That keeps the cores busy through the layers that a runtime
    does not spread over threads.
    """

    def __init__(
        self,
        networks: Sequence[Network],
        stage: Stage,
        heads: int,
        runtime: Runtime,
        batch_size: int | None = None,
    ) -> None:
        self._networks = networks
        self.size = len(networks)
        self.heads = heads
        voxels = math.prod(stage.patch_size)
        self.batch_size = batch_size or min(max(_BATCH_VOXELS // voxels, 1), MAX_BATCH)
        maps = 3 * heads + LIVE_FEATURE_MAPS * stage.features
        lane_memory = 4 * maps * voxels * self.batch_size
        self.lanes = 1
        if runtime.backend == "onnxruntime":
            affordable = min(_LANE_MEMORY, available_memory() // 4) // lane_memory
            self.lanes = max(min(runtime.threads, _MAX_LANES, affordable), 1)
        self.memory = self.lanes * lane_memory
        """An estimate of the host memory that running takes, in bytes."""

    def __call__(self, patches: Floats) -> Floats:
        if len(patches) > (size := self.batch_size):
            return np.concatenate(
                [self(patches[i : i + size]) for i in range(0, len(patches), size)]
            )
        try:
            return self._sum_or_retry(patches)
        except Exception as error:
            if not is_out_of_memory(error):
                raise device_failure("cpu", error) from error
        if len(patches) == 1:
            raise device_full("cpu")
        self.batch_size = len(patches) // 2
        return self(patches)

    def _sum_or_retry(self, patches: Floats) -> Floats:
        """All patches have one shape, so a second failure is the device's and not the case's."""
        try:
            return self._sum(patches)
        except Exception as error:
            if is_out_of_memory(error):
                raise
        return self._sum(patches)

    def _sum(self, patches: Floats) -> Floats:
        total = self._networks[0](patches)
        for network in self._networks[1:]:
            total += network(patches)
        return total


def within_a_lane(runtime: Runtime, stage: Stage) -> Runtime:
    """Small patches fit all the lanes, and run faster side by side than on many threads each."""
    voxels = max(math.prod(stage.patch_size), _BATCH_VOXELS)
    small = 4 * LIVE_FEATURE_MAPS * stage.features * voxels <= _LANE_MEMORY // (2 * _MAX_LANES)
    if small and runtime.backend == "onnxruntime":
        return replace(runtime, threads=math.ceil(runtime.threads / _MAX_LANES))
    return runtime
