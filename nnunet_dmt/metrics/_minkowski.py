"""A mask's volume, surface, mean curvature and length, whatever the order of its axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.metrics._masks import Mask
from nnunet_dmt.metrics._runs import (
    Runs,
    count_runs,
    find_runs,
    flip_runs,
    grown_along_z_and_y,
    pack,
)

_SMALLEST_SHARE = 0.05


class Minkowski(NamedTuple):
    """Of a typical large component, by Crofton's formulas over the sections along the three axes.

    A plane counts as a slab of one voxel, without its top and bottom.
    """

    volume: float
    surface: float
    curvature: float  # The integral of the mean curvature: π times the length, for a tube.
    eulers: Doubles  # By axis, the Euler characteristics of all the sections across it.
    length: float  # Of a rod with the same radius of gyration.

    @classmethod
    def of(cls, mask: Mask, spacing: Sequence[float]) -> "Minkowski":
        """`mask` is not empty. Components under a twentieth of the largest are left out."""
        words = pack(mask)
        runs = find_runs(words, True)
        is_small = runs.sizes < _SMALLEST_SHARE * runs.sizes.max()
        flip_runs(words, runs, is_small)
        sizes = runs.sizes[~is_small].astype(float)
        components = sizes.sum() ** 2 / (sizes**2).sum()

        planes = grown_along_z_and_y(words, True)
        voxels, by_z, by_y, by_both = (int(np.bitwise_count(each).sum()) for each in planes)
        rows, rows_by_z, rows_by_y = map(count_runs, planes[:3])
        chords = np.array([(by_z - voxels) * (mask.ndim == 3), by_y - voxels, rows])
        eulers = np.array([rows_by_y - rows, rows_by_z - rows, by_both - by_z - by_y + voxels])
        steps = np.array((1, *spacing)[-3:], float)
        # A line meets 1/2 of the area that it could, averaged over directions; in a plane, 2/π.
        surface = (4 / 3 if mask.ndim == 3 else np.pi / 2) * (chords / steps).sum() * steps.prod()
        totals = voxels * steps.prod(), surface, 2 * np.pi / 3 * (eulers * steps).sum()
        volume, surface, curvature = (float(total / components) for total in totals)
        spread = _variances(runs, words.shape[1])[:, ~is_small].T @ steps**2
        length = np.sqrt(12 * np.average(spread, weights=sizes))
        return cls(volume, surface, curvature, eulers / components, float(length))


def _variances(runs: Runs, height: int) -> Doubles:
    """Along each axis, of each component."""
    lengths = (runs.stop - runs.start).astype(float)
    middles = (*np.divmod(runs.row.astype(float), height), (runs.start + runs.stop - 1) / 2)

    def mean(values: Doubles) -> Doubles:
        return np.bincount(runs.component, lengths * values) / runs.sizes

    variances = np.array([mean(middle**2) - mean(middle) ** 2 for middle in middles])
    variances[2] += mean(lengths**2 - 1) / 12
    return variances
