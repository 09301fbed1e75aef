"""How much memory a case will take, worked out before any of it is taken."""

import math
from collections.abc import Sequence

from nnunet_dmt._support.errors import TooLargeError
from nnunet_dmt._support.memory import available_memory, format_bytes
from nnunet_dmt.bundles import Model, Stage
from nnunet_dmt.inference._editing import DecodingPlan
from nnunet_dmt.inference._view import Sampling

KEPT_LOGITS_BYTES = 2**27
"""Larger logits are turned into labels as they come, unless the caller wants them."""

_FLOAT = 4
# Bytes a voxel, where tubes and their surroundings fill a fifth of the box, and sheets all of it.
_LABELS, _TUBES, _SHEETS, _TRACING, _CELLS = 6, 18, 70, 10, 45
_PLANES_TO_INTERPOLATE = 3


def logits_bytes(model: Model, sampling: Sampling) -> int:
    return _FLOAT * model.heads * math.prod(sampling.network_shape)


def can_stream(model: Model, stage: Stage, sampling: Sampling) -> bool:
    """Whether the logits are large, and labels can be had from one slab of them at a time."""
    is_local = sampling.from_network(stage.logit_resampling).is_local
    return is_local and logits_bytes(model, sampling) > KEPT_LOGITS_BYTES


def case_bytes(model: Model, samplings: Sequence[Sampling], input_voxels: int, slabs: int) -> int:
    """The peak for labels alone, beside the image itself and the networks.

    `slabs` of logits are held at once, each at most a patch deep.
    """
    peak = 0
    for number, (stage, sampling) in enumerate(zip(model.stages, samplings, strict=True)):
        box, network = math.prod(sampling.shape), math.prod(sampling.network_shape)
        channels = len(model.channels) + (len(model.foreground_labels) if number else 0)
        # Resampling holds its source and two passes; resampling labels, their scores as well.
        preprocessing = _FLOAT * (box + 2 * max(box, network)) * (2 if number else 1)
        logits = logits_bytes(model, sampling)
        if can_stream(model, stage, sampling):
            depth, patch_depth = sampling.network_shape[0], (1, *stage.patch_size)[-3]
            logits = logits // depth * min(depth, slabs * patch_depth + _PLANES_TO_INTERPOLATE)
        peak = max(peak, _FLOAT * channels * network + max(preprocessing, logits + 8 * box))
    return peak + 2 * input_voxels


def finishing_bytes(voxels: int, plan: DecodingPlan, *, keeps_all: bool, traces: bool) -> int:
    """The peak after the network, for a box of so many `voxels`, beside the image itself."""
    methods = {decoding.method if decoding else "sheets" for decoding in plan.decodings.values()}
    searching = _SHEETS if "sheets" in methods else _TUBES if methods or keeps_all else 0
    searching = max(searching, _CELLS) if plan.cells else searching
    return voxels * (_LABELS * (1 + bool(methods)) + searching + _TRACING * traces)


def require_memory(needed: int, purpose: str, remedy: str) -> None:
    if needed > (available := available_memory()):
        raise TooLargeError(
            f"{purpose} needs about {format_bytes(needed)} of memory, and "
            f"{format_bytes(available)} is available. {remedy}, or allow more memory."
        )
