"""Decoding each class of a case, on the image's own grid, so that no resampling undoes a bridge."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Classes, Floats, Indices, Labels
from nnunet_dmt.decoding import (
    DECODING_REACH,
    DEFAULT_DECODINGS,
    FREE,
    OWN,
    TAKEN,
    Changes,
    ClassMap,
    Decoding,
    Edit,
    Mending,
    Searches,
    form_of,
)
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.quality import Rules

_FIRST_SURE = np.float32(1e-6)
_HIGHEST_MARGIN = 20
_FACE_STEPS = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
_MOST_VOXELS = np.iinfo(np.int32).max

Land = tuple[Indices, NDArray[np.float16]]
"""Ascending flat indices, and a class's log-odds there."""


@dataclass(frozen=True)
class DecodingPlan:
    """Which classes are decoded, and how.

    Attributes:
        decodings: With None for a class, the defaults for the form that it has in each case.
        longest_bridges: In millimetres, by class.
        locked: Classes that no edit may change, not even another class's.
    """

    decodings: Mapping[str, Decoding | None] = field(default_factory=dict)
    longest_bridges: Mapping[str, float] = field(default_factory=dict)
    locked: frozenset[str] = frozenset()

    def under(self, rules: Rules) -> "DecodingPlan":
        locked = frozenset(name for name, rule in rules.classes.items() if not rule.edits)
        caps = {name: rule.longest_bridge for name, rule in rules.classes.items()}
        return DecodingPlan(
            {name: chosen for name, chosen in self.decodings.items() if name not in locked},
            {name: cap for name, cap in caps.items() if cap is not None},
            locked,
        )


@dataclass(frozen=True)
class LabelScheme:
    """The network's label values of each class and, for regions, the one that each paints."""

    classes: Classes
    region_labels: Sequence[int] | None

    def head(self, name: str) -> int:
        return self.classes[name][0] if self.region_labels is None else [*self.classes].index(name)

    def painted(self, name: str) -> int:
        head = self.head(name)
        return head if self.region_labels is None else self.region_labels[head]

    @cached_property
    def members(self) -> list[set[str]]:
        """By label value, the classes that it belongs to."""
        highest = max(*(self.region_labels or (0,)), *(max(v) for v in self.classes.values()))
        return [{n for n, v in self.classes.items() if label in v} for label in range(highest + 1)]

    def within(self, names: frozenset[str]) -> NDArray[np.bool_]:
        """By label value, whether it belongs to any of these classes."""
        return np.array([bool(members & names) for members in self.members])

    def roles(self, name: str, locked: frozenset[str]) -> NDArray[np.uint8]:
        """A class may grow over a label if no other class loses by it, and no locked one gains."""
        new = self.members[self.painted(name)]
        return np.array(
            [
                OWN if name in old else FREE if old <= new and not (new - old) & locked else TAKEN
                for old in self.members
            ],
            np.uint8,
        )


def require_indexable(shape: Sequence[int]) -> None:
    if (voxels := math.prod(shape)) > _MOST_VOXELS:
        raise DMTError(
            f"it has {voxels:,} voxels, and reconnecting and centrelines take {_MOST_VOXELS:,} at "
            "most. Crop it, or predict with --no-reconnect and without --centrelines."
        )


class ClassMargins:
    """The log-odds of some classes against the background, wherever a decoder may need them."""

    def __init__(self, scheme: LabelScheme, names: Iterable[str], locked: frozenset[str]) -> None:
        self.scheme = scheme
        self._roles = {name: scheme.roles(name, locked) for name in names}
        self.restart()

    def restart(self) -> None:
        self._pieces: dict[str, list[Land]] = {name: [] for name in self._roles}
        self._voxels = 0

    def add(self, logits: Floats, resample: Callable[[Floats], Floats], labels: Labels) -> None:
        """Take the next planes of `labels`, with the `logits` (K, n, y, x) that they come from."""
        flat, has_regions = labels.reshape(-1), self.scheme.region_labels is not None
        for name, roles in self._roles.items():
            odds = logits[self.scheme.head(name)]
            values = resample(odds if has_regions else odds - logits[0]).reshape(-1)
            wanted = values > -DECODING_REACH
            if has_regions:  # An inner region's head paints voxels that the outer one's rejects.
                wanted |= roles[flat] == OWN
            voxels = np.flatnonzero(wanted)
            voxels = voxels[roles[flat[voxels]] != TAKEN]
            margins = values[voxels].clip(-DECODING_REACH, _HIGHEST_MARGIN).astype(np.float16)
            self._pieces[name].append(((voxels + self._voxels).astype(np.int32), margins))
        self._voxels += flat.size

    def of(self, name: str) -> Land:
        voxels, margins = map(np.concatenate, zip(*self._pieces[name], strict=True))
        self._pieces[name] = [(voxels, margins)]
        return voxels, margins

    def include(self, name: str, voxels: Indices) -> None:
        """For voxels that another class's edits gave to this one. They count as barely likely."""
        known, margins = self.of(name)
        new = np.setdiff1d(voxels, known).astype(known.dtype)
        places = np.searchsorted(known, new)
        self._pieces[name] = [(np.insert(known, places, new), np.insert(margins, places, 0))]


