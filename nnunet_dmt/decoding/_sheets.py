"""Decoding sheets: close the leaks in the walls of a watershed, and fill what is left too small.

The likelihood's pits are the cells that a sheet parts, and the watershed between two pits runs
along the sheet and through its faint places. If such a wall is likely on average, all of it is
added to the mask. Nothing is trimmed, so a thick sheet stays thick.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import TooLargeError
from nnunet_dmt._support.odds import log_odds
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.decoding._chances import MOSTLY, Examples, Subject, chance_of
from nnunet_dmt.decoding._class_map import TAKEN, ClassMap, grouped
from nnunet_dmt.decoding._decoding import Decoding, too_small
from nnunet_dmt.decoding._edits import NO_VOXELS, Edit, best_suspects, stake_of
from nnunet_dmt.decoding._evidence import PieceShapes, piece_evidence, wall_evidence
from nnunet_dmt.decoding._regions import RegionGraph
from nnunet_dmt.morse import (
    MAX_POSITIONS,
    Field,
    components,
    runs_between,
    watershed,
    without_flat_axes,
)

PIT_PERSISTENCE = 0.02
_REGION_TO_PIECE = 10  # A region matters as much as a piece of tube so many times smaller.


class _Leaking(NamedTuple):
    """The missing voxels of the walls that are half likely enough, and of those that stay.

    Attributes:
        strength: For each that is `possible`, its wall's mean likelihood.
        stake: Likewise, the voxels of the smaller region beside it.
    """

    possible: Integers
    walls: Integers
    strength: Doubles
    stake: Doubles

    def over(self, leaks: list[Integers], values: Doubles) -> Doubles:
        return np.array([values[np.searchsorted(self.possible, leak)].mean() for leak in leaks])


class SheetSearch:
    """The watershed of one map. Choosing among its walls costs little."""

    def __init__(self, class_map: ClassMap, threads: ThreadBudget) -> None:
        self._map = class_map
        shape = without_flat_axes(class_map.shape)
        if math.prod(size + 2 for size in shape) > MAX_POSITIONS:
            raise TooLargeError(
                f"it has {class_map.labels.size:,} voxels, and sheets are decoded in "
                f"{MAX_POSITIONS:,} at most. Crop it, or predict with --no-reconnect."
            )
        indices = class_map.indices.astype(np.int32)
        self._field = field = Field.sparse(shape, indices, class_map.margins)
        self._shed = shed = watershed(field, PIT_PERSISTENCE, threads)
        self._voxels = field.image_indices(shed.position).astype(np.int64)
        self._levels = field.levels(shed.position)
        steps = [
            step for step, size in zip(class_map.steps, class_map.shape, strict=True) if size > 1
        ]
        self._areas = (
            class_map.steps.prod() / np.array([*steps[::-1], 1.0, 1.0])[shed.direction // 2]
        )

    def edits(self, decoding: Decoding, longest_bridge: float = math.inf) -> list[Edit]:
        """With the walls that were left open."""
        class_map, inside = self._map, self._map.margins > log_odds(decoding.threshold)
        leaking = self._leaking_walls(decoding)

        def weighed(leaks: list[Integers]) -> Iterator[Edit]:
            evidence = wall_evidence(class_map, leaks, leaking.over(leaks, leaking.strength))
            chances = chance_of(evidence, decoding.weights_for("wall")).tolist()
            sizes = leaking.over(leaks, leaking.stake)
            stakes = (stake_of(sizes / _REGION_TO_PIECE)).tolist()
            for leak, chance, size, stake in zip(leaks, chances, sizes, stakes, strict=True):
                wall = class_map.edit("wall", leak)
                score = (wall.likelihood + chance / 2) * stake
                yield replace(wall, chance=chance, score=score, size=round(size))

        def is_short(voxels: Integers) -> bool:
            is_free = longest_bridge == math.inf
            return is_free or class_map.across(voxels, class_map.spacing) <= longest_bridge

        leaks = self._pieces(leaking.walls)
        closed = [leak for leak in leaks if is_short(leak)]
        unclosed = [leak for leak in leaks if not is_short(leak)]
        unclosed += self._pieces(np.setdiff1d(leaking.possible, leaking.walls))

        mask = np.sort(np.concatenate([class_map.indices[inside], *closed]))
        smallest = decoding.min_size / class_map.voxel_size
        specks = self._pieces(mask, smallest)
        is_speck = np.isin(mask, np.concatenate([NO_VOXELS, *specks]))
        closed = [leak for leak in closed if not is_speck[np.searchsorted(mask, leak[0])]]
        edits = [*weighed(closed)]
        wall_at = {voxel: edit.id for edit in edits for voxel in edit.indices.tolist()}
        faces = np.outer((1, -1), np.cumprod((1, *class_map.shape[:0:-1]))).ravel()
        for hole in filter(is_short, self._holes(mask[~is_speck], smallest)):
            around = {wall_at.get(voxel, "") for voxel in (hole[:, None] + faces).ravel().tolist()}
            rests_on = tuple(sorted(around - {""}))
            edits.append(replace(class_map.edit("filling", hole), rests_on=rests_on))
        suspects = best_suspects(
            wall.left_open(wall.score, wall.size) for wall in weighed(unclosed)
        )
        return (
            edits
            + class_map.edits_towards(inside, specks, self._falseness(specks, decoding))
            + suspects
        )

    def examples(self, near_label: NDArray[np.bool_]) -> dict[Subject, Examples]:
        """A wall is right if most of its leak lies within a voxel of the label."""
        leaking = self._leaking_walls(Decoding(method="sheets"))
        leaks, flat = self._pieces(leaking.possible), near_label.reshape(-1)
        is_right = np.array([flat[leak].mean() >= MOSTLY for leak in leaks], np.bool_)
        evidence = wall_evidence(self._map, leaks, leaking.over(leaks, leaking.strength))
        return {"wall": Examples.of(evidence, is_right)}

    def _leaking_walls(self, decoding: Decoding) -> _Leaking:
        shed, threshold = self._shed, log_odds(decoding.threshold)
        rooms = np.bincount(
            shed.basin[self._field.heights <= threshold], minlength=shed.basin.max() + 1
        )
        sizes, is_leak = (
            rooms.astype(float) * self._map.voxel_size,
            self._levels <= decoding.threshold,
        )
        graph = RegionGraph(shed.sides, self._areas, self._levels, sizes)
        graph.merge_weaker_than(decoding.wall / 2)
        sides = np.sort(graph.regions()[shed.sides], axis=1).astype(np.int64)
        wall = np.unique(sides @ (len(sizes), 1), return_inverse=True)[1]
        means = np.bincount(wall, self._areas * self._levels) / np.bincount(wall, self._areas)
        rows = np.flatnonzero((sides[:, 0] != sides[:, 1]) & is_leak)
        possible, first = np.unique(self._voxels[rows], return_index=True)
        stakes = np.bincount(graph.regions(), rooms)[sides[rows[first]]].min(axis=1)
        graph.merge_weaker_than(decoding.wall)
        graph.merge_smaller_than(decoding.min_size)
        left, right = graph.regions()[shed.sides].T
        walls = np.unique(self._voxels[(left != right) & is_leak])
        return _Leaking(possible, walls, means[wall[rows[first]]], stakes)

    def _falseness(self, specks: list[Integers], decoding: Decoding) -> Doubles:
        nodes = np.searchsorted(self._map.indices, np.concatenate([NO_VOXELS, *specks]))
        piece = np.repeat(np.arange(len(specks), dtype=np.int32), list(map(len, specks)))
        evidence = piece_evidence(self._map, PieceShapes.of(self._map, nodes, piece))
        return 1 - chance_of(evidence, decoding.weights_for("piece"))

    def _pieces(self, voxels: Integers, below: float | None = None) -> list[Integers]:
        """The components of the ascending `voxels`; with `below`, those that are too small."""
        piece = self._map.pieces(voxels)
        small = slice(None) if below is None else too_small(np.bincount(piece), below)[piece]
        return grouped(voxels[small], piece[small])

    def _holes(self, mask: Integers, below: float) -> Iterator[Integers]:
        """The small components of the background that the mask encloses, free of other classes."""
        field, class_map = self._field, self._map
        assert field.land is not None
        runs = runs_between(field, field.land[np.searchsorted(class_map.indices, mask)])
        piece, lengths = components(field, runs, full=False), runs[:, 1] - runs[:, 0]
        small = (np.bincount(piece, lengths) < below)[piece]
        runs, piece, lengths = runs[small], piece[small], lengths[small]
        offsets = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        positions = (np.repeat(runs[:, 0], lengths) + offsets).astype(np.int32)
        voxels, piece = field.image_indices(positions).astype(np.int64), np.repeat(piece, lengths)
        at_the_edge = np.isnan(field.heights[positions[:, None] + field.steps]).any(axis=1)
        taken = class_map.roles[class_map.labels.reshape(-1)[voxels]] == TAKEN
        fillable = ~np.isin(piece, piece[at_the_edge | taken])
        yield from grouped(voxels[fillable], piece[fillable])
