"""The folds of one stage, run as one network on the CPU, with tiles side by side in lanes."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np

from nnunet_dmt._support.memory import available_memory
from nnunet_dmt._support.types import Floats
from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends import (
    HostArrays,
    Network,
    Runtime,
    device_failure,
    device_full,
    is_out_of_memory,
)
from nnunet_dmt.inference.ensembles._dealt import dealt_logits
from nnunet_dmt.inference.window import Dealer, Mirror, SlidingWindow, Tile, finite

MAX_BATCH = 32
LIVE_FEATURE_MAPS = 10  # Of the first layer's size: skip connection, concatenation, scratch.
_BATCH_VOXELS = 2**16  # A CPU is fastest while the activations fit its caches.
_MAX_LANES = 4
_LANE_MEMORY = 2**30

Item = TypeVar("Item")
Result = TypeVar("Result")


class HostEnsemble:
    """Sums the logits of its networks.

    `lanes` batches may run at once. That keeps the cores busy through the layers that a runtime
    does not spread over threads. With `fast`, each tile gets only the passes that it is dealt.
    """

    slabs_at_once = 1

    def __init__(
        self,
        networks: Sequence[Network],
        stage: Stage,
        heads: int,
        runtime: Runtime,
        batch_size: int | None = None,
        *,
        fast: bool = False,
        regions: bool = False,
    ) -> None:
        self._networks, self._is_fast, self._regions = networks, fast, regions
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

    def in_full_precision(self) -> Self:
        return self

    def slabs(
        self,
        window: SlidingWindow,
        data: Floats,
        advance: Callable[[], None],
        *,
        whole: bool,
    ) -> Iterator[Floats]:
        depth = data.shape[1] if whole else window.axes[0].in_image[0].stop
        sums = np.zeros((self.heads, depth, *data.shape[2:]), np.float32)
        top, passes = 0, 1 if self._is_fast else len(window.mirrors) * self.size
        tile_logits = self._dealt_logits if self._is_fast else self._tile_logits
        for tile, logits in tile_logits(window, data, advance):
            z, y, x = window.in_image(tile)
            if not whole and z.start > top:
                done, top = z.start - top, z.start
                yield finite(sums[:, :done])
                for head in sums:
                    head[: depth - done] = head[done:]
                    head[depth - done :] = 0
            weight = window.weights_of(tile, passes)
            for head, values in zip(sums, logits, strict=True):
                head[z.start - top : z.stop - top, y, x] += values * weight
        yield finite(sums)

    def _tile_logits(
        self, window: SlidingWindow, data: Floats, advance: Callable[[], None]
    ) -> Iterator[tuple[Tile, Floats]]:
        """Each tile's logits (K, z, y, x), summed over mirrors and folds, without the padding."""

        def run(batch: list[tuple[Tile, Mirror]]) -> Floats:
            return self(window.patches(data, *zip(*batch, strict=True)))

        passes = itertools.product(window.tiles(), window.mirrors)
        size = min(self.batch_size, math.ceil(window.passes / self.lanes))
        batches = iter(lambda: list(itertools.islice(passes, size)), [])
        with closing(_in_order(run, batches, self.lanes)) as results:
            for batch, outputs in results:
                for row, (tile, mirror) in enumerate(batch):
                    if not mirror:
                        total = window.inside(outputs[row : row + 1])
                    else:
                        total += window.inside(outputs[row : row + 1], mirror)
                    advance()
                    if mirror == window.mirrors[-1]:
                        yield tile, total

    def _dealt_logits(
        self, window: SlidingWindow, data: Floats, advance: Callable[[], None]
    ) -> Iterator[tuple[Tile, Floats]]:
        """Each tile's mean logits (K, z, y, x), without the padding."""
        dealer, tiles = Dealer(window, self.size, self.heads, self._regions), window.tiles()

        def of_a_fold(fold: int, patches: Floats) -> Floats:
            return self(patches, self._networks[fold : fold + 1])

        def run(group: list[Tile]) -> list[Floats]:
            return dealt_logits(dealer, window, data, group, HostArrays(), of_a_fold, len(group))

        groups = iter(lambda: list(itertools.islice(tiles, self.batch_size)), [])
        with closing(_in_order(run, groups, self.lanes)) as results:
            for group, outputs in results:
                for tile, logits in zip(group, outputs, strict=True):
                    for _ in window.mirrors:
                        advance()
                    yield tile, window.inside(logits)

    def __call__(self, patches: Floats, networks: Sequence[Network] = ()) -> Floats:
        """The sum of the `networks`; by default, of all."""
        if len(patches) > (size := self.batch_size):
            return np.concatenate(
                [self(patches[i : i + size], networks) for i in range(0, len(patches), size)]
            )
        try:
            return _sum_or_retry(networks or self._networks, patches)
        except Exception as error:
            if not is_out_of_memory(error):
                raise device_failure("cpu", error) from error
        if len(patches) == 1:
            raise device_full("cpu")
        self.batch_size = len(patches) // 2
        return self(patches, networks)


def _sum_or_retry(networks: Sequence[Network], patches: Floats) -> Floats:
    """All patches have one shape, so a second failure is the device's and not the case's."""

    def summed() -> Floats:
        total = networks[0](patches)
        for network in networks[1:]:
            total += network(patches)
        return total

    try:
        return summed()
    except Exception as error:
        if is_out_of_memory(error):
            raise
    return summed()


def _in_order(
    work: Callable[[Item], Result], items: Iterable[Item], lanes: int
) -> Generator[tuple[Item, Result], None, None]:
    """`work` on `lanes` items at a time. The order is kept, so that sums repeat to the bit."""
    pool = ThreadPoolExecutor(lanes)
    running: deque[tuple[Item, Future[Result]]] = deque()
    try:
        for item in items:
            running.append((item, pool.submit(work, item)))
            if len(running) > lanes:
                yield running[0][0], running.popleft()[1].result()
        while running:
            yield running[0][0], running.popleft()[1].result()
    finally:
        pool.shutdown(cancel_futures=True)


def within_a_lane(runtime: Runtime, stage: Stage) -> Runtime:
    """Small patches fit all the lanes, and run faster side by side than on many threads each."""
    voxels = max(math.prod(stage.patch_size), _BATCH_VOXELS)
    small = 4 * LIVE_FEATURE_MAPS * stage.features * voxels <= _LANE_MEMORY // (2 * _MAX_LANES)
    if small and runtime.backend == "onnxruntime":
        return replace(runtime, threads=math.ceil(runtime.threads / _MAX_LANES))
    return runtime
