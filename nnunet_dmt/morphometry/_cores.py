"""From a skeleton's branches to smooth paths with radii, and the nodes that they lead to.

Near a junction the sections run into the other branches, and near a tip thinning strays. So only
the *core* between is measured, and nodes are placed from the cores. Lengths are in finest steps.
"""

import math
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.metrics import Branching
from nnunet_dmt.morphometry._sections import (
    Sections,
    are_inside,
    blurred,
    cross_sections,
    heading,
    resampled,
    smoothed,
    straight_reach,
)
from nnunet_dmt.morphometry._tips import find_tip

_SMOOTHING_VOXELS, _LEAST_SMOOTHING = 1.5, 2.5  # Of each axis's step, and of the finest.
_MOST_TRIMMED = 0.35  # Of a branch's length, at each end.
_MOST_CUT, _MOST_SWOLLEN = 6, 3  # In radii: how far the border and a junction can spoil sections.
_SWOLLEN, _NARROWED = 1.15, 0.75  # Of the tube's radius.
_LAST_SECTIONS = 8
_STRETCHES, _STRAIGHT = (28, 16), 0.75  # Steps, and how far their middle may lie off the chord.
_JUNCTION_INERTIA = 0.03  # Of a junction's voxel, against the lines that should meet there.


class Core(NamedTuple):
    points: Doubles
    radii: Doubles

    def reversed(self) -> "Core":
        return Core(self.points[::-1], self.radii[::-1])


def trace_core(branching: Branching, branch: int) -> Core:
    graph, mask, spacing = branching.graph, branching.mask, branching.spacing
    path, coarsest = graph.paths[branch], float(spacing.max())
    ends, depth = (path[0], path[-1]), float(np.median(branching.depths[path]))
    is_tip = [len(graph.nodes[end]) == 1 for end in ends]
    is_ring = len(graph.nodes[path[0]]) == 2
    sigmas = np.maximum(_SMOOTHING_VOXELS * spacing, max(_LEAST_SMOOTHING, depth / 2))
    longest_ray = 3 * float(branching.depths[path].max()) + coarsest

    trims = [0.0, 0.0]
    for side, inwards in enumerate(() if is_ring else (path, path[::-1])):
        zone = depth if is_tip[side] else depth + branching.depths[ends[side]]
        most = min(zone, _MOST_TRIMMED * graph.lengths[branch])
        trims[side] = straight_reach(mask, spacing, graph.places[inwards], most)
    points = smoothed(resampled(graph.places[path], *trims), sigmas, is_ring)
    sections = cross_sections(mask, spacing, points, longest_ray)
    if is_ring:
        points = np.concatenate([sections.centres[:-1], sections.centres[:1]])
    else:
        sound = _sound_part(sections, is_tip, depth + coarsest / 2)
        points, radii = sections.centres[sound], sections.radii[sound]
        for side in range(2):  # Each end in turn comes last.
            points, radii = points[::-1], radii[::-1]
            if is_tip[side] and len(last := radii[radii > 0][-_LAST_SECTIONS:]):
                most = trims[side] + 4 * (branching.depths[ends[side]] + coarsest)
                points = smoothed(points, sigmas, False)
                points = _followed(branching, points, float(last.mean()), most)
    points = smoothed(resampled(points), sigmas, is_ring)
    radii = cross_sections(mask, spacing, points, longest_ray).radii
    return Core(points, _evened(radii, branching, is_ring))


def _sound_part(sections: Sections, is_tip: list[bool], radius: float) -> slice:
    """Without the sections that the border cuts at a tip, or that a junction swells."""
    radii, spoilt = sections.radii, [0, 0]
    usual = np.median(radii[radii > 0]) if (radii > 0).any() else math.inf
    for side, inwards in enumerate((slice(None), slice(None, None, -1))):
        if is_tip[side]:
            is_spoilt, most = sections.is_cut[inwards], _MOST_CUT * radius
        else:
            is_spoilt, most = radii[inwards] > _SWOLLEN * usual, _MOST_SWOLLEN * radius
        first_sound = int(is_spoilt.argmin())
        if first_sound <= min(most, _MOST_TRIMMED * (len(radii) - 1)):
            spoilt[side] = first_sound
    return slice(spoilt[0], len(radii) - spoilt[1])


