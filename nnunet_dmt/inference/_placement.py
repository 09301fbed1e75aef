"""Where the box in which a case is predicted lies in its input.

the input --(even out, flip, transpose)--> the view --(crop)--> the box --(resample)--> the network
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.types import Box, Doubles, Integers
from nnunet_dmt.images import (
    Grid,
    Image,
    even_grid,
    on_even_grid,
    on_source_slices,
    source_slice_at,
)


@dataclass(frozen=True, eq=False)
class Placement:
    """It holds no voxels and no model, so it can be stored.

    Attributes:
        grid: The input's.
        box: Within the view.
        flips: The input's axes that the view reverses, counted from 0 for z.
        axes: The input's axes that become the view's.
        is_evened: Unevenly spaced slices are resampled for the view.
    """

    grid: Grid
    box: Box
    flips: tuple[int, ...] = ()
    axes: tuple[int, ...] = (0, 1, 2)
    is_evened: bool = False

    @cached_property
    def _source(self) -> Grid:
        return self.grid if self.is_evened else replace(self.grid, slice_offsets=None)

    @cached_property
    def _even(self) -> Grid:
        return even_grid(self._source)

    @property
    def view_shape(self) -> tuple[int, ...]:
        return tuple(self._even.shape[axis] for axis in self.axes)

    @property
    def spacing(self) -> tuple[float, ...]:
        """Along the box's axes, in the grid's `length_unit`."""
        return tuple(self._even.spacing[axis] for axis in self.axes)

    @property
    def input_box(self) -> Box:
        """Where its box lies in the input, unless that is evened."""
        return self._flipped([self.box[self.axes.index(axis)] for axis in range(3)])

    def box_in_view(self, input_box: Box) -> Box:
        flipped = self._flipped(input_box)
        return tuple(flipped[axis] for axis in self.axes)

    def _flipped(self, box: Sequence[slice]) -> Box:
        return tuple(
            slice(size - side.stop, size - side.start) if axis in self.flips else side
            for axis, (side, size) in enumerate(zip(box, self.grid.shape, strict=True))
        )

    def view_of(self, image: Image) -> NDArray[Any]:
        """(C, z, y, x), of an image on the input's grid."""
        array = (on_even_grid(image) if self.is_evened else image).array
        return np.flip(array, np.add(self.flips, 1).tolist()).transpose(0, *np.add(self.axes, 1))

    def from_view(self, array: NDArray[Any]) -> NDArray[Any]:
        """`array` (..., z, y, x) with the input's axes and slices."""
        array = np.moveaxis(array, (-3, -2, -1), [axis - 3 for axis in self.axes])
        return on_source_slices(
            np.flip(array, tuple(axis - 3 for axis in self.flips)), self._source
        )

    def to_input(self, points_zyx: ArrayLike) -> Doubles:
        """The input's voxel coordinates (..., 3), not rounded, of points in the box."""
        points: Doubles = np.asarray(points_zyx, float) + [side.start for side in self.box]
        points = points[..., np.argsort(self.axes)]
        for axis in self.flips:
            points[..., axis] = self._even.shape[axis] - 1 - points[..., axis]
        points[..., 0] = source_slice_at(points[..., 0], self._source)
        return points

    def nearest_voxels(self, points_zyx: ArrayLike) -> Integers:
        """The input's, to points in the box."""
        last = np.subtract(self.grid.shape, 1)
        return np.clip(self.to_input(points_zyx).round(), 0, last).astype(np.int64)
