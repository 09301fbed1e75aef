"""Decoding sheets: close the leaks in the walls of a watershed, and fill what is left too small.

The likelihood's pits are the cells that a sheet parts, and the watershed between two pits runs
along the sheet and through its faint places. If such a wall is likely on average, all of it is
added to the mask. Nothing is trimmed, so a thick sheet stays thick.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Indices
from nnunet_dmt.decoding._class_map import TAKEN, Changes, ClassMap, LeftOpen, grouped, margin_of
from nnunet_dmt.decoding._decoding import Decoding, too_small
from nnunet_dmt.decoding._regions import RegionGraph
from nnunet_dmt.morse import Field, components, runs_between, runs_of, watershed, without_flat_axes

PIT_PERSISTENCE = 0.02


class SheetSearch:
    """The watershed of one map. Choosing among its walls costs little."""

    def __init__(self, class_map: ClassMap, threads: ThreadBudget) -> None:
        self._map = class_map
        shape = without_flat_axes(class_map.shape)
        self._field = field = Field.sparse(shape, class_map.indices, class_map.margins)
        self._shed = shed = watershed(field, PIT_PERSISTENCE, threads)
        self._voxels, self._levels = field.image_indices(shed.position), field.levels(shed.position)
        steps = [
            step for step, size in zip(class_map.steps, class_map.shape, strict=True) if size > 1
        ]
        self._areas = (
            class_map.steps.prod() / np.array([*steps[::-1], 1.0, 1.0])[shed.direction // 2]
        )

    def changes(self, decoding: Decoding, longest_bridge: float = math.inf) -> Changes:
        class_map, shed, threshold = self._map, self._shed, margin_of(decoding.threshold)
        inside = class_map.margins > threshold
        rooms = np.bincount(
            shed.basin[self._field.heights <= threshold],
            minlength=shed.basin.max() + 1,
        )
        graph = RegionGraph(
            shed.sides, self._areas, self._levels, rooms.astype(float) * class_map.voxel_size
        )
        leaking = self._levels <= decoding.threshold
        graph.merge_weaker_than(decoding.wall / 2)
        possible = self._parts(graph.regions()) & leaking
        graph.merge_weaker_than(decoding.wall)
        graph.merge_smaller_than(decoding.min_size)
        walls = np.unique(self._voxels[self._parts(graph.regions()) & leaking])

        additions, left_open = [], []
        for leak in self._pieces(walls):
            edit = class_map.edit("wall", leak, len(leak))
            if edit.length <= longest_bridge:
                additions.append((edit, leak))
            else:
                left_open.append(LeftOpen(edit.likelihood, replace(edit, voxels=0), None))
        for leak in self._pieces(np.setdiff1d(self._voxels[possible], walls)):
            edit = class_map.edit("wall", leak, 0)
            left_open.append(LeftOpen(edit.likelihood, edit, None))

        mask = np.sort(np.concatenate([class_map.indices[inside], *(v for _, v in additions)]))
        smallest = decoding.min_size / class_map.voxel_size
        specks = self._pieces(mask, smallest)
        is_speck = np.isin(mask, np.concatenate([mask[:0], *specks]))
        additions = [a for a in additions if not is_speck[np.searchsorted(mask, a[1][0])]]
        for hole in self._holes(mask[~is_speck], smallest):
            edit = class_map.edit("filling", hole, len(hole))
            if edit.length <= longest_bridge:
                additions.append((edit, hole))
        return class_map.changes(inside, additions, specks, left_open)

    def _parts(self, regions: Indices) -> NDArray[np.bool_]:
        sides = regions[self._shed.sides]
        return np.asarray(sides[:, 0] != sides[:, 1])

    def _pieces(self, voxels: Indices, below: float | None = None) -> list[Indices]:
        """The components of some of the map's voxels; with `below`, those that are too small."""
        assert self._field.land is not None
        runs = runs_of(self._field.land[np.searchsorted(self._map.indices, voxels)])
        piece = np.repeat(components(self._field, runs, full=True), runs[:, 1] - runs[:, 0])
        small = slice(None) if below is None else too_small(np.bincount(piece), below)[piece]
        return grouped(voxels[small], piece[small])

    def _holes(self, mask: Indices, below: float) -> Iterator[Indices]:
        """The small components of the background that the mask encloses, free of other classes."""
        field, class_map = self._field, self._map
        assert field.land is not None
        runs = runs_between(field, field.land[np.searchsorted(class_map.indices, mask)])
        piece, lengths = components(field, runs, full=False), runs[:, 1] - runs[:, 0]
        small = (np.bincount(piece, lengths) < below)[piece]
        runs, piece, lengths = runs[small], piece[small], lengths[small]
        offsets = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        positions = (np.repeat(runs[:, 0], lengths) + offsets).astype(np.int32)
        voxels, piece = field.image_indices(positions), np.repeat(piece, lengths)
        at_the_edge = np.isnan(field.heights[positions[:, None] + field.steps]).any(axis=1)
        taken = class_map.roles[class_map.labels.reshape(-1)[voxels]] == TAKEN
        fillable = ~np.isin(piece, piece[at_the_edge | taken])
        yield from grouped(voxels[fillable], piece[fillable])
