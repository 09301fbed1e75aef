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

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.odds import log_odds
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Indices, Integers
from nnunet_dmt.decoding._class_map import TAKEN, ClassMap, grouped
from nnunet_dmt.decoding._decoding import Decoding, too_small
from nnunet_dmt.decoding._edits import MOST_SUSPECTS, NO_VOXELS, Edit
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


class SheetSearch:
    """The watershed of one map. Choosing among its walls costs little."""

    def __init__(self, class_map: ClassMap, threads: ThreadBudget) -> None:
        self._map = class_map
        shape = without_flat_axes(class_map.shape)
        if math.prod(size + 2 for size in shape) > MAX_POSITIONS:
            raise DMTError(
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
        class_map, shed, threshold = self._map, self._shed, log_odds(decoding.threshold)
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

        def is_short(voxels: Integers) -> bool:
            is_free = longest_bridge == math.inf
            return is_free or class_map.across(voxels, class_map.spacing) <= longest_bridge

        leaks = self._pieces(walls)
        closed = [leak for leak in leaks if is_short(leak)]
        unclosed = [leak for leak in leaks if not is_short(leak)]
        unclosed += self._pieces(np.setdiff1d(self._voxels[possible], walls))

        mask = np.sort(np.concatenate([class_map.indices[inside], *closed]))
        smallest = decoding.min_size / class_map.voxel_size
        specks = self._pieces(mask, smallest)
        is_speck = np.isin(mask, np.concatenate([NO_VOXELS, *specks]))
        closed = [leak for leak in closed if not is_speck[np.searchsorted(mask, leak[0])]]
        edits = [class_map.edit("wall", leak) for leak in closed]
        wall_at = {voxel: edit.id for edit in edits for voxel in edit.indices.tolist()}
        faces = np.outer((1, -1), np.cumprod((1, *class_map.shape[:0:-1]))).ravel()
        for hole in filter(is_short, self._holes(mask[~is_speck], smallest)):
            around = {wall_at.get(voxel, "") for voxel in (hole[:, None] + faces).ravel().tolist()}
            rests_on = tuple(sorted(around - {""}))
            edits.append(replace(class_map.edit("filling", hole), rests_on=rests_on))
        unclosed.sort(key=lambda leak: -class_map.margins_at(leak).min())
        suspects = (class_map.edit("wall", leak) for leak in unclosed[:MOST_SUSPECTS])
        edits += class_map.edits_towards(inside, specks)
        return edits + [wall.left_open(wall.likelihood) for wall in suspects]

    def _parts(self, regions: Indices) -> NDArray[np.bool_]:
        sides = regions[self._shed.sides]
        return np.asarray(sides[:, 0] != sides[:, 1])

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
