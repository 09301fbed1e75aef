"""Between unevenly spaced slices and the even grid that networks and most formats need.

    slices   |  |  |  |              |              |
    grid     |  |  |  |  |  |  |  |  |  |  |  |  |  |

The grid runs from the first slice to the last, at the finest step between two slices. So labels
that go onto it and back are unchanged.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.images._grid import Grid
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import require_room

RESAMPLED = "Resampled from unevenly spaced slices."
# Where two acquisitions meet, one step can be tiny. The grid follows it only so far.
_MAX_REFINEMENT = 4


def even_grid(grid: Grid) -> Grid:
    if grid.slice_offsets is None:
        return grid.grid
    step = even_step(grid)
    return replace(
        grid.grid,
        shape=(round(grid.slice_offsets[-1] / step) + 1, *grid.shape[1:]),
        spacing=(grid.spacing[0] * step, *grid.spacing[1:]),
        affine=None if grid.affine is None else grid.affine * (1, 1, step, 1),
        slice_offsets=None,
    )


def on_even_grid(image: Image) -> Image:
    """Intensities are interpolated linearly, and labels come from the nearest slice."""
    if image.slice_offsets is None:
        return image
    even = even_grid(image)
    shape = (len(image.array), *even.shape)
    require_room(image.path or Path(), shape, image.array.itemsize)
    places = source_slice_at(np.arange(shape[1], dtype=float), image)
    if image.is_labels:
        voxels = image.array[:, places.round().astype(int)]
    else:
        voxels = np.empty(shape, image.array.dtype)
        for z, place in enumerate(places):
            below, above = image.array[:, math.floor(place)], image.array[:, math.ceil(place)]
            blend = below * (1 - place % 1) + above * (place % 1)
            voxels[:, z] = blend if voxels.dtype.kind == "f" else blend.round()
    return replace(
        image,
        array=voxels,
        spacing=even.spacing,
        affine=even.affine,
        slice_offsets=None,
        header=None,
    ).noting(RESAMPLED)


def on_source_slices(array: NDArray[Any], grid: Grid) -> NDArray[Any]:
    """From `array` (..., Z, Y, X) on `even_grid(grid)`, the plane nearest to each slice."""
    if grid.slice_offsets is None:
        return array
    nearest = np.divide(grid.slice_offsets, even_step(grid)).round().astype(int)
    return array.take(nearest, axis=-3)


def source_slice_at(z: NDArray[np.float64], grid: Grid) -> NDArray[np.float64]:
    """Coordinates along z of `even_grid(grid)` as slice indices of `grid`, not rounded."""
    if grid.slice_offsets is None:
        return z
    return np.asarray(np.interp(z * even_step(grid), grid.slice_offsets, range(grid.shape[0])))


def even_step(grid: Grid) -> float:
    """The even grid's step, as a share of the mean step."""
    steps = np.diff(grid.offsets)
    finest_repeated = np.maximum(steps[1:], steps[:-1]).min()
    wanted = float(max(steps.min(), finest_repeated / _MAX_REFINEMENT))
    # The slack keeps rounded positions from adding a plane.
    return len(steps) / math.ceil(len(steps) / wanted - 0.05)
