"""Folders of images and labels into a dataset that stock nnU-Net reads."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_dmt._support.atomic import atomic_folder, write_json
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses
from nnunet_dmt.cases import Case, PairingRules, SharedScale, says_label, share_scale
from nnunet_dmt.datasets._advice import (
    background_notes,
    case_notes,
    instance_notes,
    next_steps,
    twin_notes,
)
from nnunet_dmt.datasets._classes import LabelMap, map_labels, require_largest_first
from nnunet_dmt.datasets._destination import (
    identifiers,
    new_dataset_folder,
    sole_writer_of,
)
from nnunet_dmt.datasets._membranes import MEMBRANE, UNLABELLED, Instances, Zero
from nnunet_dmt.datasets._preview import PREVIEW_FILE, Preview, cases_to_show
from nnunet_dmt.datasets._sources import Sources, find_sources
from nnunet_dmt.datasets._splits import (
    SPLITS_FILE,
    Part,
    divide,
    folds_of,
    held_out,
    require_subjects_apart,
    subjects_of,
)
from nnunet_dmt.datasets._survey import Pair, Storage, Surveyed, choose_storage, read_pair, survey
from nnunet_dmt.datasets._writing import describe, list_sources, write_part
from nnunet_dmt.images import Image, ReadOptions

_FAULTS_SHOWN = 10


@dataclass(frozen=True)
class ConvertedDataset:
    """What `convert_dataset` wrote.

    Attributes:
        classes: The file values of each class, background included.
        notes: What was assumed, and what deserves a second look.
        cells: How many the labels number, if they are ids.
    """

    folder: Path
    training_cases: list[str]
    test_cases: list[str]
    channels: list[str]
    classes: dict[str, list[int]]
    notes: list[str]
    cells: int = 0


def convert_dataset(
    images: Path | str,
    labels: Path | str,
    dataset_id: int,
    *,
    name: str | None = None,
    classes: GivenClasses | None = None,
    invert: bool = False,
    ignore: int | None = None,
    instances: bool = False,
    zero: Zero | None = None,
    priority: Sequence[str] | None = None,
    channel_names: Sequence[str] | None = None,
    label_suffix: str | None = None,
    skip_unpaired: bool = False,
    test: float | str | None = None,
    subjects: str | None = None,
    parts: int | None = None,
    options: ReadOptions | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    show_pairs: Callable[[list[tuple[Case, Case]]], None] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> ConvertedDataset:
    """Write `DatasetNNN_name` into nnU-Net's raw folder, whole or not at all.

    Args:
        images: A folder, a Decathlon task or a CSV file of cases.
        classes: The file values or segments of each class. Those that share any become regions.
        invert: In masks of two values, 0 is the foreground.
        ignore: The file value of unlabelled voxels.
        instances: The labels have an id for each cell, and the class is the membranes between them.
        zero: What 0 means among such ids. By default it is inferred.
        priority: Where segments overlap, the first of these classes wins, in place of regions.
        channel_names: nnU-Net picks the normalisation by them; "CT" gets its own.
        test: The cases for imagesTs and labelsTs: a count, a share, or patterns such as "a*,b1".
        subjects: A regular expression. Cases in whose names it finds the same share a fold.
        parts: Cut each training case into so many. By default, only one that stands alone is cut.
        dry_run: Read and check everything, and write nothing.
        show_pairs: Called with the images and their labels, before any is read.
        progress: Called with the steps done and their total.
    """
    options, progress = options or ReadOptions(), progress or (lambda done, total: None)
    given = {n: np.atleast_1d(np.array(own, object)).tolist() for n, own in (classes or {}).items()}
    if (instances and (given or invert or priority)) or (zero and not instances):
        raise DMTError(
            "--instances goes with --zero, and not with --labels, --invert or --priority."
        )
    rules = PairingRules.for_classes(given)._replace(
        label_suffix=label_suffix, channels=channel_names or (), are_scans=True
    )
    sources = find_sources(Path(images), Path(labels), rules, options, skip_unpaired)
    pairs = sources.pairs
    if show_pairs:
        show_pairs(pairs)
    inputs = [Path(images), *(file for pair in pairs for case in pair for file in case.inputs)]
    target = new_dataset_folder(dataset_id, name, Path(images), inputs, overwrite)
    if test and sources.test_cases:
        raise DMTError(f"{images} marks its own test cases. Leave out --test and --test-cases.")
    wholes = _whole_cases(sources, test, subjects)
    if all(whole.is_test for whole in wholes):
        raise DMTError(f"{images} marks every case for testing. Mark some for training.")

    ignore = sources.ignore if ignore is None else ignore
    as_cells = Instances(zero, ignore) if instances else None
    cases = _survey_all(sources, options, as_cells, lambda done: progress(done, 2 * len(pairs)))
    storage, notes = choose_storage(cases), [*sources.notes]
    if instances:
        if ignore is not None and not any(UNLABELLED in case.legend.counts for case in cases):
            notes.append(f"No label file holds the value {ignore}, which is to be ignored.")
        given, ignore = _membrane_class(cases)
    elif not given and not sources.classes:
        notes += instance_notes([case.legend for case in cases])
    scale, label_map, counts = _labels(cases, sources, given, invert, ignore, priority)
    described = _described_channels(sources, channel_names, storage, options)
    channels = _channel_names(channel_names or described, storage)

    def read(number: int) -> Pair:
        """With the label's values on the shared scale."""
        pair = read_pair(cases[number].image, cases[number].label, options, as_cells)
        values = scale.translated(number, pair.label.array[0])
        return pair._replace(label=replace(pair.label, array=values[None], is_labels=True))

    def foreground(number: int) -> Image:
        label = read(number).label
        classes = [value for values in label_map.values[1:] for value in values]
        return replace(label, array=np.isin(label.array, classes))

    grids = [case.grid for case in cases]
    divided = divide(wholes, grids, foreground, parts, test if len(cases) == 1 else None)
    trained_on = [part for part in divided if not part.is_test]
    training = {part.key: part.subject for part in trained_on}
    folds = folds_of(training)
    notes += [*scale.notes, *label_map.notes, *case_notes(cases, storage)]
    if sources.channels and not described and not channel_names:
        notes.append(f"The images do not have the channels {', '.join(sources.channels)}.")
    if not invert and not instances and not any(name.casefold() == "background" for name in given):
        notes += background_notes(cases, counts, label_map)
    if scale.classes and not given:
        notes += twin_notes(counts, scale.classes)
    notes += next_steps(cases, divided, len(folds), target, bool(channel_names or described))
    testing = [part.key for part in divided if part.is_test]
    meanings, cells = label_map.file_values, sum(case.cells for case in cases)
    result = ConvertedDataset(target, [*training], testing, channels, meanings, notes, cells)
    if dry_run:
        return result

    preview = Preview(label_map)
    shown = cases_to_show([1 - own[label_map.values[0][0]] / own.total() for own in counts])
    with sole_writer_of(dataset_id), atomic_folder(target) as folder:
        # Another run may have taken the number while this one read its cases.
        new_dataset_folder(dataset_id, target.name.partition("_")[2], Path(), [], overwrite)
        for number in range(len(cases)):
            pair = read(number)
            for part in (part for part in divided if part.source == number):
                write_part(folder, part, pair, storage, label_map)
            if number in shown:
                shown_labels = label_map.apply(pair.label.array[0])
                preview.add(wholes[number].key, pair.image, shown_labels, pair.ids)
            progress(len(cases) + number + 1, 2 * len(cases))
        content = describe(channels, label_map, storage, trained_on, options, has_ids=instances)
        write_json(folder / "dataset.json", content)
        write_json(folder / "sources.json", list_sources(divided, cases))
        # nnU-Net copies these when it plans. Without subjects, folds need no telling.
        if 1 < len({*training.values()}) < len(training):
            write_json(folder / SPLITS_FILE, folds)
        preview.save(folder / PREVIEW_FILE)
    return result


