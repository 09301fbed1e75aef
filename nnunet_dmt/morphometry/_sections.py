"""Measuring a tube: smoothing a path, and casting rays across it and along it.

Points are (z, y, x), in units of the finest voxel step. A voxel is a box around its centre. The
kernels keep to plain loops and tuples, since array expressions take Numba long to compile.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel, leaf
from nnunet_dmt._support.types import Doubles

Mask = NDArray[np.bool_]
Vector = tuple[float, float, float]

_RAYS = 16
_RAY_STEP, _RAY_PRECISION = 0.3, 0.01
_STRAY_RAY = 2.0  # A ray this many times the median has run into a side branch.
_TINY = 1e-12
_BACKGROUND, _INSIDE, _BEYOND_THE_IMAGE = 0, 1, 2


class Sections(NamedTuple):
    """Across a path, at each of its points.

    Attributes:
        centres: The point itself, where smoothing has left a thin tube.
        radii: Of a circle with the same area; in a plane, half the width. NaN outside the tube.
        is_cut: By the image's border.
    """

    centres: Doubles
    radii: Doubles
    is_cut: Mask


def distances_along(points: Doubles) -> Doubles:
    steps = points[1:] - points[:-1]
    return np.concatenate([[0.0], np.sqrt((steps * steps).sum(axis=1)).cumsum()])


def resampled(points: Doubles, start: float = 0.0, stop: float = 0.0) -> Doubles:
    """In even steps of at most 1, without the first `start` and the last `stop` of its length."""
    ways = distances_along(points)
    length = ways[-1] - start - stop
    steps = max(math.ceil(length - 1e-9), 1)
    wanted = start + np.arange(steps + 1) * (length / steps)
    return np.array([np.interp(wanted, ways, along) for along in points.T]).T.copy()


def smoothed(points: Doubles, sigmas: Doubles, is_ring: bool) -> Doubles:
    """Adding back the blurred residue keeps a bend from shrinking (Tukey's twicing)."""
    result = np.empty_like(points)
    for axis, values in enumerate(points.T.copy()):
        once = blurred(values, sigmas[axis], is_ring)
        result[:, axis] = once + blurred(values - once, sigmas[axis], is_ring)
    return result


def heading(points: Doubles, span: int) -> Doubles:
    """The unit direction of the path's last `span` steps."""
    chord: Doubles = points[-1] - points[max(len(points) - 1 - span, 0)]
    return chord / max(math.hypot(*chord), _TINY)


def are_inside(mask: Mask, spacing: Doubles, points: Doubles) -> Mask:
    """For points of shape (..., 3)."""
    voxels = np.floor(points / spacing + 0.5).astype(np.intp)
    in_image = np.asarray(((voxels >= 0) & (voxels < mask.shape)).all(axis=-1))
    voxels *= in_image[..., None]
    return np.asarray(in_image & mask[voxels[..., 0], voxels[..., 1], voxels[..., 2]])


def straight_reach(mask: Mask, spacing: Doubles, path: Doubles, most: float) -> float:
    """How far along the path, up to `most`, a straight line from its start stays in the mask."""
    ways = distances_along(path)
    chords = path[2 : ways.searchsorted(most) + 1, None] - path[0]
    samples = path[0] + chords * (np.arange(10) / 9)[:, None]
    leaves = (~are_inside(mask, spacing, samples)).sum(axis=1) > 1  # One may just graze a corner.
    return float(ways[leaves.argmax() + 1]) if leaves.any() else most


def cross_sections(mask: Mask, spacing: Doubles, points: Doubles, longest: float) -> Sections:
    """No ray goes further than `longest`."""
    sections = Sections(points.copy(), np.full(len(points), np.nan), np.zeros(len(points), bool))
    ways = np.empty(2 if min(mask.shape) == 1 else _RAYS)
    _measure(mask, spacing, np.ascontiguousarray(points), float(longest), ways, *sections)
    return sections


@kernel
def blurred(values: Doubles, sigma: float, is_ring: bool) -> Doubles:
    """A ring's last value repeats its first. An open path goes on as its trend at each end does."""
    last = len(values) - 1
    reach = min(math.ceil(3 * sigma), last)
    # Mirrored through a fitted end, since the last value alone is as noisy as any.
    start = stop = 0.0
    for k in range(reach + 1):
        weight = (4 * reach + 2 - 6 * k) / ((reach + 1) * (reach + 2))  # Of a least-squares line.
        start += weight * values[k]
        stop += weight * values[last - k]
    result, total = np.zeros(len(values)), 0.0
    for k in range(-reach, reach + 1):
        weight = math.exp(-0.5 * (k / sigma) * (k / sigma))
        total += weight
        for row in range(len(values)):
            at = row + k
            if at < 0:
                value = values[last + at] if is_ring else 2 * start - values[-at]
            elif at > last:
                value = values[at - last] if is_ring else 2 * stop - values[2 * last - at]
            else:
                value = values[at]
            result[row] += weight * value
    for row in range(len(values)):
        result[row] /= total
    return result


@leaf
def _found_at(mask: Mask, spacing: Doubles, start: Vector, ray: Vector, way: float) -> int:
    z = math.floor((start[0] + way * ray[0]) / spacing[0] + 0.5)
    y = math.floor((start[1] + way * ray[1]) / spacing[1] + 0.5)
    x = math.floor((start[2] + way * ray[2]) / spacing[2] + 0.5)
    if 0 <= z < mask.shape[0] and 0 <= y < mask.shape[1] and 0 <= x < mask.shape[2]:
        return _INSIDE if mask[z, y, x] else _BACKGROUND
    return _BEYOND_THE_IMAGE


@kernel
def way_out(
    mask: Mask, spacing: Doubles, start: Vector, ray: Vector, longest: float
) -> tuple[float, bool]:
    """How far a ray stays in the mask, and whether it is the image's border that stops it."""
    way, step, stopped_by = 0.0, _RAY_STEP, _INSIDE
    while way < longest and step > _RAY_PRECISION:
        found = _found_at(mask, spacing, start, ray, way + step)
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
def _axes_across(mask: Mask, tangent: Vector) -> tuple[Vector, Vector]:
    """Two unit vectors. In a plane, the first lies in it."""
    z, y, x = abs(tangent[0]), abs(tangent[1]), abs(tangent[2])
    if mask.shape[0] == 1 or mask.shape[1] == 1 or mask.shape[2] == 1:
        z, y, x = float(mask.shape[0]), float(mask.shape[1]), float(mask.shape[2])
    least = (0.0, 1.0, 0.0) if y <= x else (0.0, 0.0, 1.0)
    if z <= y and z <= x:
        least = 1.0, 0.0, 0.0
    first = _unit_cross(tangent, least)
    return first, _unit_cross(tangent, first)


@leaf
def _ray(first: Vector, second: Vector, turns: float) -> Vector:
    a, b = math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)
    return a * first[0] + b * second[0], a * first[1] + b * second[1], a * first[2] + b * second[2]


