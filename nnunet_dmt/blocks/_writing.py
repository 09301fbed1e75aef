"""Labels and cells as OME-Zarr, on the input's grid."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Box
from nnunet_dmt.blocks._layout import ends_of, overlap, within
from nnunet_dmt.blocks._store import Store
from nnunet_dmt.blocks._tasks import Arrays, Runner, load
from nnunet_dmt.images import shape_of, whole_box
from nnunet_dmt.images.formats.containers import OmeZarr
from nnunet_dmt.reports import CellSums

_LEAST_SIDE = 128


def write_labels(
    store: Store, labels: Path, target: OmeZarr, names: Mapping[int, str], runner: Runner
) -> None:
    dtype = store.blank.as_values(np.zeros((1, 1, 1), np.uint16)).dtype
    _write(store, labels, None, target, dtype, names, runner)


def write_cells(store: Store, table: Path, target: OmeZarr, runner: Runner) -> list[CellSums]:
    """`table` has the cell of each fragment."""
    files = _write(store, store.edits / "fragments", table, target, np.dtype(np.uint32), {}, runner)
    return [CellSums(**load(file)) for file in files]


def _write(
    store: Store,
    array: Path,
    table: Path | None,
    target: OmeZarr,
    dtype: np.dtype[Any],
    names: Mapping[int, str],
    runner: Runner,
) -> list[Path]:
    steps, side = (
        target.path.with_name(f".{target.path.name}"),
        max(*store.blocks.sides, _LEAST_SIDE),
    )
    if not steps.exists():
        target.create(dtype)
    each = ((store, array, table, target, box) for box in target.boxes(0, side))
    files = runner.map(steps / "0", _write_box, each, 0.15)
    for level in range(1, len(target.factors)):
        boxes = ((target, box, level) for box in target.boxes(level, max(side // 2, _LEAST_SIDE)))
        runner.map(steps / str(level), _reduce, boxes, 0.05 / level**3)
    target.describe(names)
    return files


def _write_box(store: Store, array: Path, table: Path | None, target: OmeZarr, box: Box) -> Arrays:
    if table is None:
        target.write(box, store.blank.as_values(on_input(store, array, None, box))[None])
        return {}
    low, high = ends_of(box)
    closed = tuple(map(slice, low.tolist(), np.minimum(high + 1, target.grid.shape).tolist()))
    ids = on_input(store, array, table, closed)
    target.write(box, ids[whole_box(shape_of(box))][None].astype(np.uint32))
    return CellSums.of(ids, target.grid, box)._asdict()


def on_input(store: Store, array: Path, table: Path | None, box: Box) -> NDArray[Any]:
    """A box of the input's grid. It is 0 beyond the box that was predicted."""
    whole = store.blank.placement
    in_view = whole.box_in_view(box)
    voxels = np.zeros(shape_of(in_view), np.int32 if table else np.uint16)
    if common := overlap(in_view, whole.box):
        own = within(common, whole.box)
        found = store.looked_up(array, table, own) if table else store.read(array, own)
        voxels[within(common, in_view)] = found
    return replace(whole, box=in_view).from_view(voxels)


def _reduce(target: OmeZarr, box: Box, level: int) -> None:
    target.reduce(box, level, is_labels=True)
