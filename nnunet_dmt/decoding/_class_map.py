"""One class of a segmentation with its likelihood, as the decoders take it."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.runs import label_runs, runs_of
from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers, Labels
from nnunet_dmt.decoding._edits import Edit, EditKind, in_order_of_application

# What a label value is to the class: room that it may take, its own, or another class's.
FREE, OWN, TAKEN = 0, 1, 2
DECODING_REACH = 5.0  # Margins further below 0, likelihoods under 0.007, are all alike.
DOUBTFUL_MARGIN = 3.0  # Margins further from 0, likelihoods beyond 0.05 and 0.95, are sure.
_ID_DIGITS = 10


@dataclass(frozen=True, eq=False)
class ClassMap:
    """A sparse map of one class's log-odds.

    Attributes:
        labels: (Z, Y, X), C-contiguous. Decoders only read it, and only to find what is TAKEN.
        roles: FREE, OWN or TAKEN, by label value.
        indices: Ascending and flat: all OWN voxels, and the FREE ones within reach.
        margins: Their log-odds, which are above 0 just where they are OWN.
        spacing: (z, y, x), in the unit of a cap on bridges.
        unit: The length that counts as 1 in a decoding's settings.
        grid_spacing: That in which edits are reported. It differs where the file gives no size,
            and `spacing` is only the model's.
    """

    labels: Labels
    roles: NDArray[np.uint8]
    indices: Integers
    margins: Floats
    spacing: tuple[float, ...]
    unit: float
    grid_spacing: tuple[float, ...]
    name: str = ""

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

    def mask(self, edits: Iterable[Edit] = (), above: float = 0) -> NDArray[np.bool_]:
        mask = np.zeros(self.labels.size, np.bool_)
        mask[self.indices[self.margins > above]] = True
        for edit in in_order_of_application(edits):
            mask[edit.indices] = not edit.removes
        return mask.reshape(self.shape)

    def likelihood(self) -> Floats:
        """Of every voxel; 0 beyond reach."""
        dense = np.zeros(self.shape, np.float32)
        dense.reshape(-1)[self.indices] = sigmoid(self.margins)
        return dense

    def margins_at(self, voxels: NDArray[np.integer[Any]]) -> Floats:
        """-inf beyond reach."""
        slots = np.searchsorted(self.indices, voxels).clip(max=len(self.indices) - 1)
        return np.where(self.indices[slots] == voxels, self.margins[slots], np.float32(-np.inf))

    def pieces(self, voxels: Integers) -> Indices:
        """The component of each of the ascending `voxels`, under full connectivity."""
        _, height, width = self.shape
        rows, strides = voxels // width, (width + 1, (width + 1) * (height + 1))
        runs = runs_of(voxels + rows + rows // height * (width + 1))
        return np.repeat(label_runs(runs, strides, full=True), runs[:, 1] - runs[:, 0])

    @cached_property
    def own_pieces(self) -> Indices:
        """The component of each of the class's own voxels."""
        return self.pieces(self.indices[self.margins > 0])

    def across(self, voxels: Integers, spacing: Sequence[float]) -> float:
        """The diagonal of the box around them."""
        extent = np.ptp(np.unravel_index(voxels, self.shape), axis=1) * spacing
        return float(np.linalg.norm(extent)) + min(spacing)

    def edit(
        self,
        kind: EditKind,
        voxels: Integers,
        *,
        gap: Integers | None = None,
        length: float | None = None,
    ) -> Edit:
        """The change of those `voxels`. A bridge is placed on its `gap`, a path."""
        places = voxels if gap is None else gap
        margins = self.margins_at(places)
        removes = kind == "removal" or (kind == "threshold" and margins[0] > 0)
        ties = np.flatnonzero(margins == (margins.max() if removes else margins.min()))
        chosen, voxels = ties[len(ties) // 2], np.sort(voxels).astype(np.int64, copy=False)
        return Edit(
            kind,
            tuple(map(int, np.unravel_index(places[chosen], self.shape))),
            self.across(voxels, self.grid_spacing) if length is None else length,
            float(sigmoid(float(margins[chosen]))),
            -len(voxels) if removes else len(voxels),
            id=edit_id(self.name, kind, self.shape, voxels),
            class_name=self.name,
            indices=voxels,
        )

    def edits_towards(
        self, inside: NDArray[np.bool_], dropped: list[Integers], chances: Doubles
    ) -> list[Edit]:
        """From the class's own voxels to those that are `inside`, less the `dropped` pieces."""
        edits, is_gone, is_own = [], np.zeros(len(inside), bool), self.margins > 0
        for piece, chance in zip(dropped, chances.tolist(), strict=True):
            nodes = np.searchsorted(self.indices, piece)
            is_gone[nodes] = True
            if len(piece := piece[is_own[nodes]]):
                edits.append(replace(self.edit("removal", piece), chance=chance))
        if len(shifted := self.indices[(inside != is_own) & ~is_gone]):
            edits.append(self.edit("threshold", shifted))
        return edits


def edit_id(name: str, kind: EditKind, shape: tuple[int, ...], voxels: Integers) -> str:
    what = f"{name}\0{kind}\0{shape}".encode(errors="backslashreplace")
    return hashlib.sha256(what + voxels.astype("<i8", copy=False).tobytes()).hexdigest()[
        :_ID_DIGITS
    ]


def grouped(voxels: Integers, groups: NDArray[np.integer[Any]]) -> list[Integers]:
    """The voxels of each group that occurs, by ascending group."""
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order])) + 1
    return np.split(voxels[order], starts) if len(voxels) else []
