"""Copying a volume into OME-Zarr, with only a part of it in memory at a time."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from nnunet_dmt._support.memory import available_memory
from nnunet_dmt._support.types import Box, Progress
from nnunet_dmt.images._volume import Volume, boxes_of
from nnunet_dmt.images.formats.containers import OmeZarr

_PART_BYTES, _PART_SIDE = 2**28, 256
_FEW_VALUES = 32  # With no more than these, whole numbers are taken for labels.
_STEPS_IN_IDS = 0.25  # Ids stay the same along a cell, while a scan changes with each voxel.


def ome_zarr_for(volume: Volume, path: Path) -> OmeZarr:
    """Where whole planes have to be read, its chunks are no deeper than a slab of those."""
    outline = volume.outline
    plane = len(outline.array) * outline.array.itemsize * math.prod(outline.shape[1:])
    affordable = max(min(_PART_BYTES, available_memory() // 8) // plane, 1)
    depth = 2 ** int(math.log2(affordable)) if is_by_planes(volume) else _PART_SIDE
    version = "0.5" if outline.header == "0.5" else "0.4"
    return OmeZarr(path, outline.grid, len(outline.array), version, depth)


def is_by_planes(volume: Volume) -> bool:
    spans_planes = np.greater_equal(volume.chunk, volume.outline.shape)[1:].all()
    return bool(spans_planes) and not volume.outline.is_plane


def parts_to_copy(volume: Volume, target: OmeZarr) -> Iterator[Box]:
    if is_by_planes(volume):
        return boxes_of(target.shape(0), (target.chunk[0], *target.shape(0)[1:]))
    return target.boxes(0, _PART_SIDE)


def copy_to_ome_zarr(
    volume: Volume, path: Path, labels: Mapping[int, str] | None, progress: Progress | None = None
) -> None:
    """`labels` names their values. Without, the voxels tell whether they are an image's."""
    target, values = ome_zarr_for(volume, path), set[int]()
    boxes = [*parts_to_copy(volume, target)]
    target.create(volume.dtype)
    steps = marked = 0
    for number, box in enumerate(boxes):
        voxels = volume.read(box)
        target.write(box, voxels)
        for plane in voxels[0] if labels is None and voxels.dtype.kind != "f" else ():
            if len(values) <= _FEW_VALUES and plane.any():
                values.update(np.unique(plane).tolist())
        if voxels.dtype.kind == "i" and voxels.itemsize >= 4:
            steps += int(np.count_nonzero(voxels[..., 1:] != voxels[..., :-1]))
            marked += int(np.count_nonzero(voxels))
        if progress:
            progress(number + 1, len(boxes) + 1)
    is_ids = volume.outline.is_labels or (voxels.dtype.kind == "u" and voxels.itemsize >= 4)
    is_ids |= steps < _STEPS_IN_IDS * marked
    if labels is None and len(voxels) == 1 and (is_ids or 0 < len(values) <= _FEW_VALUES):
        labels = {value: str(value) for value in sorted(values - {0})[:_FEW_VALUES]}
    for level in range(1, len(target.factors)):
        for box in target.boxes(level, _PART_SIDE // 2):
            target.reduce(box, level, is_labels=labels is not None)
    target.describe(labels)
