"""Where a tube ends: on a flat end's face, at a round end's centre, or at the image's border.

Both shapes are fitted to the voxels on either side of the surface, and each counts by how few it
leaves on the wrong side. Nothing is assumed beyond the image.

    ############          ########....
    -----------o          -------o    :      o  the tip
    ############          ########....

The fit's frame has the path's last point as its origin, `u` along the tube, and `v`, `w` across it.
Those two are scaled so that a flattened lumen becomes round.
"""

import math
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.kernels import leaf, lean_kernel
from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.morphometry._sections import way_out
from nnunet_dmt.morphometry._solid import Solid

# A shape's parameters. Its axis is v = offset + slope * u + bend * u², and likewise w. A flat
# end's face may be tilted against it, as where a label stops at a slice.
_V, _W, _SLOPE_V, _SLOPE_W, _BEND_V, _BEND_W, _TILT_V, _TILT_W, _RADIUS, _END = range(10)
# What it costs to move each from where the path put it, times the square of the move.
_STIFFNESS = (0.005, 0.005, 0.12, 0.12, 12.0, 12.0, 10.0, 10.0, 0.005, 0.0003)
_ROUNDS, _DAMPING = 12, 0.7
_CENTRING = 0.005  # The weight of a voxel on the right side, which keeps the surface midway.
_CLEARANCE = 0.05  # Without it, a surface through a row of voxels would suit both sides.
_STRAY_VOXEL = 1.0  # One much further on the wrong side belongs to something else.
_WINDOW_RADII, _BACKING_STEP = 1.3, 0.1
# Two misfits are hard to tell apart within so much, plus this share of the lower.
_CLOSE_CALL, _CLOSE_SHARE = 0.0005, 0.2
# Log-odds of a flat end, before the fit. Along a finest axis, a squared-off end is likely what it
# looks like; so is the image's border, where the axis reaches it.
_FLAT_ODDS, _SQUARE_ODDS, _LEAVING_ODDS = -1.0, 2.5, 4.0
_ALONG_AN_AXIS = 0.998  # A cosine.
_THICK, _POOR = 4, 0.03  # A radius, in coarsest steps; and a misfit, for each voxel.
_ROUND_ENOUGH = 1.3  # A section's width over its thickness.


class _Fit(NamedTuple):
    shape: Doubles
    misfit: float

    def axis_at(self, u: float) -> Doubles:
        shape = self.shape
        v = shape[_V] + u * (shape[_SLOPE_V] + u * shape[_BEND_V])
        w = shape[_W] + u * (shape[_SLOPE_W] + u * shape[_BEND_W])
        return np.array([u, v, w])

    @property
    def tip(self) -> Doubles:
        return self.axis_at(self.shape[_END])

    @property
    def normal(self) -> Doubles:
        """Of a flat end's face. Its length is not 1."""
        slopes, bends, tilts = self.shape[_SLOPE_V:_RADIUS].reshape(3, 2)
        return np.array([1, *(slopes + 2 * self.shape[_END] * bends + tilts)])


class Tube(NamedTuple):
    """Where it was last measured. `spread` is as in `Sections`."""

    point: Doubles
    outwards: Doubles
    radius: float
    spread: Doubles


