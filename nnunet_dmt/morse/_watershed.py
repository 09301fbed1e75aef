"""The lasting basins of a map, and each face at which two of them meet."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse._field import Field, Positions
from nnunet_dmt.morse._forest import cancel
from nnunet_dmt.morse._sweep import sweep
from nnunet_dmt.morse._walls import walls

_VOXELS_AT_ONCE = 2**20  # Indexing widens to 64 bits.


class Watershed(NamedTuple):
    """`basin` is by position. The others have a row for each face, by its higher voxel."""

    basin: Positions
    position: Positions
    direction: NDArray[np.intp]
    sides: Positions  # Rows of the two basins.


def lasting_basins(field: Field, epsilon: float, threads: ThreadBudget) -> Positions:
    """Of each voxel of a dense field, numbered from 1."""
    swept = sweep(field, -1, threads)
    root = cancel(swept, epsilon).root
    swept.coarsen(root, threads)
    basin = swept.basin.reshape(field.shape)[(slice(1, -1),) * len(field.shape)]
    numbers = np.unique(root, return_inverse=True)[1].astype(np.int32)
    for part in np.array_split(basin, math.ceil(basin.size / _VOXELS_AT_ONCE)):
        part[...] = numbers[part]
    return basin


def watershed(field: Field, epsilon: float, threads: ThreadBudget) -> Watershed:
    swept = sweep(field, -1, threads)
    divides = walls(swept, epsilon, threads)
    basin = swept.basin if len(divides) else np.ones_like(swept.basin)
    beyond = basin[divides[:, None] + field.steps]
    is_lower = swept.cells[divides, None] >> np.arange(len(field.steps), dtype=np.uint32) & 1 != 0
    row, direction = np.nonzero(is_lower & (beyond != basin[divides, None]))
    sides = np.stack([basin[divides[row]], beyond[row, direction]], axis=1)
    return Watershed(basin, divides[row], direction, sides)
