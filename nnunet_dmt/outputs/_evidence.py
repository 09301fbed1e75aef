"""The centrelines of a prediction, with the evidence that each branch rests on."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Classes, Indices, Labels
from nnunet_dmt.decoding import DECODING_REACH
from nnunet_dmt.inference import ClassMargins, Decoded, Geometry
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.morphometry import Branch
from nnunet_dmt.reports import Evidence, TracedClass

_AROUND = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def trace_prediction(
    geometry: Geometry, decoded: Decoded, margins: ClassMargins, output_values: Classes
) -> list[TracedClass]:
    """In the box, whose grid is even and is that of the margins and the edits."""
    unedited = decoded.labels if decoded.unedited is None else decoded.unedited
    traced = []
    for name, values in margins.scheme.classes.items():
        result = decoded.classes.get(name)
        joined = np.sort(result.changes.joined) if result else np.empty(0, np.int32)
        evidence = _evidence(*margins.of(name), joined, unedited, values)
        mask, value = class_mask(decoded.labels, values), output_values[name][0]
        traced.append(
            TracedClass.of(name, value, mask, geometry.image, geometry.box_to_input, evidence)
        )
    return traced


def _evidence(
    indices: Indices,
    margins: NDArray[np.float16],
    joined: Indices,
    unedited: Labels,
    values: Sequence[int],
) -> Evidence:
    """It outlives the loop over the classes, so it must hold no mask of its own."""

    def flat(voxels: NDArray[np.int64]) -> NDArray[np.intp]:
        axes = tuple(voxels.reshape(-1, 3).T)
        return np.asarray(np.ravel_multi_index(axes, unedited.shape, mode="clip"))

    def find(wanted: NDArray[np.intp], among: Indices) -> NDArray[np.intp]:
        rows = np.searchsorted(among, wanted.astype(among.dtype)).clip(max=len(among) - 1)
        return rows[among[rows] == wanted] if len(among) else rows[:0]

    def of_branch(branch: Branch) -> tuple[float, bool]:
        known = margins[find(flat(branch.voxels), indices)]
        weakest = float(known.min()) if len(known) == len(branch.voxels) else -np.inf
        likelihood = 0.0 if weakest <= -DECODING_REACH else 1 / (1 + np.exp(-weakest))
        # The skeleton may pass beside a bridge's own voxels, through what a lower threshold added.
        added = branch.voxels[~class_mask(unedited.reshape(-1)[flat(branch.voxels)], values)]
        return float(likelihood), bool(len(find(flat(added[:, None] + _AROUND), joined)))

    return of_branch
