"""Scoring folders of predictions against labels."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses, JSONObject, PathLike
from nnunet_dmt.cases import (
    Case,
    Legend,
    PairingRules,
    SharedScale,
    find_cases,
    find_pairs,
    is_outlines,
    labels_on,
    match_cases,
    read_case,
    read_labels,
    unheeded,
)
from nnunet_dmt.images import Image, ReadOptions, onto_grid, require_same_grid
from nnunet_dmt.metrics import ClassBoxes, Connectivity, class_mask, score_masks
from nnunet_dmt.quality._classes import settle_classes
from nnunet_dmt.quality._comparison import compare, summarise
from nnunet_dmt.quality._measure import describe_grid, spatial, spatial_spacing
from nnunet_dmt.quality._provenance import namesakes, provenance_notices
from nnunet_dmt.reports import (
    ClassScores,
    Evaluation,
    EvaluationSettings,
    ScoredCase,
    UnfinishedCase,
    counted,
    error_pictures,
    report_as_json,
    write_report,
)

Pair = tuple[Case, Case]  # A prediction and its label.


def evaluate(
    predictions: PathLike,
    labels: PathLike,
    *,
    output: PathLike | None = None,
    classes: GivenClasses | None = None,
    ignore_label: int | None = None,
    baseline: PathLike | None = None,
    images: PathLike | None = None,
    only_predicted: bool = False,
    label_suffix: str | None = None,
    connectivity: Connectivity = "full",
    patch_size: int = 64,
    patches: int = 100,
    seed: int = 0,
    threads: int = 1,
    progress: Callable[[int, int], None] | None = None,
    **read_options: Any,
) -> JSONObject:
    """Score each class of each case, and return the content of `evaluation.json`.

    A case that cannot be scored is listed as failed, and left out of the means.

    Args:
        predictions: A folder of segmentations, or one file.
        labels: The same for the reference. Files pair by name.
        output: The folder for `evaluation.json`, `.csv` and `.html`. With None, nothing is written.
        classes: The values, or the segments' names, of each class; by default they are inferred.
        ignore_label: A value in the labels that marks voxels to leave out.
        baseline: Other predictions of the same cases, to compare with case by case.
        images: The source images, for the backdrop of the pictures.
        only_predicted: Pass over labels that have no prediction, which otherwise fail.
        label_suffix: Use only the labels whose names end in this.
        connectivity: As in `betti_numbers`.
        patch_size: The side of the random patches of `patch_betti_error`.
        patches: How many each case gets.
        seed: Chooses the patches and the routes.
        threads: How many cases are scored, and held in memory, at once.
        progress: Called with the steps done and their total.
        read_options: Those of `dmt-cli evaluate`, such as `threshold=128`.

    Examples:
        >>> scores = evaluate("perfect_predictions", "labels", classes={"vessel": 1})
        >>> scores["summary"]["vessel"]["dice"]
        1.0
    """
    predictions, labels, options = Path(predictions), Path(labels), ReadOptions(**read_options)
    # Fail on bad settings now, and not once for every case.
    score_masks(
        [[0]], [[0]], connectivity=connectivity, patch_size=patch_size, patches=patches, seed=seed
    )

    rules = PairingRules.for_classes(classes)._replace(label_suffix=label_suffix)

    ambiguous: dict[Case, str] = {}

    def pair(folder: PathLike) -> list[Pair]:
        matches = find_pairs(Path(folder), labels, rules, options, skip_unpaired=True)
        found = [*(prediction for prediction, _ in matches.pairs), *matches.lone_images]
        ambiguous.update(namesakes(found, matches.pairs))
        return matches.pairs

    pairs = pair(predictions)
    # The baseline's cases go by the names of the predictions that share their labels.
    names = {label.files: prediction.name for prediction, label in pairs}
    rivals = [p for p in pair(baseline) if p[1].files in names] if baseline else []
    legends, numbers = _survey(pairs + rivals, options)
    scale = settle_classes(predictions, legends, classes, ignore_label)
    notices = scale.notes
    settings = EvaluationSettings(
        predictions=str(predictions),
        labels=str(labels),
        classes=scale.classes or {},
        ignore_label=ignore_label,
        connectivity=connectivity,
        patch_size=patch_size,
        patches=patches,
        seed=seed,
    )
    scorer = _Scorer(settings, options, scale, numbers, ambiguous)

    backdrops = {}
    if images is not None:
        matches = match_cases(find_cases(Path(images), None, options), [p for p, _ in pairs])
        backdrops = {prediction: image for image, prediction in matches.pairs}
    jobs = [_Job(p.name, p, label, output is not None, backdrops.get(p)) for p, label in pairs]
    jobs += [_Job(names[label.files], p, label) for p, label in rivals]
    records = []
    with ThreadPoolExecutor(threads) as pool:
        for record in pool.map(scorer.score, jobs):
            records.append(record)
            if progress:
                progress(len(records), len(jobs))
    cases, rival_cases = records[: len(pairs)], records[len(pairs) :]

    if predictions.resolve() != labels.resolve():
        if lone := _unpaired(predictions, [p for p, _ in pairs], options, None):
            notices.append(f"No label was found for {_listing(lone)}.")
        if predictions.is_dir() and not only_predicted:
            cause = (
                f"{predictions} has no prediction for this label. Predict it, or pass over such "
                "labels with --only-predicted."
            )
            lone = _unpaired(labels, [label for _, label in pairs], options, label_suffix)
            cases += [UnfinishedCase.because(name, cause) for name in lone]

    scored, rivals_scored = (
        [case for case in group if isinstance(case, ScoredCase)] for group in (cases, rival_cases)
    )
    notices += _empty_cases(scored)
    for folder, paired in ((predictions, pairs), (Path(baseline or ""), rivals)):
        notices += (
            provenance_notices(folder, [prediction for prediction, _ in paired]) if paired else []
        )
    usable = {case.case for case in rivals_scored}
    if baseline and (lone := [p.name for p, _ in pairs if p.name not in usable]):
        notices.append(f"The baseline has no usable prediction for {_listing(lone)}.")
    report = Evaluation(
        settings=settings,
        notices=notices,
        summary=summarise(scored),
        comparison=compare(scored, rivals_scored, str(baseline)) if baseline else None,
        cases=cases,
    )
    if output is None:
        return report_as_json(report)
    Path(output).mkdir(parents=True, exist_ok=True)
    return write_report(Path(output), "evaluation", report)


class _Job(NamedTuple):
    name: str
    prediction: Case
    label: Case
    draw: bool = False
    backdrop: Case | None = None


def _survey(pairs: list[Pair], options: ReadOptions) -> tuple[list[Legend], dict[Pair, list[int]]]:
    """What the files hold, and the places of each pair's two legends among those."""
    legends: list[Legend] = []
    places: dict[object, int] = {}
    numbers = {}

    def place_of(case: Case, legend: Legend) -> int:
        # On the baseline's grid, the same label may have other values.
        key = case, tuple(legend.counts.items())
        if key not in places:
            places[key] = len(legends)
            legends.append(legend)
        return places[key]

    for pair in pairs:
        with suppress(DMTError, OSError, MemoryError):  # It is reported when it is scored.
            numbers[pair] = list(map(place_of, pair, map(Legend.of, _read_both(*pair, options))))
    return legends, numbers


