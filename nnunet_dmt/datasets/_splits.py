"""Which cases, or parts of them, are for training, validation and test."""

import math
import random
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images import Grid, Image, on_even_grid, turn_to_ras

FOLDS, PARTS, SPLITS_FILE = 5, 4, "splits_final.json"
_LARGE, _MOST_PARTS = 2**18, 1000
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


def divide(wholes: Sequence[Part], grids: Sequence[Grid], count: int | None) -> list[Part]:
    """Cut each training case into `count` parts; by default, only a large one that stands alone."""
    training = [whole for whole in wholes if not whole.is_test]
    if count is not None and not 1 <= count <= _MOST_PARTS:
        raise DMTError(f"--parts is {count}. Give a number from 1 to {_MOST_PARTS}.")
    if count is None:
        grid = grids[training[0].source]
        is_cut = len(training) == 1 and math.prod(grid.shape) >= _LARGE
        count = next((n for n in range(PARTS, 1, -1) if is_cut and _boxes(grid, n)), 1)
    parts, taken = [], {whole.key.casefold() for whole in wholes}
    for whole in wholes:
        if whole.is_test or count == 1:
            parts.append(whole)
            continue
        if not (boxes := _boxes(grids[whole.source], count)):
            raise DMTError(f"{whole.key} is too small to cut into {count} parts. Lower --parts.")
        for number, box in enumerate(boxes, 1):
            key = f"{whole.key}_part{number}"
            while key.casefold() in taken:
                key += "b"
            subject = key if whole.subject == whole.key else whole.subject
            parts.append(whole._replace(key=key, box=box, subject=subject))
    return parts


def _boxes(grid: Grid, count: int) -> list[Box]:
    """Empty if they would be too small. They are cut in RAS, so the file's order has no say."""
    flips, axes = turn_to_ras(grid)
    least = _LEAST_SIDE[2 if min(grid.shape) == 1 else 3]

    def cut(ends: list[tuple[int, int]], count: int) -> list[list[tuple[int, int]]]:
        if count == 1:
            return [ends]
        axis = max(axes, key=lambda axis: ends[axis][1] - ends[axis][0])
        (start, stop), first = ends[axis], count // 2
        middle = start + (stop - start) * first // count
        if middle - start < least:
            return []
        halves = pairwise((start, middle, stop))
        low, high = ([*ends[:axis], half, *ends[axis + 1 :]] for half in halves)
        return cut(low, first) + cut(high, count - first)

    boxes = [
        tuple(
            slice(size - stop, size - start) if axis in flips else slice(start, stop)
            for axis, (size, (start, stop)) in enumerate(zip(grid.shape, ends, strict=True))
        )
        for ends in cut([(0, size) for size in grid.shape], count)
    ]
    return boxes if len(boxes) == count else []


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
