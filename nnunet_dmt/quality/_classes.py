"""Which values of the files under evaluation make which classes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses
from nnunet_dmt.cases import Legend, SharedScale, share_scale
from nnunet_dmt.images import segment_key
from nnunet_dmt.images.formats import is_folder
from nnunet_dmt.quality._measure import classes_by_value
from nnunet_dmt.quality._provenance import output_folder_of

# The values that programs give a binary mask's foreground.
_WHITES = {1, 254, 255, 65535}

Members = list[int | str]  # Of a class: values, and names of segments.


class _Model(BaseModel):
    classes: dict[str, tuple[int, ...]]
    background: int

    def values_of(self, pattern: str) -> list[int]:
        """Of the classes that it names, as it would name segments."""
        key = segment_key(pattern)
        names = [name for name in self.classes if segment_key(name) == key]
        names = names or [name for name in self.classes if fnmatchcase(segment_key(name), key)]
        return [value for name in names for value in self.classes[name]]


class _PredictionReport(BaseModel):
    model: _Model


def settle_classes(
    predictions: Path, legends: Sequence[Legend], given: GivenClasses | None, ignore: int | None
) -> SharedScale:
    """The scale always has classes, and notes on what the user should know about them.

    Unless they are `given`, they are the model's where `predict` left its report, and else one for
    each name or each value but 0. Binary masks are one class, be their foreground 1 or white.
    """
    model = _model_of(predictions)
    wanted: dict[str, Members] | None = None
    if given is not None:
        wanted = _with_the_models_values(given, model, legends)
    elif model:
        wanted = {name: list(values) for name, values in model.classes.items()}
    if legends:
        scale = share_scale(legends, wanted, ignore=ignore, option="--class")
    else:
        scale = SharedScale(None, [])
    if scale.classes:
        _require_values(wanted or {}, legends, scale, ignore)
        return scale
    if given and wanted:
        return replace(scale, classes={name: _values(own) for name, own in wanted.items()})
    classes, notes = _by_value(predictions, legends, model, ignore)
    return replace(scale, classes=classes, notes=notes + scale.notes)


def _with_the_models_values(
    given: GivenClasses, model: _Model | None, legends: Sequence[Legend]
) -> dict[str, Members]:
    """Predictions mostly have only numbers, which the model's classes give names to."""
    wanted = {name: np.atleast_1d(np.array(own, object)).tolist() for name, own in given.items()}
    if not wanted or not all(wanted.values()):
        raise DMTError("There must be at least one class, and each needs at least one value.")
    has_names = any(own.segments and own.naming in ("names", "ours") for own in legends)
    for name, members in wanted.items():
        if model is None or _values(members):
            continue
        matches = {member: model.values_of(member) for member in members}
        values = [value for own in matches.values() for value in own]
        names = [member for member in members if has_names or not matches[member]]
        wanted[name] = [*names, *dict.fromkeys(values or model.classes.get(name, ()))]
    return wanted


def _values(members: Members) -> list[int]:
    return [member for member in members if not isinstance(member, str)]


def stated_ignore(predictions: Path, labels: Path) -> tuple[int, Path] | None:
    """The ignore label of an nnU-Net dataset that holds `labels`, and the file that states it.

    nnU-Net also copies its dataset.json beside predictions, or above a fold's validation.
    """
    labels, predictions = (p if is_folder(p) else p.parent for p in (labels, predictions))
    labels, predictions = labels.absolute(), predictions.absolute()
    folders = [labels.parent] if labels.name.startswith(("labelsT", "gt_segmentations")) else []
    folders += [
        predictions,
        *(predictions.parents[1:2] if predictions.name == "validation" else ()),
    ]
    # Only the nearest counts: what a model's dataset ignored may be a class in the labels' own.
    if file := next(filter(Path.is_file, (own / "dataset.json" for own in folders)), None):
        with suppress(DMTError, LookupError, OverflowError, TypeError, ValueError):
            description = read_document(file)
            if labels.name == "labelsTs" and "nnunet_dmt" in description:
                return int(description["nnunet_dmt"]["ignore_value"]), file  # As the user had it.
            return int(description["labels"]["ignore"]), file
    return None


def _require_values(
    wanted: dict[str, Members], legends: Sequence[Legend], scale: SharedScale, ignore: int | None
) -> None:
    """A class that has only names would count as absent from every file that has only numbers."""
    name = next((name for name, members in wanted.items() if not _values(members)), None)
    if name is None:
        return
    known = {0, ignore, *(value for own in (scale.classes or {}).values() for value in own)}
    for legend, table in zip(legends, scale.tables, strict=True):
        if strays := [value for value, shared in (table or {}).items() if shared not in known]:
            example = ",".join(map(str, [*wanted[name], strays[0]]))
            raise DMTError(
                f"{legend.path} has only numbers, and none of them is known to mean {name}. Add "
                f"the class's values, as in --class '{name}={example}'."
            )


def _by_value(
    predictions: Path, legends: Sequence[Legend], model: _Model | None, ignore: int | None
) -> tuple[dict[str, list[int]], list[str]]:
    per_file = [set(legend.counts) - {ignore} for legend in legends]
    found = sorted({value for legend in legends for value in legend.counts if value != ignore})
    foreground = [value for value in found if value != 0]
    binary = set(foreground) <= _WHITES and all(len(values - {0}) <= 1 for values in per_file)
    if model is None:
        if binary:
            return {"foreground": foreground or [1]}, []
        return {n: list(own) for n, own in classes_by_value(foreground, predictions).items()}, []
    classes = {name: list(values) for name, values in model.classes.items()}
    known = {value for values in classes.values() for value in values}
    if binary and len(classes) == 1 and model.background == 0 and known <= _WHITES:
        return {name: sorted({*known, *foreground}) for name in classes}, []
    strays = [str(value) for value in found if value not in known and value != model.background]
    notice = (
        f"The values {', '.join(strays[:10])} belong to no class of the model, and were scored as "
        "background. Assign them with --class NAME=VALUES, or use --ignore-label."
    )
    return classes, [notice] if strays else []


def _model_of(predictions: Path) -> _Model | None:
    path = output_folder_of(predictions) / "report.json"
    with suppress(DMTError):  # No report, or another program's.
        return validate(_PredictionReport, read_document(path), path).model
    return None
