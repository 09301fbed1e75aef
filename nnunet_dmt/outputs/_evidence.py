"""The centrelines of a prediction, with the evidence that each branch rests on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.types import Integers
from nnunet_dmt.decoding import DECODING_REACH, ClassMap
from nnunet_dmt.images import Grid, Image
from nnunet_dmt.inference import CaseResult, Segmentation, beside
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.outputs._places import added_by
from nnunet_dmt.reports import ClassMask, Evidence, TracedClass


def class_masks(result: CaseResult, in_box: Segmentation, grid: Grid) -> Iterator[ClassMask]:
    """In the box, whose grid is even and is that of the likelihood and the edits."""
    for name, values in result.scheme.classes.items():
        mask, value = class_mask(in_box.labels, values), result.values[values[0]]
        yield ClassMask(name, value, mask, grid, result.placement.to_input)


def corrected_masks(result: CaseResult, labels: Image, grid: Grid) -> Iterator[ClassMask]:
    """In the whole view, as a correction by hand may reach beyond the box."""
    whole = replace(result.placement, box=tuple(slice(0, n) for n in result.placement.view_shape))
    view = whole.view_of(labels)[0]
    for name, own in result.scheme.classes.items():
        values = [result.values[label] for label in own]
        yield ClassMask(name, values[0], class_mask(view, values), grid, whole.to_input)


def with_evidence(
    traced: TracedClass, result: CaseResult, in_box: Segmentation, *, is_in_view: bool
) -> TracedClass:
    bridges = np.unique(added_by(edit for edit in in_box.edits if edit.class_name == traced.name))
    class_map = result.class_map(traced.name)
    corner = [side.start * is_in_view for side in result.placement.box]
    evidence = [_evidence(own.voxels - corner, class_map, bridges) for own in traced.graph.branches]
    return replace(traced, evidence=evidence)


def _evidence(path: Integers, class_map: ClassMap, bridges: Integers) -> Evidence:
    def flat(voxels: Integers) -> Integers:
        return np.asarray(
            np.ravel_multi_index(tuple(voxels.reshape(-1, 3).T), class_map.shape, "clip")
        )

    margins = class_map.margins_at(flat(path))
    weakest = float(margins.min())
    # The skeleton may pass beside a bridge's own voxels, through what a lower threshold added.
    around = beside(flat(path[margins <= 0]), class_map.shape)
    has_bridge = (
        np.searchsorted(bridges, around, "right") > np.searchsorted(bridges, around)
    ).any()
    return Evidence(float(sigmoid(weakest)) if weakest > -DECODING_REACH else 0.0, bool(has_bridge))
