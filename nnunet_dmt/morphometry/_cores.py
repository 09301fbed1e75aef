"""From a skeleton's branch to a smooth path with radii.

Near a junction the sections run into the other branches, and near a tip into its cap. So only the
*core* between is measured, and the nodes are placed from the cores. Lengths are in finest steps.
"""

import math
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.morphometry._paths import distances_along, resampled, smoothed
from nnunet_dmt.morphometry._sections import Sections, cross_sections
from nnunet_dmt.morphometry._skeleton import Skeleton
from nnunet_dmt.morphometry._solid import Solid

_ROUNDS = 3  # Of moving to the sections' centres.
_LONGEST_RAY = 8  # In depths.
_MOST_TRIMMED = 0.35  # Of a core's length, at each end.
_MOST_CUT, _MOST_SWOLLEN = 6, 3  # In radii: how far the border and a junction can spoil sections.
_FLATTENED = 1.5  # Its width, over its depth.
_NARROWED, _SWOLLEN = 0.85, 1.15  # Of the tube's radius.
_MOUTH, _AS_THICK = 3, 0.7  # A side branch spoils so many of its radii of a tube as thick as that.
_RADIUS_BLUR, _RADIUS_NOISE = 1.0, 0.35  # In coarsest steps.


class Core(NamedTuple):
    """`is_short` if the branch lies within its junctions, so that it has no section of its own."""

    points: Doubles
    radii: Doubles
    spreads: Doubles  # As in `Sections`.
    is_short: bool

    def reversed(self) -> "Core":
        return Core(self.points[::-1], self.radii[::-1], self.spreads[::-1], self.is_short)

    @property
    def calibre(self) -> float:
        """Its median radius."""
        return float(np.sort(self.radii)[len(self.radii) // 2])


def trace_cores(skeleton: Skeleton) -> dict[int, Core]:
    calibres = {branch: _depth_of(skeleton, branch) for branch in skeleton.graph.paths}
    return {branch: _core(skeleton, branch, calibres) for branch in calibres}


def _depth_of(skeleton: Skeleton, branch: int) -> float:
    """The median outside its junctions. A stub that has no such part goes by its tip."""
    graph, path = skeleton.graph, skeleton.graph.paths[branch]
    places, depths = graph.places[path], skeleton.depths[path]
    first, last = (
        np.linalg.norm(places - places[end], axis=1)
        - depths[end] * (not skeleton.is_tip(path[end]))
        for end in (0, -1)
    )
    room = np.minimum(first, last)
    outside = np.sort(depths[room >= min(room.max(), 0)])
    return float(outside[len(outside) // 2])


def _spoilt_length(
    skeleton: Skeleton, branch: int, inwards: list[int], calibres: dict[int, float]
) -> float:
    """How much of the path's start lies in a cap or a junction."""
    arms, own = skeleton.graph.nodes[inwards[0]], calibres[branch]
    at_node = float(skeleton.depths[inwards[0]])
    if skeleton.is_tip(inwards[0]):
        return 1.5 * (float(skeleton.depths[inwards[: math.ceil(2 * own) + 1]].max()) - at_node)
    zone, others = at_node + own / 2, sorted(calibres[arm] for arm in arms if arm != branch)
    near = inwards[: math.ceil(3 * zone)]
    places, depths = skeleton.graph.places[near], skeleton.depths[near]
    ways = distances_along(places)
    narrowest = int(depths[ways <= zone + own].argmin())
    if depths[narrowest] < _NARROWED * own - skeleton.solid.coarsest / 2:
        return max(min(float(ways[narrowest]) - 2, zone), 0)  # A junction can only swell sections.
    if len(others) > 1 and own > _AS_THICK * at_node:
        return min(zone, _MOUTH * others[-2])
    # Within its parent, a thin branch's path may wander.
    is_out = np.linalg.norm(places - places[0], axis=1) >= zone
    is_out &= depths < own / _AS_THICK + 0.5
    return float(ways[is_out.argmax()]) if is_out.any() else zone


def _core(skeleton: Skeleton, branch: int, calibres: dict[int, float]) -> Core:
    graph, solid, path = skeleton.graph, skeleton.solid, skeleton.graph.paths[branch]
    is_ring = (
        path[0] == path[-1] and len(graph.nodes[path[0]]) == 2 and path[0] not in skeleton.somas
    )
    is_tip = [skeleton.is_tip(end) for end in (path[0], path[-1])]
    rough = resampled(np.column_stack([graph.places[path], np.arange(len(path))]))
    rows = np.take(path, rough[:, 3].round().astype(int))
    first, last = (
        0 if is_ring else round(_spoilt_length(skeleton, branch, inwards, calibres))
        for inwards in (path, path[::-1])
    )
    points, radius = rough[:, :3].copy(), calibres[branch]
    if first + last > len(rough) - 2:
        middle = min(round(first * (len(rough) - 1) / (first + last)), len(rough) - 2)
        guide, kept = smoothed(points, solid.spacing, radius, False), slice(middle, middle + 2)
        longest = 1.5 * skeleton.depths[rows[kept]].max()
        found = cross_sections(solid, graph.places[rows[kept]], guide[kept], longest)
        return Core(guide[kept], _evened(solid, found.radii), found.spreads, True)

    points, rows = points[first : len(rough) - last], rows[first : len(rough) - last]
    inside, longest = graph.places[rows], _LONGEST_RAY * skeleton.depths[rows].max() + 1
    for turn in range(_ROUNDS):
        guide = smoothed(points, solid.spacing, radius, is_ring, keeps_bends=turn > 1)
        # Smoothing may leave a thin tube, or cut through a narrowing at one side of a thick one.
        starts = np.where(solid.holds(points)[:, None], points, inside)
        sections = cross_sections(solid, starts, guide, longest)
        radius = _width(solid, sections)
        if turn == 0 and radius > _FLATTENED * calibres[branch] + 1:
            continue  # Its skeleton wanders, and needed more smoothing.
        if turn < 2 and not is_ring:
            sound = _sound_part(sections, is_tip, radius + solid.coarsest / 2)
            sections, inside = Sections._make(each[sound] for each in sections), inside[sound]
        points = sections.centres
        if is_ring:
            points[-1] = points[0]
    points = smoothed(points, solid.spacing, radius, is_ring)
    return Core(points, _evened(solid, sections.radii), sections.spreads, False)


def _width(solid: Solid, sections: Sections) -> float:
    """The median radius; of a flattened lumen, one nearer to half its width."""
    radii = sections.radii if solid.is_plane else np.sqrt(2 * sections.spreads.trace(0, 1, 2))
    return float(np.sort(radii)[len(radii) // 2])


def _sound_part(sections: Sections, is_tip: list[bool], radius: float) -> slice:
    """Without the sections that the border cuts at a tip, or that a junction swells."""
    radii, spoilt = sections.radii, [0, 0]
    usual = np.sort(radii)[len(radii) // 2]
    for side, inwards in enumerate((slice(None), slice(None, None, -1))):
        if is_tip[side]:
            is_spoilt, most = sections.is_cut[inwards], _MOST_CUT * radius
        else:
            is_spoilt, most = radii[inwards] > _SWOLLEN * usual, _MOST_SWOLLEN * radius
        first_sound = int(is_spoilt.argmin())
        if first_sound <= min(most, _MOST_TRIMMED * (len(radii) - 1)):
            spoilt[side] = first_sound
    return slice(spoilt[0], len(radii) - spoilt[1])


def _evened(solid: Solid, radii: Doubles) -> Doubles:
    blur, noise = _RADIUS_BLUR * solid.coarsest, _RADIUS_NOISE * solid.coarsest
    power = 1 if solid.is_plane else 2
    once = _mean_of_like(radii.clip(min=0.5), blur, noise, power)
    # Twicing, so that a smooth narrowing keeps its depth.
    return np.asarray((2 * once - _mean_of_like(once, blur, noise, power)).clip(min=0.5))


@kernel
def _mean_of_like(radii: Doubles, blur: float, noise: float, power: int) -> Doubles:
    """Average the areas over the stairs of voxels, but not over the edge of a narrowing."""
    even, reach = np.empty(len(radii)), math.ceil(3 * blur)
    for row in range(len(radii)):
        areas = weights = 0.0
        for other in range(max(row - reach, 0), min(row + reach + 1, len(radii))):
            away, unlike = (other - row) / blur, (radii[other] - radii[row]) / noise
            weight = math.exp(-(away * away + unlike * unlike) / 2)
            areas, weights = areas + weight * radii[other] ** power, weights + weight
        even[row] = (areas / weights) ** (1 / power)
    return even