def _whole_cases(sources: Sources, test: float | str | None, pattern: str | None) -> list[Part]:
    """Of a lone case, only parts can be held out."""
    images = [image for image, _ in sources.pairs]
    names = [image.name for image in images]
    subjects = subjects_of(names, pattern, sources.subjects)
    tested = held_out(names, subjects, test) if test and names[1:] else sources.test_cases
    require_subjects_apart(names, subjects, tested)
    return [
        Part(key, number, None, key if subject == name else subject, name in tested)
        for number, (key, name, subject) in enumerate(
            zip(identifiers(images), names, subjects, strict=True)
        )
    ]


def _membrane_class(cases: list[Surveyed]) -> tuple[dict[str, list[Any]], int | None]:
    """With the value to ignore, if any label has it."""
    if all(case.cells < 2 for case in cases):
        raise DMTError(
            f"{cases[0].label.path} has one id at most, like every other label. If they are masks, "
            "leave out --instances."
        )
    if not any(MEMBRANE in case.legend.counts for case in cases):
        raise DMTError(
            f"No two cells touch in {cases[0].label.path} or any other label, so there is no "
            "membrane to learn. If 0 is all that is not a cell, give --zero wall or --zero cell."
        )
    is_partial = any(UNLABELLED in case.legend.counts for case in cases)
    return {"membrane": [MEMBRANE]}, UNLABELLED if is_partial else None


