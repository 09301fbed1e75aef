"""Which cases, or parts of them, are for training, validation and test."""

import math
import random
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images import Grid, Image, on_even_grid, turn_to_ras

FOLDS, SPLITS_FILE = 5, "splits_final.json"
_LARGE, _PARTS, _MOST_PARTS = 2**18, 4, 1000
_FAIR = 0.5  # Of the labels that a part would have if they were spread evenly.
_LEAST_SIDE = {2: 128, 3: 32}  # Of a part along the axes that are cut, in a plane and in a volume.

Box = tuple[slice, ...]


class Part(NamedTuple):
    """A case of the dataset: a whole input or a box of it. One subject's share a fold."""

    key: str
    source: int
    box: Box | None
    subject: str
    is_test: bool

    def of(self, image: Image) -> Image:
        if self.box is None:
            return image
        even, affine = on_even_grid(image), None
        if even.affine is not None:
            affine = even.affine.copy()
            affine[:3, 3] = even.positions([side.start for side in self.box])
        return replace(even, array=even.array[:, *self.box], affine=affine, header=None)


def subjects_of(names: Sequence[str], pattern: str | None, listed: Mapping[str, str]) -> list[str]:
    """What the `pattern` finds in each name, or a table lists. Other cases are their own."""
    try:
        matches = {name: re.search(pattern, name) for name in names} if pattern else {}
    except re.error as error:
        raise DMTError(f"--subjects is no regular expression: {error}. Try 'mouse\\d+'.") from None
    found = {name: m[1 if m.lastindex == 1 else 0] for name, m in matches.items() if m and m[0]}
    if pattern and not found:
        raise DMTError(f"--subjects '{pattern}' is in no case's name. They are like '{names[0]}'.")
    subjects = {**listed, **found}
    return [f"subject {subjects[name]}" if name in subjects else name for name in names]


def held_out(names: Sequence[str], subjects: Sequence[str], test: float | str) -> set[str]:
    """Those that match patterns, or those of a count or share of the subjects, by a fixed seed."""
    if isinstance(test, str):
        chosen = set()
        for pattern in map(str.strip, test.split(",")):
            if not (hits := {n for n in names if n == pattern or fnmatchcase(n, pattern)}):
                raise DMTError(f"No case matches '{pattern}'. Their names are like '{names[0]}'.")
            chosen |= hits
    elif test < 0 or (test > 1 and test % 1):
        raise DMTError(f"--test is {test}. Give a number of cases, or a share such as 0.2.")
    else:
        distinct = list(dict.fromkeys(subjects))
        count = int(test) if test >= 1 else max(1, round(test * len(distinct)))
        drawn = set(random.Random(0).sample(distinct, min(count, len(distinct))))
        chosen = {name for name, own in zip(names, subjects, strict=True) if own in drawn}
    if len(chosen) == len(names):
        raise DMTError(f"Holding out all {len(names)} cases leaves none to train on. Take fewer.")
    return chosen


def require_subjects_apart(
    names: Sequence[str], subjects: Sequence[str], tested: Collection[str]
) -> None:
    in_test = {own: name for name, own in zip(names, subjects, strict=True) if name in tested}
    for name, own in zip(names, subjects, strict=True):
        if own in in_test and name not in tested:
            raise DMTError(
                f"{in_test[own]} is a test case and {name} is not, but both are of {own}. Hold out "
                "all of a subject's cases, or none."
            )


