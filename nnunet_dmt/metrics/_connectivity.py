"""Scores of connectivity. docs/metrics.md defines them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.metrics._branches import Branching, is_hollow
from nnunet_dmt.metrics._masks import Connectivity, Mask, as_mask, as_mask_pair, as_spacing, is_full
from nnunet_dmt.metrics._regions import Overlaps
from nnunet_dmt.metrics._runs import Components
from nnunet_dmt.metrics._tubes import Centreline, TubeScores


@dataclass(frozen=True)
class ConnectivityScores:
    """A score is None where the label leaves it undefined, whatever the prediction.

    Attributes:
        connected_recall: The share of the label's centreline that lies within a voxel of the best
            single predicted component, taken for each component of the label.
        correct_routes: The share of routes between points of the centreline whose length through
            the prediction is within 10% of that through the label.
        shortcuts: The share of those routes that are over 10% shorter.
        voi_split: Bits of variation of information from regions of the label that are cut up.
        voi_merge: Those from regions that run together.
        voi_sum: Both together, as `evaluate` names it.
        centreline_precision: The share of the predicted centreline that lies within a voxel of the
            label. It falls with false branches, which the others do not see.
    """

    connected_recall: float | None
    correct_routes: float | None
    shortcuts: float | None
    voi_split: float | None
    voi_merge: float | None
    voi_sum: float | None
    centreline_precision: float | None = None


class SheetScores(NamedTuple):
    voi_split: float | None
    voi_merge: float | None
    voi: float | None


def connectivity_scores(
    prediction: ArrayLike,
    label: ArrayLike,
    spacing: ArrayLike | None = None,
    *,
    connectivity: Connectivity = "full",
    seed: int = 0,
) -> ConnectivityScores:
    """How well a 2D or 3D mask keeps its label's tubes connected and its regions apart.

    Args:
        prediction: Non-zero is foreground.
        label: The reference, of the same shape.
        spacing: A voxel's size along each axis, in any one unit.
        connectivity: As in `betti_numbers`.
        seed: Chooses the routes, which do not depend on the prediction.

    Examples:
        >>> connectivity_scores([[1, 1, 1, 1, 1, 0, 0, 0, 1, 1]], [[1] * 10]).connected_recall
        0.6
    """
    scorer = ConnectivityScorer(label, spacing, connectivity=connectivity, seed=seed)
    recall, routes, shortcuts, precision = scorer.tubes(prediction)
    return ConnectivityScores(recall, routes, shortcuts, *scorer.sheets(prediction), precision)


class ConnectivityScorer:
    """Scores many predictions against one label, whose share of the work is done on first use.

    Voxels marked in `ignore` are background in both masks, and do not count in VOI. A scorer
    serves one thread at a time. A `rough` one measures fewer routes in a large label, which is
    enough to rank predictions, since all get the same ones.
    """

    def __init__(
        self,
        label: ArrayLike,
        spacing: ArrayLike | None = None,
        *,
        connectivity: Connectivity = "full",
        seed: int = 0,
        ignore: ArrayLike | None = None,
        rough: bool = False,
    ) -> None:
        if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
            raise DMTError(
                f"The seed must be a whole number, at least 0 and below 2^32, but it is {seed!r}."
            )
        self._label = as_mask(label, "label")
        self._spacing = as_spacing(spacing, self._label.ndim)
        self._full, self._seed, self._rough = is_full(connectivity), seed, rough
        self._counted = None if ignore is None else ~as_mask_pair(ignore, self._label)[0]
        self._label = self._checked(self._label)

    def tubes(self, prediction: ArrayLike) -> TubeScores:
        """Connected recall, correct routes, shortcuts and centreline precision."""
        predicted = self._checked(prediction)
        return self.centreline.score(predicted)

    def branches_detected(self, prediction: ArrayLike) -> float | None:
        """The share of the label's branches that the prediction holds, and holds together."""
        predicted = self._checked(prediction)
        if not self._label.any() or is_hollow(self._label):
            return None
        branching = Branching.of(self._label, self._spacing, self.centreline.voxels)
        return branching.share_detected(predicted, self._full)

    def sheets(self, prediction: ArrayLike) -> SheetScores:
        """VOI's split, merge and sum."""
        return self.region_scores(prediction)[0]

    def region_scores(
        self, prediction: ArrayLike, beyond: tuple[int, int] = (0, 0)
    ) -> tuple[SheetScores, Overlaps]:
        """Also the overlaps as they were before the predicted structure was shared out.

        If the masks are cropped, `beyond` is that of their `Crop`.
        """
        predicted = self._checked(prediction)
        regions = Components.of(predicted, not self._full, outside=True)
        overlaps = Overlaps.of(regions, *self._regions)
        ends, sizes = np.array([0, predicted.size - 1]), np.array(beyond)
        outside = Overlaps(ends, sizes, self._regions[0].at(ends), regions.at(ends))
        overlaps = overlaps.plus(outside.where(sizes > 0))
        if not len(overlaps.size) or not self._label.any():
            return SheetScores(None, None, None), overlaps
        split, merge = overlaps.without_structure(
            predicted, regions, self._spacing
        ).split_and_merge()
        return SheetScores(split, merge, split + merge), overlaps

    @cached_property
    def centreline(self) -> Centreline:
        return Centreline(self._label, self._spacing, self._full, self._seed, rough=self._rough)

    @cached_property
    def _regions(self) -> tuple[Components, Components | None]:
        counted = None if self._counted is None else Components.of(self._counted, False)
        return Components.of(self._label, not self._full, outside=True), counted

    def _checked(self, prediction: ArrayLike) -> Mask:
        predicted = as_mask_pair(prediction, self._label)[0]
        return predicted if self._counted is None else predicted & self._counted
