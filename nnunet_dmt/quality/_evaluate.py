"""Scoring folders of predictions against labels."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses, JSONObject, PathLike
from nnunet_dmt.cases import (
    CELLS_FOLDER,
    LEDGER_FOLDER,
    Case,
    PairingRules,
    find_cases,
    find_pairs,
    match_cases,
)
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.images.formats import is_folder
from nnunet_dmt.metrics import Connectivity, score_masks
from nnunet_dmt.quality._classes import settle_classes, stated_ignore
from nnunet_dmt.quality._comparison import compare, summarise
from nnunet_dmt.quality._lengths import parse_tolerance
from nnunet_dmt.quality._provenance import namesakes, provenance_notices
from nnunet_dmt.quality._scoring_cells import CellScorer
from nnunet_dmt.quality._scoring_masks import (
    Job,
    MaskScorer,
    Pair,
    instance_notices,
    left_out,
    survey,
)
from nnunet_dmt.reports import (
    Evaluation,
    EvaluationSettings,
    ScoredCase,
    UnfinishedCase,
    counted,
    report_as_json,
    write_report,
)


def evaluate(
    predictions: PathLike,
    labels: PathLike,
    *,
    output: PathLike | None = None,
    classes: GivenClasses | None = None,
    ignore_label: int | None = None,
    instances: bool = False,
    slices: bool = False,
    tolerance: float | str | None = None,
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
        labels: The same for the reference, which may be SWC tracings. Files pair by name.
        output: The folder for `evaluation.json`, `.csv` and `.html`. With None, nothing is written.
        classes: The values, or the segments' names, of each class; by default they are inferred.
        ignore_label: A value in the labels that marks voxels to leave out; by default that of
            nnU-Net's `dataset.json`.
        instances: Both have an id for each cell. The scores are then those of the class "cells".
        slices: Score such cells slice by slice.
        tolerance: How far a centreline may lie from a tracing: voxels, or text such as "2um".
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
    if tolerance is not None:
        parse_tolerance(tolerance)
    if (instances and classes) or (slices and not instances):
        raise DMTError("--slices goes with --instances, and --class does not.")
    if instances:
        predictions, baseline = _cells_in(predictions), baseline and _cells_in(Path(baseline))

    rules = PairingRules.for_classes(classes)._replace(label_suffix=label_suffix)

    ambiguous: dict[Case, str] = {}  # Predictions that may be another patient's, and why.
    unpaired: dict[Path, list[Case]] = {}

    def pair(folder: PathLike) -> list[Pair]:
        matches = find_pairs(Path(folder), labels, rules, options, skip_unpaired=True)
        found = [*(prediction for prediction, _ in matches.pairs), *matches.lone_images]
        ambiguous.update(namesakes(found, matches.pairs))
        unpaired.setdefault(Path(folder), matches.lone_labels)
        return matches.pairs

    pairs = pair(predictions)
    # The baseline's cases go by the names of the predictions that share their labels.
    names = {label.files: prediction.name for prediction, label in pairs}
    rivals = [p for p in pair(baseline) if p[1].files in names] if baseline else []
    notices: list[str] = []
    if ignore_label is None and not instances and (stated := stated_ignore(predictions, labels)):
        ignore_label, file = stated
        notices.append(f"The labels' value {ignore_label} is ignored, as {file} says.")
    settings = EvaluationSettings(
        predictions=str(predictions),
        labels=str(labels),
        classes={},
        ignore_label=ignore_label,
        connectivity=connectivity,
        patch_size=patch_size,
        patches=patches,
        seed=seed,
        instances=instances or None,
        slices=slices or None,
        tolerance=tolerance,
    )
    scorer: CellScorer | MaskScorer = CellScorer(settings, options)
    if not instances:
        legends, numbers = survey(pairs + rivals, options)
        scale = settle_classes(predictions, legends, classes, ignore_label)
        settings.classes, notices = scale.classes or {}, [*notices, *scale.notes]
        notices += () if classes else instance_notices(legends)
        scorer = MaskScorer(settings, options, scale, numbers)

    def score(job: Job) -> ScoredCase | UnfinishedCase:
        if job.prediction in ambiguous:
            return UnfinishedCase.because(job.name, ambiguous[job.prediction])
        try:
            return scorer.score(job)
        except (DMTError, OSError, MemoryError) as error:
            return UnfinishedCase.because(job.name, error)

    backdrops = {}
    if images is not None:
        matches = match_cases(find_cases(Path(images), None, options), [p for p, _ in pairs])
        backdrops = {prediction: image for image, prediction in matches.pairs}
    jobs = [Job(p.name, p, label, output is not None, backdrops.get(p)) for p, label in pairs]
    jobs += [Job(names[label.files], p, label) for p, label in rivals]
    records = []
    with ThreadPoolExecutor(threads) as pool:
        for record in pool.map(score, jobs):
            records.append(record)
            if progress:
                progress(len(records), len(jobs))
    cases, rival_cases = records[: len(pairs)], records[len(pairs) :]

    if predictions.resolve() != labels.resolve():
        if lone := _unpaired(predictions, [p for p, _ in pairs], options, None):
            notices.append(f"No label was found for {_listing(lone)}.")
        if is_folder(predictions) and not only_predicted:
            cause = (
                f"{predictions} has no prediction for this label. Predict it, or pass over such "
                "labels with --only-predicted."
            )
            lone = [label.name for label in unpaired[predictions]]
            if pairs[0][1].kind != "tracings":
                lone = _unpaired(labels, [label for _, label in pairs], options, label_suffix)
            cases += [UnfinishedCase.because(name, cause) for name in lone]

    scored, rivals_scored = (
        [case for case in group if isinstance(case, ScoredCase)] for group in (cases, rival_cases)
    )
    notices += left_out(scored)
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


def _cells_in(predictions: Path) -> Path:
    """An output folder of `predict` has them in a subfolder."""
    if not (predictions / LEDGER_FOLDER).is_dir():
        return predictions
    if not any((predictions / CELLS_FOLDER).glob("*")):
        raise DMTError(f"{predictions} has no cells. Run predict again with --cells.")
    return predictions / CELLS_FOLDER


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
