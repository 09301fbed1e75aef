"""Folders of images and labels into a dataset that stock nnU-Net reads."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.atomic import atomic_folder, write_json
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses
from nnunet_dmt.cases import Case, PairingRules, SharedScale, says_label, share_scale
from nnunet_dmt.datasets._advice import background_notes, case_notes, next_steps, twin_notes
from nnunet_dmt.datasets._classes import LabelMap, map_labels, require_largest_first
from nnunet_dmt.datasets._destination import (
    held_out,
    identifiers,
    new_dataset_folder,
    sole_writer_of,
)
from nnunet_dmt.datasets._preview import PREVIEW_FILE, Preview, cases_to_show
from nnunet_dmt.datasets._sources import Sources, find_sources
from nnunet_dmt.datasets._survey import Storage, Surveyed, choose_storage, read_pair, survey
from nnunet_dmt.images import Image, ReadOptions, write_image, write_labels

_FAULTS_SHOWN = 10


@dataclass(frozen=True)
class ConvertedDataset:
    """What `convert_dataset` wrote.

    Attributes:
        classes: The file values of each class, background included.
        notes: What was assumed, and what deserves a second look.
    """

    folder: Path
    training_cases: list[str]
    test_cases: list[str]
    channels: list[str]
    classes: dict[str, list[int]]
    notes: list[str]


def convert_dataset(
    images: Path | str,
    labels: Path | str,
    dataset_id: int,
    *,
    name: str | None = None,
    classes: GivenClasses | None = None,
    invert: bool = False,
    ignore: int | None = None,
    priority: Sequence[str] | None = None,
    channel_names: Sequence[str] | None = None,
    label_suffix: str | None = None,
    skip_unpaired: bool = False,
    test: float | str | None = None,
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
        priority: Where segments overlap, the first of these classes wins, in place of regions.
        channel_names: nnU-Net picks the normalisation by them; "CT" gets its own.
        test: The cases for imagesTs and labelsTs: a count, a share, or patterns such as "a*,b1".
        dry_run: Read and check everything, and write nothing.
        show_pairs: Called with the images and their labels, before any is read.
        progress: Called with the steps done and their total.
    """
    options, progress = options or ReadOptions(), progress or (lambda done, total: None)
    given = {n: np.atleast_1d(np.array(own, object)).tolist() for n, own in (classes or {}).items()}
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
    test_names = held_out([image.name for image, _ in pairs], test) if test else sources.test_cases

    cases = _survey_all(sources, options, lambda done: progress(done, 2 * len(pairs)))
    storage = choose_storage(cases)
    ignore = sources.ignore if ignore is None else ignore
    scale, label_map, counts = _labels(cases, sources, given, invert, ignore, priority)
    described = _described_channels(sources, channel_names, storage, options)
    channels = _channel_names(channel_names or described, storage)

    keys = identifiers([case.image for case in cases])
    is_test = [case.image.name in test_names for case in cases]
    training = [key for key, held in zip(keys, is_test, strict=True) if not held]
    if not training:
        raise DMTError(f"{images} marks every case for testing. Mark some for training.")
    notes = [*sources.notes, *scale.notes, *label_map.notes, *case_notes(cases, storage)]
    if sources.channels and not described and not channel_names:
        notes.append(f"The images do not have the channels {', '.join(sources.channels)}.")
    if not invert and not any(name.casefold() == "background" for name in given):
        notes += background_notes(cases, counts, label_map)
    if scale.classes and not given:
        notes += twin_notes(counts, scale.classes)
    notes += next_steps(cases, len(training), target, bool(channel_names or described))
    testing = [key for key in keys if key not in training]
    result = ConvertedDataset(target, training, testing, channels, label_map.file_values, notes)
    if dry_run:
        return result

    preview = Preview(label_map)
    shown = cases_to_show([1 - own[label_map.values[0][0]] / own.total() for own in counts])
    with sole_writer_of(dataset_id), atomic_folder(target) as folder:
        # Another run may have taken the number while this one read its cases.
        new_dataset_folder(dataset_id, target.name.partition("_")[2], Path(), [], overwrite)
        for number, (key, case) in enumerate(zip(keys, cases, strict=True)):
            image, label = read_pair(case.image, case.label, options)
            values = scale.translated(number, label.array[0])
            _write_case(folder, key, image, values, storage, label_map, is_test[number])
            if number in shown:
                preview.add(key, image, label_map.apply(values))
            progress(len(cases) + number + 1, 2 * len(cases))
        description = _describe(channels, label_map, storage, len(training), options)
        write_json(folder / "dataset.json", description)
        write_json(folder / "sources.json", _list_sources(dict(zip(keys, cases, strict=True))))
        preview.save(folder / PREVIEW_FILE)
    return result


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
    sources: Sources, options: ReadOptions, progress: Callable[[int], None]
) -> list[Surveyed]:
    cases, faults, pairs = [], [], sources.pairs
    for done, (image, label) in enumerate(pairs, 1):
        try:
            cases.append(survey(image, label, options))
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


