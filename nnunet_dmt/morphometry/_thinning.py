"""Thinning from the shallowest voxels inwards, down to what holds the anchors and loops together.

Only simple voxels go, so the topology stays. Only anchored ends stay, so no spur grows.
"""

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import lean_kernel
from nnunet_dmt._support.types import Floats, Integers
from nnunet_dmt.metrics import is_simple
from nnunet_dmt.morphometry._voxels import NOBODY, Buckets, Voxels, find_neighbours, pop, push

_LEVELS_PER_STEP = 8
_GONE, _PRESENT, _ANCHORED = 0, 1, 3


def thinned(voxels: Voxels, depths: Floats, anchors: Integers) -> Integers:
    """The rows that stay."""
    states = np.full(len(depths) + 1, _PRESENT, np.uint8)
    states[anchors], states[NOBODY] = _ANCHORED, _GONE
    buckets = Buckets.of(len(depths), _LEVELS_PER_STEP * depths.max())
    _peel(voxels, depths, buckets, states, np.empty(27, np.int64))
    return np.flatnonzero(states)


@lean_kernel
def _peel(
    voxels: Voxels, depths: Floats, buckets: Buckets, states: NDArray[np.uint8], around: Integers
) -> None:
    waiting, level = 0, 0
    # Taken in their own order, equally deep voxels would drag every thread to one side.
    for parity in (0, 7, 3, 4, 5, 2, 6, 1):
        for row in range(len(depths)):
            z, y, x = voxels.indices[row, 0], voxels.indices[row, 1], voxels.indices[row, 2]
            if (z & 1) << 2 | (y & 1) << 1 | x & 1 == parity and states[row] == _PRESENT:
                waiting += push(buckets, row, int(_LEVELS_PER_STEP * depths[row]))
    while waiting:
        row = pop(buckets, level)
        if row == NOBODY:
            level += 1
            continue
        waiting -= 1
        find_neighbours(voxels, row, around)
        bits = 0
        for step in range(27):
            bits |= (states[around[step]] & _PRESENT) << step
        if is_simple(bits):
            states[row] = _GONE
            for other in around:
                if states[other] == _PRESENT:  # Only those that were passed over are not waiting.
                    waiting += push(buckets, other, level)
