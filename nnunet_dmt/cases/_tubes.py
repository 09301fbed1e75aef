"""Drawing a tracing as tubes."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.cases._tracings import Tracing

LEAST_RADIUS = 1.5  # In the finest voxel step.
_LEAST_REACH = 0.75  # Voxels along any axis, so that a tube holds together across thick slices.
_MOST_BALLS = 20_000_000
_MOST_COATS, _ANY_WORK = 500, 2e9  # Voxels painted, for each of the image's and besides.


def draw_tubes(
    mask: NDArray[np.uint8], tracing: Tracing, least_radius: float | None, source: Path
) -> None:
    """Into `mask` (Z, Y, X), as balls that follow each other closely."""
    finest = tracing.spacing[np.greater(mask.shape, 1) | (mask.size == 1)].min()
    least = finest * (LEAST_RADIUS if least_radius is None else least_radius)
    thinner = np.minimum(tracing.radii, tracing.radii[tracing.parents])
    counts = np.ceil(tracing.lengths / np.maximum(thinner / 4, finest / 2)) + 1
    if counts.sum() > _MOST_BALLS:
        raise DMTError(f"{source} is over {_MOST_BALLS // 2:,} voxels long. Check its unit.")
    counts = counts.astype(np.intp)
    rows = np.repeat(np.arange(len(counts)), counts)
    shares = (np.arange(len(rows)) - (counts.cumsum() - counts)[rows]) / counts[rows]
    points, radii = tracing.between(rows, shares)
    reaches = (radii.clip(least)[:, None] / tracing.spacing).clip(_LEAST_REACH)
    if np.minimum(2 * reaches, mask.shape).prod(axis=1).sum() > _MOST_COATS * mask.size + _ANY_WORK:
        raise DMTError(
            f"{source} has radii of up to {reaches.max():.0f} voxels, which would fill its image. "
            "Give them in the unit of its positions, or set them to 0."
        )
    _paint_balls(mask, points, reaches)


@kernel
def _paint_balls(mask: NDArray[np.uint8], centres: Doubles, reaches: Doubles) -> None:
    """The voxel nearest to each centre is always painted."""
    low, high, nearest = np.empty(3, np.int64), np.empty(3, np.int64), np.empty(3, np.int64)
    for ball in range(len(centres)):
        centre, reach = centres[ball], reaches[ball]
        for axis in range(3):
            nearest[axis] = round(centre[axis])
            low[axis] = max(np.ceil(centre[axis] - reach[axis]), 0)
            high[axis] = min(np.floor(centre[axis] + reach[axis]) + 1, mask.shape[axis])
        for z in range(low[0], high[0]):
            for y in range(low[1], high[1]):
                room = 1 - ((z - centre[0]) / reach[0]) ** 2 - ((y - centre[1]) / reach[1]) ** 2
                for x in range(low[2], high[2]):
                    is_nearest = z == nearest[0] and y == nearest[1] and x == nearest[2]
                    if is_nearest or ((x - centre[2]) / reach[2]) ** 2 <= room:
                        mask[z, y, x] = 1
