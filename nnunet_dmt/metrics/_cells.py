"""Scores of cells against the ids of a label."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Integers
from nnunet_dmt.metrics._regions import Overlaps

Ids = NDArray[np.integer[Any]]


class PartitionScores(NamedTuple):
    voi: float
    voi_split: float
    voi_merge: float
    adapted_rand: float
    cremi_score: float


def score_cells(predicted: Ids, true: Ids, across: int | None = None) -> PartitionScores | None:
    """Where the label has an id above 0. With `across`, the means over the slices of that axis.

    A label with one cell cannot tell a good prediction from an empty one, so it has no scores.
    """
    if across is None:
        return score_overlaps([overlaps_of(predicted, true)])
    slices = (np.moveaxis(ids, across, 0) for ids in (predicted, true))
    return score_overlaps(map(overlaps_of, *slices))


def score_overlaps(parts: Iterable[Overlaps]) -> PartitionScores | None:
    rows = [(*own.split_and_merge(), own.rand_score()) for own in parts if own.parts_anything]
    if not rows:
        return None
    split, merge, rand = map(fmean, zip(*rows, strict=True))
    cremi = math.sqrt((split + merge) * max(1 - rand, 0))
    return PartitionScores(split + merge, split, merge, rand, cremi)


def overlaps_of(predicted: Ids, true: Ids) -> Overlaps:
    """Of the voxels at which the label has an id above 0."""
    ours, theirs = predicted.reshape(-1), true.reshape(-1)
    changes = (ours[1:] != ours[:-1]) | (theirs[1:] != theirs[:-1])
    starts = np.append(0, np.flatnonzero(changes) + 1)
    ids = (side[starts].astype(np.int64) for side in (theirs, ours))
    overlaps = Overlaps(starts, np.diff(starts, append=len(ours)), *ids)
    return overlaps.where(overlaps.true > 0)


def commonest_partners(own: Integers, other: Integers, sizes: NDArray[Any]) -> Integers:
    """By `own` id, the `other` one with which it shares the most; 0 where it shares nothing."""
    width = int(other.max(initial=0)) + 1
    pairs, pair = np.unique(own * width + other, return_inverse=True)
    owners, others = np.divmod(pairs[np.argsort(np.bincount(pair, sizes), kind="stable")], width)
    partners = np.zeros(own.max(initial=0) + 1, np.int64)
    partners[owners] = others  # The last, and so the largest, stays.
    return partners
