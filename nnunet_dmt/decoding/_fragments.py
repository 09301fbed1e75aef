"""Fragments: pieces of cells, so small that hardly any spans two.

They are the basins of a terrain that rises with the likelihood and falls with the distance from
the membranes. The first puts their borders on the membranes. The second parts them at every neck,
and so at a leak that the network is sure of.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Doubles, Floats, Indices
from nnunet_dmt.decoding._class_map import DECODING_REACH
from nnunet_dmt.morse import Field, lasting_basins, without_flat_axes

MEMBRANE_FROM = 0.3
FARTHEST = 24  # Units. Greater distances are all alike.
_FAINTEST = float(sigmoid(-DECODING_REACH))
_FALL, _PERSISTENCE = 0.3, 0.1  # In log-odds: for each unit of distance, and of a basin.
_BLUR = 0.5  # Units.
_BLANK, _SECTIONS_AROUND = 0.33, 7  # A blank section has this share of the usual likelihood.


class Fragments(NamedTuple):
    """Arrays are (Z, Y, X).

    Attributes:
        ids: From 1.
        clearance: The distance in units to a membrane; within one, minus that to its side.
    """

    ids: Indices
    clearance: Floats


def profiles_of(likelihood: Floats) -> list[Doubles]:
    """Along each axis, the sum of each slice."""
    return [likelihood.sum(tuple({0, 1, 2} - {axis}), dtype=float) for axis in range(3)]


def find_fragments(
    likelihood: Floats,
    steps: Doubles,
    across: int | None,
    threads: ThreadBudget,
    profiles: Sequence[Doubles] = (),
) -> Fragments:
    """In thick sections, which follow each other along the axis `across`, each lies in one.

    Ties go by the order of the voxels. So the map is first turned by its own content, and the
    order in which it was stored has no say. A part of a map is turned by the whole's `profiles`.
    """
    profiles = profiles or profiles_of(likelihood)
    moments = list(map(_moment, profiles))
    flips = tuple(axis for axis in range(3) if moments[axis] < 0)
    order = sorted(range(3), key=lambda a: (a != across, len(profiles[a]), abs(moments[a])))
    turned = np.flip(likelihood, flips).transpose(order)
    ids, clearance = _as_stored(turned, steps[order], None if across is None else 0, threads)
    ids = np.ascontiguousarray(np.flip(ids.transpose(np.argsort(order)), flips))
    return Fragments(
        ids, np.ascontiguousarray(np.flip(clearance.transpose(np.argsort(order)), flips))
    )


def _moment(profile: Doubles) -> float:
    """Positive if the membranes lie more towards the axis's end."""
    return float(profile @ np.linspace(-1, 1, len(profile))) if len(profile) > 1 else 0


def _as_stored(
    likelihood: Floats, steps: Doubles, across: int | None, threads: ThreadBudget
) -> Fragments:
    from scipy import ndimage

    clearance = np.full(likelihood.shape, FARTHEST**2, np.float32)
    np.negative(clearance, out=clearance, where=likelihood > MEMBRANE_FROM)
    axes = [axis for axis in range(3) if axis != across and likelihood.shape[axis] > 1]
    for axis in axes:
        _shorten_along_rows(np.moveaxis(clearance, axis, 2), float(steps[axis]))
    terrain = np.empty_like(clearance)
    for heights, distances, plane in zip(terrain, clearance, likelihood, strict=True):
        np.copysign(np.sqrt(np.abs(distances)), distances, out=distances)
        heights[...] = log_odds_within_reach(plane) - _FALL * distances
    ndimage.gaussian_filter(terrain, _BLUR / steps[axes], output=terrain, axes=axes)

    ids, count = terrain.view(np.int32), 0  # Each part of the terrain is done with when it is read.
    for heights, own in zip(*(_parts(each, across) for each in (terrain, ids)), strict=True):
        field = Field.dense(heights.reshape(without_flat_axes(heights.shape)))
        np.add(lasting_basins(field, _PERSISTENCE, threads).reshape(own.shape), count, out=own)
        count = int(own.max())
    return Fragments(ids, clearance)


def blank_sections(profile: Doubles) -> NDArray[np.bool_]:
    """A section that was lost shows hardly any membrane, and would join all cells that cross it."""
    from scipy import ndimage

    usual = ndimage.median_filter(profile, _SECTIONS_AROUND, mode="mirror")
    return np.asarray(profile < _BLANK * usual)


def with_sections_filled(likelihood: Floats, across: int, is_blank: NDArray[np.bool_]) -> Floats:
    """Each gets the mean of the nearest whole ones on either side."""
    filled = likelihood.copy() if is_blank.any() else likelihood
    sections, whole = np.moveaxis(filled, across, 0), np.flatnonzero(~is_blank)
    for blank in np.flatnonzero(is_blank) if len(whole) else ():
        after = np.searchsorted(whole, blank)
        sections[blank] = sections[whole[max(after - 1, 0) : after + 1]].mean(axis=0)
    return filled


def log_odds_within_reach(likelihood: Floats) -> Floats:
    """A stored result keeps nothing fainter."""
    clipped = likelihood.clip(_FAINTEST, 1 - _FAINTEST)
    return np.asarray(np.log(clipped / (1 - clipped)))


def _parts(volume: Floats | Indices, across: int | None) -> Floats | Indices:
    return volume[None] if across is None else np.moveaxis(volume, across, 0)


@kernel
def _shorten_along_rows(squares: Floats, step: float) -> None:
    """One pass of a distance transform for both sides of a border, which the sign tells apart.

    Each voxel looks outwards until nothing further can be nearer than what it has.
    """
    size = squares.shape[2]
    row = np.empty(size, np.float32)
    for z in range(squares.shape[0]):
        for y in range(squares.shape[1]):
            for x in range(size):
                row[x] = squares[z, y, x]
            for x in range(size):
                sign = 1.0 if row[x] > 0 else -1.0
                best = sign * row[x]
                for offset in range(1, size):
                    way = (offset * step) ** 2
                    if way >= best:
                        break
                    before, after = row[max(x - offset, 0)], row[min(x + offset, size - 1)]
                    best = min(best, way + max(min(sign * before, sign * after), 0.0))
                squares[z, y, x] = sign * best
