"""What cropping and normalising need to know of the whole volume, gathered from its blocks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Box
from nnunet_dmt.blocks._layout import Blocks
from nnunet_dmt.blocks._source import Source
from nnunet_dmt.blocks._stitching import Mask, Patch, stitched
from nnunet_dmt.blocks._store import Store
from nnunet_dmt.blocks._tasks import Arrays, Runner, load
from nnunet_dmt.images import corner_of, shape_of, shifted, whole_box
from nnunet_dmt.inference import Placement, Spread

_SAMPLE_VOXELS = 2**23


class Survey(NamedTuple):
    """`sample` (C, z, y, x) has every so many voxels, as `stride_of` tells."""

    spreads: list[Spread]
    sample: NDArray[Any]

    def nonzero_box(self) -> Box:
        """As `nonzero_box` finds it."""
        box = []
        for axis in range(3):
            marks = [(own.lows[axis] != 0) | (own.highs[axis] != 0) for own in self.spreads]
            is_used = np.any(marks, axis=0)
            box.append(slice(int(is_used.argmax()), len(is_used) - int(is_used[::-1].argmax())))
        return tuple(box)


def survey(
    source: Source,
    placement: Placement,
    blocks: Blocks,
    folder: Path,
    runner: Runner,
    mask: tuple[Store, Path] | None = None,
) -> Survey:
    """Of the placement's box; with a `mask`, only of the voxels in that."""
    files = runner.map(
        folder, _survey, ((source, placement, blocks, n, mask) for n in blocks), 0.02
    )
    channels = source.channels
    lows, highs = (
        [np.full((channels, size), start, np.float32) for size in blocks.shape]
        for start in (np.inf, -np.inf)
    )
    is_masked = [np.zeros(size, np.bool_) for size in blocks.shape]
    moments = np.empty((len(blocks), 3, channels))

    def samples() -> Iterator[NDArray[Any]]:
        for number, part in enumerate(map(load, files)):
            moments[number] = part["moments"]
            for axis, side in enumerate(blocks.core(number)):
                lows[axis][:, side] = np.minimum(lows[axis][:, side], part[f"low{axis}"])
                highs[axis][:, side] = np.maximum(highs[axis][:, side], part[f"high{axis}"])
                is_masked[axis][side] |= part[f"masked{axis}"]
            yield part["sample"]

    sample = assembled(blocks, samples())
    counts, means, squares = moments.swapaxes(0, 1)
    total = counts.sum(axis=0).clip(1)
    mean = (counts * means).sum(axis=0) / total
    std = np.sqrt((squares + counts * (means - mean) ** 2).sum(axis=0) / total)
    spreads = [
        Spread(
            float(mean[n]), float(std[n]), [a[n] for a in lows], [a[n] for a in highs], is_masked
        )
        for n in range(channels)
    ]
    return Survey(spreads, sample)


def _survey(
    source: Source,
    placement: Placement,
    blocks: Blocks,
    number: int,
    mask: tuple[Store, Path] | None,
) -> Arrays:
    core = blocks.core(number)
    voxels = source.viewed(replace(placement, box=shifted(core, corner_of(placement.box))))
    inside = None if mask is None else mask[0].read(mask[1], core).view(np.bool_)
    arrays = {"sample": sampled(voxels, core, blocks), "moments": np.zeros((3, len(voxels)))}
    for channel, moments in zip(voxels, arrays["moments"].T, strict=True):
        if (values := (channel if inside is None else channel[inside]).astype(np.float32)).size:
            values -= (mean := values.mean(dtype=np.float64))
            moments[...] = values.size, mean, np.square(values, out=values).sum(dtype=np.float64)
    for key, pick, beyond in (("low", np.min, np.inf), ("high", np.max, -np.inf)):
        counted = voxels if inside is None else np.where(inside, voxels, np.float32(beyond))
        footprint = pick(counted, axis=1)
        profiles = pick(counted, axis=(2, 3)), pick(footprint, axis=2), pick(footprint, axis=1)
        arrays |= {f"{key}{axis}": own for axis, own in enumerate(profiles)}
    for axis, size in enumerate(shape_of(core)):
        others = tuple({0, 1, 2} - {axis})
        arrays[f"masked{axis}"] = (
            np.zeros(size, np.bool_) if inside is None else np.asarray(~inside.all(others))
        )
    return arrays


def fill_mask(source: Source, store: Store, path: Path, runner: Runner) -> None:
    """Write nnU-Net's mask: the voxels that are not 0, and the cavities among them."""
    blocks, folder = store.blocks, path.with_suffix(".steps")
    files = runner.map(folder / "gaps", _gaps, ((source, store, n) for n in blocks), 0.02)
    gaps = stitched(blocks, list(map(load, files)), "")
    store.create(path, np.uint8)
    each = ((source, store, n, path, gaps.in_block(n, ~gaps.at_border)) for n in blocks)
    runner.map(folder / "filled", _fill, each, 0.02)


def _zeros(source: Source, store: Store, number: int) -> tuple[Mask, Patch]:
    mask = source.viewed(store.placement_of(store.blocks.closed(number))).any(axis=0)
    mask = np.ascontiguousarray(mask)
    return mask, Patch(mask, store.blocks, number, full=False, outside=True)


def _gaps(source: Source, store: Store, number: int) -> Arrays:
    return _zeros(source, store, number)[1].summary("", range(3))


def _fill(source: Source, store: Store, number: int, path: Path, is_cavity: Mask) -> None:
    mask, patch = _zeros(source, store, number)
    mask.reshape(-1)[patch.voxels_of(is_cavity)] = True
    store.write(path, number, mask[whole_box(shape_of(store.blocks.core(number)))].view(np.uint8))


def stride_of(shape: Sequence[int]) -> int:
    stride = 1
    while math.prod(-(-size // stride) for size in shape) > _SAMPLE_VOXELS:
        stride += 1
    return stride


def sampled(voxels: NDArray[Any], core: Box, blocks: Blocks) -> NDArray[Any]:
    stride = stride_of(blocks.shape)
    z, y, x = (slice(-side.start % stride, None, stride) for side in core)
    return voxels[..., z, y, x]


def pooled(labels: NDArray[Any], core: Box, blocks: Blocks) -> NDArray[Any]:
    """As `sampled`, but with the highest around each sample, so that nothing thin is lost."""
    stride = stride_of(blocks.shape)
    for axis, side in enumerate(core):
        starts = np.arange(-side.start % stride, labels.shape[axis], stride)
        starts[:1] = 0
        labels = np.maximum.reduceat(labels, starts, axis)
    return labels


def assembled(blocks: Blocks, samples: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """From each block's in turn."""
    stride, whole = stride_of(blocks.shape), np.empty(0)
    for number, part in enumerate(samples):
        if not number:
            shape = [-(-size // stride) for size in blocks.shape]
            whole = np.zeros((*part.shape[:-3], *shape), part.dtype)
        corner = [-(-start // stride) for start in corner_of(blocks.core(number))]
        z, y, x = shifted(whole_box(part.shape[-3:]), corner)
        whole[..., z, y, x] = part
    return whole
