"""One entry to the decoders."""

import math

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import log_odds
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding._candidates import Candidates
from nnunet_dmt.decoding._chances import Examples, Subject
from nnunet_dmt.decoding._class_map import ClassMap
from nnunet_dmt.decoding._decoding import Decoding
from nnunet_dmt.decoding._edits import Edit
from nnunet_dmt.decoding._sheets import SheetSearch
from nnunet_dmt.decoding._tubes import TubeSearch


class Searches:
    """Decodes one map in any number of ways, and shares among them what can be shared."""

    def __init__(self, class_map: ClassMap, threads: ThreadBudget, most_cost: float = 0) -> None:
        self._map, self._threads, self._most_cost = class_map, threads, most_cost
        self._latest: tuple[object, TubeSearch | SheetSearch] | None = None

    def edits(self, decoding: Decoding, longest_bridge: float = math.inf) -> list[Edit]:
        """With the suspects. Calls in a row with one method and threshold are the cheapest."""
        if not len(self._map.indices):
            return []
        decoding = decoding.within(longest_bridge)
        return self._search_for(decoding).edits(decoding, longest_bridge)

    def examples(
        self, decoding: Decoding, near_label: NDArray[np.bool_]
    ) -> dict[Subject, Examples]:
        """All that the decoding weighs, judged by the voxels that lie within one of the label."""
        if not (self._map.margins > log_odds(decoding.threshold)).any():
            return {}
        search = self._search_for(decoding)
        return (search.found if isinstance(search, TubeSearch) else search).examples(near_label)

    def _search_for(self, decoding: Decoding) -> TubeSearch | SheetSearch:
        most_cost = max(self._most_cost, decoding.bridge_cost)
        by_prizes = decoding.goes_by_prizes
        key = (
            "sheets" if decoding.method == "sheets" else (decoding.threshold, most_cost, by_prizes)
        )
        if self._latest is None or self._latest[0] != key:
            self._latest = None  # Its memory is needed first.
            if decoding.method == "sheets":
                self._latest = key, SheetSearch(self._map, self._threads)
            else:
                found = Candidates(
                    self._map, decoding.threshold, most_cost, from_every_piece=by_prizes
                )
                self._latest = key, TubeSearch(found)
        return self._latest[1]
