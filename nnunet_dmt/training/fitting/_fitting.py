"""Each fold's trials are kept in its folder, so that a later fold adds to them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Literal

from pydantic import BaseModel

from nnunet_dmt._support.atomic import digest_of_file, write_json
from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Classes, Progress
from nnunet_dmt.cases import digest_of_text
from nnunet_dmt.datasets import membranes_of
from nnunet_dmt.decoding import (
    FIT_FILE,
    ClassFit,
    FastCost,
    Fit,
    Form,
    NamedScores,
    Signs,
    commonest_form,
    form_of,
)
from nnunet_dmt.images import compact
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.quality import (
    LEAST_CHANCES,
    Trial,
    auc_for_the_worst_quarter,
    candidates,
    choose_decoding,
    choose_parting,
    try_decodings,
    try_partings,
)
from nnunet_dmt.training.fitting._fast_cost import cost_on_case, mean_cost
from nnunet_dmt.training.fitting._validation import Fold, ValidationCase, digest_of_weights
from nnunet_dmt.training.planning import evenly_spread, foreground_classes

TRIALS_FILE = "dmt_decoding_trials.json"
_CASES_FOR_THE_FORM = 8
_CASES_AFTER_TRAINING = 16
_FEWEST_CASES_FOR_AUC = 8
_POOR_DICE, _POOR_ROUTES, _POOR_VOI = 0.5, 0.5, 1.0


class CaseTrials(BaseModel):
    signs: dict[str, Signs]
    trials: dict[str, list[Trial]]
    partings: list[NamedScores] = []
    fast: FastCost | None = None
    input_digests: list[str] = []


class FoldTrials(BaseModel):
    """`recipe` is all else that the trials depend on."""

    format: Literal[1] = 1
    weights: str
    recipe: str
    forms: dict[str, Form]
    membranes: str | None = None  # The class that was drawn between the ids of cells.
    cases: dict[str, CaseTrials] = {}


def try_on_fold(fold: Fold, most_cases: int, progress: Progress | None = None) -> None:
    """Try the candidates on the fold's validation cases, unless that is done already."""
    if fold.name == "all":
        raise DMTError(
            f"{fold.folder} was trained on all cases, so none is left to choose a decoding on. "
            "Train one of the folds 0 to 4 too, or predict with --reconnect."
        )
    path, classes = fold.folder / TRIALS_FILE, foreground_classes(fold.dataset_json)
    tried = [candidates("tubes"), candidates("sheets"), LEAST_CHANCES, "fast"]
    files = (*fold.label_files.items(), *fold.ids_files.items())
    labels = [(name, digest_of_file(file)) for name, file in files]
    recipe = repr([*tried, fold.mirror_axes, fold.step_size, fold.resampling, classes, labels])
    recipe, weights = digest_of_text(recipe), digest_of_weights(fold.network)
    names, done = evenly_spread(fold.cases(), most_cases), None
    with suppress(DMTError):
        done = validate(FoldTrials, read_document(path), path)
    if done is None or (done.weights, done.recipe) != (weights, recipe):
        membranes = membranes_of(fold.dataset_json)
        forms = _forms(fold, classes) | ({membranes: "sheets"} if membranes else {})
        done = FoldTrials(weights=weights, recipe=recipe, forms=forms, membranes=membranes)
    done.cases = {
        name: kept
        for name in fold.cases()
        if (kept := done.cases.get(name)) and kept.input_digests == fold.digests_of_input(name)
    }
    write_json(path, done.model_dump())
    thin = {name: form for name, form in done.forms.items() if form != "blobs"}
    across = 0 if len(fold.configuration.patch_size) == 2 else None  # As `Predictor` has it.
    for number, name in enumerate(names, 1):
        if name not in done.cases:
            case = fold.predicted(name)
            done.cases[name] = own = try_on_case(case, thin, done.membranes, across)
            own.input_digests = fold.digests_of_input(name)
            if fold.can_be_fast:
                fast = fold.predicted(name, fast=True)
                own.fast = cost_on_case(case, fast, done.forms, done.membranes, across)
            write_json(path, done.model_dump())
        if progress:
            progress(number, len(names))


def fit_after_training(fold: Fold, progress: Progress) -> Fit:
    """On this fold, and on those that were fitted before it."""
    try_on_fold(fold, _CASES_AFTER_TRAINING, progress)
    model = fold.folder.parent
    fitted = {
        path.parent.name.removeprefix("fold_") for path in model.glob(f"fold_*/{TRIALS_FILE}")
    }
    return choose_for_model(model, [fold.name, *sorted(fitted - {fold.name})])


