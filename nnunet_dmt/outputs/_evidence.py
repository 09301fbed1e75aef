"""The centrelines of a prediction, with the evidence that each branch rests on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.types import Integers
from nnunet_dmt.decoding import DECODING_REACH, ClassMap
from nnunet_dmt.images import Grid
from nnunet_dmt.inference import CaseResult, Segmentation
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.morphometry import Branch
from nnunet_dmt.outputs._places import added_by
from nnunet_dmt.reports import ClassMask, Evidence, TracedClass

_AROUND = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def class_masks(result: CaseResult, in_box: Segmentation, grid: Grid) -> Iterator[ClassMask]:
    """In the box, whose grid is even and is that of the likelihood and the edits."""
    for name, values in result.scheme.classes.items():
        mask, value = class_mask(in_box.labels, values), result.values[values[0]]
        yield ClassMask(name, value, mask, grid, result.placement.to_input)


def with_evidence(traced: TracedClass, result: CaseResult, in_box: Segmentation) -> TracedClass:
    bridges = np.unique(added_by(edit for edit in in_box.edits if edit.class_name == traced.name))
    class_map = result.class_map(traced.name)
    evidence = [_evidence(branch, class_map, bridges) for branch in traced.graph.branches]
    return replace(traced, evidence=evidence)


def _evidence(branch: Branch, class_map: ClassMap, bridges: Integers) -> Evidence:
    def flat(voxels: Integers) -> Integers:
        return np.asarray(
            np.ravel_multi_index(tuple(voxels.reshape(-1, 3).T), class_map.shape, "clip")
        )

    margins = class_map.margins_at(flat(branch.voxels))
    weakest = float(margins.min())
    # The skeleton may pass beside a bridge's own voxels, through what a lower threshold added.
    beside = flat(branch.voxels[margins <= 0, None] + _AROUND)
    has_bridge = (
        np.searchsorted(bridges, beside, "right") > np.searchsorted(bridges, beside)
    ).any()
    return Evidence(float(sigmoid(weakest)) if weakest > -DECODING_REACH else 0.0, bool(has_bridge))
