"""Choosing a class's decoding: try each candidate on labelled cases, and take a clear winner."""

import math
from collections.abc import Sequence
from itertools import product
from statistics import fmean, stdev
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding import ClassFit, ClassMap, Decoding, Form, Mending, NamedScores, Searches
from nnunet_dmt.metrics import ConnectivityScorer, component_matching_error

DICE_TOLERANCE = 0.003
_LEAST_GAIN, _LEAST_GAIN_ON_ONE_CASE = 0.01, 0.05
_THRESHOLDS, _MIN_SIZES = (0.5, 0.35, 0.2), (30, 300)
_WALLS, _HOLE_SIZES = (0.4, 0.5, 0.6), (20, 80)
_BRIDGES: tuple[dict[str, Any], ...] = ({"bridge_cost": 30, "gain": 0.3}, {"gain": 0.3}, {})


class Trial(BaseModel):
    """One decoding of one case; None for the plain threshold."""

    decoding: Decoding | None
    scores: NamedScores
    mending: Mending
    joins_on_label: int = 0

    @property
    def merit(self) -> float:
        false_joins = (self.mending.joins - self.joins_on_label) / (self.mending.joins + 2)
        return merit(self.scores) - (0 if "voi" in self.scores else 0.1 * false_joins)


def merit(scores: NamedScores) -> float:
    """One number for a class's scores. Routes or VOI decide, and specks weigh a little."""
    known = {key: value or 0.0 for key, value in scores.items()}
    specks = math.log1p(known["component_error"])
    if "voi" in known:
        return -known["voi"] - 0.01 * specks
    routes = known["correct_routes"] - 2 * known["shortcuts"] + known["connected_recall"] / 2
    return routes - 0.03 * specks


def candidates(form: Form) -> list[Decoding]:
    """Those that can share a search stand together."""
    found = []
    for threshold, size in product(_THRESHOLDS, _MIN_SIZES):
        found.append(Decoding(method="filter", threshold=threshold, min_size=size))
        for bridges in _BRIDGES if form == "tubes" else ():
            found.append(Decoding(method="tubes", threshold=threshold, min_size=size, **bridges))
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
    searches = Searches(class_map, ThreadBudget(1), max(d.bridge_cost for d in decodings))
    trials = []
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
        on_label = sum(label[tuple(slice(max(c - 1, 0), c + 2) for c in at)].any() for at in joins)
        mending = Mending.of(edits, int(np.count_nonzero(class_map.margins > 0)))
        trials.append(
            Trial(decoding=decoding, scores=scores, mending=mending, joins_on_label=int(on_label))
        )
    return trials


def choose_decoding(form: Form, cases: Sequence[Sequence[Trial]]) -> tuple[ClassFit, int]:
    """From each case's trials; also the winner's place among them, which is 0 for nothing."""
    plain, *rivals = zip(*cases, strict=True)
    dice, best, record = mean_scores(plain)["dice"] or 0, 0, -math.inf
    for number, trials in enumerate(rivals, 1):
        gains = [own.merit - other.merit for own, other in zip(trials, plain, strict=True)]
        error = stdev(gains) / math.sqrt(len(gains)) if len(gains) > 1 else 0
        least = max(_LEAST_GAIN if len(gains) > 1 else _LEAST_GAIN_ON_ONE_CASE, 2 * error)
        keeps_dice = (mean_scores(trials)["dice"] or 0) >= dice - DICE_TOLERANCE
        if keeps_dice and fmean(gains) > least and fmean(gains) - error > record:
            best, record = number, fmean(gains) - error
    chosen = [trials[best] for trials in cases]
    winner = "It" if best else "No decoding"
    fit = ClassFit(
        form=form,
        decoding=chosen[0].decoding,
        reason=f"{winner} gains more than the noise, at equal Dice.",
        before=mean_scores(plain),
        after=mean_scores(chosen),
        most_joins_per_voxel=max(trial.mending.join_rate for trial in chosen),
        most_edited_share=max(trial.mending.share for trial in chosen),
    )
    return fit, best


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