@dataclass(frozen=True)
class _Scorer:
    settings: EvaluationSettings
    options: ReadOptions
    scale: SharedScale
    numbers: dict[Pair, list[int]]  # Of the prediction and the label, among the scale's legends.
    ambiguous: dict[Case, str]  # Predictions that may be another patient's, and why.

    def score(self, job: _Job) -> ScoredCase | UnfinishedCase:
        if job.prediction in self.ambiguous:
            return UnfinishedCase.because(job.name, self.ambiguous[job.prediction])
        try:
            return self._score(job)
        except (DMTError, OSError, MemoryError) as error:
            return UnfinishedCase.because(job.name, error)

    def _score(self, job: _Job) -> ScoredCase:
        settings, (name, prediction, label, draw, backdrop) = self.settings, job
        image, grid = _read_both(prediction, label, self.options)
        if (numbers := self.numbers.get((prediction, label))) is None:
            raise DMTError(f"{prediction.path} could not be read at first. Evaluate it again.")
        predicted = self.scale.translated(numbers[0], image.array[0])
        true = self.scale.translated(numbers[1], grid.array[0])
        ignored = None if settings.ignore_label is None else true == settings.ignore_label
        both = spatial(predicted, grid), spatial(true, grid)
        boxes, scores = ClassBoxes(*both), {}
        # Ignored voxels count for nothing, so none may lie beyond the crop.
        extra = [] if settings.ignore_label is None else [settings.ignore_label]
        for class_name, values in settings.classes.items():
            crop = boxes.around([*values, *extra])
            measured = score_masks(
                class_mask(both[0][crop.box], values),
                class_mask(both[1][crop.box], values),
                spatial_spacing(grid),
                connectivity=settings.connectivity,
                ignore=None if ignored is None else spatial(ignored, grid)[crop.box],
                crop=crop,
                patch_size=settings.patch_size,
                patches=settings.patches,
                seed=settings.seed,
            )
            scores[class_name] = ClassScores(**vars(measured))
        idle = set(unheeded(image, prediction, self.options))
        idle &= set(unheeded(grid, label, self.options))
        record = ScoredCase(
            case=name,
            warnings=list(dict.fromkeys([*image.notes, *grid.notes, *sorted(idle)])),
            **dict(describe_grid(grid, settings.connectivity)),
            classes=scores,
        )
        if draw:
            source = None
            try:
                if backdrop:
                    require_same_grid(source := read_case(backdrop, self.options), grid)
            except DMTError as error:
                source = None
                record.warnings.append(f"The picture has no backdrop: {error}")
            shown = predicted if ignored is None else np.where(ignored, true, predicted)
            record.pictures = error_pictures(grid, shown, true, settings.classes, source)
        return record


