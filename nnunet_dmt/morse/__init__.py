"""Ridges, walls and persistence pairs of a likelihood map, in NumPy and Numba alone."""

from nnunet_dmt.morse._mask import Structures, check_options, morse_mask
from nnunet_dmt.morse._pairs import NO_SADDLE
from nnunet_dmt.morse._patch import Critical, Patch, critical_voxels
from nnunet_dmt.morse._suspects import REACH, Suspect, find_suspects
from nnunet_dmt.morse._team import Team

__all__ = [
    "NO_SADDLE",
    "REACH",
    "Critical",
    "Patch",
    "Structures",
    "Suspect",
    "Team",
    "check_options",
    "critical_voxels",
    "find_suspects",
    "morse_mask",
]
