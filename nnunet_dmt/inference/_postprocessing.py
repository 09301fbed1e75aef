"""nnU-Net's postprocessing, and its bearing on the edits."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Labels
from nnunet_dmt.bundles import KeepLargest


def keep_largest(labels: Labels, step: KeepLargest) -> None:
    """Apply a postprocessing step in place. Components that tie for largest all stay."""
    from scipy import ndimage

    mask = np.isin(labels, step.labels)
    components, count = ndimage.label(mask, np.ones((3, 3, 3)))
    if count > 1:
        members = components[mask]
        sizes = np.bincount(members)
        labels[mask] = np.where(sizes[members] == sizes.max(), labels[mask], step.background)


def postprocess_edited(
    labels: Labels,
    unedited: Labels,
    steps: Sequence[KeepLargest],
    is_locked: NDArray[np.bool_],
) -> NDArray[np.bool_]:
    """Apply the steps to both in place. Returns where they undid an edit.

    Bridges can change which component is the largest. What nnU-Net would keep stays all the same,
    and labels that are locked, by value, stay as nnU-Net has them.
    """
    edited, plain = labels.copy(), unedited.copy()
    for step in steps:
        keep_largest(labels, step)
        keep_largest(unedited, step)
    as_unedited = (
        (labels != edited) & (edited == unedited) | is_locked[labels] | is_locked[unedited]
    )
    labels[as_unedited] = unedited[as_unedited]
    return np.asarray((labels == unedited) & (edited != plain))
