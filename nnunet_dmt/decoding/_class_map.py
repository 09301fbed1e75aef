"""One class of a segmentation with its likelihood, as the decoders take it, and their edits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Floats, Indices, Labels

# What a label value is to the class: room that it may take, its own, or another class's.
FREE, OWN, TAKEN = 0, 1, 2
MOST_LEFT_OPEN = 20
DECODING_REACH = 5.0  # Margins further below 0, likelihoods under 0.007, are all alike.

_NOTHING = np.empty(0, np.int32)

EditKind = Literal["bridge", "wall", "filling", "removal", "threshold"]


@dataclass(frozen=True)
class Edit:
    """One change to a thresholded mask, or one that was weighed and left open.

    Attributes:
        kind: A "bridge" joins tubes, and a "wall" closes a leak in a sheet. A "filling" closes a
            small hole, and a "removal" drops a small piece. A "threshold" stands for all that
            another threshold than 0.5 changed.
        voxel: Its place, as indices: the weakest voxel of an addition, else the strongest.
        length: In the unit of the spacing: along a bridge, else across the box around it.
        likelihood: At `voxel`.
        voxels: How many were added, or if negative, removed; 0 if it was left open.
    """

    kind: EditKind
    voxel: tuple[int, ...]
    length: float
    likelihood: float
    voxels: int


class LeftOpen(NamedTuple):
    """An edit that was not made. `size` counts the voxels of the smaller side, if it has one."""

    score: float
    edit: Edit
    size: int | None


class Changes(NamedTuple):
    """Flat indices, with each removed piece apart. Remove first: a bridge may overlap one.

    `joined` are those of the `added` that an edit of their own accounts for, unlike a threshold's.
    """

    added: Indices
    removed: list[Indices]
    edits: list[Edit]
    left_open: list[LeftOpen]
    joined: Indices = _NOTHING


@dataclass(frozen=True, eq=False)
class ClassMap:
    """A sparse map of one class's log-odds.

    Attributes:
        labels: (Z, Y, X), C-contiguous. Decoders only read it, and only to find what is TAKEN.
        roles: FREE, OWN or TAKEN, by label value.
        indices: Ascending and flat: all OWN voxels, and the FREE ones within reach.
        margins: Their log-odds, which are above 0 just where they are OWN.
        spacing: (z, y, x), in the unit in which edits are reported.
        unit: The length that counts as 1 in a decoding's settings.
    """

    labels: Labels
    roles: NDArray[np.uint8]
    indices: Indices
    margins: Floats
    spacing: tuple[float, ...]
    unit: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.labels.shape

    @cached_property
    def steps(self) -> NDArray[np.float64]:
        """The spacing in units. An axis of one voxel does not count."""
        return np.where(np.array(self.shape) > 1, np.divide(self.spacing, self.unit), 1.0)

    @property
    def voxel_size(self) -> float:
        """Thick slices count only so far, as a speck in one is still a speck."""
        return float(self.steps.clip(max=5).prod())

    def mask(self, changes: Changes | None = None) -> NDArray[np.bool_]:
        mask = np.zeros(self.labels.size, np.bool_)
        mask[self.indices[self.margins > 0]] = True
        if changes:
            for piece in changes.removed:
                mask[piece] = False
            mask[changes.added] = True
        return mask.reshape(self.shape)

    def margins_at(self, voxels: NDArray[np.integer[Any]]) -> Floats:
        """-inf beyond reach."""
        slots = np.searchsorted(self.indices, voxels).clip(max=len(self.indices) - 1)
        return np.where(self.indices[slots] == voxels, self.margins[slots], np.float32(-np.inf))

    def edit(
        self, kind: EditKind, voxels: Indices, count: int, length: float | None = None
    ) -> Edit:
        """Placed at the weakest of `voxels` if `count` adds, else at the strongest."""
        margins = self.margins_at(voxels)
        ties = np.flatnonzero(margins == (margins.max() if count < 0 else margins.min()))
        chosen, points = ties[len(ties) // 2], np.unravel_index(voxels, self.shape)
        if length is None:
            extent = [np.ptp(axis) * step for axis, step in zip(points, self.spacing, strict=True)]
            length = float(np.linalg.norm(extent)) + min(self.spacing)
        place = tuple(int(axis[chosen]) for axis in points)
        return Edit(kind, place, length, likelihood_of(float(margins[chosen])), count)

    def changes(
        self,
        inside: NDArray[np.bool_],
        additions: list[tuple[Edit, Indices]],
        dropped: list[Indices],
        left_open: list[LeftOpen],
    ) -> Changes:
        """For a mask that is `inside`, less the `dropped` pieces of it, plus the `additions`."""
        edits, removed = [edit for edit, _ in additions], []
        added = np.unique(np.concatenate([_NOTHING, *(voxels for _, voxels in additions)]))
        gone, own = np.zeros(len(inside), bool), self.margins > 0
        for piece in dropped:
            nodes = np.searchsorted(self.indices, piece)
            gone[nodes] = True
            if len(piece := piece[own[nodes]]):
                removed.append(piece)
                edits.append(self.edit("removal", piece, -len(piece)))
        gained, lost = self.indices[inside & ~own & ~gone], self.indices[own & ~inside]
        if len(gained) or len(lost):
            shifted = gained if len(gained) else lost
            edits.append(self.edit("threshold", shifted, len(gained) - len(lost)))
        best = sorted(left_open, key=lambda place: -place.score)[:MOST_LEFT_OPEN]
        return Changes(np.concatenate([added, gained]), [*removed, lost], edits, best, added)


def likelihood_of(margin: float) -> float:
    return float(0.5 + 0.5 * np.tanh(0.5 * margin))


def margin_of(likelihood: float) -> float:
    return float(np.log(likelihood / (1 - likelihood)))


def grouped(voxels: Indices, groups: NDArray[np.integer[Any]]) -> list[Indices]:
    """The voxels of each group that occurs, by ascending group."""
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order])) + 1
    return np.split(voxels[order], starts) if len(voxels) else []
