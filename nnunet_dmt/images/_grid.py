"""Where an image's voxels lie, and in which unit."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nnunet_dmt._support.types import Doubles

Spacing = tuple[float, float, float]
SpacingSource = Literal["header", "container", "sidecar", "option", "assumed"]

# DICOM and ITK measure towards left and posterior, NIfTI towards right and anterior.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_THICK_SECTIONS = 2.5  # Their step, over the next coarsest.


@dataclass(frozen=True, eq=False)
class Grid:
    """The one source of every position and length in a mask, markup, curve or table.

    Attributes:
        shape: (Z, Y, X) in the file's axis order. A plane has Z = 1.
        spacing: (z, y, x) in `length_unit`; see `spacing_of` for a plane's z.
        affine: From voxel (x, y, z) to RAS, if the file states an orientation.
        origin: Without an orientation, where the first voxel lies (z, y, x), if that is stated.
        slice_offsets: If the slices are unevenly spaced, the z at which `affine` places each.
            They run from 0 to Z - 1, so `spacing` has the mean step.
        unit: Millimetres per unit in which the file gave its lengths.
        viewer_affine: Where 3D Slicer shows the file, if that may differ from `affine`.
    """

    shape: tuple[int, ...]
    _: KW_ONLY
    spacing: Spacing = (1.0, 1.0, 1.0)
    affine: Doubles | None = None
    origin: Spacing | None = None
    is_plane: bool = False
    spacing_source: SpacingSource = "header"
    slice_offsets: tuple[float, ...] | None = None
    unit: float = 1.0
    viewer_affine: Doubles | None = None

    @property
    def grid(self) -> "Grid":
        """Of an image too, so that its voxels can be let go."""
        return Grid(**{each.name: getattr(self, each.name) for each in fields(Grid)})

    @property
    def offsets(self) -> Doubles:
        """The z at which `affine` places each slice, whether or not they are evenly spaced."""
        return np.array(self.slice_offsets or range(self.shape[0]), np.float64)

    @property
    def spacing_known(self) -> bool:
        return self.spacing_source != "assumed"

    @property
    def voxel_size(self) -> float:
        """Its volume, or in a plane its area."""
        if self.is_plane:
            return self.spacing[1] * self.spacing[2]
        return float(abs(np.linalg.det(self._to_ras[:3, :3])))

    @property
    def length_unit(self) -> Literal["mm", "voxels"]:
        return "mm" if self.spacing_known else "voxels"

    @property
    def orientation(self) -> str | None:
        """Where the x, y and z axes point, such as "LPS"."""
        if self.affine is None or self.is_plane:
            return None
        from nibabel.orientations import aff2axcodes

        return "".join(aff2axcodes(self.affine))

    def positions(self, voxels_zyx: ArrayLike, *, in_viewer: bool = False) -> Doubles:
        """In RAS, for voxel coordinates (..., 3). With no orientation, as ITK places a file."""
        affine = self.viewer_affine if in_viewer else None
        affine = self._to_ras if affine is None else affine
        return np.asarray(self.evened(voxels_zyx)[..., ::-1] @ affine[:3, :3].T + affine[:3, 3])

    def evened(self, voxels_zyx: ArrayLike) -> Doubles:
        """Voxel coordinates (..., 3), with z in mean steps where the slices are unevenly spaced."""
        zyx = np.array(voxels_zyx, np.float64)
        if self.slice_offsets:
            within = zyx[..., 0].clip(0, self.shape[0] - 1)
            zyx[..., 0] += np.interp(within, range(self.shape[0]), self.offsets) - within
        return zyx

    def voxels_at(self, positions: Doubles) -> Doubles:
        """The inverse of `positions`, for rows of points."""
        affine = self._to_ras
        zyx = np.linalg.solve(affine[:3, :3], (positions - affine[:3, 3]).T)[::-1]
        within = zyx[0].clip(0, self.shape[0] - 1)
        zyx[0] += np.interp(within, self.offsets, range(self.shape[0])) - within
        return np.asarray(zyx.T)

    @property
    def _to_ras(self) -> Doubles:
        if self.affine is not None:
            return self.affine
        along_the_axes = np.diag([*self.spacing[::-1], 1])
        along_the_axes[:3, 3] = (self.origin or (0, 0, 0))[::-1]
        return LPS_TO_RAS @ along_the_axes


def section_axis(shape: Sequence[int], spacing: Sequence[float]) -> int | None:
    """The axis across which a volume was cut into sections too thick to show a membrane."""
    if len(shape) < 3 or min(shape) == 1:
        return None
    *_, middle, coarsest = np.argsort(spacing).tolist()
    return int(coarsest) if spacing[coarsest] >= _THICK_SECTIONS * spacing[middle] else None


def spacing_of(z: float, y: float, x: float, *, is_plane: bool) -> Spacing:
    """A plane gets nnU-Net's stand-in for z, so thick that nothing is resampled across it."""
    return (float(999 * max(y, x) if is_plane else z), float(y), float(x))


def describe_shape(grid: Grid) -> str:
    return "×".join(map(str, grid.shape[grid.is_plane :]))


def describe_spacing(grid: Grid) -> str:
    named = list(zip("zyx", grid.spacing, strict=True))[grid.is_plane :]
    return ", ".join(f"{axis}={size:.6g}" for axis, size in named) + " mm"
