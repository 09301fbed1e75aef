"""The window on a device: each tile goes up once, and each voxel's logits come down once."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from nnunet_dmt._support.types import Floats
from nnunet_dmt.inference.backends import HostArray, device_failure, device_full, is_out_of_memory
from nnunet_dmt.inference.ensembles import DeviceEnsemble
from nnunet_dmt.inference.window._blending import Blender
from nnunet_dmt.inference.window._blocks import place_block
from nnunet_dmt.inference.window._tiles import SlidingWindow, Tile

Finished = tuple[Tile, HostArray | None]


def slabs_from_device(
    window: SlidingWindow,
    data: Floats,
    ensemble: DeviceEnsemble,
    advance: Callable[[], None],
    *,
    whole: bool,
) -> Iterator[Floats]:
    """The logits (K, n, y, x) of consecutive slabs, which the caller may keep."""
    slab, top = np.empty((ensemble.heads, 0, *data.shape[2:]), np.float32), 0
    for tile, block in _blocks(window, data, ensemble):
        if block is not None:
            z, y, x = window.finished_by(tile)
            if not slab.size:
                depth = data.shape[1] if whole else z.stop - z.start
                slab, top = np.empty((ensemble.heads, depth, *data.shape[2:]), np.float32), z.start
            place_block(block, slab, slice(z.start - top, z.stop - top), y, x)
        for _ in window.mirrors:
            advance()
        if block is not None and (z.stop - top, y.stop, x.stop) == slab.shape[1:]:
            yield slab
            slab = slab[:, :0].copy()


def _blocks(window: SlidingWindow, data: Floats, ensemble: DeviceEnsemble) -> Iterator[Finished]:
    """Each tile with the block that it finishes.

    When memory runs out, first the sums move to the host, and then the batch is halved.
    """
    pending, finished = deque(window.tiles()), deque[Finished]()
    blender, has_failed = Blender(window, ensemble.device, ensemble.dtype), False

    def run(batch: list[Tile]) -> None:
        logits = ensemble.mean_logits(window.patches(data, batch), window.mirrors)
        for row, tile in enumerate(batch):
            own = ensemble.device.cut(logits, 0, row, row + 1) if len(batch) > 1 else logits
            finished.append((tile, blender.add(tile, own)))
            pending.popleft()

    while pending:
        batch, is_full = list(islice(pending, ensemble.batch_size)), False
        try:
            run(batch)
            has_failed = False
        except Exception as error:
            is_full = is_out_of_memory(error)
            # All patches have one shape, so a second failure is the device's and not the case's.
            if has_failed and not is_full:
                raise device_failure(ensemble.name, error) from error
            has_failed = not is_full
        if is_full:  # Only here has the error let go of the arrays.
            _make_room(ensemble, blender, len(batch))
        while finished:
            yield finished.popleft()


def _make_room(ensemble: DeviceEnsemble, blender: Blender, batch_size: int) -> None:
    is_last_resort = batch_size == 1 and not blender.is_on_host
    try:
        if blender.holds_device_memory or is_last_resort:
            blender.move_to_host()
        elif batch_size > 1:
            ensemble.batch_size = batch_size // 2
        else:
            raise MemoryError
        ensemble.device.release()
    except Exception as error:
        if is_out_of_memory(error):
            raise device_full(ensemble.name) from None
        raise device_failure(ensemble.name, error) from error
