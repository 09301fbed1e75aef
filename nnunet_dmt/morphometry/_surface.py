"""A smooth, closed surface with exactly the topology of its mask under full connectivity.

In each cube of eight voxel centres, the solid is the convex hull of the foreground's corners and of
the middles of the edges that leave it (Lachaud and Montanvert 2000). Unlike the usual table of
marching cubes, that keeps voxels joined which touch only at a corner. Smoothing then slides each
vertex along its own edge, so no branch can vanish, and none can grow into another.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.metrics import surroundings
from nnunet_dmt.morphometry._solid import Mask

_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T  # Corner n is bit n of a cube's code.
_ROUNDS, _SHRINKING, _SWELLING = 20, 0.6, -0.63  # Of Taubin's smoothing.
_MOST_SLIDE = 0.42  # From the middle of an edge.


class Surface(NamedTuple):
    """Seen from outside, triangles run anticlockwise, if the columns are right-handed axes."""

    vertices: Doubles
    triangles: Integers


def surface_of(mask: Mask) -> Surface:
    """In voxel coordinates, of a mask with three axes."""
    if not mask.any():
        return Surface(np.empty((0, 3)), np.empty((0, 3), np.int64))
    box = surroundings(mask, 0)
    padded = np.pad(np.ascontiguousarray(mask[box]), 1).view(np.uint8)
    strides = np.array(padded.strides)
    edges, triangles = np.unique(_triangles_by_edge(padded, strides), return_inverse=True)
    first, axes = np.divmod(edges, 3)
    along, flat = np.eye(3)[axes], padded.reshape(-1)
    middles = np.transpose(np.unravel_index(first, padded.shape)) + along / 2

    slides = _slides(middles, along, triangles)
    # What is one voxel thick would be smoothed to a thread.
    outwards = np.where(flat[first], 1, -1)
    behind = np.where(flat[first], first - strides[axes], first + 2 * strides[axes])
    slides[(flat[behind] == 0) & (slides * outwards < 0)] = 0
    return Surface(middles + slides[:, None] * along + [s.start - 1 for s in box], triangles)


def _triangles_by_edge(padded: NDArray[np.uint8], strides: Integers) -> Integers:
    """An edge is numbered as three times the flat index of its first voxel, plus its axis."""
    codes = padded.copy().reshape(-1)
    for stride, shift in zip(strides[::-1].tolist(), (1, 2, 4), strict=True):
        codes[:-stride] |= codes[stride:] << shift
    cubes = np.flatnonzero((codes > 0) & (codes < 255))
    codes, parts = codes[cubes], []
    for code in np.unique(codes).tolist():
        corners, axes = _triangles_of(code)
        parts.append(3 * (cubes[codes == code, None, None] + corners @ strides) + axes)
    return np.concatenate([part.reshape(-1, 3) for part in parts])


@cache
def _triangles_of(code: int) -> tuple[Integers, Integers]:
    """For each vertex of each triangle, the first corner and the axis of its edge."""
    from scipy.spatial import ConvexHull

    is_set = (code >> np.arange(8) & 1).astype(bool)
    edges = [(n, axis) for n in range(8) for axis in range(3) if not _CORNERS[n, axis]]
    first, axes = np.transpose([(n, a) for n, a in edges if is_set[n] != is_set[n + (4 >> a)]])
    points = np.concatenate([_CORNERS[first] + np.eye(3)[axes] / 2, _CORNERS[is_set]])
    hull = ConvexHull(points)
    corners = points[hull.simplices]
    is_inner = ~((corners == 0).all(axis=1) | (corners == 1).all(axis=1)).any(axis=1)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    is_reversed = (normals * hull.equations[:, :3]).sum(axis=1, keepdims=True) < 0
    rows = np.where(is_reversed, hull.simplices[:, ::-1], hull.simplices)[is_inner]
    return _CORNERS[first[rows]], axes[rows]


def _slides(middles: Doubles, along: Doubles, triangles: Integers) -> Doubles:
    """How far along its edge each vertex meets the freely smoothed surface."""
    from scipy.sparse import csr_array

    count, starts = len(middles), triangles.ravel()
    shares = 1 / np.bincount(starts, minlength=count)[starts]
    mean = csr_array((shares, (starts, np.roll(triangles, 1, axis=1).ravel())), (count, count))
    smooth = middles.copy()
    for factor in (_SHRINKING, _SWELLING) * _ROUNDS:
        smooth += factor * (mean @ smooth - smooth)
    a, b, c = smooth[triangles.T]
    normals = np.column_stack(
        [np.bincount(starts, own.repeat(3), count) for own in np.cross(b - a, c - a).T]
    )
    normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12)
    rates, heights = (normals * along).sum(axis=1), (normals * (smooth - middles)).sum(axis=1)
    return np.asarray((heights * rates / (rates * rates + 0.01)).clip(-_MOST_SLIDE, _MOST_SLIDE))
