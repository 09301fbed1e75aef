"""A caller's array, checked as a file would be."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images import Image


def image_from_array(
    array: ArrayLike, channels: int, spacing: Sequence[float] | None, affine: ArrayLike | None
) -> Image:
    voxels = np.asarray(array)
    if voxels.dtype.kind not in "buif" or voxels.size == 0:
        raise DMTError(f"the array is {voxels.dtype} of shape {voxels.shape}. Give real numbers.")
    if not (np.isfinite(voxels.min()) and np.isfinite(voxels.max())):
        raise DMTError("the array holds NaN or infinity. Replace those values first.")

    matrix = None if affine is None else np.asarray(affine, float)
    if matrix is not None and not _is_affine(matrix):
        raise DMTError("the affine must be an invertible 4×4 matrix, as nibabel gives it.")
    axes = min(voxels.ndim - (channels > 1), 3) if spacing is None else np.size(spacing)
    if channels == 1 and voxels.ndim == axes:
        voxels = voxels[None]
    if axes not in (2, 3) or voxels.ndim != axes + 1 or len(voxels) != channels:
        front = "" if channels == 1 else f"{channels}, "
        raise DMTError(
            f"the array has shape {np.shape(array)}. This model takes ({front}Z, Y, X) with "
            f"spacing (z, y, x), or ({front}Y, X) with spacing (y, x)."
        )

    sizes = np.ones(axes) if spacing is None else np.asarray(spacing, float)
    if spacing is None and matrix is not None:
        sizes = np.linalg.norm(matrix[:3, :axes], axis=0)[::-1]
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise DMTError(f"the spacing is {spacing}. Give sizes above 0, in millimetres.")
    z, y, x = map(float, (999 * sizes.max(), *sizes)[-3:])
    return Image(
        voxels[:, None] if axes == 2 else voxels,
        spacing=(z, y, x),
        affine=matrix,
        is_plane=axes == 2,
        spacing_source="assumed" if spacing is None and matrix is None else "option",
    )


def _is_affine(matrix: NDArray[np.float64]) -> bool:
    return bool(matrix.shape == (4, 4) and np.isfinite(matrix).all() and np.linalg.det(matrix))