def _forms(fold: Fold, classes: Classes) -> dict[str, Form]:
    """From a sample of all the labels, which is the same for every fold."""
    names = evenly_spread(list(fold.label_files), _CASES_FOR_THE_FORM)
    sample = [(compact(label), spacing) for label, spacing in map(fold.label, names)]
    return {
        name: commonest_form(
            form_of([mask], spacing)
            for label, spacing in sample
            if (mask := class_mask(label, values)).any()
        )
        for name, values in classes.items()
    }


def try_on_case(
    case: ValidationCase,
    thin: Mapping[str, Form],
    membranes: str | None = None,
    across: int | None = None,
) -> CaseTrials:
    signs, trials, partings = {}, {}, []
    for name, values in case.result.scheme.classes.items():
        class_map = case.result.class_map(name)
        if found := Signs.of(class_map):
            signs[name] = found
        if name == membranes:
            partings = [] if case.ids is None else try_partings(class_map, case.ids, across)
        elif form := thin.get(name):
            label = class_mask(case.label, values)
            trials[name] = try_decodings(
                class_map, label, form, candidates(form), case.ignored, rough=True
            )
    return CaseTrials(signs=signs, trials=trials, partings=partings)


def choose_for_model(model_folder: Path, folds: Sequence[str]) -> Fit:
    """From the trials of those `folds` that were made like the first's. Saves the fit."""
    found: dict[str, FoldTrials] = {}
    for name in folds:
        path = model_folder / f"fold_{name}" / TRIALS_FILE
        found[name] = validate(FoldTrials, read_document(path), path)
    first = found[folds[0]]
    found = {k: v for k, v in found.items() if (v.recipe, v.forms) == (first.recipe, first.forms)}
    cases = [case for fold in found.values() for case in fold.cases.values()]
    weights = {name: fold.weights for name, fold in found.items()}
    fit = fit_from_trials(first.forms, cases, weights, first.membranes)
    write_json(model_folder / FIT_FILE, fit.model_dump())
    return fit


def fit_from_trials(
    forms: Mapping[str, Form],
    cases: Sequence[CaseTrials],
    weights: dict[str, str],
    membranes: str | None = None,
) -> Fit:
    fit = Fit(weights=weights, cases=len(cases), classes={})
    errors: list[list[float]] = [[] for _ in cases]
    for name, form in forms.items():
        own = ClassFit(form=form, reason="Blobs and lesions are left alone.")
        if name == membranes:
            own.reason = "Its cells are parted from its likelihood."
            if tried := [case.partings for case in cases if case.partings]:
                fit.cells = choose_parting(name, tried)
            else:
                fit.notices.append(
                    "Cells are parted by default, as no validation case had their ids. `fit` "
                    "looks for those in the raw dataset's cellsTr."
                )
        elif form != "blobs":
            own, best = choose_decoding(form, [case.trials[name] for case in cases])
            scores = [case.trials[name][best].scores for case in cases]
            fit.notices += _far_from_the_labels(name, scores)
            for known, score in zip(errors, scores, strict=True):
                if (routes := score.get("correct_routes")) is not None:
                    known.append(1 - routes)
                elif (voi := score.get("voi")) is not None:
                    known.append(voi)
        if signs := [dict(case.signs[name]) for case in cases if name in case.signs]:
            own.usual = Signs(**{key: median(row[key] for row in signs) for key in signs[0]})
        fit.classes[name] = own
    if costs := [case.fast for case in cases if case.fast]:
        fit.fast = mean_cost(costs)
    risks = [fit.risk(case.signs) or 0 for case in cases]
    fit.highest_risk = max(risks)
    judged = [(risk, max(known)) for risk, known in zip(risks, errors, strict=True) if known]
    if len(judged) >= _FEWEST_CASES_FOR_AUC:
        fit.risk_auc = auc_for_the_worst_quarter(*zip(*judged, strict=True))
    return fit


def _far_from_the_labels(name: str, cases: Sequence[NamedScores]) -> Iterator[str]:
    for key, words, limit, sign in (
        ("dice", "Dice", _POOR_DICE, 1),
        ("correct_routes", "share of correct routes", _POOR_ROUTES, 1),
        ("voi", "VOI", _POOR_VOI, -1),
    ):
        values = [sign * value for scores in cases if (value := scores.get(key)) is not None]
        if values and max(values) < sign * limit:
            yield (
                f"The model was far from its labels on every validation case: the best {words} of "
                f"{name} was {sign * max(values):.2f}. A case that is ok is only no worse than "
                "usual."
            )
            return
