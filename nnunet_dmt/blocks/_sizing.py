"""How large a block may be, and how much disk the whole will take."""

import math
import shutil
from pathlib import Path

import numpy as np

from nnunet_dmt._support.errors import DMTError, PassingError
from nnunet_dmt._support.memory import format_bytes
from nnunet_dmt._support.trees import size_and_date
from nnunet_dmt.blocks._layout import MARGIN
from nnunet_dmt.blocks._source import Source
from nnunet_dmt.inference import ModelView, Pipeline, Sampling

LEAST_SIDE, MOST_BLOCKS = 8, 2**20
_SIDES = range(320, 63, -32)  # Larger blocks would save little of the margins' work.
_FLOAT, _OF_THE_STORE = 4, 6  # Bytes a voxel, the latter for the arrays that a task reads.
# On the disk, with a likelihood within reach in a fifth of the volume.
_STORED_A_CLASS, _STORED_CELLS, _COPIED = 0.4, 2.0, 0.8


def _samplings(pipeline: Pipeline, view: ModelView) -> list[Sampling]:
    shape = view.placement.view_shape
    return [Sampling.of(shape, view.spacing, stage) for stage in pipeline.model.stages]


def _group_voxels(pipeline: Pipeline, view: ModelView, side: int) -> float:
    """The most that a group of tiles covers on a network's grid."""
    extents = []
    for stage, own in zip(pipeline.model.stages, _samplings(pipeline, view), strict=True):
        patch, shape = np.array((1, *stage.patch_size)[-3:]), np.array(own.network_shape)
        extents.append(np.minimum(side * shape / own.shape + patch, np.maximum(shape, patch)))
    return max(float(extent.prod()) for extent in extents)


def side_for(pipeline: Pipeline, view: ModelView, memory: int, network_bytes: int) -> int:
    """The largest that fits a worker's `memory`."""
    model, shape = pipeline.model, np.array(view.placement.view_shape)
    power = 1 if shape.min() > 1 else 1.5  # A plane's blocks hold as many pixels.
    for side in (int(side**power) for side in _SIDES):
        maps = 3 * len(model.channels) + 2 * model.heads
        region = math.prod(np.minimum(side + 2 * MARGIN, shape).tolist())
        after = pipeline.finishing_memory(region) + _OF_THE_STORE * region
        needed = network_bytes + max(_FLOAT * maps * _group_voxels(pipeline, view, side), after)
        if needed <= memory:
            return side
    raise PassingError(
        f"even in blocks, a worker needs about {format_bytes(needed)} of memory, and has "
        f"{format_bytes(memory)}. Check its spacing, use fewer --workers, or allow more memory."
    )


def require_disk(
    pipeline: Pipeline, view: ModelView, source: Source, side: int, folder: Path
) -> None:
    """Before hours of work. What an earlier run has stored counts as done."""
    model, shape = pipeline.model, view.placement.view_shape
    counts = sorted(-(-size // side) for size in shape)
    if math.prod(counts) > MOST_BLOCKS:
        raise DMTError(
            f"it would have {math.prod(counts):,} blocks, and the limit is {MOST_BLOCKS:,}. Give a "
            "larger --block-size, or take a part with --roi."
        )
    groups = min(2 * counts[0] * counts[1], math.prod(counts))
    per_voxel = _STORED_A_CLASS * len(model.classes) + _STORED_CELLS * bool(pipeline.plan.cells)
    per_voxel += _COPIED * source.needs_a_copy * source.channels * source.volume.dtype.itemsize
    needed = per_voxel * math.prod(shape) + groups * _FLOAT * model.heads * _group_voxels(
        pipeline, view, side
    )
    free = shutil.disk_usage(folder).free
    if needed > free and needed > free + size_and_date(folder, folder.stat())[0]:
        raise DMTError(
            f"predicting it in blocks needs about {format_bytes(needed)} on the disk of "
            f"{folder.parents[2]}, which has {format_bytes(free)} free. Make room, choose another "
            "folder with -o, or take a part with --roi."
        )
