"""The pairs that a dataset is made of, and what their layout says about channels and classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import AliasChoices, BaseModel, Field

from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses
from nnunet_dmt.cases import Case, PairingRules, find_pairs
from nnunet_dmt.datasets._sheet import SHEET_ENDINGS, WORKBOOK_ENDINGS
from nnunet_dmt.datasets._table import read_table
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.images.formats import listing

_IMAGES, _LABELS, _DESCRIPTION = "imagesTr", "labelsTr", "dataset.json"


@dataclass(frozen=True)
class Sources:
    """`roles_are_guessed` if images and labels were in one folder, and only names parted them."""

    pairs: list[tuple[Case, Case]]
    channels: Sequence[str] = ()
    classes: GivenClasses | None = None
    ignore: int | None = None
    test_cases: frozenset[str] = frozenset()
    subjects: dict[str, str] = field(default_factory=dict)
    roles_are_guessed: bool = False
    notes: list[str] = field(default_factory=list)


class _Task(BaseModel):
    """The `dataset.json` of the Medical Segmentation Decathlon, or of nnU-Net."""

    channels: dict[int, str] = Field(
        default={}, validation_alias=AliasChoices("channel_names", "modality")
    )
    labels: dict[str, int | list[int] | str] = {}
    training: list[Any] = []

    def classes(self) -> dict[str, list[int]]:
        """The Decathlon has names by value, and nnU-Net values by name."""
        classes: dict[str, list[int]] = {}
        for key, held in self.labels.items():
            if isinstance(held, str) and key.strip().isdecimal():
                name, values = held, [int(key)]
            else:
                name, values = key, held if isinstance(held, list) else [int(held)]
            classes.setdefault("background" if values == [0] else name, []).extend(values)
        return classes


def find_sources(
    images: Path, labels: Path, rules: PairingRules, options: ReadOptions, skip_unpaired: bool
) -> Sources:
    if images.suffix.lower() in SHEET_ENDINGS + WORKBOOK_ENDINGS and images.is_file():
        if labels != images or rules.label_suffix:
            raise DMTError(f"{images} lists the labels too. Leave out LABELS and --label-suffix.")
        table = read_table(images, rules, options, skip_unpaired)
        return Sources(**table._asdict())

    if images.name == _DESCRIPTION and labels == images:
        images = labels = images.parent
    notes = []
    if labels == images and (images / _IMAGES).is_dir() and (images / _LABELS).is_dir():
        others = [f for f in sorted(images.glob("images?*/")) if f.name != _IMAGES]
        notes += [
            f"{f} was not converted; predict it as it is." for f in others if any(f.iterdir())
        ]
        images, labels = images / _IMAGES, images / _LABELS
    folder = images.absolute().parent if images.absolute().name == _IMAGES else images
    task = _read_task(folder / _DESCRIPTION, images, labels)
    channels = [name.strip() or f"channel_{n}" for n, name in sorted(task.channels.items())]
    if len(channels) > 1 and not rules.channels:
        rules = rules._replace(channels=channels)

    matches = find_pairs(images, labels, rules, options, skip_unpaired)
    _require_listed_pairs(task, matches.pairs, folder / _DESCRIPTION)
    if matches.lone_images:
        notes.append(f"Images with no label were left out: {_names(matches.lone_images)}.")
    if matches.lone_labels:
        notes.append(f"Labels with no image were left out: {_names(matches.lone_labels)}.")
    classes = task.classes()
    ignore = next(iter(classes.pop("ignore", ())), None)
    return Sources(
        matches.pairs,
        channels,
        classes or None,
        ignore,
        roles_are_guessed=images.resolve() == labels.resolve(),
        notes=[*notes, *matches.notes],
    )


def _read_task(path: Path, images: Path, labels: Path) -> _Task:
    """An empty one unless the images are a task's. Its classes hold for its own labels alone."""
    if not path.is_file():
        return _Task()
    content = read_document(path)
    if images.absolute().name != _IMAGES and "training" not in content:
        return _Task()  # It is some other program's.
    task = validate(_Task, content, path)
    if labels != images and labels.resolve() != path.with_name(_LABELS).resolve():
        return task.model_copy(update={"labels": {}, "training": []})
    try:
        task.classes()
    except ValueError:
        raise DMTError(
            f"{path}: 'labels' must pair names with whole numbers. Correct it."
        ) from None
    return task


def _require_listed_pairs(task: _Task, pairs: list[tuple[Case, Case]], path: Path) -> None:
    listed = {
        Path(str(entry.get("image"))).name: Path(str(entry.get("label"))).name
        for entry in task.training
        if isinstance(entry, dict)
    }
    for image, label in pairs:
        if listed.get(image.path.name, label.path.name) != label.path.name:
            raise DMTError(
                f"{path} gives {image.path.name} the label {listed[image.path.name]}, but the "
                f"names pair it with {label.path.name}. List the right pairs in a CSV file."
            )


def _names(cases: list[Case]) -> str:
    return listing([case.name for case in cases])
