"""A mask, turned to an orientation that depends on its content alone.

Thinning and ray casting break ties by the order of the voxels. So of the 48 ways to store a mask,
one is picked by what each would hold, and all 48 get the same graph.
"""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.metrics import filled, surroundings

Mask = NDArray[np.bool_]

_MOST_ANISOTROPY = 1000
_DIGITS = 5  # Of a step. Headers round them, and not alike in each orientation.


class Solid(NamedTuple):
    """A mask without voids, in three axes. A plane's first has length 1.

    Positions are in units of the finest step, and a voxel is a box around its centre.

    Attributes:
        steps: Row by row, the step along each axis. It is diagonal unless the grid is sheared.
        to_voxels: Its inverse.
    """

    mask: Mask
    steps: Doubles
    to_voxels: Doubles
    spacing: Doubles
    coarsest: float

    @property
    def is_plane(self) -> bool:
        return len(self.mask) == 1

    def holds(self, points: Doubles) -> Mask:
        """For points of shape (..., 3)."""
        voxels = np.floor(points @ self.to_voxels + 0.5).astype(np.intp)
        in_image = np.asarray(((voxels >= 0) & (voxels < self.mask.shape)).all(axis=-1))
        voxels *= in_image[..., None]
        return np.asarray(in_image & self.mask[voxels[..., 0], voxels[..., 1], voxels[..., 2]])


class Way(NamedTuple):
    """Back from a `Solid` to the mask as it was given."""

    turn: Integers
    corner: Integers
    unit: float

    def voxels(self, turned: NDArray[np.number]) -> NDArray[np.number]:
        return turned @ self.turn + self.corner


def solid_of(volume: Mask, steps: Doubles) -> tuple[Solid, Way]:
    """`volume` has three axes, and is not empty. `steps` are rows, in any orthonormal frame."""
    box = surroundings(volume)
    products, unit = _in_finest_steps(volume.shape, steps @ steps.T)
    inner = volume[box]
    order, signs = _orientation(inner, products)
    turn = np.eye(3, dtype=np.int64)[order] * signs[:, None]
    turned = np.zeros(np.take(inner.shape, order), np.bool_)
    np.copyto(turned[_flips(signs)].transpose(np.argsort(order)), True, where=inner)

    own = np.linalg.cholesky(turn @ products @ turn.T)
    spacing = np.linalg.norm(own, axis=1)
    solid = Solid(filled(turned), own, np.linalg.inv(own), spacing, float(spacing.max()))
    starts = np.array([side.start for side in box])
    return solid, Way(turn, starts + (turn.sum(axis=0) < 0) * np.subtract(inner.shape, 1), unit)


def _in_finest_steps(shape: tuple[int, ...], products: Doubles) -> tuple[Doubles, float]:
    """The steps' dot products, and the finest step. An axis of one voxel does not count."""
    spacing, is_long = np.sqrt(products.diagonal()), np.greater(shape, 1)
    counted = spacing[is_long] if is_long.any() else spacing
    if counted.max() > _MOST_ANISOTROPY * counted.min():
        raise DMTError(
            f"The spacing is {tuple(counted.tolist())}, so one step is over {_MOST_ANISOTROPY} "
            "times another. Give all in the same unit."
        )
    unit = float(counted.min())
    scaled = np.where(np.outer(is_long, is_long), products / unit**2, np.eye(3))
    return scaled.round(_DIGITS) + 0.0, unit


def _orientation(mask: Mask, products: Doubles) -> tuple[list[int], Integers]:
    """The least by shape, by the count of voxels in each slice, by steps, and then by voxels."""
    rows = mask.sum(axis=2, dtype=np.int32)
    counts = [own.tolist() for own in (rows.sum(1), rows.sum(0), mask.sum((0, 1), np.int64))]

    def outline(order: list[int], signs: Integers) -> tuple[object, ...]:
        profiles = [counts[axis][::sign] for axis, sign in zip(order, signs, strict=True)]
        turned = products[np.ix_(order, order)] * np.outer(signs, signs)
        return [*map(len, profiles)], profiles, turned.tolist()

    def content(way: tuple[list[int], Integers]) -> bytes:
        return np.packbits(mask.transpose(way[0])[_flips(way[1])]).tobytes()

    ways = [
        (list(order), np.array(signs))
        for order, signs in product(permutations(range(3)), product((1, -1), repeat=3))
        if all(sign > 0 or mask.shape[axis] > 1 for axis, sign in zip(order, signs, strict=True))
    ]
    outlines = [outline(*way) for way in ways]
    least = min(outlines)
    tied = [way for way, own in zip(ways, outlines, strict=True) if own == least]
    return tied[0] if len(tied) == 1 else min(tied, key=content)


def _flips(signs: Integers) -> tuple[slice, ...]:
    return tuple(slice(None, None, sign) for sign in signs)
