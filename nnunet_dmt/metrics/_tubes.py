"""How much of a label's centreline a prediction holds together, and how much it makes up.

Routes run between up to `_POINTS` points of the centreline. Which pairs the prediction joins is
read off its components, for all pairs. How many of those have the right length is measured from
fewer points, the sources, as each costs a search. That share is estimated for each predicted
component from its own sources, so deleting one component never raises another's.
"""

from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.metrics._masks import Mask, neighbour_steps
from nnunet_dmt.metrics._paths import Paths
from nnunet_dmt.metrics._runs import Components
from nnunet_dmt.metrics._skeleton import skeleton_points

_LEAST_SEPARATION = 20  # Voxels, in a straight line.
_TOLERANCE = 0.1
_POINTS = 2048
# A tree gets all of its sources, and a blob, where searches are dear and routes are alike, few.
_SOURCES, _CENTRELINE_PER_SOURCE = 48, 100
# A small label gets as many as visit this many voxels in all.
_FREE_VISITS = 200_000
_ROUGH_VISITS, _FEWEST_ROUGH_SOURCES = 5_000_000, 6


class TubeScores(NamedTuple):
    connected_recall: float | None
    correct_routes: float | None
    shortcuts: float | None
    centreline_precision: float | None


class Centreline:
    """A label's skeleton, with the points and routes sampled on it."""

    def __init__(
        self, label: Mask, spacing: Doubles, full: bool, seed: int, *, rough: bool = False
    ) -> None:
        self._shape, self._spacing, self._full = label.shape, spacing, full
        self.voxels = skeleton_points(label, spacing)
        components = Components.of(label, full)
        self._owners = components.at(self._flat(self.voxels))

        self._label = label
        self._reach, self._weights = self._surroundings(self.voxels)

        # The legacy generator, whose stream NumPy promises never to change.
        random = np.random.RandomState(seed)
        self._points = _along_z_curve(self.voxels)[_spread(len(self.voxels), _POINTS, random)]
        places, owners = self.voxels[self._points], self._owners[self._points]
        squares = sum(np.subtract.outer(along, along) ** 2 for along in places.T.astype(np.float32))
        self._pairs = np.equal.outer(owners, owners) & (squares > _LEAST_SEPARATION**2)
        self._routes: dict[int, Doubles] = {}
        paired = np.flatnonzero(self._pairs.any(axis=1))
        if len(paired):
            self._paths = Paths(label, spacing, full)
            volume = int(components.sizes.sum())
            count = max(
                min(_SOURCES, len(self.voxels) // _CENTRELINE_PER_SOURCE), _FREE_VISITS // volume
            )
            if rough:
                count = min(count, max(_FEWEST_ROUGH_SOURCES, _ROUGH_VISITS // volume))
            for source in paired[_spread(len(paired), count, random)]:
                self._routes[source] = np.zeros(len(places))
                self._routes[source][self._pairs[source]] = self._lengths(
                    source, self._pairs[source]
                )

    def _surroundings(self, voxels: Integers) -> tuple[Integers, Doubles]:
        """Each voxel of a skeleton with its neighbours, nearest first, and the length that it is.

        That is the mean of its steps along the skeleton. A neighbour beyond the image is moved in.
        """
        steps = np.vstack([np.zeros(len(self._shape), int), neighbour_steps(self._shape, True)])
        distances = np.linalg.norm(steps * self._spacing, axis=1)
        order = np.argsort(distances, kind="stable")
        around = voxels[:, np.newaxis] + steps[order]
        reach = self._flat(around)
        linked = np.isin(reach, reach[:, 0], kind="sort")
        linked &= ((around >= 0) & (around < self._shape)).all(axis=2)
        links = linked.sum(axis=1) - 1
        mean_step = linked @ distances[order] / np.maximum(links, 1)
        return reach, np.where(links > 0, mean_step, self._spacing.min())

    def precision(self, prediction: Mask) -> float:
        if not prediction.any():
            return 0.0
        reach, lengths = self._surroundings(skeleton_points(prediction, self._spacing))
        return float(np.average(self._label.reshape(-1)[reach].any(axis=1), weights=lengths))

    def score(self, prediction: Mask) -> TubeScores:
        if not len(self.voxels):
            return TubeScores(None, None, None, None)
        components = Components.of(prediction, self._full)
        near = components.at(self._reach)
        recall = self._recall(near, components.count)
        precision = self.precision(prediction)
        if not self._pairs.any():
            return TubeScores(recall, None, None, precision)
        if not components.count:
            return TubeScores(recall, 0.0, 0.0, precision)
        return TubeScores(
            recall, *self._judge_routes(prediction, components, near[self._points]), precision
        )

    def _recall(self, near: Integers, count: int) -> float:
        near = np.sort(near, axis=1)
        voxel, place = np.nonzero(np.diff(near, axis=1, prepend=-1))  # Each component once.
        pairs, pair = np.unique(
            self._owners[voxel] * count + near[voxel, place], return_inverse=True
        )
        totals = np.bincount(self._owners, self._weights)
        best = np.zeros(len(totals))
        np.maximum.at(best, pairs // max(count, 1), np.bincount(pair, self._weights[voxel]))
        return float(best.sum() / totals.sum())

    def _judge_routes(
        self, prediction: Mask, components: Components, near: Integers
    ) -> tuple[float, float]:
        # Points move to the largest component in reach, so that a speck cannot capture them.
        choice = np.arange(len(near)), np.append(components.sizes, 0)[near].argmax(axis=1)
        pieces = near[choice]
        places = np.transpose(np.unravel_index(self._reach[self._points][choice], self._shape))
        paths = Paths(prediction, self._spacing, self._full)
        correct = short = 0.0
        for piece in np.unique(pieces[pieces >= 0]):
            members = np.flatnonzero(pieces == piece)
            joined = self._pairs[members] & (pieces == piece)
            partners = np.count_nonzero(joined, axis=1)
            if not partners.any():
                continue
            rows = [row for row in np.flatnonzero(partners) if members[row] in self._routes]
            ratios = []
            for row in rows or [partners.argmax()]:
                source, ends = members[row], joined[row]
                true = self._routes[source][ends] if rows else self._lengths(source, ends)
                ratios.append(paths.lengths(places[source], places[ends]) / true)
            # Rounded, so that a route of just 10% more is right in any unit.
            excess = np.round(np.concatenate(ratios) - 1, 5)
            correct += partners.sum() * np.mean(np.abs(excess) <= _TOLERANCE)
            short += partners.sum() * np.mean(excess < -_TOLERANCE)
        total = np.count_nonzero(self._pairs)
        return float(correct / total), float(short / total)

    def _lengths(self, source: int, ends: Mask) -> Doubles:
        places = self.voxels[self._points]
        return self._paths.lengths(places[source], places[ends])

    def _flat(self, voxels: Integers) -> Integers:
        indices = tuple(np.moveaxis(voxels, -1, 0))
        return np.asarray(np.ravel_multi_index(indices, self._shape, mode="clip"), np.int64)


def _spread(total: int, count: int, random: np.random.RandomState) -> Integers:
    """One index from each of `count` equal stretches of `range(total)`; all, if there are fewer."""
    if count >= total:
        return np.arange(total)
    bounds = np.arange(count + 1) * total // max(count, 1)
    return random.randint(bounds[:-1], bounds[1:], dtype=np.int64)


def _along_z_curve(voxels: Integers) -> Integers:
    """An order in which near voxels stay near, so that a spread sample covers every part."""
    if not len(voxels):
        return np.arange(0)
    offsets = voxels - voxels.min(axis=0)
    bits = range(int(offsets.max()).bit_length() + 1)
    return np.lexsort([along >> bit & 1 for bit in bits for along in offsets.T])
