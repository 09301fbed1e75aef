"""Ridges, walls and persistence pairs of a likelihood map, in NumPy and Numba alone."""

from nnunet_dmt.morse._mask import Structures, check_options, morse_mask
from nnunet_dmt.morse._pairs import NO_SADDLE
from nnunet_dmt.morse._patch import Critical, Patch, critical_voxels
from nnunet_dmt.morse._team import Team

__all__ = [
    "NO_SADDLE",
    "Critical",
    "Patch",
    "Structures",
    "Team",
    "check_options",
    "critical_voxels",
    "morse_mask",
]
