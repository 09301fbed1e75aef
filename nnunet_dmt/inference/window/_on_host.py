"""The window on the CPU, where mirrors and tiles run side by side in lanes."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

import numpy as np

from nnunet_dmt._support.types import Floats
from nnunet_dmt.inference.ensembles import Ensemble
from nnunet_dmt.inference.window._tiles import Mirror, SlidingWindow, Tile, finite

Item = TypeVar("Item")


def slabs_from_host(
    window: SlidingWindow,
    data: Floats,
    ensemble: Ensemble,
    advance: Callable[[], None],
    *,
    whole: bool,
) -> Iterator[Floats]:
    """The logits (K, n, y, x) of consecutive slabs; each is valid until the next is taken."""
    depth = data.shape[1] if whole else window.axes[0].in_image[0].stop
    sums = np.zeros((ensemble.heads, depth, *data.shape[2:]), np.float32)
    top, passes = 0, len(window.mirrors) * ensemble.size
    for tile, logits in _tile_logits(window, data, ensemble, advance):
        z, y, x = window.in_image(tile)
        if not whole and z.start > top:
            done, top = z.start - top, z.start
            yield finite(sums[:, :done])
            for head in sums:
                head[: depth - done] = head[done:]
                head[depth - done :] = 0
        wz, wy, wx = (axis.weights[i] for axis, i in zip(window.axes, tile, strict=True))
        weight = wz[:, None, None] * wy[:, None] / passes * wx
        for head, values in zip(sums, logits, strict=True):
            head[z.start - top : z.stop - top, y, x] += values * weight
    yield finite(sums)


def _tile_logits(
    window: SlidingWindow, data: Floats, ensemble: Ensemble, advance: Callable[[], None]
) -> Iterator[tuple[Tile, Floats]]:
    """Each tile's logits (K, z, y, x), summed over mirrors and folds, without the padding."""

    def run(batch: list[tuple[Tile, Mirror]]) -> Floats:
        return ensemble(window.patches(data, *zip(*batch, strict=True)))

    passes = itertools.product(window.tiles(), window.mirrors)
    size = min(ensemble.batch_size, math.ceil(window.passes / ensemble.lanes))
    batches = iter(lambda: list(itertools.islice(passes, size)), [])
    with closing(_in_order(run, batches, ensemble.lanes)) as results:
        for batch, outputs in results:
            for row, (tile, mirror) in enumerate(batch):
                if not mirror:
                    total = window.inside(outputs[row : row + 1])
                else:
                    total += window.inside(outputs[row : row + 1], mirror)
                advance()
                if mirror == window.mirrors[-1]:
                    yield tile, total


def _in_order(
    work: Callable[[Item], Floats], items: Iterable[Item], lanes: int
) -> Generator[tuple[Item, Floats], None, None]:
    """`work` on `lanes` items at a time. The order is kept, so that sums repeat to the bit."""
    pool = ThreadPoolExecutor(lanes)
    running: deque[tuple[Item, Future[Floats]]] = deque()
    try:
        for item in items:
            running.append((item, pool.submit(work, item)))
            if len(running) > lanes:
                yield running[0][0], running.popleft()[1].result()
        while running:
            yield running[0][0], running.popleft()[1].result()
    finally:
        pool.shutdown(cancel_futures=True)
