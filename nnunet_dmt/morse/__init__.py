"""Ridges, walls and persistence pairs of a likelihood map, in NumPy and Numba alone."""

from nnunet_dmt.morse._field import MAX_POSITIONS, Field, Levels, Positions
from nnunet_dmt.morse._loops import lasting_loops
from nnunet_dmt.morse._mask import Structures, check_options, morse_mask, without_flat_axes
from nnunet_dmt.morse._pairs import NO_SADDLE
from nnunet_dmt.morse._patch import Critical, Patch, connecting_voxels, critical_voxels
from nnunet_dmt.morse._runs import components, runs_between
from nnunet_dmt.morse._stars import STEEPEST_SHIFT
from nnunet_dmt.morse._sweep import Sweep, sweep
from nnunet_dmt.morse._watershed import lasting_basins, watershed

__all__ = [
    "MAX_POSITIONS",
    "NO_SADDLE",
    "STEEPEST_SHIFT",
    "Critical",
    "Field",
    "Levels",
    "Patch",
    "Positions",
    "Structures",
    "Sweep",
    "check_options",
    "components",
    "connecting_voxels",
    "critical_voxels",
    "lasting_basins",
    "lasting_loops",
    "morse_mask",
    "runs_between",
    "sweep",
    "watershed",
    "without_flat_axes",
]
