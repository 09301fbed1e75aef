"""Merging regions into cells, the surest first.

It goes in rounds, since a merge changes the evidence around it. In each, two regions merge if each
is the other's likeliest partner, or if one is far smaller and would change little of the other.
No order of the voxels enters into that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.decoding._contacts import ContactGraph

_LEVELS = (0.99, 0.97, 0.95, 0.93, *(np.arange(18, 0, -1) / 20).tolist())
_ROUNDS_A_LEVEL = 3
_FAR_SMALLER = 4

Judge = Callable[[ContactGraph], Doubles]


class Decisions(NamedTuple):
    """Contacts as they were when they were judged. `stakes` are the smaller regions' sizes."""

    faces: Integers
    chances: Doubles
    stakes: Doubles
    areas: Doubles

    @classmethod
    def on(cls, graph: ContactGraph, chances: Doubles, rows: Integers) -> "Decisions":
        stakes = graph.regions.size[graph.pairs[:, rows]].min(axis=0)
        areas = graph.walls.area + (
            np.maximum(graph.links.area, graph.leaps.area) if graph.has_links else 0
        )
        return cls(graph.faces[rows], chances[rows], stakes, areas[rows])

    @classmethod
    def joined(cls, parts: list["Decisions"]) -> "Decisions":
        none = cls(np.empty(0, np.int64), *np.empty((3, 0)))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def where(self, chosen: NDArray[np.bool_]) -> "Decisions":
        return Decisions(self.faces[chosen], *(column[chosen] for column in self[1:]))


class Agglomeration:
    """`owner` has the present region of each that there was at first."""

    def __init__(self, graph: ContactGraph, judge: Judge) -> None:
        self.graph, self._judge, self.chances = graph, judge, judge(graph)
        self.owner = np.arange(len(graph.regions.size))
        self.merges: list[Decisions] = []

    def merge_down_to(self, least_chance: float) -> None:
        for level in (level for level in _LEVELS if level > least_chance):
            for _ in range(_ROUNDS_A_LEVEL):
                self._merge_among(self.chances >= level)
        while self._merge_among(self.chances >= least_chance):
            pass

    def absorb_specks(self, min_size: float) -> None:
        """A region with less room than that between its membranes joins its likeliest partner."""
        while True:
            regions = self.graph.regions
            is_speck = regions.size - regions.likelihood < min_size
            if not self._merge_among(np.logical_or(*is_speck[self.graph.pairs]), is_speck):
                return

    def _merge_among(
        self, allowed: NDArray[np.bool_], is_speck: NDArray[np.bool_] | None = None
    ) -> bool:
        """One round. Returns whether any merged."""
        graph, rows = self.graph, np.flatnonzero(allowed)
        if not len(rows):
            return False
        rows = rows[np.argsort(self.chances[rows], kind="stable")]
        best = np.full(len(self.owner), -1)
        best[graph.pairs[:, rows].T] = rows[:, None]  # The last, and so the likeliest, stays.
        sizes = graph.regions.size if is_speck is None else np.where(is_speck, 0, np.inf)
        first, second = graph.pairs[:, rows]
        small, large = np.where(sizes[first] > sizes[second], (second, first), (first, second))
        is_slight = _FAR_SMALLER * sizes[small] < sizes[large]
        moves = (best[small] == rows) & ((best[large] == rows) | is_slight)
        into = np.arange(len(self.owner))
        into[small[moves]] = large[moves]
        waits = moves & (into[large] != large)  # Until its partner has settled.
        into[small[waits]] = small[waits]
        self.merges.append(Decisions.on(graph, self.chances, rows[moves & ~waits]))
        self.owner, self.graph = into[self.owner], graph.merged(into)
        self.chances = self._judge(self.graph)
        return True
