"""One meaning for the values of many label files.

A file that names its segments may number them as it likes, so its values are translated, by name,
to a scale that all files share. That has a value for each combination of classes that occurs.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses
from nnunet_dmt.cases._definitions import Definer, Definitions, is_background
from nnunet_dmt.cases._legends import Legend, settle_palettes, without_ignored
from nnunet_dmt.images import segment_key
from nnunet_dmt.images.formats import listing

Combination = frozenset[str]  # The classes that a voxel belongs to.
Meanings = dict[int, Combination]  # Of one file's values. Any that is missing stays as it is.

_NO_CLASS: Combination = frozenset()
_ALONE_BONUS = 3  # A class counts as nested in another from three quarters of its voxels.


@dataclass(frozen=True)
class SharedScale:
    """`classes` is None where no file has names. Each class's own value is its first."""

    classes: dict[str, list[int]] | None
    tables: Sequence[dict[int, int] | None]  # For each legend, from its values to the shared ones.
    notes: list[str] = field(default_factory=list)

    def translated(self, number: int, labels: NDArray[Any]) -> NDArray[Any]:
        if not (table := self.tables[number]) or all(a == b for a, b in table.items()):
            return labels
        old, new = np.array(sorted(table.items())).T
        new = new.astype(np.result_type(*map(np.min_scalar_type, (new.min(), new.max()))))
        return np.stack([new[np.searchsorted(old, plane)] for plane in labels])


def share_scale(
    legends: Sequence[Legend],
    given: GivenClasses | None = None,
    *,
    priority: Sequence[str] | None = None,
    ignore: int | None = None,
    option: str = "--labels",
) -> SharedScale:
    """Match the files' segments with the `given` classes, or else with each other.

    Args:
        given: Each class's values and names of segments. A segment of its own name is in it too.
        priority: Where classes overlap, the first of these wins, and after them the smallest.
        ignore: A value that stays as it is in every file.
        option: The one that gave the classes, for messages.
    """
    members = {name: _as_members(own) for name, own in (given or {}).items()}
    wants_names = any(isinstance(member, str) for own in members.values() for member in own)
    notes: list[str] = []
    legends = without_ignored(settle_palettes(legends, wants_names), ignore, notes)
    unchanged = SharedScale(None, [None] * len(legends), notes)
    if all(legend.segments is None for legend in legends):
        if wants_names or priority:
            raise DMTError(
                f"{option if wants_names else '--priority'} names segments, but {legends[0].path} "
                f"has only numbers. Give classes by value, as in {option} vessel=1."
            )
        return unchanged
    definer = Definer(legends, option, notes)
    classes = definer.from_given(members) if members else definer.from_files()
    if classes is None:
        return unchanged
    _require_placed(legends, classes, option)

    meanings = [_meanings(legend, classes, ignore) for legend in legends]
    names = [name for name in classes if not is_background(name)]
    sizes = _sizes(legends, meanings)
    by_size = sorted(names, key=lambda name: -sum(n for held, n in sizes.items() if name in held))
    if priority is not None:
        ranked = [*_classes_named(priority, names), *reversed(by_size)]
        meanings = [{v: _winner(held, ranked) for v, held in own.items()} for own in meanings]
        sizes = _sizes(legends, meanings)
    elif not members and any(len(held) > 1 for held in sizes):
        names = by_size  # Later regions are painted over earlier ones.

    kept = {
        v for legend, own in zip(legends, meanings, strict=True) for v in legend.counts.keys() - own
    }
    values, shared = _numbered(names, classes, sizes, reserved={0, ignore, *kept})
    tables = [
        {value: values[own[value]] if value in own else value for value in legend.counts}
        for legend, own in zip(legends, meanings, strict=True)
    ]
    return SharedScale(shared, tables, notes)


def _as_members(own: int | str | Sequence[int | str]) -> list[int | str]:
    members = [own] if isinstance(own, str) or not isinstance(own, Sequence | np.ndarray) else own
    return [member if isinstance(member, str) else int(member) for member in members]


def _require_placed(legends: Sequence[Legend], classes: Definitions, option: str) -> None:
    """A structure that could not be drawn would count as background."""
    wanted = {key for definition in classes.values() for key in definition.segments}
    for legend in legends:
        if lost := [name for name in legend.unplaced if segment_key(name) in wanted]:
            raise DMTError(
                f"{legend.path} has {listing(lost)} between or across the slices of its image. "
                f"Export it on those slices, or choose other classes with {option}."
            )


def _meanings(legend: Legend, classes: Definitions, ignore: int | None) -> Meanings:
    """In a file without names, a value that no class has is left for the caller to report."""
    held, blank = defaultdict(set), [0]
    for name, definition in classes.items():
        values = definition.values
        if is_background(name):
            blank = values or blank
            continue
        # Our own predictions carry the model's values, which may serve several regions.
        if legend.segments is not None and not (legend.naming == "ours" and values):
            values = [v for key, own in legend.by_key if key in definition.segments for v in own]
        for value in values:
            held[value].add(name)
    return {
        value: frozenset(held.get(value, ()))
        for value in legend.counts
        if value != ignore and (legend.segments is not None or value in held or value in blank)
    }


def _sizes(legends: Sequence[Legend], meanings: list[Meanings]) -> Counter[Combination]:
    sizes: Counter[Combination] = Counter()
    for legend, own in zip(legends, meanings, strict=True):
        for value, held in own.items():
            sizes[held] += legend.counts[value]
    return sizes


def _classes_named(priority: Sequence[str], names: list[str]) -> list[str]:
    by_key = {segment_key(name): name for name in names}
    if unknown := [name for name in priority if segment_key(name) not in by_key]:
        raise DMTError(
            f"--priority names {listing(unknown)}, but the classes are {listing(names, 20)}. "
            "Correct it."
        )
    return [by_key[segment_key(name)] for name in priority]


def _winner(held: Combination, ranked: list[str]) -> Combination:
    return frozenset([min(held, key=ranked.index)]) if held else held


def _numbered(
    names: list[str], classes: Definitions, sizes: Counter[Combination], reserved: set[int | None]
) -> tuple[dict[Combination, int], dict[str, list[int]]]:
    """The value of each combination, and the values of each class with its own first."""
    used = set(reserved)
    stated = {value for definition in classes.values() for value in definition.values}
    fresh = (value for value in count(1) if value not in used and value not in stated)
    values, shared = {_NO_CLASS: 0}, {}
    for position, name in enumerate(names):
        later = names[position + 1 :]
        taken = used.union(*(classes[other].values for other in later))
        value = next((v for v in classes[name].values if v not in taken), None) or next(fresh)
        values[_shown_as(name, later, sizes)] = value
        shared[name] = [value]
        used.add(value)
    values |= {held: next(fresh) for held in sizes if held not in values}
    for name, own in shared.items():
        own += [value for held, value in values.items() if name in held and value != own[0]]
    return values, shared


def _shown_as(name: str, later: list[str], sizes: Counter[Combination]) -> Combination:
    """A prediction shows a class by one value: that of its commonest combination in view."""
    weights = {
        held: size * (_ALONE_BONUS if len(held) == 1 else 1)
        for held, size in sizes.items()
        if name in held and held.isdisjoint(later)
    }
    return max(weights, key=weights.__getitem__, default=frozenset([name]))
