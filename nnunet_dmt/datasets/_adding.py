"""More training cases for a dataset that exists."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document, read_text
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt._support.types import Classes
from nnunet_dmt.cases import Case, labels_on, only_case, read_ids, read_image
from nnunet_dmt.datasets._classes import LabelMap
from nnunet_dmt.datasets._destination import identifiers, sole_writer_of
from nnunet_dmt.datasets._membranes import draw_membranes
from nnunet_dmt.datasets._splits import SPLITS_FILE, Part
from nnunet_dmt.datasets._survey import Pair, Storage
from nnunet_dmt.datasets._writing import membranes_of, write_part
from nnunet_dmt.images import Image, ReadOptions, onto_grid
from nnunet_dmt.images.formats import listing


class NewCase(NamedTuple):
    image: Case
    content: str  # A digest, since a path may serve several series or patients.
    mask: Path
    cells: Path | None


class AddedCases(NamedTuple):
    folder: Path
    keys: list[str]
    notes: list[str]


def add_cases(
    dataset_id: int,
    cases: Sequence[NewCase],
    classes: Classes,
    background: int,
    read: Callable[[Case], Image],
) -> AddedCases:
    """`classes` have the masks' values. A case that was added before gets its new label."""
    folders = nnunet_folders()
    folder = next(folders.raw.glob(f"Dataset{dataset_id:03d}_*/"), None)
    if folder is None:
        raise DMTError(
            f"{folders.raw} has no dataset {dataset_id}. Check the number and nnUNet_raw."
        )
    with sole_writer_of(dataset_id), TemporaryDirectory(prefix=".adding-", dir=folder) as scratch:
        description = read_document(folder / "dataset.json")
        label_map, storage = (
            _label_map(folder, description, classes, background),
            _storage(folder, description),
        )
        listed = folder / "sources.json"
        sources: dict[str, Any] = (
            read_document(listed) if listed.exists() else {"format": 1, "cases": {}}
        )
        keys, notes = list[str](), list[str]()
        for case, wanted in zip(cases, identifiers([each.image for each in cases]), strict=True):
            origin = str(case.image.path.absolute())
            known = sources["cases"].items()
            if first := next(
                (k for k, own in known if own["image"] == origin and "content" not in own), ""
            ):
                notes.append(
                    f"{origin} is in the dataset already, as {first}, and keeps its label."
                )
                continue
            key = next((k for k, own in known if own.get("content") == case.content), "")
            keys.append(key := key or _free_key(folder, wanted, keys))
            pair = _pair(case, read(case.image), description, storage)
            write_part(Path(scratch), Part(key, 0, None, key, False), pair, storage, label_map)
            sources["cases"][key] = {
                "image": origin,
                "label": str(case.mask.absolute()),
                "structures": [],
                "content": case.content,
            }
        splits = {
            file: _with_cases(file, keys)
            for file in (folder / SPLITS_FILE, folders.preprocessed / folder.name / SPLITS_FILE)
            if file.exists()
        }
        # The list comes first, so that a run which dies is finished by the next.
        write_json(listed, sources)
        for file in sorted(Path(scratch).glob("*/*")):
            (folder / file.parent.name).mkdir(exist_ok=True)
            file.replace(folder / file.relative_to(scratch))
        for file, folds in splits.items():
            write_json(file, folds)
        count = len([*(folder / "labelsTr").glob(f"[!.]*{storage.ending}")])
        write_json(folder / "dataset.json", description | {"numTraining": count})
    return AddedCases(folder, keys, notes)


def _label_map(
    folder: Path, description: dict[str, Any], classes: Classes, background: int
) -> LabelMap:
    table = description.get("labels", {})
    own = {
        name: np.atleast_1d(held).tolist()
        for name, held in table.items()
        if name not in ("background", "ignore")
    }
    if {name: len(held) for name, held in own.items()} != {n: len(v) for n, v in classes.items()}:
        raise DMTError(
            f"{folder} has the classes {listing([*own])}, and the model {listing([*classes])}. "
            "Give the dataset that it was trained on."
        )
    values = {0: background} | {a: b for n in own for a, b in zip(own[n], classes[n], strict=True)}
    return LabelMap(table, [[values[n]] if n in values else [] for n in range(max(values) + 1)])


def _storage(folder: Path, description: dict[str, Any]) -> Storage:
    """As its first image is stored. That one's spacing stands in for any that a case lacks."""
    ending: Any = description.get("file_ending")
    first = min((folder / "imagesTr").glob(f"[!.]*_0000{ending}"), default=None)
    if first is None or "dataset" in description:
        raise DMTError(f"{folder} does not keep its images in imagesTr, so none can be added.")
    image, channels = read_image(first), len(description.get("channel_names", ()))
    reader = description.get("overwrite_image_reader_writer") or (
        "Tiff3DIO" * (ending == ".tif" and not image.is_plane)
    )
    return Storage(ending, reader, channels, False, image.spacing if image.spacing_known else None)


def _free_key(folder: Path, wanted: str, taken: Sequence[str]) -> str:
    names = {file.name.partition(".")[0].casefold() for file in folder.glob("labelsT?/*")}
    names |= {key.casefold() for key in taken}
    keys = (wanted if n == 1 else f"{wanted}-{n}" for n in range(1, len(names) + 2))
    return next(key for key in keys if key.casefold() not in names)


def _pair(case: NewCase, image: Image, description: dict[str, Any], storage: Storage) -> Pair:
    if len(image.array) != storage.channels:
        raise DMTError(
            f"{image.path} has {len(image.array)} channels, and the dataset {storage.channels}."
        )
    if not membranes_of(description):
        return Pair(image, labels_on(image, case.mask, ReadOptions()))
    if case.cells is None:
        raise DMTError(
            f"The dataset is of cells, and {case.image.name} has none. Predict it with --cells."
        )
    ids = onto_grid(read_ids(only_case(case.cells, ReadOptions()), ReadOptions(), None), image)
    on_image = replace(image, array=ids.array, path=ids.path, is_labels=True, segments=None)
    return Pair(image, *draw_membranes(on_image, "wall"))


def _with_cases(file: Path, keys: Sequence[str]) -> list[dict[str, list[str]]]:
    """nnU-Net trains only on what the folds list. Their validation cases stay, to compare by."""
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        return [
            fold
            | {
                "train": [
                    *fold["train"],
                    *(k for k in keys if k not in (*fold["train"], *fold["val"])),
                ]
            }
            for fold in json.loads(read_text(file))
        ]
    raise DMTError(f"{file} must be a JSON list of folds, each with 'train' and 'val'. Correct it.")
