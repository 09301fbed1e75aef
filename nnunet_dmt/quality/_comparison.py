"""Means over cases, and paired differences between two sets of predictions."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from statistics import fmean, stdev
from typing import Any, Literal

from nnunet_dmt.reports import CellScores, ClassScores, Comparison, Difference, ScoredCase

_OVERLAP = ("dice", "cldice", "accuracy", "adapted_rand")
_ERRORS = ("voi", "betti_error", "patch_betti_error", "betti_matching_error")
_JOINED = ("connected_recall", "correct_routes", "branches_detected")
_MISJOINED = ("shortcuts", "voi_split", "voi_merge", "voi_sum")
_FOLLOWED = ("centreline_precision", "length_recall", "length_precision")
_HIGHER_IS_BETTER = (*_OVERLAP, *_JOINED, *_FOLLOWED)
_CONFIDENCE = 0.95


def summarise(cases: Sequence[ScoredCase]) -> dict[str, ClassScores | CellScores]:
    """Per class, the mean of each score over the cases that have it.

    A class that is in no mask at all keeps the Dice and clDice of its cases, 1.
    """
    summary = {}
    for name in cases[0].classes if cases else ():
        means: dict[str, Any] = {}
        record = type(cases[0].classes[name])
        for score in record.model_fields:
            values = [case.classes[name].for_means(score) for case in cases]
            values = [value for value in values if value is not None]
            if not values:
                means[score] = getattr(cases[0].classes[name], score)
                continue
            by_dimension = {dimension: fmean(part) for dimension, part in _series(values)}
            means[score] = by_dimension.get(None, list(by_dimension.values()))
        summary[name] = record(**means)
    return summary


def compare(cases: Sequence[ScoredCase], baseline: Sequence[ScoredCase], path: str) -> Comparison:
    """Student's t intervals for the mean of (prediction − baseline), over the cases both have."""
    others = {case.case: case.classes for case in baseline}
    pairs = [(case.classes, others[case.case]) for case in cases if case.case in others]
    rows = []
    # The rows of connectivity come last, for readers that know the others by position.
    groups = (_OVERLAP + _ERRORS, _JOINED + _MISJOINED, (*_FOLLOWED, "cremi_score"))
    for scores, name in product(groups, pairs[0][0] if pairs else ()):
        for score in filter(partial(hasattr, pairs[0][0][name]), scores):
            # A pair counts if either side does, so that a false find in an empty case costs.
            both = [(own[name], other[name]) for own, other in pairs]
            both = [p for p in both if any(side.for_means(score) is not None for side in p)]
            values = [[getattr(side, score) for side in p] for p in both]
            values = [p for p in values if None not in p]
            sides = (_series([p[side] for p in values]) for side in (0, 1))
            for (dimension, own), (_, other) in zip(*sides, strict=True):
                rows.append(_difference(name, score, dimension, own, other))
    return Comparison(baseline=path, cases=len(pairs), confidence=_CONFIDENCE, differences=rows)


def _series(values: list[Any]) -> Iterator[tuple[int | None, list[float]]]:
    """One score's values over the cases, for each dimension if it has them."""
    if not values:
        return
    if not isinstance(values[0], list):
        yield None, values
        return
    for dimension in range(max(map(len, values))):
        yield dimension, [value[dimension] for value in values if dimension < len(value)]


def _difference(
    name: str, score: str, dimension: int | None, own: list[float], other: list[float]
) -> Difference:
    from scipy.special import stdtrit

    differences = [a - b for a, b in zip(own, other, strict=True)]
    mean, count = fmean(differences), len(differences)
    interval = None
    verdict: Literal["better", "worse", "unclear"] = "unclear"
    if count > 1:
        quantile = float(stdtrit(count - 1, (1 + _CONFIDENCE) / 2))
        margin = quantile * stdev(differences) / math.sqrt(count)
        interval = [mean - margin, mean + margin]
        if abs(mean) > margin:
            verdict = "better" if (mean > 0) == (score in _HIGHER_IS_BETTER) else "worse"
    return Difference(
        class_name=name,
        score=score,
        dimension=dimension,
        mean=fmean(own),
        baseline_mean=fmean(other),
        cases=count,
        difference=mean,
        interval=interval,
        verdict=verdict if any(differences) else "equal",
    )
