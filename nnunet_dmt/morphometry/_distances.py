"""Distances through a mask: from its surface, and from a skeleton.

Sums of steps between neighbours overstate a slanting way, by a third on thick slices. So each voxel
hands on the vector of its way's last straight stretch, and the next one lengthens that.
"""

import math

import numpy as np

from nnunet_dmt._support.kernels import kernel, lean_kernel
from nnunet_dmt._support.types import Floats, Indices, Integers
from nnunet_dmt.morphometry._solid import Solid
from nnunet_dmt.morphometry._voxels import (
    CUBE,
    FACES,
    NOBODY,
    Buckets,
    Voxels,
    find_neighbours,
    pop,
    push,
)

_STRETCH = 4  # In coarsest steps. A longer one would cut the corners of winding tubes.
_GAIN = 0.02  # The least that is worth another visit.


def depths_of(solid: Solid, voxels: Voxels) -> Floats:
    """From each voxel's centre to the nearest face of the surface, or of the image."""
    count, moves = len(voxels.indices), (CUBE @ solid.steps).astype(np.float32)
    depths, vectors = np.full(count, np.inf, np.float32), np.zeros((count, 3), np.float32)
    faces = np.array([face for face in FACES if not (solid.is_plane and CUBE[face, 0])])
    _start_at_the_surface(voxels, faces, moves, depths, vectors)
    _spread(
        voxels,
        moves,
        math.inf,
        _buckets(solid, count),
        depths,
        vectors,
        np.empty(0, np.int32),
        np.empty(27, np.int64),
    )
    return depths


def distances_from(solid: Solid, voxels: Voxels, sources: Integers) -> tuple[Floats, Indices]:
    """Also each voxel's nearest source. Both are rows, and every component needs a source."""
    count, moves = len(voxels.indices), (CUBE @ solid.steps).astype(np.float32)
    distances, nearest = np.full(count, np.inf, np.float32), np.arange(count, dtype=np.int32)
    distances[sources] = 0
    vectors, stretch = np.zeros((count, 3), np.float32), _STRETCH * solid.coarsest
    _spread(
        voxels,
        moves,
        stretch,
        _buckets(solid, count),
        distances,
        vectors,
        nearest,
        np.empty(27, np.int64),
    )
    return distances, nearest


def _buckets(solid: Solid, count: int) -> Buckets:
    return Buckets.of(count, 2 * solid.spacing.sum())


@kernel
def _start_at_the_surface(
    voxels: Voxels, faces: Integers, moves: Floats, depths: Floats, vectors: Floats
) -> None:
    around = np.empty(27, np.int64)
    for row in range(len(depths)):
        find_neighbours(voxels, row, around)
        for face in faces:
            if around[face] == NOBODY:
                z, y, x = -moves[face, 0] / 2, -moves[face, 1] / 2, -moves[face, 2] / 2
                depth = math.sqrt(z * z + y * y + x * x)
                if depth < depths[row]:
                    depths[row], vectors[row, 0], vectors[row, 1], vectors[row, 2] = depth, z, y, x


@lean_kernel
def _spread(
    voxels: Voxels,
    moves: Floats,
    stretch: float,
    buckets: Buckets,
    distances: Floats,
    vectors: Floats,
    nearest: Indices,
    around: Integers,
) -> None:
    """Dijkstra's search, from all voxels whose distance is finite. `nearest` may be empty."""
    waiting, level = 0, 0
    for row in range(len(distances)):
        if distances[row] < math.inf:
            waiting += push(buckets, row, int(distances[row]))
    while waiting:
        row = pop(buckets, level)
        if row == NOBODY:
            level += 1
            continue
        waiting -= 1
        here, z, y, x = distances[row], vectors[row, 0], vectors[row, 1], vectors[row, 2]
        straight = math.sqrt(z * z + y * y + x * x)
        if straight > stretch:
            z = y = x = straight = z - z  # Zero, in their own precision.
        find_neighbours(voxels, row, around)
        for step in range(27):
            other = around[step]
            if other == NOBODY or distances[other] <= here + _GAIN:
                continue
            dz, dy, dx = z + moves[step, 0], y + moves[step, 1], x + moves[step, 2]
            there = here + max(math.sqrt(dz * dz + dy * dy + dx * dx) - straight, _GAIN)
            if there < distances[other] - _GAIN:
                distances[other] = there
                vectors[other, 0], vectors[other, 1], vectors[other, 2] = dz, dy, dx
                if len(nearest):
                    nearest[other] = nearest[row]
                waiting += push(buckets, other, max(level, int(there)))
