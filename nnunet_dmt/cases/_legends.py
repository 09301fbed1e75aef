"""What a label file holds, and what it calls its segments."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images import BLACK, WHITE, Image, Naming, segment_key
from nnunet_dmt.images.formats import listing

_WHITE_VALUE = 255


@dataclass(frozen=True, eq=False)
class Legend:
    """One file's voxels by value, and its values by name if it has any names."""

    path: Path
    counts: dict[int, int]
    segments: Mapping[str, tuple[int, ...]] | None = None
    naming: Naming = "names"
    unplaced: tuple[str, ...] = ()

    @classmethod
    def of(cls, labels: Image) -> "Legend":
        flat = labels.array.reshape(-1)
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        values, run = np.unique(flat[starts], return_inverse=True)
        sizes = np.bincount(run, np.diff(starts, append=len(flat))).astype(np.int64)
        counts = dict(zip(values.tolist(), sizes.tolist(), strict=True))
        return cls(labels.path or Path(), counts, labels.segments, labels.naming, labels.unplaced)

    @property
    def by_key(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each segment's `segment_key` and values."""
        return [(segment_key(name), values) for name, values in (self.segments or {}).items()]

    @property
    def marking(self) -> set[str]:
        """The keys of the segments that are not empty."""
        return {key for key, values in self.by_key if any(map(self.counts.get, values))}


def palettes_disagree(palettes: Iterable[Mapping[str, tuple[int, ...]]]) -> bool:
    """Whether they give one colour different indices, or one index different colours."""
    indices, colours = defaultdict(set), defaultdict(set)
    for palette in palettes:
        for colour, values in palette.items():
            indices[colour].add(values)
            for value in values:
                colours[value].add(colour)
    # A colour with several indices in one file only pads its palette.
    moves = any(len(own) > 1 and max(map(len, own)) <= 1 for own in indices.values())
    return moves or any(len(own) > 1 for value, own in colours.items() if value)


def settle_palettes(legends: Sequence[Legend], wants_names: bool) -> list[Legend]:
    """Indices are the labels, unless the palettes disagree, or other files have RGB."""
    disagree = palettes_disagree(own.segments or {} for own in legends if own.naming == "palette")
    namings = {legend.naming for legend in legends if legend.segments is not None}
    if not (wants_names or disagree or "colours" in namings):
        return [replace(own, segments=None) if own.naming == "palette" else own for own in legends]
    if namings and namings.isdisjoint({"colours", "palette"}):
        return list(legends)
    return list(map(_grey_as_colours, legends))


def _grey_as_colours(legend: Legend) -> Legend:
    """Among coloured masks, one that happens to have only black and white."""
    if legend.segments is not None or not set(legend.counts) <= {0, _WHITE_VALUE}:
        return legend
    return replace(legend, segments={BLACK: (0,), WHITE: (_WHITE_VALUE,)}, naming="colours")


def without_ignored(legends: list[Legend], ignore: int | None, notes: list[str]) -> list[Legend]:
    """Less the segment that has the value `ignore`, which must be the same one in every file."""
    foreign = [legend for legend in legends if legend.naming != "ours"]
    keys = {key for legend in foreign for key, values in legend.by_key if ignore in values}
    if not keys:
        return legends
    values = {own for legend in foreign for key, own in legend.by_key if key in keys}
    if len(keys) > 1 or values != {(ignore,)}:
        raise DMTError(
            f"The value {ignore}, which is to be ignored, is not one segment's alone in all files: "
            f"see {listing(sorted(keys))}. Save the labels as plain numbers, or ignore nothing."
        )
    notes.append(f"The value {ignore}, which is ignored, is the segment {min(keys)}.")
    return [
        replace(
            legend, segments={n: own for n, own in legend.segments.items() if ignore not in own}
        )
        if legend.segments and legend.naming != "ours"
        else legend
        for legend in legends
    ]
