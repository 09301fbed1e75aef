"""Grids: comparing them, and turning them to and from RAS."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._errors import DMTError
from nnunet_dmt.images._image import Image, describe_shape, describe_spacing

# Headers round positions to float32 or to a few decimals; real mismatches are far larger.
_TOLERANCE_IN_VOXELS = 0.1
_SPACING_TOLERANCE = 1e-3


def to_ras(image: Image) -> Image:
    """A view whose x, y and z run as nearly as they can to the right, front and top.

    Axes are only swapped and flipped. Planes and images with no orientation stay as they are.
    """
    if image.affine is None or image.is_plane:
        return image
    from nibabel.orientations import inv_ornt_aff, io_orientation

    flips, order = _steps_to_ras(image.affine)
    z, y, x = (image.spacing[axis] for axis in order)
    return replace(
        image,
        array=np.moveaxis(np.flip(image.array, flips), order, (-3, -2, -1)),
        spacing=(z, y, x),
        affine=image.affine @ inv_ornt_aff(io_orientation(image.affine), image.shape[::-1]),
        header=None,
    )


def from_ras(array: NDArray[Any], original: Image) -> NDArray[Any]:
    """A view of `array` (..., Z, Y, X), which lies on `to_ras(original)`, on `original`'s grid."""
    if original.affine is None or original.is_plane:
        return array
    flips, order = _steps_to_ras(original.affine)
    return np.flip(np.moveaxis(array, (-3, -2, -1), order), flips)


def _steps_to_ras(affine: NDArray[np.float64]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The array axes to flip, and those that then become z, y and x; counted from the end."""
    from nibabel.orientations import io_orientation

    targets, signs = io_orientation(affine).T
    flips = tuple(-1 - axis for axis in range(3) if signs[axis] < 0)
    return flips, tuple(-1 - int(axis) for axis in np.argsort(targets)[::-1])


def require_same_grid(first: Image, second: Image) -> None:
    """Compare shape, and spacing and position where both files state them."""
    if difference := _grid_difference(first, second):
        raise DMTError(
            f"{first.path} and {second.path} lie on different grids: {difference}. Check that "
            "they belong together; if so, resample one onto the other (nearest neighbour for "
            "labels)."
        )


def _grid_difference(first: Image, second: Image) -> str | None:
    if first.shape != second.shape:
        return f"their shapes are {describe_shape(first)} and {describe_shape(second)}"
    axes = slice(first.is_plane or second.is_plane, None)
    if (first.spacing_known and second.spacing_known) and not np.allclose(
        first.spacing[axes], second.spacing[axes], rtol=_SPACING_TOLERANCE, atol=0
    ):
        return f"their spacings are {describe_spacing(first)} and {describe_spacing(second)}"
    if first.affine is None or second.affine is None:
        return None
    if None not in (turns := (first.orientation, second.orientation)) and turns[0] != turns[1]:
        return f"their orientations are {turns[0]} and {turns[1]}"
    corners = np.array([(*c, 1) for c in product(*((0, n - 1) for n in first.shape[::-1]))]).T
    shifts = (second.affine - first.affine) @ corners
    if np.abs(np.linalg.solve(first.affine, shifts)).max() > _TOLERANCE_IN_VOXELS:
        distance = np.linalg.norm(shifts, axis=0).max()
        return f"their origins or directions put the same voxel up to {distance:.3g} mm apart"
    return None


def is_usable_affine(affine: NDArray[np.float64]) -> bool:
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    if not np.isfinite(affine).all() or not lengths.all():
        return False
    return bool(abs(np.linalg.det(affine[:3, :3] / lengths)) > 1e-3)


def affine_or_default(image: Image) -> NDArray[np.float64]:
    if image.affine is not None:
        return image.affine
    z, y, x = image.spacing
    return np.diag([x, y, 1.0 if image.is_plane else z, 1.0])
