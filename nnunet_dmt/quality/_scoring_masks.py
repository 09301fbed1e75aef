"""One prediction's classes against those of its label, which may be a tracing."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases import (
    MANY_VALUES,
    Case,
    Legend,
    SharedScale,
    is_outlines,
    labels_on,
    place_tracing,
    read_case,
    read_labels,
    unheeded,
    unnamed_values,
)
from nnunet_dmt.images import (
    PADDED,
    Image,
    ReadOptions,
    distinct_values,
    onto_grid,
    require_same_grid,
    widened_to_hold,
)
from nnunet_dmt.images.formats import listing
from nnunet_dmt.metrics import ClassBoxes, class_mask, score_masks
from nnunet_dmt.quality._lengths import shares_within, tolerance_on
from nnunet_dmt.quality._measure import describe_grid, spatial, spatial_spacing
from nnunet_dmt.reports import ClassScores, EvaluationSettings, ScoredCase, error_pictures

Pair = tuple[Case, Case]  # A prediction and its label.

_LEAST_AGREEMENT, _MANY_LOOPS = 0.1, 300
_ONLY_A_PART = (
    "The prediction covers only a part of its label, and the rest counts as missed. To score that "
    "part alone, cut the label with `dmt-cli convert --roi`."
)


class Job(NamedTuple):
    name: str
    prediction: Case
    label: Case
    draw: bool = False
    backdrop: Case | None = None


def survey(pairs: list[Pair], options: ReadOptions) -> tuple[list[Legend], dict[Pair, list[int]]]:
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
class MaskScorer:
    settings: EvaluationSettings
    options: ReadOptions
    scale: SharedScale
    numbers: dict[Pair, list[int]]  # Of the prediction and the label, among the scale's legends.

    def score(self, job: Job) -> ScoredCase:
        settings, (name, prediction, label, draw, _) = self.settings, job
        image, grid = _read_both(prediction, label, self.options)
        if (numbers := self.numbers.get((prediction, label))) is None:
            raise DMTError(f"{prediction.path} could not be read at first. Evaluate it again.")
        predicted = self.scale.translated(numbers[0], image.array[0])
        true = self.scale.translated(numbers[1], grid.array[0])
        if len(settings.classes) > MANY_VALUES and not grid.segments:
            _require_same_numbering(job, predicted, true)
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
            lengths = {}
            if label.kind == "tracings" and class_mask(true, values).any():
                placed = [
                    place_tracing(f, image, self.options.swc, is_scan=False) for f in label.files
                ]
                lengths = shares_within(
                    class_mask(predicted, values),
                    [tracing for tracing, _ in placed],
                    tolerance_on(grid, settings.tolerance),
                )
            scores[class_name] = ClassScores(**vars(measured), **lengths)
        idle = set(unheeded(image, prediction, self.options))
        idle &= set(unheeded(grid, label, self.options))
        record = ScoredCase(
            case=name,
            warnings=list(dict.fromkeys([*image.notes, *grid.notes, *sorted(idle)])),
            **dict(describe_grid(grid, settings.connectivity)),
            classes=scores,
        )
        if draw:
            source = backdrop_for(job, grid, self.options, record.warnings)
            shown = predicted if ignored is None else np.where(ignored, true, predicted)
            record.pictures = error_pictures(grid, shown, true, settings.classes, source)
        return record


def backdrop_for(job: Job, grid: Image, options: ReadOptions, warnings: list[str]) -> Image | None:
    try:
        if job.backdrop:
            require_same_grid(source := read_case(job.backdrop, options), grid)
            return source
    except DMTError as error:
        warnings.append(f"The picture has no backdrop: {error}")
    return None


def _require_same_numbering(job: Job, predicted: NDArray[Any], true: NDArray[Any]) -> None:
    """Many values on both sides that hardly ever agree are ids, whose Dice would mean nothing."""
    both = (predicted != 0) & (true != 0)
    ours, theirs = predicted[both], true[both]
    is_apart = np.count_nonzero(ours == theirs) < _LEAST_AGREEMENT * len(ours)
    if is_apart and min(len(distinct_values(side)) for side in (ours, theirs)) > MANY_VALUES:
        raise DMTError(
            f"{job.prediction.path} and {job.label.path} have many values, which hardly ever "
            "agree. If they number cells, give --instances."
        )


def instance_notices(legends: list[Legend]) -> Iterator[str]:
    if (count := len(unnamed_values(legends))) > MANY_VALUES:
        yield f"The files hold {count} values. If they number cells, give --instances."


def _read_both(prediction: Case, label: Case, options: ReadOptions) -> tuple[Image, Image]:
    """On the prediction's grid, unless that is a crop of the label's or has only outlines."""
    if is_outlines(prediction):
        true = read_labels(label, options)
        return labels_on(true, prediction, options), true
    predicted = read_labels(prediction, options)
    if label.kind == "structures" or is_outlines(label):
        return predicted, labels_on(predicted, label, options)
    true = read_labels(label, options)
    if not options.use_image_grid:
        predicted = widened_to_hold(predicted, true)
    if true.array.size > predicted.array.size and predicted.slice_offsets is None:
        with suppress(DMTError):
            placed = onto_grid(predicted, true)
            notes = tuple(_ONLY_A_PART if note == PADDED else note for note in placed.notes)
            return replace(placed, notes=notes), true
    return predicted, onto_grid(true, predicted, by_shape=bool(options.use_image_grid))


def left_out(cases: list[ScoredCase]) -> Iterator[str]:
    """Notices of the scores that the labels leave without meaning."""
    scored = [
        (n, own)
        for case in cases
        for n, own in case.classes.items()
        if isinstance(own, ClassScores)
    ]
    empty = Counter(name for name, own in scored if own.is_empty)
    if partly := [
        f"{n} ({count} of {len(cases)})" for n, count in empty.items() if count < len(cases)
    ]:
        yield (
            "Cases in which both masks are empty are left out of the mean Dice and clDice, as in "
            f"nnU-Net: {', '.join(partly)}."
        )
    if absent := [name for name, count in empty.items() if count == len(cases)]:
        yield (
            f"Both masks are empty in every case for {', '.join(absent)}, so a mean Dice and "
            "clDice of 1 say only that nothing false was found."
        )
    if whole := Counter(name for name, own in scored if own.voi is None and own.betti_label[0]):
        names = listing([f"{name} ({count} of {len(cases)})" for name, count in whole.items()])
        is_mesh = any(own.voi is None and own.betti_label[1] > _MANY_LOOPS for _, own in scored)
        advice = " For cells in thick sections, score their ids with --instances." * is_mesh
        yield f"Adapted Rand and VOI are left out, as the label parts no regions: {names}.{advice}"
