"""Merging neighbouring basins into the regions that a sheet parts."""

import heapq

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles


class RegionGraph:
    """Basins, and the walls between them, each with its area and its summed likelihood."""

    def __init__(
        self, sides: NDArray[np.int32], areas: Doubles, likelihoods: Doubles, sizes: Doubles
    ) -> None:
        self._sizes, self._parent = sizes.copy(), np.arange(len(sizes), dtype=np.int32)
        pairs, wall = np.unique(np.sort(sides, axis=1) @ (len(sizes), 1), return_inverse=True)
        totals = zip(np.bincount(wall, areas), np.bincount(wall, areas * likelihoods), strict=True)
        self._walls: dict[int, dict[int, list[float]]] = {}
        for pair, (area, total) in zip(pairs.tolist(), totals, strict=True):
            a, b = divmod(pair, len(sizes))
            self._walls.setdefault(a, {})[b] = self._walls.setdefault(b, {})[a] = [area, total]

    def merge_weaker_than(self, likelihood: float) -> None:
        """The weakest first. What a merge makes one wall is then judged as a whole."""
        queue = [(self._mean(a, b), a, b) for a, row in self._walls.items() for b in row if a < b]
        heapq.heapify(queue)
        while queue and queue[0][0] < likelihood:
            mean, a, b = heapq.heappop(queue)
            if b in self._walls.get(a, ()) and self._mean(a, b) == mean:
                kept, moved = self._merge(a, b)
                for other in moved:
                    heapq.heappush(queue, (self._mean(kept, other), kept, other))

    def merge_smaller_than(self, size: float) -> None:
        """Each across its weakest wall, the smallest first."""
        queue = [(self._sizes[a], a) for a in self._walls if self._sizes[a] < size]
        heapq.heapify(queue)
        while queue:
            known, a = heapq.heappop(queue)
            if self._walls.get(a) and self._sizes[a] == known:
                kept, _ = self._merge(a, min(self._walls[a], key=lambda b: self._mean(a, b)))
                if self._sizes[kept] < size:
                    heapq.heappush(queue, (self._sizes[kept], kept))

    def regions(self) -> NDArray[np.int32]:
        """By basin."""
        regions = self._parent
        while not np.array_equal(regions, regions[regions]):
            regions = regions[regions]
        return regions

    def _mean(self, a: int, b: int) -> float:
        area, total = self._walls[a][b]
        return total / area

    def _merge(self, a: int, b: int) -> tuple[int, list[int]]:
        """Returns the region that stays, and its neighbours whose walls have changed."""
        kept, gone = (a, b) if len(self._walls[a]) >= len(self._walls[b]) else (b, a)
        self._parent[gone] = kept
        self._sizes[kept] += self._sizes[gone]
        moved = self._walls.pop(gone)
        del moved[kept], self._walls[kept][gone]
        for other, (area, total) in moved.items():
            del self._walls[other][gone]
            wall = self._walls[other][kept] = self._walls[kept].setdefault(other, [0.0, 0.0])
            wall[0] += area
            wall[1] += total
        return kept, list(moved)
