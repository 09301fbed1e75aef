"""Choosing a class's decoding: try each candidate on labelled cases, and take a clear winner."""

import math
from collections.abc import Sequence
from itertools import chain, compress, product
from statistics import fmean, stdev

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding import (
    DEFAULT_WEIGHTS,
    LOOP_COST,
    ClassFit,
    ClassMap,
    Decoding,
    Examples,
    Form,
    Mending,
    NamedScores,
    Searches,
    Subject,
    default_decoding,
    learn_weights,
)
from nnunet_dmt.metrics import ConnectivityScorer, component_matching_error

_DICE_TOLERANCE = 0.008  # What a decoding may lose to the best filter,
_TOLERANCES = {"centreline_precision": 0.015, "correct_routes": 0.01}  # and to the threshold.
_LEAST_GAIN, _LEAST_GAIN_ON_ONE_CASE = 0.01, 0.05
_THRESHOLDS, _MIN_SIZES = (0.5, 0.3, 0.7), (30, 300)
_WALLS, _HOLE_SIZES = (0.4, 0.5, 0.6, 0.7), (40, 120)
_BRIDGES = (  # Each with its least chance, loop cost and min size.
    (0.2, 0, 100),  # The default in volumes,
    (0.1, LOOP_COST, 100),  # and in planes.
    *((chance, 0, 500) for chance in (0.4, 0.2, 0.1)),
    (0.1, LOOP_COST, 500),
)


class Trial(BaseModel):
    """One decoding of one case; None for the plain threshold."""

    decoding: Decoding | None
    scores: NamedScores
    mending: Mending
    joins_on_label: int = 0
    is_default: bool = False
    examples: dict[Subject, Examples] = {}  # With the first decoder of each threshold.

    @property
    def merit(self) -> float:
        false_joins = (self.mending.joins - self.joins_on_label) / (self.mending.joins + 2)
        return merit(self.scores) - (0 if "voi" in self.scores else 0.1 * false_joins)


def merit(scores: NamedScores) -> float:
    """One number for a class's scores. Routes and false branches decide, or else VOI."""
    known = {key: value or 0.0 for key, value in scores.items()}
    specks = math.log1p(known["component_error"])
    if "voi" in known:
        return -known["voi"] - 0.01 * specks
    routes = known["correct_routes"] - 2 * known["shortcuts"] + known["connected_recall"] / 2
    return routes + known.get("centreline_precision", 0) - 0.03 * specks


def candidates(form: Form) -> list[Decoding]:
    """Those that can share a search stand together."""
    found = []
    for threshold in _THRESHOLDS:
        for size in _MIN_SIZES:
            found.append(Decoding(method="filter", threshold=threshold, min_size=size))
        for chance, loop_cost, size in _BRIDGES if form == "tubes" else ():
            settings = {"least_chance": chance, "loop_cost": loop_cost, "min_size": size}
            found.append(Decoding(method="tubes", threshold=threshold, **settings))
    for wall, size in product(_WALLS, _HOLE_SIZES) if form == "sheets" else ():
        found.append(Decoding(method="sheets", wall=wall, min_size=size))
    return found


def try_decodings(
    class_map: ClassMap,
    label: NDArray[np.bool_],
    form: Form,
    decodings: Sequence[Decoding],
    ignored: NDArray[np.bool_] | None = None,
    *,
    rough: bool = False,
) -> list[Trial]:
    """The plain threshold's trial, and then each decoding's. Masks have the map's shape."""
    axes = [axis for axis, size in enumerate(label.shape) if size > 1]
    axes = axes if len(axes) > 1 else [1, 2]
    shape, spacing = [label.shape[a] for a in axes], [class_map.spacing[a] for a in axes]
    true = label.reshape(shape)
    unknown = None if ignored is None else ignored.reshape(shape)
    scorer = ConnectivityScorer(true, spacing, ignore=unknown, rough=rough)
    dearest = max((decoding.bridge_cost for decoding in decodings), default=0)
    searches = Searches(class_map, ThreadBudget(1), dearest)
    trials, near_label = [], _within_a_voxel(label)
    examined: set[float] = set()
    for decoding in (None, *decodings):
        edits = [edit for edit in searches.edits(decoding) if edit.is_applied] if decoding else []
        mask = class_map.mask(edits).reshape(shape)
        if unknown is not None:
            mask &= ~unknown
        volumes = np.count_nonzero(mask) + np.count_nonzero(true)
        scores = {
            "dice": 2 * np.count_nonzero(mask & true) / volumes if volumes else None,
            "component_error": component_matching_error(mask, true),
            **(scorer.tubes(mask) if form == "tubes" else scorer.sheets(mask))._asdict(),
        }
        joins = [edit.voxel for edit in edits if edit.joins]
        on_label = sum(near_label[at] for at in joins)
        mending = Mending.of(edits, int(np.count_nonzero(class_map.margins > 0)))
        trial = Trial(
            decoding=decoding, scores=scores, mending=mending, joins_on_label=int(on_label)
        )
        trial.is_default = form != "blobs" and decoding == default_decoding(form, class_map.shape)
        # Nothing can be learnt about edits where parts of the image have no label.
        is_decoder = decoding is not None and decoding.method != "filter" and unknown is None
        if decoding and is_decoder and decoding.threshold not in examined:
            examined.add(decoding.threshold)
            trial.examples = searches.examples(decoding, near_label)
        trials.append(trial)
    return trials