@leaf
def _median(values: Doubles) -> float:
    """Of an even count, the higher of the middle two."""
    median = math.inf
    for value in values:
        below = 0
        for other in values:
            below += other <= value
        if 2 * below > len(values) and value < median:
            median = value
    return median


@kernel
def _measure(
    mask: Mask,
    spacing: Doubles,
    points: Doubles,
    longest: float,
    ways: Doubles,
    centres: Doubles,
    radii: Doubles,
    is_cut: Mask,
) -> None:
    """Fill in the `Sections`. `ways` is scratch space, with a place for each ray."""
    count, coarsest = len(ways), max(spacing[0], spacing[1], spacing[2])
    for row in range(len(points)):
        point = points[row, 0], points[row, 1], points[row, 2]
        found = _found_at(mask, spacing, point, point, 0.0)
        if found != _INSIDE:
            is_cut[row] = found == _BEYOND_THE_IMAGE
            continue
        a, b = points[max(row - 2, 0)], points[min(row + 2, len(points) - 1)]
        first, second = _axes_across(mask, (b[0] - a[0], b[1] - a[1], b[2] - a[2]))
        for number in range(count):
            ray = _ray(first, second, number / count)
            ways[number], at_border = way_out(mask, spacing, point, ray, longest)
            is_cut[row] |= at_border
        if count == 2:
            radii[row] = (ways[0] + ways[1]) / 2
            for axis in range(3):
                centres[row, axis] += first[axis] * (ways[0] - ways[1]) / 2
            continue
        most, squares = _STRAY_RAY * _median(ways) + coarsest / 2, _TINY
        for number in range(count):
            ways[number] = min(ways[number], most)
            squares += ways[number] * ways[number]
        radii[row] = math.sqrt(squares / count)
        for number in range(count):  # A sector's centroid lies two thirds of the way out.
            ray, way = _ray(first, second, number / count), ways[number]
            for axis in range(3):
                centres[row, axis] += ray[axis] * 2 / 3 * way * (way * way / squares)
