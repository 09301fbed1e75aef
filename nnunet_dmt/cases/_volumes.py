"""A case's image as a `Volume`, of which only a part need be read."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Box
from nnunet_dmt.cases._case import Case
from nnunet_dmt.cases._slices import require_alike, slices_outline
from nnunet_dmt.cases._spacing import axes_of, with_given_spacing
from nnunet_dmt.images import (
    Grid,
    Image,
    ReadOptions,
    Volume,
    describe_shape,
    describe_spacing,
    parse_roi,
    require_same_grid,
)
from nnunet_dmt.images.formats import is_container, open_file, read_file


def levels_of(case: Case, options: ReadOptions) -> list[Image]:
    """The outline of each level of its pyramid, the finest first. Empty if it can have none."""
    if case.fault or case.parts or not is_container(case.files[0]):
        return []
    return [own[0].outline for own in zip(*_pyramids(case, options, False), strict=False)]


def _pyramids(case: Case, options: ReadOptions, as_labels: bool) -> list[list[Volume]]:
    """One for each file."""
    if case.kind == "slices":
        return [_of_slices(case)]
    if case.kind != "channels" or case.parts:
        return [[]]
    name, axes = options.label_array if as_labels else options.array, axes_of(case, options)
    return [open_file(file, name, axes, as_labels=as_labels) for file in case.files]


def open_volume(case: Case, options: ReadOptions, *, as_labels: bool = False) -> Volume | None:
    """With the options applied. None if it can only be read whole, as DICOM and colours are."""
    if case.fault:
        raise DMTError(case.fault)
    if not all(pyramids := _pyramids(case, options, as_labels)):
        return None
    count = min(map(len, pyramids))
    if (level := (options.level or 0) * (count > 1)) >= count:
        raise DMTError(f"{case.path} has the levels 0 to {count - 1}. Give --level one of them.")
    volume, *others = (levels[level] for levels in pyramids)
    for other in others:
        require_same_grid(volume.outline, other.outline)
    dtype = np.result_type(*(own.outline.array.dtype for own in (volume, *others)))
    readers = [reader for own in (volume, *others) for reader in own.readers]
    if options.channel is not None and readers[1:]:
        if str(options.channel) not in map(str, range(len(readers))):
            if not is_container(case.files[0]):
                return None
            raise DMTError(
                f"{case.path} has no channel '{options.channel}'. Give --channel a number from 0 "
                f"to {len(readers) - 1}."
            )
        readers = [readers[int(options.channel)]]
    finest, outline = pyramids[0][0].outline, volume.with_readers(readers, dtype).outline
    region = region_of(options, outline, finest, case.path)
    outline = with_given_spacing(outline, case, options)
    if level:
        outline = outline.noting(
            f"Level {level} of its pyramid was read, at {describe_spacing(outline)}. --level 0 "
            "gives the finest."
        )
    volume = Volume(outline, tuple(readers), volume.chunk, options.nan)
    return volume.within(region)


def region_of(options: ReadOptions, grid: Grid, finest: Grid, path: Path) -> Box:
    """That of --roi, which counts the voxels of a pyramid's `finest` level."""
    sides, box = parse_roi(options.roi) if options.roi else {}, []
    for number, axis in enumerate("zyx"):
        size, full = grid.shape[number], finest.shape[number]
        start, stop = sides.get(axis, (0, None))
        if start >= full:
            raise DMTError(
                f"{path} has {describe_shape(finest)} voxels, and --roi starts at {axis}={start}. "
                "Give a region within it."
            )
        # Sizes are rounded at each level, so 20 voxels may have become 3 by a factor of 8.
        factor = max(round(grid.spacing[number] / finest.spacing[number]), 1)
        if abs(size - full / factor) >= 1:  # Its voxel sizes are unknown.
            factor = round(full / size)
        stop = size if stop is None else min(-(-stop // factor), size)
        box.append(slice(min(start // factor, size - 1), stop))
    return tuple(box)


def _of_slices(case: Case) -> list[Volume]:
    first = read_file(case.files[0], None, False, alone=True)
    if len(first.array) > 1 or first.segments:
        return []

    def read(box: Box) -> NDArray[Any]:
        planes = []
        for file in case.files[box[0]]:
            require_alike(plane := read_file(file, None, False, alone=True), first, case)
            planes.append(plane.array[0, 0][box[1:]].copy())
        return np.stack(planes)

    return [Volume(slices_outline(case, first), (read,), first.shape)]
