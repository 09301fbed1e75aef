"""Ridges, walls and persistence pairs of a likelihood map, in NumPy and Numba alone."""

from nnunet_dmt.morse._field import MAX_POSITIONS, Field, Levels, Positions
from nnunet_dmt.morse._loops import lasting_loops
from nnunet_dmt.morse._mask import Structures, check_options, morse_mask, without_flat_axes
from nnunet_dmt.morse._pairs import NO_SADDLE
from nnunet_dmt.morse._patch import Marks, Patch, false_features, morse_marks, weak_joins
from nnunet_dmt.morse._runs import components, runs_between
from nnunet_dmt.morse._stars import STEEPEST_SHIFT
from nnunet_dmt.morse._sweep import Sweep, sweep
from nnunet_dmt.morse._watershed import lasting_basins, watershed

__all__ = [
    "MAX_POSITIONS",
    "NO_SADDLE",
    "STEEPEST_SHIFT",
    "Field",
    "Levels",
    "Marks",
    "Patch",
    "Positions",
    "Structures",
    "Sweep",
    "check_options",
    "components",
    "false_features",
    "lasting_basins",
    "lasting_loops",
    "morse_marks",
    "morse_mask",
    "runs_between",
    "sweep",
    "watershed",
    "weak_joins",
    "without_flat_axes",
]
