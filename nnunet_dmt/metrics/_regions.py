"""Scores of the regions that a structure parts: the components of its complement."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Integers
from nnunet_dmt.metrics._masks import Mask, surroundings
from nnunet_dmt.metrics._runs import Components

_ALL_BUT = 0.99


class Overlaps(NamedTuple):
    """Stretches of the flat image that lie in one region of the label and one of the prediction."""

    start: Integers
    size: Integers
    true: Integers
    predicted: Integers  # -1 in the predicted structure.

    @classmethod
    def of(cls, predicted: Components, true: Components, counted: Components | None) -> "Overlaps":
        parts = [predicted, true] if counted is None else [predicted, true, counted]
        cuts = np.concatenate([ends for part in parts for ends in (part.starts, part.stops)])
        cuts.sort(kind="stable")  # Which merges the sorted parts.
        sizes = np.diff(cuts)
        starts, sizes = cuts[:-1][sizes > 0], sizes[sizes > 0]
        regions = true.at(starts)
        inside = regions >= 0 if counted is None else (regions >= 0) & (counted.at(starts) >= 0)
        return cls(starts[inside], sizes[inside], regions[inside], predicted.at(starts[inside]))

    def plus(self, other: "Overlaps") -> "Overlaps":
        return Overlaps(*(np.append(a, b) for a, b in zip(self, other, strict=True)))

    def where(self, chosen: Mask) -> "Overlaps":
        return Overlaps(*(column[chosen] for column in self))

    def without_structure(
        self, prediction: Mask, regions: Components, spacing: NDArray[np.float64]
    ) -> "Overlaps":
        """With each voxel of the predicted structure given to the nearest predicted region."""
        covered = self.predicted < 0
        if regions.count < 2 or not covered.any():
            return self._replace(predicted=np.maximum(self.predicted, 0))
        sizes = self.size[covered]
        voxels = np.repeat(self.start[covered] - np.cumsum(sizes) + sizes, sizes)
        voxels += np.arange(len(voxels))
        nearest = regions.at(_nearest_outside(prediction, voxels, spacing))
        true = np.repeat(self.true[covered], sizes)
        return self.where(~covered).plus(Overlaps(voxels, np.ones_like(voxels), true, nearest))

    @property
    def parts_anything(self) -> bool:
        """Whether the label has a second region that counts. If not, no wall is ever missed."""
        sizes = np.bincount(self.true, self.size)
        return bool(sizes.max(initial=0) < _ALL_BUT * sizes.sum())

    def split_and_merge(self) -> tuple[float, float]:
        """H(prediction | label) and H(label | prediction), in bits."""
        joint, in_label, in_prediction = self._table()
        shares = joint / max(joint.sum(), 1)
        split, merge = (float(shares @ np.log2(n / joint)) for n in (in_label, in_prediction))
        return split, merge

    def rand_score(self) -> float:
        sizes = self._table()
        together, in_label, in_prediction = (float(sizes[0] @ (n - 1)) for n in sizes)
        return 2 * together / (in_label + in_prediction) if in_label + in_prediction else 1.0

    def summed(self) -> "Overlaps":
        """One for each pair of regions that meet. They have no `start`."""
        width = int(self.predicted.max(initial=0)) + 2
        pairs = self.true * width + self.predicted + 1
        # Neighbours mostly agree, and summing them first spares most of the sorting.
        firsts = np.flatnonzero(np.diff(pairs, prepend=-1))
        kinds, kind = np.unique(pairs[firsts], return_inverse=True)
        sizes = np.bincount(kind, np.add.reduceat(self.size, firsts)).astype(np.int64)
        return Overlaps(np.zeros_like(sizes), sizes, kinds // width, kinds % width - 1)

    def _table(self) -> list[NDArray[np.float64]]:
        """For each pair of regions that meet: the sizes of their overlap, and of each of them."""
        _, sizes, *sides = self.summed()
        totals = (np.bincount(side + 1, sizes)[side + 1] for side in sides)
        return [column.astype(np.float64) for column in (sizes, *totals)]


def _nearest_outside(mask: Mask, voxels: Integers, spacing: NDArray[np.float64]) -> Integers:
    """Flat indices, in and out. Unlike a distance transform, this costs little on a sparse mask."""
    from scipy.spatial import KDTree

    box = surroundings(mask)
    inner, corner = mask[box], [side.start for side in box]
    grown = inner.copy()
    for axis in range(mask.ndim):
        source, target = np.moveaxis(inner, axis, 0), np.moveaxis(grown, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    grown ^= inner
    shore = np.transpose(np.unravel_index(np.flatnonzero(grown), grown.shape))
    places = np.transpose(np.unravel_index(voxels, mask.shape)) - corner
    tree = KDTree(shore * spacing, leafsize=32, balanced_tree=False, compact_nodes=False)
    nearest = shore[tree.query(places * spacing)[1]] + corner
    return np.asarray(np.ravel_multi_index(tuple(nearest.T), mask.shape), np.int64)