def find_tip(
    solid: Solid, tube: Tube, behind: float, ahead: float, *, may_aim_again: bool = True
) -> tuple[Doubles, bool]:
    """The tip, and whether it is cut off flat. The tube is looked at from `behind` to `ahead`."""
    point, outwards, radius, _ = tube
    if not outwards.any():
        return point, False

    def way_along(ray: Doubles) -> tuple[float, bool]:
        return way_out(solid.mask, solid.to_voxels, (*point,), (*ray,), float(ahead))

    frame, (way, _) = _frame(solid, tube), way_along(outwards)
    low, high = -behind, way + radius + solid.coarsest
    surface = _surface(solid, point, frame, low, high, _WINDOW_RADII * radius + solid.coarsest)
    flat = _fit(surface, radius, way, low / 2, is_round=False)
    rounded = _fit(surface, radius, way - radius, low / 2, is_round=True)

    is_poor = min(flat.misfit, rounded.misfit) > _POOR * len(surface)
    if is_poor and radius >= _THICK * solid.coarsest and may_aim_again:
        # In a tight bend, as of an aorta's arch, the tube meets its face at another angle.
        nearer = flat.axis_at(flat.shape[_END] - radius / 2) @ frame
        if solid.holds(nearer[None] + point)[0]:
            facing = flat.normal @ frame
            aimed = tube._replace(point=point + nearer, outwards=facing / math.hypot(*facing))
            tip, is_flat = find_tip(solid, aimed, radius / 4, ahead, may_aim_again=False)
            if is_flat:
                return tip, True

    is_square = np.abs(outwards @ solid.to_voxels).max() > _ALONG_AN_AXIS
    odds, face = _SQUARE_ODDS if is_square else _FLAT_ODDS, flat.tip @ frame
    towards = flat.axis_at(max(way, 1.0)) @ frame
    towards /= math.hypot(*towards)
    reach, leaves_the_image = way_along(towards)
    if leaves_the_image:
        odds, face = _LEAVING_ODDS, reach * towards
    doubt = _CLOSE_CALL + _CLOSE_SHARE * min(flat.misfit, rounded.misfit)
    flatness = sigmoid(odds + (rounded.misfit - flat.misfit) / doubt)
    chord = flatness * face + (1 - flatness) * rounded.tip @ frame
    return last_inside(solid, point, chord), bool(flatness > 0.5)


def last_inside(solid: Solid, point: Doubles, chord: Doubles) -> Doubles:
    count = math.ceil(math.hypot(*chord) / _BACKING_STEP)
    places = point + chord * (np.arange(count, -1, -1) / max(count, 1))[:, None]
    is_inside = solid.holds(places)
    tip: Doubles = places[is_inside.argmax()] if is_inside.any() else point
    return tip


def _frame(solid: Solid, tube: Tube) -> Doubles:
    """Rows for u, v and w. In a plane, w is its normal."""
    along = tube.outwards
    least = np.eye(3)[0 if solid.is_plane else np.abs(along).argmin()]
    normal = least - (least @ along) * along
    normal /= math.hypot(*normal)
    across = np.array([along[[1, 2, 0]] * normal[[2, 0, 1]], normal])
    across[0] -= along[[2, 0, 1]] * normal[[1, 2, 0]]
    if not solid.is_plane:
        moments, axes = np.linalg.eigh(across @ tube.spread @ across.T)
        thickness, width = 2 * np.sqrt(moments.clip(0.01))
        if width > _ROUND_ENOUGH * thickness + solid.coarsest / 2:
            across = (width / thickness) ** np.array([[-0.5], [0.5]]) * (axes.T @ across)
    return np.array([along, *across])


