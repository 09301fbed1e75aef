"""How much of a tracing a prediction follows, and how much of the prediction was traced."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.cases import Tracing
from nnunet_dmt.images import Grid, millimetres_per
from nnunet_dmt.morphometry import centrelines

_FINEST_STEPS, _COARSEST_STEPS = 3, 1.5  # The default tolerance is the greater.
_PROBES_PER_STEP, _MOST_PROBES = 4, 5_000_000


def parse_tolerance(given: float | str) -> tuple[float, float | None]:
    """The number, and the millimetres in its unit. A bare number counts voxels."""
    with suppress(ValueError):
        unit = re.search(r"[^\W\d]*$", text := str(given).strip())
        assert unit is not None
        number, size = float(text[: unit.start()]), millimetres_per(unit[0])
        if 0 < number < math.inf and (size or unit[0].casefold() in ("", "px", "voxels")):
            return number, size
    raise DMTError(f"--tolerance is '{given}'. Give voxels or a length above 0, as in 3 or 1.5um.")


def tolerance_on(grid: Grid, given: float | str | None) -> float:
    """In the unit of its spacing."""
    steps = [step for step, size in zip(grid.spacing, grid.shape, strict=True) if size > 1] or [1]
    if given is None:
        return max(_FINEST_STEPS * min(steps), _COARSEST_STEPS * max(steps))
    number, size = parse_tolerance(given)
    if size and not grid.spacing_known:
        raise DMTError(f"--tolerance {given} needs a voxel size. Give --spacing, or voxels.")
    return number * (size or min(steps))


def shares_within(
    mask: NDArray[np.bool_], tracings: Sequence[Tracing], tolerance: float
) -> dict[str, float | None]:
    """Of the traced length near the centrelines of a (Z, Y, X) mask, and the other way round.

    Against the mask itself, a prediction would gain by being thick.
    """
    from scipy.spatial import KDTree

    spacing = tracings[0].spacing
    is_long = np.greater(mask.shape, 1)
    steps = np.where(is_long, spacing, spacing[is_long].min(initial=spacing.max()))
    lines = [
        Tracing(own.points / steps, own.radii, np.arange(-1, len(own.points) - 1).clip(0), spacing)
        for own in centrelines(mask, steps.tolist()).branches
    ]
    traced, found = (_probes(side, min(steps.min(), tolerance)) for side in (tracings, lines))
    traced = traced[((traced > -0.5) & (traced < np.subtract(mask.shape, 0.5))).all(axis=1)]

    def share(points: Doubles, others: Doubles) -> float:
        if not len(points) or not len(others):
            return 0.0
        return float(np.mean(KDTree(others * spacing).query(points * spacing)[0] <= tolerance))

    if not len(traced):
        return {}
    return {"length_recall": share(traced, found), "length_precision": share(found, traced)}


def _probes(tracings: Sequence[Tracing], step: float) -> Doubles:
    """Points that each stand for the same length."""
    if not (length := sum(own.lengths.sum() for own in tracings)):
        return np.empty((0, 3))
    firsts = np.cumsum([0, *(len(own.points) for own in tracings)])
    whole = Tracing(
        np.concatenate([own.points for own in tracings]),
        np.concatenate([own.radii for own in tracings]),
        np.concatenate([own.parents + first for own, first in zip(tracings, firsts, strict=False)]),
        tracings[0].spacing,
    )
    return whole.along(min(math.ceil(_PROBES_PER_STEP * length / step), _MOST_PROBES))[0]
