"""From the values in users' label files to nnU-Net's consecutive labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError

MAX_LABELS = 254  # nnU-Net's readers write 8-bit segmentations below 255.
_WHITES = {254, 255, 65534, 65535}


@dataclass(frozen=True)
class LabelMap:
    """The meaning of each value in the label files.

    Attributes:
        table: `labels` of dataset.json.
        values: For each label, background first, the file values that mean it. Predictions are
            written with the first.
        ignore: The file value of voxels that nobody labelled.
        region_order: For overlapping classes, the label that each paints.
    """

    table: dict[str, int | list[int]]
    values: list[list[int]]
    ignore: int | None = None
    notes: tuple[str, ...] = ()
    region_order: list[int] | None = None

    @property
    def file_values(self) -> dict[str, list[int]]:
        """Of each class, background included."""
        return {
            name: [value for index in np.atleast_1d(held) for value in self.values[index]]
            for name, held in self.table.items()
            if name != "ignore"
        }

    def apply(self, labels: NDArray[Any], *, as_predicted: bool = False) -> NDArray[Any]:
        """nnU-Net's labels, or with `as_predicted` the values that a prediction would have."""
        groups = self.values + ([] if self.ignore is None else [[self.ignore]])
        result = np.zeros(labels.shape, np.int32 if as_predicted else np.uint8)
        for index, group in enumerate(groups):
            for value in group:
                result[labels == value] = group[0] if as_predicted else index
        return result


def map_labels(
    found: Mapping[Path, Sequence[int]],
    classes: Mapping[str, Sequence[int]] | None,
    invert: bool,
    ignore: int | None,
    *,
    may_be_absent: bool = False,
    source: str = "--labels",
) -> LabelMap:
    """`found` holds the distinct values of each label file, and `source` gave the classes."""
    notes = []
    if ignore is not None and not any(ignore in own for own in found.values()):
        notes.append(f"No label file holds the value {ignore}, which is to be ignored.")
    found = {path: [v for v in values if v != ignore] for path, values in found.items()}
    if classes:
        if invert:
            raise DMTError("Give --invert or --labels, not both: --labels can name the background.")
        named = _tidy(classes, ignore)
    else:
        named = _infer(found, invert, notes)

    known = {value for values in named.values() for value in values}
    for path, values in found.items():
        if strays := sorted(set(values) - known):
            raise DMTError(
                f"{path} holds the values {strays[:8]}, which {source} does not name. Give them a "
                f"class, as in other={strays[0]} among the --labels. If they mean nothing, add "
                f"background={named['background'][0]}+{strays[0]}."
            )
    present = {value for values in found.values() for value in values}
    for name, values in list(named.items())[1:]:
        if present.isdisjoint(values):
            if not may_be_absent:
                raise DMTError(
                    f"No label file holds the class {name}={values[0]}. Correct {source}."
                )
            notes.append(f"No label file holds the class {name}, so it cannot be learnt.")

    return replace(_label_map(named, ignore), notes=tuple(notes))


def require_largest_first(classes: Mapping[str, Sequence[int]], present: set[int]) -> None:
    """A later class is painted over an earlier one, and would hide one that lies inside it."""
    for earlier, later in combinations(classes, 2):
        if set() < present.intersection(classes[earlier]) < present.intersection(classes[later]):
            raise _hidden(earlier, [later])


def _label_map(named: dict[str, list[int]], ignore: int | None) -> LabelMap:
    """Values that belong to the same classes are one label."""
    owners = {
        value: tuple(name for name, own in named.items() if value in own)
        for values in named.values()
        for value in values
    }
    labels = list(dict.fromkeys(owners.values()))  # Each as the classes that it belongs to.
    if len(labels) > MAX_LABELS:
        raise DMTError(
            f"The label files hold {len(labels)} different values, and the limit is {MAX_LABELS}. "
            "If they number cells, give --instances; for one class of all, --threshold 1."
        )
    table: dict[str, int | list[int]] = {}
    painted = []
    for position, (name, values) in enumerate(named.items()):
        held = [index for index, classes in enumerate(labels) if name in classes]
        table[name] = held if len(held) > 1 else held[0]
        # A region is painted with one label, and then partly painted over by later regions.
        in_view = [owners[value] for value in values if owners[value][-1] == name]
        if not in_view:
            raise _hidden(name, list(named)[position + 1 :])
        painted.append(labels.index(in_view[0]))
    if ignore is not None:
        table["ignore"] = len(labels)
    has_regions = any(isinstance(held, list) for held in table.values())
    groups = [[value for value in owners if owners[value] == classes] for classes in labels]
    return LabelMap(table, groups, ignore, region_order=painted[1:] if has_regions else None)


def _hidden(name: str, later: list[str]) -> DMTError:
    return DMTError(
        f"The class {name} is hidden by {' and '.join(later)}. In --labels, list overlapping "
        "classes from the largest to the smallest."
    )


def _tidy(classes: Mapping[str, Sequence[int]], ignore: int | None) -> dict[str, list[int]]:
    named: dict[str, list[int]] = {"background": []}
    for name, values in classes.items():
        if name.lower() == "ignore":
            raise DMTError("'ignore' is no class. Give its value with --ignore.")
        if not values:
            raise DMTError(f"The class {name} has no value. Give it one, or leave it out.")
        key = "background" if name.lower() == "background" else name
        named[key] = list(values)
    if len(named) < 2:
        raise DMTError("--labels names only the background. Add a class, as in vessel=1.")
    foreground = {value for values in list(named.values())[1:] for value in values}
    if not named["background"] and (0 in foreground or ignore == 0):
        raise DMTError("0 is not the background here. Say what is, as in --labels background=255.")
    named["background"] = named["background"] or [0]
    meanings: list[set[int | None]] = [{*foreground}, {*named["background"]}, {ignore}]
    if clash := [value for one, other in combinations(meanings, 2) for value in one & other]:
        raise DMTError(f"The value {clash.pop()} has two meanings. Correct --labels or --ignore.")
    return named


def _infer(
    found: Mapping[Path, Sequence[int]], invert: bool, notes: list[str]
) -> dict[str, list[int]]:
    counts = Counter(value for values in found.values() for value in values)
    others = sorted(set(counts) - {0})
    if 0 not in counts or (others and others[0] < 0):
        raise DMTError(
            f"The label files hold the values {sorted(counts)[:8]}, which leaves open what is "
            "background. Name the values, as in --labels background=1,vessel=2, or mark "
            "unlabelled voxels with --ignore. If they number cells, give --instances."
        )
    if not others:
        raise DMTError("Every label file is all 0. Check that these are the labels.")

    two_valued = all(len(set(values) - {0}) <= 1 for values in found.values())
    if len(others) > 1 and not (two_valued and set(others) <= {1, *_WHITES}):
        if invert:
            raise DMTError(
                f"--invert needs masks of two values, and these hold {sorted(counts)[:8]}. "
                "Name the values, as in --labels background=255,membrane=0,cell=128."
            )
        return {"background": [0]} | {f"label_{value}": [value] for value in others}

    white = sorted(others, key=lambda value: (-counts[value], -value))
    if len(white) > 1:
        notes.append(
            f"Each mask has one value besides 0, so {' and '.join(map(str, white))} were taken "
            "to mean the same. If they do not, name them with --labels."
        )
    return {"background": white if invert else [0], "foreground": [0] if invert else white}
