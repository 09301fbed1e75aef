"""Choosing how readily regions merge into cells, on labelled cases."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev

import numpy as np

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Indices
from nnunet_dmt.decoding import CellFit, CellSearch, ClassMap, NamedScores, Parting
from nnunet_dmt.metrics import overlaps_of, score_overlaps

LEAST_CHANCES = (0.3, 0.05, 0.1, 0.15, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # The default first.
_LEAST_GAIN, _LEAST_GAIN_ON_ONE_CASE = 0.01, 0.03  # As shares of the VOI.


def try_partings(class_map: ClassMap, ids: Indices, across: int | None) -> list[NamedScores]:
    """The scores for each of `LEAST_CHANCES`; none if the label has no two cells."""
    search, trials = CellSearch.of(class_map, across, ThreadBudget(1)), []
    overlaps = overlaps_of(search.fragments, ids).summed()
    for chance in LEAST_CHANCES:
        cell = search.merged(Parting(least_chance=chance)).owner
        if scores := score_overlaps([overlaps._replace(predicted=cell[overlaps.predicted])]):
            trials.append(scores._asdict())
    return trials


def choose_parting(membranes: str, cases: Sequence[Sequence[NamedScores]]) -> CellFit:
    """The default stays, unless another has a lower VOI by more than the noise."""
    errors = np.array([[scores["voi"] for scores in trials] for trials in cases])
    gains = errors[:, :1] - errors
    noise = [stdev(column) / math.sqrt(len(cases)) if cases[1:] else 0 for column in gains.T]
    least = errors[:, 0].mean() * (_LEAST_GAIN if cases[1:] else _LEAST_GAIN_ON_ONE_CASE)
    sure_gains = gains.mean(axis=0) - noise
    best = int(np.where(gains.mean(axis=0) > least, sure_gains, 0).argmax())
    before, after = (
        {key: fmean(trials[place][key] or 0 for trials in cases) for key in cases[0][0]}
        for place in (0, best)
    )
    parting = Parting(membranes=membranes, least_chance=LEAST_CHANCES[best])
    return CellFit(parting=parting, before=before, after=after)