def _within_a_voxel(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    from scipy import ndimage

    return np.asarray(ndimage.maximum_filter(mask, 3, mode="constant"))


def choose_decoding(form: Form, cases: Sequence[Sequence[Trial]]) -> tuple[ClassFit, int]:
    """From each case's trials; also the winner's place among them, which is 0 for nothing.

    The default decoding need only gain on average. Another must beat it by more than the noise.
    """
    arms = list(zip(*cases, strict=True))
    harmless = _harmless(arms)
    best = next((number for number in harmless if arms[number][0].is_default), 0)
    if fmean(_gains(arms[best], arms[0])) <= _LEAST_GAIN:
        best = 0
    holder, record = arms[best], -math.inf
    for number in harmless:
        gains = _gains(arms[number], holder)
        error = stdev(gains) / math.sqrt(len(gains)) if len(gains) > 1 else 0
        least = max(_LEAST_GAIN if len(gains) > 1 else _LEAST_GAIN_ON_ONE_CASE, error)
        if fmean(gains) > least and fmean(gains) - error > record:
            best, record = number, fmean(gains) - error
    chosen = [trials[best] for trials in cases]
    winner = "It" if best else "No decoding"
    fit = ClassFit(
        form=form,
        decoding=chosen[0].decoding and _calibrated(chosen[0].decoding, cases),
        reason=f"{winner} gains without losing Dice or precision.",
        before=mean_scores(arms[0]),
        after=mean_scores(chosen),
        most_joins_per_voxel=max(trial.mending.join_rate for trial in chosen),
        most_edited_share=max(trial.mending.share for trial in chosen),
    )
    return fit, best


def _calibrated(decoding: Decoding, cases: Sequence[Sequence[Trial]]) -> Decoding:
    """With the weights that these cases teach. They change the edits' chances, not the edits."""
    examples: dict[Subject, list[Examples]] = {}
    for trial in chain(*cases):
        if trial.decoding and trial.decoding.threshold == decoding.threshold:
            for subject, found in trial.examples.items():
                examples.setdefault(subject, []).append(found)
    weights = {
        subject: learnt
        for subject, found in examples.items()
        if (learnt := learn_weights(found, DEFAULT_WEIGHTS[subject]))
    }
    return decoding.model_copy(update={"weights": weights or None})


def _gains(trials: Sequence[Trial], others: Sequence[Trial]) -> list[float]:
    return [own.merit - other.merit for own, other in zip(trials, others, strict=True)]


def _harmless(arms: Sequence[Sequence[Trial]]) -> list[int]:
    """The places of the decodings that cost no Dice or routes, and make no false branches."""
    means = [{key: value or 0.0 for key, value in mean_scores(arm).items()} for arm in arms]
    is_filter = (not arm[0].decoding or arm[0].decoding.method == "filter" for arm in arms)
    dice = max(scores["dice"] for scores in compress(means, is_filter))
    return [
        number
        for number, own in enumerate(means)
        if own["dice"] >= dice - _DICE_TOLERANCE
        and all(own.get(key, 0) >= means[0].get(key, 0) - loss for key, loss in _TOLERANCES.items())
    ]


def mean_scores(trials: Sequence[Trial]) -> NamedScores:
    """Over the cases in which each is defined; also the joins, and their share on the label."""
    means: NamedScores = {}
    for key in trials[0].scores:
        values = [value for trial in trials if (value := trial.scores[key]) is not None]
        means[key] = fmean(values) if values else None
    joins = sum(trial.mending.joins for trial in trials)
    on_label = sum(trial.joins_on_label for trial in trials) / joins if joins else None
    return means | {"joins": joins / len(trials), "joins_on_label": on_label}


def auc_for_the_worst_quarter(risks: Sequence[float], errors: Sequence[float]) -> float | None:
    """The chance that one of the worst cases has a higher risk than one of the others."""
    risk, error = np.array(risks), np.array(errors)
    worst = error >= np.sort(error)[-max(round(len(error) / 4), 1)]
    if worst.all():
        return None
    return float((1 + np.sign(risk[worst, None] - risk[~worst]).mean()) / 2)
