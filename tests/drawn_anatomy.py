"""Trunks, forks, lumens and narrowings whose branches are known, drawn at any angle on any grid."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation


class Shape(NamedTuple):
    """`holds` takes rows of (z, y, x). All of the shape lies in the box between its `corners`."""

    holds: object
    corners: tuple
    lengths: tuple


def tube(at, start, stop, radius, *, is_round=False):
    axis = np.subtract(stop, start)
    along = (at - start) @ axis / (axis @ axis)
    off = np.linalg.norm(at - start - along.clip(0, 1)[:, None] * axis, axis=1)
    return (off <= radius) & (is_round | ((along >= 0) & (along <= 1)))


def ball(at, centre, radius):
    return np.linalg.norm(at - centre, axis=1) <= radius


def trunk(length=80, radius=12, twigs=(40,), twig_radius=1.6, reach=30):
    """With thin side branches, at those distances from its start."""

    def holds(at):
        inside = tube(at, (0, 0, 0), (0, 0, length), radius)
        for x in twigs:
            inside |= tube(at, (0, 0, x), (0, reach, x), twig_radius)
        return inside

    parts = np.diff([0, *twigs, length]).tolist()
    corners = (-radius, -radius, 0), (radius, reach, length)
    return Shape(holds, corners, (*parts, *[reach] * len(twigs)))


def fork(stem=16, radius=8, child=6, degrees=80, length=45):
    y, x = length * np.sin(np.radians(degrees / 2)), length * np.cos(np.radians(degrees / 2))

    def holds(at):
        inside = tube(at, (0, 0, -stem), (0, 0, 0), radius) | ball(at, (0, 0, 0), radius)
        return (
            inside | tube(at, (0, 0, 0), (0, y, x), child) | tube(at, (0, 0, 0), (0, -y, x), child)
        )

    corners = (-radius, -y - child, -stem), (radius, y + child, x + child)
    return Shape(holds, corners, (stem, length, length))


def lumen(section, half_width, length=60):
    """`section` says, from z, y and the distance x from the middle, what is inside."""
    corners = (-half_width, -half_width, -length / 2), (half_width, half_width, length / 2)
    return Shape(lambda at: section(*at.T) & (np.abs(at[:, 2]) <= length / 2), corners, (length,))


def flattened(wide=12, thick=3):
    return lumen(lambda z, y, x: np.hypot(z / thick, y / wide) <= 1, wide)


def pinched(radius=6, wide=11):
    """Round at its ends, and flattened between them."""

    def section(z, y, x):
        half = radius + (wide - radius) * np.exp(-((x / 12) ** 2))
        return np.hypot(z * half / radius**2, y / half) <= 1

    return lumen(section, wide)


def plaque(radius=8, depth=9):
    def section(z, y, x):
        bulge = (x / 14) ** 2 + (z / 7) ** 2 + ((y - radius + depth - 7) / 7) ** 2 <= 1
        return (np.hypot(z, y) <= radius) & ~bulge

    return lumen(section, radius)


def swollen(radius=4, greatest=11):
    width = greatest - radius
    return lumen(
        lambda z, y, x: np.hypot(z, y) <= radius + width * np.exp(-((x / 9) ** 2)), greatest
    )


def narrowed(percent, radius, span=2.0, *, is_eccentric=False, taper=0.0):
    """By a cosine of `span` radii to each side. `taper` is the loss from end to end."""
    length = 20 * radius

    def section(z, y, x):
        healthy = radius * (1 - taper * x / length)
        lost = healthy * percent / 100 * np.cos(np.pi / 2 * (x / (span * radius)).clip(-1, 1)) ** 2
        return np.hypot(z, y - lost * is_eccentric) <= healthy - lost

    return lumen(section, radius * (1 + taper), length)


ANATOMY = {
    "Trunk with a twig": trunk(),
    "Short trunk with a twig": trunk(44, 12, (22,)),
    "Twig near a trunk's end": trunk(70, 10, (58,), 2),
    "Trunk with three twigs": trunk(90, 9, (20, 40, 66), 2, 26),
    "Short stem before a fork": fork(),
    "Narrow fork": fork(40, 5, 4, 40, 60),
    "Flattened lumen": flattened(),
    "Ribbon": flattened(10, 2),
    "Pinched lumen": pinched(),
    "Plaque": plaque(),
    "Fusiform swelling": swollen(),
}


def drawn(shape, steps, seed=None):
    """At a random angle and offset, or without a seed along the axes. `steps` may be a matrix.

    Returns the mask, and what takes the shape's positions to the mask's.
    """
    steps = np.diag(steps) if np.ndim(steps) == 1 else np.asarray(steps)
    random = np.random.default_rng(seed or 0)
    turn = np.eye(3) if seed is None else Rotation.random(rng=random).as_matrix()
    corners = np.where(np.indices((2, 2, 2)).reshape(3, -1).T, *shape.corners)
    reached = corners @ turn @ np.linalg.inv(steps)
    low = reached.min(axis=0) - 2 - random.random(3)
    size = np.ceil(reached.max(axis=0) - low + 3).astype(int)
    at = (np.indices(size).reshape(3, -1).T + low) @ steps @ turn.T
    mask = ((at >= np.subtract(shape.corners[0], 1)) & (at <= np.add(shape.corners[1], 1))).all(1)
    mask[mask] = shape.holds(at[mask])
    return mask.reshape(size), lambda points: points @ turn - low @ steps