def _labels(
    cases: list[Surveyed],
    sources: Sources,
    given: dict[str, list[Any]],
    invert: bool,
    ignore: int | None,
    priority: Sequence[str] | None,
) -> tuple[SharedScale, LabelMap, list[Counter[int]]]:
    """From the files' values to shared ones; from those to nnU-Net's; and each case's voxels."""
    is_described = not given and not invert and bool(sources.classes)
    classes: Any = sources.classes if is_described else given
    legends = [case.legend for case in cases]
    scale = share_scale(legends, classes, priority=priority, ignore=ignore)
    if invert and scale.classes:
        raise DMTError(
            f"{legends[0].path} names its segments, so --invert does not apply. If they are "
            "colours, say which is the background, as in --labels background=white,vessel=black."
        )
    counts = [Counter[int]() for _ in cases]
    for own, legend, table in zip(counts, legends, scale.tables, strict=True):
        for value, count in legend.counts.items():
            own[table[value] if table else value] += count
    found = {legend.path: sorted(own) for legend, own in zip(legends, counts, strict=True)}
    if scale.classes and given:
        require_largest_first(scale.classes, {value for own in counts for value in own})
    label_map = map_labels(
        found,
        scale.classes or classes,
        invert,
        ignore,
        may_be_absent=is_described or bool(scale.classes and not given),
        source="dataset.json" if is_described else "--labels",
    )
    if label_map.region_order and scale.classes:
        scale.notes.append(
            "Some segments overlap, so the classes are regions, and a prediction shows the later "
            "of two. For classes that exclude each other, say which wins with --priority."
        )
    return scale, label_map, counts


def _survey_all(
    sources: Sources,
    options: ReadOptions,
    instances: Instances | None,
    progress: Callable[[int], None],
) -> list[Surveyed]:
    cases, faults, pairs = [], [], sources.pairs
    for done, (image, label) in enumerate(pairs, 1):
        try:
            cases.append(survey(image, label, options, instances))
            is_doubtful = sources.roles_are_guessed or says_label(image.stem)
            if is_doubtful and cases[-1].looks_like_a_mask:
                raise DMTError(
                    f"{image.path} was taken for the image of {label.path.name}, but looks like a "
                    "mask. Keep the scans in a folder of their own, or list the pairs in a CSV."
                )
        except DMTError as fault:
            faults.append(str(fault))
        progress(done)
        if len(faults) == _FAULTS_SHOWN:
            break
    if len(faults) > 1:
        count = f"At least {len(faults)}" if len(faults) == _FAULTS_SHOWN else len(faults)
        faults.insert(0, f"{count} of {len(pairs)} cases cannot be used, so nothing was written.")
    if faults:
        raise DMTError("\n".join(faults))
    return cases


def _described_channels(
    sources: Sources, given: Sequence[str] | None, storage: Storage, options: ReadOptions
) -> Sequence[str]:
    """The names that a table or task has for the channels that were read; none if they misfit."""
    names, picked = sources.channels, str(options.channel)
    own, wanted = ([name.casefold() for name in each] for each in (names, given or ()))
    if own != wanted and sorted(own) == sorted(wanted):
        raise DMTError(
            f"The channels come in the order {','.join(names)}, which --channel-names cannot "
            "change. Leave it out."
        )
    if len(names) > 1 and picked.isdecimal():
        names = names[int(picked) : int(picked) + 1]
    return names if len(names) == storage.channels else ()


def _channel_names(given: Sequence[str] | None, storage: Storage) -> list[str]:
    if given:
        if len(given) != storage.channels:
            raise DMTError(
                f"--channel-names lists {len(given)}, and the images have {storage.channels} "
                "channel(s). Give one name for each."
            )
        return list(given)
    if storage.is_colour:
        return ["red", "green", "blue"]
    return ["image"] if storage.channels == 1 else [f"channel_{i}" for i in range(storage.channels)]
