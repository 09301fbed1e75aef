"""What an output folder of `predict` tells of the segmentations in it."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from nnunet_dmt._support.atomic import digest_of_file
from nnunet_dmt.cases import LEDGER_FOLDER, NAME_SUFFIX_DIGITS, Case, output_folder_above
from nnunet_dmt.images.formats import is_folder, listing
from nnunet_dmt.reports import counted

_SUFFIXED = re.compile(rf"(.+)_[0-9a-f]{{{NAME_SUFFIX_DIGITS}}}(-\d+)?")


class _Entry(BaseModel):
    """The part of a case's entry that tells how its segmentation was made."""

    model_config = ConfigDict(defer_build=True)

    recipe: str
    labels: str | None = None  # Earlier releases kept only the recipe.
    outputs: dict[str, Any]
    digests: dict[str, str] = {}


def output_folder_of(predictions: Path) -> Path:
    return output_folder_above(
        (predictions if is_folder(predictions) else predictions.parent).absolute()
    )


def namesakes(predictions: Sequence[Case], pairs: Sequence[tuple[Case, Case]]) -> dict[Case, str]:
    """Why each of these predictions may be another patient's than its label.

    `predict` gives a suffix to the second input of a name, so the first has no better claim to a
    label of that name. That is settled once each of the others has a label of its full name.
    """
    settled = {prediction.name for prediction, label in pairs if prediction.name in label.name}
    families: dict[str, list[Case]] = {case.name: [case] for case in predictions}
    for case in predictions:
        if (match := _SUFFIXED.fullmatch(case.name)) and case.name not in settled:
            families.setdefault(match[1], []).append(case)
    return {
        case: (
            f"{listing([str(each.path) for each in family])} are the results of different inputs "
            f"named {name}, and the label could belong to either. report.json tells each one's "
            "input. Name the labels as the results are named, or give one file as PREDICTIONS."
        )
        for name, family in families.items()
        for case in family
        if len(family) > 1
    }


def provenance_notices(predictions: Path, scored: Sequence[Case]) -> Iterator[str]:
    """Of means that mix models or settings, or that take in what people have corrected."""
    folder = output_folder_of(predictions)
    entries: dict[Path, _Entry] = {}
    for path in (folder / LEDGER_FOLDER).glob("*.json"):
        with suppress(OSError, ValueError):
            entry = _Entry.model_validate(json.loads(path.read_bytes()))
            entries |= {folder / name: entry for name in entry.outputs}
    labels_of = {entry.recipe: entry.labels for entry in entries.values() if entry.labels}
    groups: dict[str, list[str]] = {}
    corrected = []
    for case in scored:
        if known := entries.get(file := case.files[0].absolute()):
            groups.setdefault(labels_of.get(known.recipe, known.recipe), []).append(case.name)
            digest = known.digests.get(file.relative_to(folder).as_posix())
            corrected += [case.name] if digest and digest != digest_of_file(file) else []
    if len(groups) > 1:
        yield (
            f"{predictions} holds results of {len(groups)} different models or settings, which "
            f"the means mix: {'; '.join(listing(names, 3) for names in groups.values())}. "
            "Predict all cases with one command."
        )
    if corrected:
        yield (
            f"{counted(len(corrected), 'segmentations')} had been changed after prediction, so "
            f"the scores are not the model's alone: {listing(corrected)}."
        )