def _followed(branching: Branching, points: Doubles, radius: float, most: float) -> Doubles:
    """The path, gone on for up to `most` along a tube that thinning has shortened.

    It stops a radius before the tube narrows or meets the image's border.
    """
    mask, spacing, path = branching.mask, branching.spacing, points
    span = math.ceil(max(radius, 2 * spacing.max()))
    while span < len(path) < len(points) + int(most):
        probe = np.array([path[-1], path[-1] + heading(path, span)])
        centres, radii, is_cut = cross_sections(mask, spacing, probe, 2 * radius + spacing.max())
        if not _NARROWED * radius < radii[1] < radius / _NARROWED or is_cut[1] > is_cut[0]:
            break
        path = np.concatenate([path, centres[1:]])
    return path[: max(len(path) - math.ceil(radius), len(points))]


def _evened(radii: Doubles, branching: Branching, is_ring: bool) -> Doubles:
    """Without NaN, and with the areas averaged over the stairs of the coarsest axis."""
    known = np.flatnonzero(radii > 0)
    if not len(known):
        return np.full(len(radii), 0.5)
    radii = np.interp(np.arange(len(radii)), known, radii[known]).clip(min=0.5)
    power = 1 if min(branching.mask.shape) == 1 else 2
    areas = radii**power
    even = blurred(areas, float(branching.spacing.max()), is_ring)
    return np.asarray(even.clip(areas.min(), areas.max()) ** (1 / power))


def place_node(branching: Branching, cores: dict[int, Core], node: int) -> Doubles:
    """A tip lies where its tube ends, and a junction where its branches' lines meet."""
    graph, arms = branching.graph, []  # Each arm runs towards the node.
    for branch in dict.fromkeys(graph.nodes[node]):
        if graph.paths[branch][0] == node:
            arms.append(cores[branch].reversed())
        if graph.paths[branch][-1] == node:
            arms.append(cores[branch])
    if not arms:
        return np.asarray(graph.places[node])
    if len(arms) == 1:
        return _tip(branching, node, arms[0])
    if len(arms) == 2:  # On a ring.
        return np.asarray(arms[0].points[-1])
    return _junction(branching, node, arms)


def _span(branching: Branching, arm: Core) -> int:
    """How many of its last steps give an arm's direction."""
    return round(max(arm.radii[-1], 2 * branching.spacing.max(), 3))


def _tip(branching: Branching, node: int, arm: Core) -> Doubles:
    graph, coarsest = branching.graph, float(branching.spacing.max())
    point, span = arm.points[-1], _span(branching, arm)
    radius = float(arm.radii[-span:].mean())
    is_side_branch = len(graph.nodes[graph.far_end(graph.nodes[node][0], node)]) > 1
    if is_side_branch and len(arm.points) <= radius:  # A stub, whose sections are its parent's.
        return np.asarray(graph.places[node])
    behind = min(max(2 * (radius + coarsest), _straight_stretch(arm)), len(arm.points) - 1)
    ahead = math.dist(point, graph.places[node]) + 3 * (radius + coarsest)
    outwards = heading(arm.points, span)
    return find_tip(branching.mask, branching.spacing, point, outwards, radius, behind, ahead)


def _straight_stretch(arm: Core) -> int:
    """How many of its last steps are straight. A thin tube's axis shows only over many voxels."""
    for steps in _STRETCHES:
        points = arm.points[-steps - 1 :]
        if math.dist(points[len(points) // 2], (points[0] + points[-1]) / 2) < _STRAIGHT:
            return steps
    return 0


def _junction(branching: Branching, node: int, arms: list[Core]) -> Doubles:
    """By least squares. The skeleton's voxel stays, if the lines meet far off or outside."""
    voxel: Doubles = branching.graph.places[node]
    matrix, target = _JUNCTION_INERTIA * np.eye(3), _JUNCTION_INERTIA * voxel
    for arm in arms:
        if len(arm.points) > (span := _span(branching, arm)):
            along = heading(arm.points, span)
            across = np.eye(3) - np.outer(along, along)
            matrix, target = matrix + across, target + across @ arm.points[-1]
    meeting = np.linalg.solve(matrix, target).astype(np.float64)
    is_near = math.dist(meeting, voxel) <= 2 * branching.depths[node] + branching.spacing.max()
    return meeting if is_near and are_inside(branching.mask, branching.spacing, meeting) else voxel
