"""Reasons to distrust a case that looks whole, and a model that is wrong on every case."""

from collections.abc import Iterator, Mapping, Sequence

from nnunet_dmt.decoding import Fit, Mending, Signs
from nnunet_dmt.metrics import Connectivity
from nnunet_dmt.quality._expectations import ClassRanges, Expectations
from nnunet_dmt.reports import ClassCounts, PredictedCase, counted, feature_names, span

_FEWEST_JOINS, _LEAST_SHARE = 3, 0.03
_BEYOND_VALIDATION = 1.5
_SHARE_WITHOUT_VALIDATION = 0.1
_HIGH_RISK = 0.8
_FEWEST_CASES = 3
_RISK_DIGITS = 3


def unusual_mending(mendings: Mapping[str, Mending], fit: Fit | None) -> Iterator[str]:
    for name, mending in mendings.items():
        known = fit.classes.get(name) if fit else None
        done = f"{counted(mending.joins, 'joins')}, and {mending.share:.0%} of its voxels edited"
        if known is None:
            if mending.share > _SHARE_WITHOUT_VALIDATION:
                yield f"{name} needed much mending: {done}."
        elif mending.share > max(_LEAST_SHARE, _BEYOND_VALIDATION * known.most_edited_share) or (
            mending.joins >= _FEWEST_JOINS
            and mending.join_rate > _BEYOND_VALIDATION * known.most_joins_per_voxel
        ):
            yield f"{name} needed far more mending than in any validation case: {done}."


def risk_of(signs: Mapping[str, Signs], fit: Fit | None) -> float | None:
    risk = fit.risk(signs) if fit else max((own.risk() for own in signs.values()), default=None)
    return None if risk is None else round(risk, _RISK_DIGITS)


def unusual_risk(risk: float | None, fit: Fit | None) -> Iterator[str]:
    if fit is None or risk is None:
        return
    highest = round(fit.highest_risk, _RISK_DIGITS)
    if risk > max(_HIGH_RISK, highest):
        yield f"Its risk is {risk:g}; no validation case had over {highest:g}."


def model_notices(
    cases: Sequence[PredictedCase],
    expectations: Expectations,
    connectivity: Connectivity,
    fit: Fit | None,
) -> Iterator[str]:
    """A model's own habits widen the learnt ranges, so its usual errors flag no case."""
    yield from fit.notices if fit else ()
    for name, by_connectivity in expectations.classes.items():
        ranges = by_connectivity.get(connectivity, ClassRanges())
        counts = [case.classes[name] for case in cases if name in case.classes]
        if ranges.labels is None or not (found := _usual_counts(counts, ranges)):
            continue
        where, rows = found
        for dimension, feature in enumerate(feature_names(len(ranges.labels.min))):
            column = [(*row, 0)[dimension] for row in rows]  # A plane has no voids.
            low, high = ranges.labels.min[dimension], ranges.labels.max[dimension]
            if min(column) > high or max(column) < low:
                yield (
                    f"The model is far from its labels on every case: {name} has "
                    f"{span(min(column), max(column))} {feature} {where}, and {span(low, high)} in "
                    "the training labels. A case that is ok is only no worse than usual."
                )


def _usual_counts(
    counts: Sequence[ClassCounts], ranges: ClassRanges
) -> tuple[str, list[list[int]]] | None:
    """Where the model's results were counted as its labels were, and their Betti numbers."""
    if not counts:
        return None
    is_reconnected = counts[0].unedited_betti is not None
    if len(counts) < _FEWEST_CASES:
        if ranges.validation is None or is_reconnected:  # Validation was not reconnected.
            return None
        return "in validation", [ranges.validation.min, ranges.validation.max]
    return "here", [own.betti_at_bundle_speck_size or own.betti_without_specks for own in counts]
