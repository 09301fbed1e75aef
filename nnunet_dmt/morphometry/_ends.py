"""The free ends that a skeleton still lacks: peaks of the distance from it that stand out.

The voxels are flooded from the farthest down, so each peak grows a *cap*, until that meets the cap
of a higher one. A cap is an end as soon as it is one of these:

    a twig, higher than it is wide      a stub, far beyond its tube's wall, and at one place
                 _                                     ______
                | |                                   |      |
        ________| |________                     ______|      |______
        ------------------- skeleton            --------------------

The rim of a flat end, the edge of a flattened lumen and a bulge along a tube are neither.
"""

import math

import numpy as np

from nnunet_dmt._support.kernels import kernel, leaf, lean_kernel
from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt._support.union_find import find_root
from nnunet_dmt.morphometry._distances import distances_from
from nnunet_dmt.morphometry._solid import Solid
from nnunet_dmt.morphometry._voxels import NOBODY, Voxels, find_neighbours, squared_distance

_TWIG = 0.6  # Its least height, over its width as seen from its peak.
_STUB = 1.45  # Its least reach, over the wall's. A flat end's rim has 1.41.
_STUB_FOOT = 0.7  # The most that it may spread along the skeleton, over its reach.
# What is known of each cap. Both reaches are squared, and the sums are of voxel indices.
_PEAK, _REACH, _FOOT, _IS_END, _COUNT, _SUMS = range(6)


def missing_ends(
    solid: Solid, voxels: Voxels, depths: Floats, skeleton: Integers, *, is_first: bool = False
) -> Integers:
    """The row at the middle of each. Its peak lies on the rim, and would give the path a hook."""
    distances, nearest = distances_from(solid, voxels, skeleton)
    # A cap that has reached the tube's wall can no longer become an end.
    rows = np.flatnonzero(distances > 0.9 * depths[nearest]).astype(np.int32)
    order = rows[np.argsort(-distances[rows], kind="stable")]
    caps, parents = np.zeros((len(order), _SUMS + 3)), np.empty(len(order), np.int32)
    cap_of = np.full(len(depths) + 1, NOBODY, np.int32)
    roughness = 0.9 + 0.6 * solid.coarsest  # How far voxels alone can make a bump stick out.
    # At first, a stub is the length of a small piece, which may well lie within one slice.
    slack = min(roughness, 1.5) if is_first else roughness
    count = _flood(
        voxels,
        order,
        distances,
        nearest,
        depths,
        roughness,
        slack,
        cap_of,
        parents,
        caps,
        np.empty(27, np.int64),
    )
    ends = caps[:count][caps[:count, _IS_END] > 0]
    rows = ends[:, _PEAK].astype(np.int32)
    _walk(voxels, rows, ends[:, _SUMS:] / ends[:, _COUNT, None])
    return rows.astype(np.int64)


@lean_kernel
def _flood(
    voxels: Voxels,
    order: Indices,
    distances: Floats,
    nearest: Indices,
    depths: Floats,
    roughness: float,
    slack: float,
    cap_of: Indices,
    parents: Indices,
    caps: Doubles,
    around: Integers,
) -> int:
    """Returns the count of caps. They are numbered from the highest."""
    count = 0
    for row in order:
        find_neighbours(voxels, row, around)
        cap, last = NOBODY, NOBODY
        for neighbour in around:
            other = cap_of[neighbour]
            if other < 0 or other == last:
                continue
            last, other = other, find_root(parents, other)
            if cap >= 0 and cap != other:
                cap, lower = min(cap, other), max(cap, other)
                parents[lower] = cap
                if not caps[cap, _IS_END] and not caps[lower, _IS_END]:
                    _widen(voxels, nearest, caps, cap, int(caps[lower, _PEAK]))
                    for column in range(_COUNT, _SUMS + 3):
                        caps[cap, column] += caps[lower, column]
            else:
                cap = other
        if cap == NOBODY:
            cap, parents[count], caps[count, _PEAK] = count, count, row
            count += 1
        cap_of[row] = cap
        if caps[cap, _IS_END]:
            continue
        _widen(voxels, nearest, caps, cap, row)
        caps[cap, _COUNT] += 1
        for axis in range(3):
            caps[cap, _SUMS + axis] += voxels.indices[row, axis]
        peak = int(caps[cap, _PEAK])
        top, level = distances[peak], distances[row]
        width = math.sqrt(max(caps[cap, _REACH] - (top - level) ** 2, 0))
        is_stub = top > slack + _STUB * max(level, depths[nearest[peak]])
        is_stub &= caps[cap, _FOOT] < (_STUB_FOOT * top) ** 2
        is_twig = top - max(level, depths[nearest[peak]]) > roughness + _TWIG * width
        caps[cap, _IS_END] = is_stub or is_twig
    return count


@leaf
def _widen(voxels: Voxels, nearest: Indices, caps: Doubles, cap: int, row: int) -> None:
    peak = int(caps[cap, _PEAK])
    caps[cap, _REACH] = max(caps[cap, _REACH], squared_distance(voxels, peak, row))
    caps[cap, _FOOT] = max(caps[cap, _FOOT], squared_distance(voxels, nearest[peak], nearest[row]))


@kernel
def _walk(voxels: Voxels, rows: Indices, goals: Doubles) -> None:
    """Move each row through the mask, as long as that brings it nearer to its goal."""
    around = np.empty(27, np.int64)
    for end in range(len(rows)):
        start, least = NOBODY, math.inf
        while rows[end] != start:
            start = rows[end]
            find_neighbours(voxels, start, around)
            for row in around:
                away = 0.0 if row != NOBODY else math.inf
                for axis in range(3):
                    away += (voxels.indices[row, axis] - goals[end, axis]) ** 2
                if away < least:
                    rows[end], least = row, away
