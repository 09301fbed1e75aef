"""Measuring a tube by casting rays across it and along it.

The kernels keep to plain loops and tuples, since array expressions take Numba long to compile.
"""

import math
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.kernels import kernel, leaf
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.morphometry._solid import Mask, Solid

Vector = tuple[float, float, float]

_TURNS = 2 * np.pi * np.arange(32) / 32
_FAN, _PAIR = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)]), np.array([[1.0, 0], [-1, 0]])
_RAY_STEP, _RAY_PRECISION = 0.4, 0.03
# A ray has run into a side branch if it is so many times the median, and the opposite ray.
_STRAY, _LOPSIDED = 2.0, 1.5
_FLATTEST = 6.0  # The longest ray, over the median.
_TINY = 1e-12
_BACKGROUND, _INSIDE, _BEYOND_THE_IMAGE = 0, 1, 2


class Sections(NamedTuple):
    """Across a path, at each of its points.

    Attributes:
        centres: Their centroids.
        radii: Of a circle with the same area; in a plane, half the width.
        is_cut: By the image's border.
        spreads: (N, 3, 3), the second moments of area about the point.
    """

    centres: Doubles
    radii: Doubles
    is_cut: Mask
    spreads: Doubles


def cross_sections(solid: Solid, points: Doubles, guide: Doubles, longest: float) -> Sections:
    """Through `points`, at right angles to `guide`, which is a smooth path with as many.

    A point outside the mask gets a radius of 0. No ray goes further than `longest`.
    """
    count, fan = len(points), _PAIR if solid.is_plane else _FAN
    found = Sections(points.copy(), np.zeros(count), np.zeros(count, bool), np.zeros((count, 3, 3)))
    _measure(solid, np.ascontiguousarray(guide), float(longest), fan, found)
    return found


@leaf
def _times(vector: Vector, matrix: Doubles) -> Vector:
    z, y, x = vector
    return (
        z * matrix[0, 0] + y * matrix[1, 0] + x * matrix[2, 0],
        z * matrix[0, 1] + y * matrix[1, 1] + x * matrix[2, 1],
        z * matrix[0, 2] + y * matrix[1, 2] + x * matrix[2, 2],
    )


@leaf
def _found_at(mask: Mask, start: Vector, ray: Vector, way: float) -> int:
    """Here both vectors are in voxels."""
    z = math.floor(start[0] + way * ray[0] + 0.5)
    y = math.floor(start[1] + way * ray[1] + 0.5)
    x = math.floor(start[2] + way * ray[2] + 0.5)
    if 0 <= z < mask.shape[0] and 0 <= y < mask.shape[1] and 0 <= x < mask.shape[2]:
        return _INSIDE if mask[z, y, x] else _BACKGROUND
    return _BEYOND_THE_IMAGE


@kernel
def way_out(
    mask: Mask, to_voxels: Doubles, start: Vector, ray: Vector, longest: float
) -> tuple[float, bool]:
    """How far a ray stays in the mask, and whether it is the image's border that stops it."""
    start, ray = _times(start, to_voxels), _times(ray, to_voxels)
    way, step, stopped_by = 0.0, _RAY_STEP, _INSIDE
    while way < longest and step > _RAY_PRECISION:
        found = _found_at(mask, start, ray, way + step)
        if found == _INSIDE:
            way += step
        else:
            stopped_by = found
        if stopped_by != _INSIDE:  # From here on it is a bisection.
            step /= 2
    return way + (step if stopped_by != _INSIDE else 0.0), stopped_by == _BEYOND_THE_IMAGE


@leaf
def _unit_cross(a: Vector, b: Vector) -> Vector:
    z, y, x = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    length = math.sqrt(z * z + y * y + x * x) + _TINY
    return z / length, y / length, x / length


@leaf
def _axes_across(tangent: Vector, is_plane: bool) -> tuple[Vector, Vector]:
    """Two unit vectors. In a plane, the first lies in it."""
    z, y, x = abs(tangent[0]), abs(tangent[1]), abs(tangent[2])
    least = (0.0, 1.0, 0.0) if y <= x else (0.0, 0.0, 1.0)
    if is_plane or (z <= y and z <= x):
        least = 1.0, 0.0, 0.0
    first = _unit_cross(tangent, least)
    return first, _unit_cross(tangent, first)


@leaf
def _ray(first: Vector, second: Vector, a: float, b: float) -> Vector:
    return a * first[0] + b * second[0], a * first[1] + b * second[1], a * first[2] + b * second[2]


@leaf
def _median(values: Doubles) -> float:
    """Of an even count, the lower of the middle two."""
    median = math.inf
    for value in values:
        if value < median:
            below = 0
            for other in values:
                below += other <= value
            if 2 * below >= len(values):
                median = value
    return median


@kernel
def _measure(solid: Solid, guide: Doubles, longest: float, fan: Doubles, found: Sections) -> None:
    centres, count = found.centres, len(fan)
    ways, kept = np.empty(count), np.empty(count)
    for row in range(len(guide)):
        point = centres[row, 0], centres[row, 1], centres[row, 2]
        if _found_at(solid.mask, _times(point, solid.to_voxels), point, 0.0) != _INSIDE:
            continue
        a, b = guide[max(row - 1, 0)], guide[min(row + 1, len(guide) - 1)]
        first, second = _axes_across((b[0] - a[0], b[1] - a[1], b[2] - a[2]), count == 2)
        for number in range(count):
            ray = _ray(first, second, fan[number, 0], fan[number, 1])
            ways[number], at_border = way_out(solid.mask, solid.to_voxels, point, ray, longest)
            found.is_cut[row] |= at_border
        median, squares = _median(ways), _TINY
        for number in range(count):
            most = max(_STRAY * median, _LOPSIDED * ways[number - count // 2])
            kept[number] = min(ways[number], min(most, _FLATTEST * median) + solid.coarsest)
            squares += kept[number] * kept[number]
        found.radii[row] = (kept[0] + kept[1]) / 2 if count == 2 else math.sqrt(squares / count)
        for number in range(count):
            ray, way = _ray(first, second, fan[number, 0], fan[number, 1]), kept[number]
            share = way * way / squares
            for axis in range(3):  # A sector's centroid lies two thirds of the way out.
                centres[row, axis] += ray[axis] * way * (0.5 if count == 2 else 2 / 3 * share)
                for other in range(3):
                    found.spreads[row, axis, other] += (
                        ray[axis] * ray[other] * way * way * share / 2
                    )