def _read_both(prediction: Case, label: Case, options: ReadOptions) -> tuple[Image, Image]:
    """On the prediction's grid, unless that is a crop of the label's or has only outlines."""
    if is_outlines(prediction):
        true = read_labels(label, options)
        return labels_on(true, prediction, options), true
    predicted = read_labels(prediction, options)
    if label.kind == "structures" or is_outlines(label):
        return predicted, labels_on(predicted, label, options)
    true = read_labels(label, options)
    if true.array.size > predicted.array.size and predicted.slice_offsets is None:
        with suppress(DMTError):
            return onto_grid(predicted, true), true
    return predicted, onto_grid(true, predicted, by_shape=bool(options.use_image_grid))


def _empty_cases(cases: list[ScoredCase]) -> list[str]:
    empty = Counter(n for case in cases for n, scores in case.classes.items() if scores.is_empty)
    partly = [f"{n} ({count} of {len(cases)})" for n, count in empty.items() if count < len(cases)]
    absent = [name for name, count in empty.items() if count == len(cases)]
    notices = []
    if partly:
        notices.append(
            "Cases in which both masks are empty are left out of the mean Dice and clDice, as in "
            f"nnU-Net: {', '.join(partly)}."
        )
    if absent:
        notices.append(
            f"Both masks are empty in every case for {', '.join(absent)}, so a mean Dice and "
            "clDice of 1 say only that nothing false was found."
        )
    return notices


def _unpaired(
    path: Path, paired: list[Case], options: ReadOptions, suffix: str | None
) -> list[str]:
    taken = {file for case in paired for file in case.files}
    ending = (suffix or "").casefold()
    return [
        case.name
        for case in find_cases(path, 1, options)
        if case.files[0] not in taken
        and any(name.casefold().endswith(ending) for name in (case.name, case.path.name))
    ]


def _listing(names: list[str]) -> str:
    return f"{counted(len(names), 'cases')}: {', '.join(names[:5])}{', …' * (len(names) > 5)}"