def _write_case(
    folder: Path,
    key: str,
    image: Image,
    labels: NDArray[Any],
    storage: Storage,
    label_map: LabelMap,
    is_test: bool,
) -> None:
    images, masks = (folder / (kind + ("Ts" if is_test else "Tr")) for kind in ("images", "labels"))
    images.mkdir(exist_ok=True)
    masks.mkdir(exist_ok=True)
    grid = replace(image, header=None, format=None, affine=None if image.is_plane else image.affine)
    if storage.median_spacing and not image.spacing_known:
        grid = _with_spacing(grid, storage.median_spacing)

    voxels = np.broadcast_to(image.array, (storage.channels, *image.shape))
    for index, channel in enumerate(voxels):
        path = images / f"{key}_{index:04d}{storage.ending}"
        write_image(replace(grid, array=channel[None]), path)
    # Test labels are there to be compared with predictions, which have the users' values.
    values = label_map.apply(labels, as_predicted=is_test)
    write_labels(values, grid, masks / (key + storage.ending))
    if storage.reader == "Tiff3DIO" and storage.median_spacing:
        for place in (images, masks):
            write_json(place / f"{key}.json", {"spacing": grid.spacing, "unit": "mm"})


def _with_spacing(image: Image, spacing: tuple[float, float, float]) -> Image:
    affine = None if image.affine is None else image.affine * (*spacing[::-1], 1)
    return replace(image, spacing=spacing, affine=affine, spacing_source="option")


def _describe(
    channels: list[str], label_map: LabelMap, storage: Storage, count: int, options: ReadOptions
) -> dict[str, Any]:
    order = label_map.region_order
    return {
        "channel_names": {str(index): name for index, name in enumerate(channels)},
        "labels": label_map.table,
        **({"regions_class_order": order} if order else {}),
        "numTraining": count,
        "file_ending": storage.ending,
        "overwrite_image_reader_writer": storage.reader,
        "nnunet_dmt": {
            "format": 1,
            "label_values": {str(i): values[0] for i, values in enumerate(label_map.values)},
            "merged_values": {str(i): v[1:] for i, v in enumerate(label_map.values) if v[1:]},
            "ignore_value": label_map.ignore,
            "spacing_known": storage.median_spacing is not None,
            "channel": None if options.channel is None else str(options.channel),
        },
    }


def _list_sources(sources: dict[str, Surveyed]) -> dict[str, Any]:
    """Apart from dataset.json, which travels with every model trained on the dataset."""
    listed = {
        key: {
            "image": str(case.image.path.absolute()),
            "label": str(case.label.path.absolute()),
            "structures": [str(part.path.absolute()) for part in case.label.parts],
        }
        for key, case in sources.items()
    }
    return {"format": 1, "cases": listed}
