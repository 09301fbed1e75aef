"""Where the nodes lie: a tip where its tube ends, and a junction where its branches' lines meet."""

import math
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.morphometry._cores import Core
from nnunet_dmt.morphometry._paths import heading
from nnunet_dmt.morphometry._skeleton import Skeleton
from nnunet_dmt.morphometry._tips import Tube, find_tip, last_inside

_STRETCHES, _STRAIGHT = (28, 16), 0.75  # Steps, and how far their middle may lie off the chord.
_ALIKE = 0.05  # Of a radius. Only so far back is an end fitted.
_THIN = 3  # A radius, in coarsest steps.
_INERTIA = 0.01  # Of a junction's voxel, against the lines that should meet there.
_FARTHEST, _MOST_OF_THE_WAY = 2.5, 0.55  # That it moves: in its depths, and to the next node.
_EYE = np.eye(3)


class Node(NamedTuple):
    place: Doubles
    is_cut: bool = False  # A tip that is flat, or at the image's border.
    body: float = 0.0  # The radius of the soma that it is the centre of.


def place_node(skeleton: Skeleton, cores: dict[int, Core], node: int) -> Node:
    graph, arms = skeleton.graph, []  # Each arm runs towards the node.
    for branch in dict.fromkeys(graph.nodes[node]):
        if graph.paths[branch][0] == node:
            arms.append(cores[branch].reversed())
        if graph.paths[branch][-1] == node:
            arms.append(cores[branch])
    if not arms:
        return Node(graph.places[node])
    if len(arms) == 1:
        return _tip(skeleton, node, arms[0])
    if len(arms) == 2:  # On a ring.
        return Node(arms[0].points[-1])
    return Node(_junction(skeleton, node, arms))


def _span(skeleton: Skeleton, arm: Core) -> int:
    """How many of its last steps give an arm's direction."""
    return round(max(arm.radii[-1], 2 * skeleton.solid.coarsest, 3))


def _tip(skeleton: Skeleton, node: int, arm: Core) -> Node:
    graph, coarsest = skeleton.graph, skeleton.solid.coarsest
    point, span = arm.points[-1], _span(skeleton, arm)
    radius = float(arm.radii[-span:].mean())
    behind = (
        max(2 * (radius + coarsest), _straight_stretch(arm))
        if radius < _THIN * coarsest
        else radius
    )
    is_alike = np.append(np.abs(arm.radii[:0:-1] - radius) < _ALIKE * radius + coarsest / 4, False)
    behind = min(behind, int(is_alike.argmin()))
    path = graph.paths[graph.nodes[node][0]]
    roughly = heading(graph.places[path if path[-1] == node else path[::-1]], 4 * span)
    if len(arm.points) <= span or (outwards := heading(arm.points, span)) @ roughly < 0:
        outwards = roughly  # A stub's core has no direction.
    ahead = math.dist(point, graph.places[node]) + 4 * (radius + coarsest)
    tube = Tube(point, outwards, radius, arm.spreads[-span:].mean(axis=0))
    return Node(*find_tip(skeleton.solid, tube, behind, ahead))


def _straight_stretch(arm: Core) -> int:
    """How many of its last steps are straight. A thin tube's axis shows only over many voxels."""
    for steps in _STRETCHES:
        points = arm.points[-steps - 1 :]
        if math.dist(points[len(points) // 2], (points[0] + points[-1]) / 2) < _STRAIGHT:
            return steps
    return 0


def _junction(skeleton: Skeleton, node: int, arms: list[Core]) -> Doubles:
    """By least squares. The less the lines agree, the nearer it stays to the skeleton's voxel."""
    graph, depth = skeleton.graph, skeleton.depths[node]
    voxel: Doubles = graph.places[node]
    matrices, offsets = [], []
    for arm in arms:
        if len(arm.points) > (span := _span(skeleton, arm)):
            # Its last sections may still have run into a sibling.
            points = arm.points[:-span] if len(arm.points) > 3 * span else arm.points
            along = heading(points, 2 * span)
            matrices.append(_EYE - along * along[:, None])
            offsets.append(matrices[-1] @ (points[-1] - voxel))
    if not matrices:
        return voxel
    matrix, target = np.sum(matrices, axis=0), np.sum(offsets, axis=0)
    move = np.linalg.solve(matrix + _INERTIA * _EYE, target)
    misfit = ((matrices @ move - offsets) ** 2).sum() / depth**2
    move = np.linalg.solve(matrix + (_INERTIA + misfit) * _EYE, target)

    # It may not pass a neighbouring node.
    ways = graph.places[[graph.far_end(branch, node) for branch in graph.nodes[node]]] - voxel
    shares = ways @ move / (_MOST_OF_THE_WAY * (ways * ways).sum(axis=1) + 1e-9)
    move /= max(1, math.hypot(*move) / (_FARTHEST * depth), shares.max())
    return last_inside(skeleton.solid, voxel, move)


def merge_junctions(
    skeleton: Skeleton, cores: dict[int, Core], nodes: dict[int, Node]
) -> dict[int, tuple[int, int]]:
    """Make one of junctions whose side branches' mouths overlap, as thinning splits a crossing.

    Returns the ends of the branches that are left. Nodes that go are taken out of `nodes`.
    """
    graph, heirs = skeleton.graph, {node: node for node in nodes}
    ends = {branch: (path[0], path[-1]) for branch, path in graph.paths.items()}

    def heir_of(node: int) -> int:
        while heirs[node] != node:
            node = heirs[node]
        return node

    def mouth(node: int, branch: int) -> float:
        return min(cores[arm].calibre for arm in graph.nodes[node] if arm != branch)

    def is_inner(branch: int) -> bool:
        first, last = ends[branch]
        if nodes[first].body and nodes[last].body:
            return True
        longest = 2 * (skeleton.depths[first] + skeleton.depths[last] + skeleton.solid.coarsest)
        are_junctions = min(len(graph.nodes[first]), len(graph.nodes[last])) > 2
        return are_junctions and graph.lengths[branch] < longest

    inner = [branch for branch in ends if ends[branch][0] != ends[branch][1] and is_inner(branch)]
    for branch in sorted(inner, key=lambda n: math.dist(*(nodes[end].place for end in ends[n]))):
        first, last = map(heir_of, ends[branch])
        one, other = nodes[first], nodes[last]
        reach = one.body or sum(mouth(end, branch) for end in ends[branch])
        if first != last and math.dist(one.place, other.place) < reach:
            middle = (one.place + other.place) / 2
            if other.body or (not one.body and skeleton.solid.holds(middle)):
                nodes[first] = other if other.body else Node(middle)
            heirs[last] = first
            del nodes[last], ends[branch]
    return {branch: (heir_of(first), heir_of(last)) for branch, (first, last) in ends.items()}
