"""The pieces of a mask of tubes, and every bridge that could join them."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import log_odds
from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt.decoding._bridges import BridgePainter
from nnunet_dmt.decoding._chances import (
    DEFAULT_WEIGHTS,
    MOSTLY,
    Examples,
    Subject,
    Weights,
    chance_of,
)
from nnunet_dmt.decoding._chunks import NONE, find_chunks
from nnunet_dmt.decoding._class_map import DOUBTFUL_MARGIN, TAKEN, ClassMap, grouped
from nnunet_dmt.decoding._edits import Edit
from nnunet_dmt.decoding._evidence import bridge_evidence
from nnunet_dmt.decoding._paths import find_paths
from nnunet_dmt.decoding._pieces import Pieces, floor_of
from nnunet_dmt.decoding._spanning import UNUSED, span_forest
from nnunet_dmt.metrics import betti_numbers

_LINE_SAMPLES = 24
_LEAST_AIM = 0.5  # An end's alignment with a bridge.

Rows = NDArray[np.intp]  # Of the paths.


class Candidates:
    """All bridges of up to `most_cost` at one threshold.

    Args:
        lowest: Paths keep to margins above this.
        from_every_piece: Bridges may end on specks too.
        known: For a map that is a part of a volume, what `Pieces.of` gives, as judged in the whole.
    """

    def __init__(
        self,
        class_map: ClassMap,
        threshold: float,
        most_cost: float,
        lowest: float = -math.inf,
        *,
        from_every_piece: bool = False,
        known: tuple[Pieces, Indices] | None = None,
    ) -> None:
        self.map, self.inside = class_map, class_map.margins > log_odds(threshold)
        self._nodes = nodes = np.flatnonzero(self.inside)
        self.pieces, self._piece = known or Pieces.of(
            class_map, threshold, from_every_piece=from_every_piece
        )
        self.sizes, self._floor, in_seed = (
            self.pieces.sizes,
            floor_of(threshold),
            self.inside.copy(),
        )
        in_seed[nodes] = is_seed = self.pieces.is_seed[self._piece]
        self.chunks = chunks = find_chunks(class_map, in_seed)
        of_chunk = np.empty(len(chunks.piece), np.int64)
        of_chunk[chunks.of_node[in_seed]] = self._piece[is_seed]
        self._components = np.unique(of_chunk, return_inverse=True)[1].astype(np.int32)
        self.paths = find_paths(class_map, chunks, most_cost, lowest)
        self.ends = of_chunk[self.paths.chunks]  # Rows of two pieces.
        self.of_paths = bridge_evidence(
            class_map, chunks, self.paths, self.ends, self.pieces.evidence
        )
        self.chances = chance_of(self.of_paths, DEFAULT_WEIGHTS["bridge"])
        self._centres = chunks.moments[:, 0, 1:] / chunks.moments[:, 0, :1]

    @property
    def middles(self) -> Doubles:
        """By path, in voxels. Unlike its course, that does not depend on how ties fall."""
        return np.asarray(self._centres[self.paths.chunks].mean(axis=1) / self.map.steps)

    @cached_property
    def is_plain(self) -> NDArray[np.bool_]:
        """By path, whether it strings two beads. Their shapes and their number then say nothing."""
        weakest = self.map.margins_at(self.paths.weakest)
        is_join = self.ends[:, 0] != self.ends[:, 1]
        return np.asarray(
            self.pieces.is_bead[self.ends].all(axis=1) & (weakest > self._floor) & is_join
        )

    @cached_property
    def is_baseless(self) -> NDArray[np.bool_]:
        """By path, whether it crosses sure background with no tube that points along it."""
        is_blind = self.map.margins_at(self.paths.weakest) < -DOUBTFUL_MARGIN
        return np.asarray(is_blind & (self.of_paths["best_alignment"] < _LEAST_AIM))

    @cached_property
    def likeliest_first(self) -> Rows:
        """Without those that only get round another class, through sure background."""
        order, class_map = np.argsort(-self.chances, kind="stable"), self.map
        if not (class_map.roles == TAKEN).any():
            return order
        blind = order[class_map.margins_at(self.paths.weakest[order]) < -DOUBTFUL_MARGIN]
        ends = np.array(np.unravel_index(self.paths.ends[blind], class_map.shape))
        start, stop = np.moveaxis(ends, -1, 0)
        line = np.linspace(start, stop, _LINE_SAMPLES, axis=1).round().astype(int)
        is_detour = (class_map.roles[class_map.labels[*line]] == TAKEN).any(axis=0)
        return order[~np.isin(order, blind[is_detour])]

    def roles_of(self, order: Rows, may_loop: NDArray[np.bool_] | None = None) -> NDArray[np.uint8]:
        """UNUSED, JOINS or CLOSES_LOOP, if the paths are taken in that order."""
        chunks = self.chunks
        may_loop = np.ones(len(order), np.bool_) if may_loop is None else may_loop
        return span_forest(
            self.paths.chunks[order], may_loop, self._components, chunks.touching, self._centres
        )

    def voxels_of(self, is_chosen: NDArray[np.bool_]) -> list[Integers]:
        """Of each chosen piece."""
        chosen = is_chosen[self._piece]
        return grouped(self.map.indices[self._nodes[chosen]], self._piece[chosen])

    def pieces_at(self, voxels: Integers) -> Indices:
        """-1 outside the mask."""
        places = np.searchsorted(self._voxels, voxels).clip(max=len(self._voxels) - 1)
        return np.where(self._voxels[places] == voxels, self._piece[places], np.int32(-1))

    @cached_property
    def _voxels(self) -> Integers:
        return self.map.indices[self._nodes]

    @cached_property
    def lengths(self) -> Doubles:
        """In the unit of a cap on bridges."""
        return self.paths.lengths(self.map.shape, self.map.spacing)

    @cached_property
    def _painter(self) -> BridgePainter:
        return BridgePainter(self.map, self.chunks)

    def bridge(
        self, path: int, weights: Weights, *, is_drawn: bool = True, is_sealed: bool = False
    ) -> tuple[Edit, Indices]:
        """Also the specks that it runs through."""
        voxels = self.paths.voxels(path)
        alone = self.paths._replace(meeting=self.paths.meeting[path, None])
        (length,) = alone.lengths(self.map.shape, self.map.grid_spacing).tolist()
        added = self._painter.paint(voxels) if is_drawn else voxels[1:-1]
        added = self._sealed(added) if is_sealed else added
        crossed = self.pieces_at(added)
        edit = self.map.edit("bridge", added[crossed < 0], gap=voxels[1:-1], length=length)
        chance = chance_of({name: values[path] for name, values in self.of_paths.items()}, weights)
        return replace(edit, chance=float(chance)), crossed[crossed >= 0]

    def _sealed(self, bridge: Integers) -> Integers:
        """With the pinholes filled that it leaves where it meets a rough surface."""
        from scipy import ndimage

        points, shape = np.transpose(np.unravel_index(bridge, self.map.shape)), self.map.shape
        low, high = (points.min(axis=0) - 2).clip(0), np.minimum(points.max(axis=0) + 3, shape)
        box = np.ravel_multi_index(np.ix_(*map(range, low, high)), shape)
        before, drawn = self.pieces_at(box) >= 0, np.isin(box, bridge)
        if (loops := betti_numbers(before | drawn)[1]) <= betti_numbers(before)[1]:
            return bridge
        cube = np.ones(np.minimum(box.shape, 2), np.bool_)
        seams = ndimage.binary_closing(np.pad(before | drawn, 2), cube)[2:-2, 2:-2, 2:-2] & ~before
        seams &= ndimage.maximum_filter(drawn, 3)
        seams &= self.map.roles[self.map.labels.reshape(-1)[box]] != TAKEN
        return box[drawn | seams] if betti_numbers(before | drawn | seams)[1] < loops else bridge

    def examples(self, near_label: NDArray[np.bool_]) -> dict[Subject, Examples]:
        """A bridge is right if it and the tube at both its ends lie on the label, or beside it."""
        flat, chunks, order = near_label.reshape(-1), self.chunks, self.likeliest_first
        order = order[self.roles_of(order) != UNUSED]
        nodes = np.flatnonzero(chunks.of_node != NONE)
        on_label = np.bincount(chunks.of_node[nodes], flat[self.map.indices[nodes]])
        has_true_ends = (on_label >= chunks.moments[:, 0, 0] / 2)[self.paths.chunks[order]].all(
            axis=1
        )
        shares = np.array([flat[self.paths.voxels(path)[1:-1]].mean() for path in order])
        evidence = {name: values[order] for name, values in self.of_paths.items()}
        is_true = np.bincount(self._piece, flat[self._voxels]) >= self.sizes / 2
        return {
            "piece": Examples.of(self.pieces.evidence, is_true),
            "bridge": Examples.of(evidence, has_true_ends & (shares >= MOSTLY)),
        }