def divide(
    wholes: Sequence[Part],
    grids: Sequence[Grid],
    foreground: Callable[[int], Image],
    count: int | None,
    test: float | str | None,
) -> list[Part]:
    """Cut each training case into `count` parts; by default, only a large one that stands alone.

    `foreground` reads a case's mask. `test` names the parts to hold out, of a lone case.
    """
    training = [whole for whole in wholes if not whole.is_test]
    if count is not None and not 1 <= count <= _MOST_PARTS:
        raise DMTError(f"--parts is {count}. Give a number from 1 to {_MOST_PARTS}.")
    is_large = math.prod(grids[training[0].source].shape) >= _LARGE
    counts = (
        [count]
        if count
        else range(_PARTS, 1, -1)
        if test or (is_large and not training[1:])
        else []
    )
    parts, taken = [], {whole.key.casefold() for whole in wholes}
    for whole in wholes:
        boxes: list[Box] = []
        if not whole.is_test and counts and count != 1:
            mask = on_even_grid(foreground(whole.source))
            boxes = next(filter(None, (_boxes(mask, number) for number in counts)), [])
            if not boxes and (count or test):
                remedy = "Lower --parts" if count else "Add a case, or hold out none"
                raise DMTError(f"{whole.key} is too small to cut into parts with labels. {remedy}.")
        parts += [] if boxes else [whole]
        for number, box in enumerate(boxes, 1):
            key = f"{whole.key}_part{number}"
            while key.casefold() in taken:
                key += "b"
            subject = key if whole.subject == whole.key else whole.subject
            parts.append(whole._replace(key=key, box=box, subject=subject))
    if not test:
        return parts
    keys = [part.key for part in parts]
    tested = held_out(keys, keys, test)
    return [part._replace(is_test=part.key in tested) for part in parts]


def _boxes(foreground: Image, count: int) -> list[Box]:
    """Empty if they cannot all have room and labels. They are cut in RAS, however it is stored."""
    (flips, axes), shape = turn_to_ras(foreground), foreground.shape
    mask, least = np.flip(foreground.array[0], flips), _LEAST_SIDE[2 if min(shape) == 1 else 3]

    def cut(box: Box, count: int) -> list[Box]:
        if count == 1:
            return [box]
        if (place := _where_to_cut(mask[box], axes, count // 2 / count, least)) is None:
            return []
        (axis, offset), first = place, count // 2
        halves = pairwise((box[axis].start, box[axis].start + offset, box[axis].stop))
        low, high = ((*box[:axis], slice(*half), *box[axis + 1 :]) for half in halves)
        return cut(low, first) + cut(high, count - first)

    boxes = [
        tuple(
            slice(size - side.stop, size - side.start) if axis in flips else side
            for axis, (size, side) in enumerate(zip(shape, box, strict=True))
        )
        for box in cut(tuple(slice(0, size) for size in shape), count)
    ]
    return boxes if len(boxes) == count else []


def _where_to_cut(
    mask: NDArray[np.bool_], axes: Sequence[int], share: float, least: int
) -> tuple[int, int] | None:
    """The axis and the index. By size if that leaves both sides a fair part of the labels."""
    by_labels = []
    for axis in sorted(axes, key=lambda axis: -mask.shape[axis]):
        size, profile = mask.shape[axis], np.count_nonzero(mask, tuple({0, 1, 2} - {axis}))
        before = (
            np.append(0, np.cumsum(profile)) / profile.sum()
            if profile.any()
            else np.linspace(0, 1, size + 1)
        )
        fairness = np.minimum(before / share, (1 - before) / (1 - share))
        if (even := int(size * share)) >= least and fairness[even] >= _FAIR:
            return axis, even
        if size >= 2 * least:
            best = least + int(fairness[least : size - least + 1].argmax())
            by_labels.append((fairness[best], axis, best))
    fairest = max(by_labels, key=lambda option: round(option[0], 1), default=(0, 0, 0))
    return fairest[1:] if fairest[0] >= _FAIR / 2 else None


def folds_of(subjects: Mapping[str, str]) -> list[dict[str, list[str]]]:
    """As nnU-Net's `splits_final.json` has them, from each case's subject. One case makes none.

    There are five, or one for each subject if those are fewer. A lone subject is parted by case.
    """
    if len(set(subjects.values())) == 1:
        subjects = {key: key for key in subjects}
    sizes = Counter(subjects.values())
    order = sorted(sizes)
    if len(order) > FOLDS:
        random.Random(0).shuffle(order)
    fold_of, filled = {}, np.zeros(min(FOLDS, len(sizes)), int)
    for subject in sorted(order, key=lambda subject: -sizes[subject]):
        fold_of[subject] = int(filled.argmin())
        filled[fold_of[subject]] += sizes[subject]
    return [
        {
            "train": sorted(key for key, own in subjects.items() if fold_of[own] != fold),
            "val": sorted(key for key, own in subjects.items() if fold_of[own] == fold),
        }
        for fold in range(len(filled) if len(filled) > 1 else 0)
    ]
