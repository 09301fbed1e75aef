"""Paths of points, about one finest step apart: their lengths, directions and smoothing."""

import math

import numpy as np

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Doubles

_SMOOTHING_VOXELS, _LEAST_SMOOTHING = 1.5, 2.5  # Of each axis's step, and of the finest.
_SMOOTHING_RADII, _LIGHT_SMOOTHING_RADII = 1.0, 0.6
# How far voxels and a rough wall alone move a section's centre, in steps and in radii.
_VOXEL_NOISE, _WALL_NOISE = 0.1, 0.1


def distances_along(points: Doubles) -> Doubles:
    steps = points[1:] - points[:-1]
    return np.concatenate([[0.0], np.sqrt((steps * steps).sum(axis=1)).cumsum()])


def resampled(values: Doubles) -> Doubles:
    """In even steps of at most 1. Columns after the third are carried along."""
    ways = distances_along(values[:, :3])
    steps = max(math.ceil(ways[-1] - 1e-9), 1)
    wanted = np.arange(steps + 1) * (ways[-1] / steps)
    return np.array([np.interp(wanted, ways, along) for along in values.T]).T.copy()


def heading(points: Doubles, span: int) -> Doubles:
    """The unit direction of the path's last `span` steps."""
    chord: Doubles = points[-1] - points[max(len(points) - 1 - span, 0)]
    return chord / max(math.hypot(*chord), 1e-12)


def smoothed(
    points: Doubles, spacing: Doubles, radius: float, is_ring: bool, *, keeps_bends: bool = True
) -> Doubles:
    """Without the stairs of voxels, but with the bends that stand out from those."""
    least = max(_LEAST_SMOOTHING, _SMOOTHING_RADII * radius)
    heavy = _twiced(points, np.maximum(_SMOOTHING_VOXELS * spacing, least), is_ring)
    if not keeps_bends:
        return heavy
    light = _twiced(points, np.maximum(spacing, _LIGHT_SMOOTHING_RADII * radius), is_ring)
    detail = light - heavy
    power = (detail * detail / ((_VOXEL_NOISE * spacing) ** 2 + (_WALL_NOISE * radius) ** 2)).sum(1)
    power = _blurred(power, least, is_ring)
    return heavy + detail * (1 - 1 / np.maximum(power, 1))[:, None]


@kernel
def _twiced(points: Doubles, sigmas: Doubles, is_ring: bool) -> Doubles:
    """Adding back the blurred residue keeps a bend from shrinking (Tukey's twicing)."""
    result, values = np.empty((len(points), 3)), np.empty(len(points))
    for axis in range(3):
        for row in range(len(points)):
            values[row] = points[row, axis]
        once = _blurred(values, sigmas[axis], is_ring)
        for row in range(len(points)):
            values[row] -= once[row]
        again = _blurred(values, sigmas[axis], is_ring)
        for row in range(len(points)):
            result[row, axis] = once[row] + again[row]
    return result


@kernel
def _blurred(values: Doubles, sigma: float, is_ring: bool) -> Doubles:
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