def _surface(
    solid: Solid, origin: Doubles, frame: Doubles, low: float, high: float, wide: float
) -> Doubles:
    """Rows of (u, v, w, side) within a cylinder. The side is 1 in the mask, and -1 outside it."""
    ends = (origin + np.outer((low, high), frame[0])) @ solid.to_voxels
    margin = wide * np.hypot(*(frame[1:] @ solid.to_voxels))
    first = np.maximum(ends.min(axis=0) - margin - 1, 0).astype(int)
    last = np.maximum(ends.max(axis=0) + margin + 3, 0).astype(int)
    box = solid.mask[tuple(map(slice, first, last))]
    at_surface = np.zeros(box.shape, bool)
    for axis in range(3):
        values, marks = box.swapaxes(0, axis), at_surface.swapaxes(0, axis)
        differs = values[1:] != values[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    offsets = (np.argwhere(at_surface) + first) @ solid.steps - origin
    u, v, w = frame / (frame * frame).sum(axis=1, keepdims=True) @ offsets.T
    near = (low < u) & (u < high) & (v * v + w * w < wide * wide)
    rows: Doubles = np.column_stack([u, v, w, 2.0 * box[at_surface] - 1])[near]
    return rows


def _fit(surface: Doubles, radius: float, end: float, earliest: float, *, is_round: bool) -> _Fit:
    """By Gauss and Newton's method from a guess, with the voxels weighed anew in each round."""
    start = np.zeros(len(_STIFFNESS))
    start[_RADIUS], start[_END] = radius, max(end, earliest)
    best, (shape, rates, gradient) = start.copy(), np.tile(start, (3, 1))
    matrix = np.empty((len(start), len(start)))
    misfit = _descend(surface, is_round, earliest, start, best, shape, rates, matrix, gradient)
    return _Fit(best, misfit)


@lean_kernel
def _descend(
    surface: Doubles,
    is_round: bool,
    earliest: float,
    start: Doubles,
    best: Doubles,
    shape: Doubles,
    rates: Doubles,
    matrix: Doubles,
    gradient: Doubles,
) -> float:
    """Leave the shape of the least misfit in `best`, and return that. The rest is scratch space."""
    least, count = math.inf, len(start)
    for _ in range(_ROUNDS):
        misfit = 0.0
        for i in range(count):
            gradient[i] = _STIFFNESS[i] * (shape[i] - start[i])
            misfit += gradient[i] * (shape[i] - start[i])
            for j in range(count):
                matrix[i, j] = _STIFFNESS[i] * (i == j)
        misfit += _add_voxels(surface, shape, is_round, rates, matrix, gradient)
        if misfit < least:
            least = misfit
            for i in range(count):
                best[i] = shape[i]
        _solve(matrix, gradient)
        for i in range(count):
            shape[i] -= _DAMPING * gradient[i]
        shape[_END] = max(shape[_END], earliest)
    return least


@leaf
def _solve(matrix: Doubles, vector: Doubles) -> None:
    """In place, by Gauss and Jordan. The matrix is positive definite, so it needs no pivoting."""
    for i in range(len(vector)):
        for row in range(len(vector)):
            factor = (matrix[row, i] - (row == i)) / matrix[i, i]
            vector[row] -= factor * vector[i]
            for j in range(i, len(vector)):
                matrix[row, j] -= factor * matrix[i, j]


@leaf
def _add_voxels(
    surface: Doubles,
    shape: Doubles,
    is_round: bool,
    rates: Doubles,
    matrix: Doubles,
    gradient: Doubles,
) -> float:
    """Add to the normal equations, and return the misfit."""
    radius, end, misfit = shape[_RADIUS], shape[_END], 0.0
    tilt_v = shape[_SLOPE_V] + 2 * end * shape[_BEND_V] + (0 if is_round else shape[_TILT_V])
    tilt_w = shape[_SLOPE_W] + 2 * end * shape[_BEND_W] + (0 if is_round else shape[_TILT_W])
    for row in range(len(surface)):
        u, side = surface[row, 0], surface[row, 3]
        v = surface[row, 1] - shape[_V] - u * (shape[_SLOPE_V] + u * shape[_BEND_V])
        w = surface[row, 2] - shape[_W] - u * (shape[_SLOPE_W] + u * shape[_BEND_W])
        off_axis = math.sqrt(v * v + w * w) + 1e-9
        # A flat end is a cylinder, and a round one is all within a radius of a half-line.
        past = u - end + tilt_v * v + tilt_w * w
        beside = off_axis if is_round else off_axis - radius
        if past > 0 and beside > 0:
            distance = math.sqrt(past * past + beside * beside)
            along, across = past / distance, beside / distance
        elif past > beside:
            distance, along, across = past, 1.0, 0.0
        else:
            distance, along, across = beside, 0.0, 1.0
        if is_round:
            distance -= radius

        # How fast that distance from the surface changes with each parameter.
        rates[_V], rates[_W] = -across * v / off_axis, -across * w / off_axis
        rates[_SLOPE_V], rates[_SLOPE_W] = u * rates[_V] + along * v, u * rates[_W] + along * w
        rates[_BEND_V] = u * u * rates[_V] + 2 * end * along * v
        rates[_BEND_W] = u * u * rates[_W] + 2 * end * along * w
        rates[_TILT_V], rates[_TILT_W] = (0.0, 0.0) if is_round else (along * v, along * w)
        rates[_RADIUS], rates[_END] = -1.0 if is_round else -across, -along
        weight = _CENTRING
        if side * distance > -_CLEARANCE:
            distance += side * _CLEARANCE
            weight = 1 / (1 + distance * distance / (_STRAY_VOXEL * _STRAY_VOXEL))
            misfit += weight * distance * distance
        for i in range(len(rates)):
            gradient[i] += weight * distance * rates[i]
            for j in range(len(rates)):
                matrix[i, j] += weight * rates[i] * rates[j]
    return misfit
