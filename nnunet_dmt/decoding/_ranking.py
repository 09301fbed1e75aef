"""The weakest places of a case, over all its classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.decoding._suspects import WeakPlace

MOST_SUSPECTS = 20
_SAME_PLACE = 4  # Voxels. One gap is often a saddle of both sweeps.


class RankedPlace(NamedTuple):
    place: WeakPlace
    class_name: str
    zyx: tuple[int, ...]


def rank_weak_places(
    shape: tuple[int, ...], found: Sequence[tuple[WeakPlace, str]]
) -> list[RankedPlace]:
    """Places on a grid of `shape`, each with its class; the likeliest fault first."""
    found = sorted(found, key=lambda item: -item[0].score)
    points = np.transpose(
        np.unravel_index(np.array([place.voxel for place, _ in found], int), shape)
    )
    return [
        RankedPlace(*found[i], tuple(points[i])) for i in distinct_places(points, MOST_SUSPECTS)
    ]


def distinct_places(points: NDArray[np.intp], most: int) -> list[int]:
    """The first `most` points that are not right beside an earlier one."""
    kept: list[int] = []
    free = np.ones(len(points), bool)
    while len(kept) < most and free.any():
        kept.append(int(free.argmax()))
        free &= np.abs(points - points[kept[-1]]).max(axis=1) > _SAME_PLACE
    return kept
