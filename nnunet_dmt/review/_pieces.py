"""The pieces that the network made of one class, and what hangs on each bridge between them."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.decoding import NO_VOXELS, Edit
from nnunet_dmt.inference import CaseResult, beside
from nnunet_dmt.metrics import skeleton_points

_STAIRS = 0.92  # A smooth line's length, over that of its voxels' path.


class Pieces:
    """`voxels` are flat and ascending, `points` their indices, and `piece` their numbers."""

    def __init__(self, result: CaseResult, name: str) -> None:
        self._map = class_map = result.class_map(name)
        self._edits = [edit for edit in result.edits if edit.class_name == name]
        shifts = [edit for edit in self._edits if edit.kind == "threshold"]
        self._widened = np.concatenate([NO_VOXELS, *(e.indices for e in shifts if not e.removes)])
        self.voxels = class_map.indices[class_map.margins > 0]
        for edit in (each for each in shifts if each.removes):
            self.voxels = np.setdiff1d(self.voxels, edit.indices, assume_unique=True)
        self.piece = class_map.pieces(self.voxels)
        self.points = np.transpose(np.unravel_index(self.voxels, class_map.shape)).astype(np.int32)
        self._spacing = np.array(class_map.grid_spacing)
        self.finest = float(
            self._spacing[np.greater(class_map.shape, 1)].min(initial=self._spacing.max())
        )
        self._ends = {e.id: self._beside(e) for e in self._edits if e.kind == "bridge"}
        self._bridges: dict[int, list[str]] = defaultdict(list)
        for edit in (each for each in self._edits if each.kind == "bridge" and each.is_applied):
            for end in self._ends[edit.id]:
                self._bridges[end].append(edit.id)

    @property
    def has_bridges(self) -> bool:
        return bool(self._ends)

    @cached_property
    def sizes(self) -> Doubles:
        """Each piece's length if the class has bridges, and so is tubes; else its voxels."""
        if not self.has_bridges:
            return np.bincount(self.piece).astype(np.float64)
        mask = np.zeros(self._map.shape, np.bool_)
        mask.reshape(-1)[self.voxels] = True
        points = skeleton_points(mask, self._map.steps)
        rows = self.voxels.searchsorted(np.ravel_multi_index(tuple(points.T), mask.shape))
        pairs = KDTree(points).query_pairs(1.8, output_type="ndarray")
        steps = np.linalg.norm((points[pairs[:, 0]] - points[pairs[:, 1]]) * self._spacing, axis=1)
        sums, counts = (np.bincount(pairs.ravel(), w, len(points)) for w in (steps.repeat(2), None))
        lengths = np.maximum(_STAIRS * sums / np.maximum(counts, 1), self.finest)
        return np.bincount(self.piece[rows], lengths, self.piece.max(initial=-1) + 1).astype(
            np.float64
        )

    def holding(self, indices: Integers) -> list[int]:
        if not len(self.voxels):
            return []
        rows = self.voxels.searchsorted(indices).clip(max=len(self.voxels) - 1)
        return list(np.unique(self.piece[rows[self.voxels[rows] == indices]]).tolist())

    def hanging_on(self, bridge: Edit) -> list[int]:
        """The pieces that it joins to the rest, or would. None do, if it closes a loop."""
        sides: list[set[int]] = []
        for end in self._ends[bridge.id]:
            if not any(end in side for side in sides):
                sides.append(self._reached_from(end, bridge.id))
        sides.sort(key=self.size_of)
        return sorted(piece for side in sides[:-1] for piece in side)

    def size_of(self, pieces: Iterable[int]) -> float:
        return float(self.sizes[list(pieces)].sum())

    def _reached_from(self, start: int, without: str) -> set[int]:
        found, seen = [start], {start}
        for piece in found:
            for bridge in self._bridges.get(piece, ()):
                if bridge != without:
                    found += (fresh := [end for end in self._ends[bridge] if end not in seen])
                    seen.update(fresh)
        return seen

    def _beside(self, bridge: Edit) -> list[int]:
        """What a lower threshold has added counts towards the nearest piece."""
        around = np.unique(beside(bridge.indices, self._map.shape))
        widened = around[np.isin(around, self._widened)]
        if len(widened) and len(self.voxels):
            places = np.transpose(np.unravel_index(widened, self._map.shape)) * self._spacing
            around = np.append(around, self.voxels[self._tree.query(places)[1]])
        return self.holding(around)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points * self._spacing)