def map_of_class(
    labels: Labels,
    roles: NDArray[np.uint8],
    land: Land,
    spacing: Sequence[float],
    network_shape: Sequence[int],
) -> ClassMap:
    """`labels` decide what is the class's, whatever rounding or other classes' edits have done."""
    role = roles[labels.reshape(-1)[land[0]]]
    indices, margins = (part[role != TAKEN] for part in land)
    own, margins = role[role != TAKEN] == OWN, margins.astype(np.float32)
    margins = np.where(own, np.maximum(margins, _FIRST_SURE), np.minimum(margins, 0))
    axes = zip(spacing, labels.shape, network_shape, strict=True)
    unit = min((step * size / seen for step, size, seen in axes if size > 1), default=1.0)
    return ClassMap(labels, roles, indices, margins, tuple(spacing), unit)


class ClassResult(NamedTuple):
    changes: Changes
    mending: Mending

    def without(self, is_void: Callable[[Edit], object]) -> "ClassResult":
        """Less the edits that do not show in the result."""
        edits = [e for e in self.changes.edits if e.kind == "threshold" or not is_void(e)]
        return self._replace(changes=self.changes._replace(edits=edits))


def reconnect_classes(
    labels: Labels,
    margins: ClassMargins,
    plan: DecodingPlan,
    spacing: Sequence[float],
    network_shape: Sequence[int],
) -> dict[str, ClassResult]:
    """Edit `labels` in place, one class after the other."""
    scheme, results = margins.scheme, {}
    is_locked = scheme.within(plan.locked)
    edited = np.empty(0, np.int32)
    for name, decoding in plan.decodings.items():
        if decoding is None:
            form = form_of([class_mask(labels, scheme.classes[name])])
            if (decoding := DEFAULT_DECODINGS.get(form)) is None:
                continue
        roles = scheme.roles(name, plan.locked)
        if len(gained := edited[roles[labels.reshape(-1)[edited]] == OWN]):
            margins.include(name, gained)
        own = map_of_class(labels, roles, margins.of(name), spacing, network_shape)
        longest = plan.longest_bridges.get(name, math.inf)
        changes = Searches(own, ThreadBudget(1)).changes(decoding, longest)
        result = ClassResult(changes, Mending.of(own, changes.edits))
        results[name] = result.without(
            lambda edit: is_locked[labels[edit.voxel]] and edit.voxels < 0
        )
        _apply(labels, changes, scheme, name, plan.locked)
        edited = np.concatenate([edited, changes.added, *changes.removed])
    return results


def _apply(
    labels: Labels, changes: Changes, scheme: LabelScheme, name: str, locked: frozenset[str]
) -> None:
    """A removed piece becomes what mostly surrounds it, so that it leaves no hole in an organ."""
    flat, roles = labels.reshape(-1), scheme.roles(name, locked)
    is_locked = scheme.within(locked)
    may_fill = ~is_locked & (roles != OWN)
    for piece in changes.removed:
        unlocked = piece[~is_locked[flat[piece]]]
        flat[unlocked] = _commonest_beside(labels, unlocked, may_fill)
    added = changes.added[roles[flat[changes.added]] != OWN]
    flat[added] = scheme.painted(name)


def _commonest_beside(labels: Labels, piece: Indices, allowed: NDArray[np.bool_]) -> int:
    """Of the `allowed` label values among the face neighbours; else the background."""
    if not (allowed[1:].any() and len(piece)):
        return 0
    points = np.transpose(np.unravel_index(piece, labels.shape))
    around = (points[:, None] + _FACE_STEPS).clip(0, np.subtract(labels.shape, 1))
    beside = labels[*np.moveaxis(around, -1, 0)]
    return int((np.bincount(beside.ravel(), minlength=len(allowed)) * allowed).argmax())
