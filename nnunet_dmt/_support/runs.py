"""Sets of voxels as runs, rows of (start, stop) in a flat array, and their connected components.

The cost follows the runs, and not the volume.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Indices, Integers
from nnunet_dmt._support.union_find import find_root


@kernel
def runs_of(positions: NDArray[Any]) -> NDArray[Any]:
    """The runs of the ascending `positions`, in their number type."""
    runs = np.empty((len(positions), 2), positions.dtype)
    count = 0
    for position in positions:
        if count == 0 or position != runs[count - 1, 1]:
            runs[count, 0] = position
            count += 1
        runs[count - 1, 1] = position + 1
    return runs[:count].copy()


@kernel
def positions_in(runs: Integers) -> Integers:
    positions, count = np.empty((runs[:, 1] - runs[:, 0]).sum(), np.int64), 0
    for run in range(len(runs)):
        for position in range(runs[run, 0], runs[run, 1]):
            positions[count] = position
            count += 1
    return positions


def label_runs(runs: NDArray[Any], strides: Sequence[int], *, full: bool) -> Indices:
    """The component of each of the ascending `runs`, numbered from 0 in their order.

    `strides` lead to the next row and, in a volume, to the next plane. Rows and planes must each
    end in a gap, so that no neighbour is found around the edge.
    """
    moves = [m for m in product((-1, 0, 1), repeat=len(strides)) if full or np.abs(m).sum() == 1]
    shifts = np.array(moves) @ np.array(strides, np.int64)
    return _label(runs, shifts[shifts < 0], int(full))


@kernel
def _label(runs: NDArray[Any], shifts: Integers, reach: int) -> Indices:
    """Unite each run with those that it overlaps once moved by a shift and widened by `reach`."""
    parent = np.arange(len(runs), dtype=np.int32)
    for shift in shifts:
        first = 0
        for run in range(len(runs)):
            start, stop = runs[run, 0] + shift - reach, runs[run, 1] + shift + reach
            while runs[first, 1] <= start:
                first += 1
            other = first
            while runs[other, 0] < stop:
                a, b = find_root(parent, run), find_root(parent, other)
                parent[max(a, b)] = min(a, b)
                other += 1
    count = 0
    for run in range(len(runs)):  # A parent precedes its child, so it has its number already.
        is_first = parent[run] == run
        parent[run] = count if is_first else parent[parent[run]]
        count += is_first
    return parent
