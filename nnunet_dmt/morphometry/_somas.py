"""Cell bodies: lumps that are far thicker than every tube that leaves them."""

import numpy as np

from nnunet_dmt.morphometry._cores import Core
from nnunet_dmt.morphometry._generations import components_of
from nnunet_dmt.morphometry._nodes import Node, place_node
from nnunet_dmt.morphometry._skeleton import Skeleton
from nnunet_dmt.morphometry._solid import Mask

# Its radius over the thickest tube's; and if three or more leave it. Most aneurysms have less.
_THICKER, _THICKER_THAN_MANY = 4.0, 3.0
_SURROUNDINGS = 1.5  # In its radii.
_LEAST_RADIUS = 3.0  # In finest steps.


def split_at_somas(skeleton: Skeleton) -> None:
    """Give the centre of each component's soma, if it has one, a node."""
    graph, depths = skeleton.graph, skeleton.depths
    ends = {branch: (path[0], path[-1]) for branch, path in graph.paths.items()}
    for _, branches in components_of(graph.nodes, ends):
        if not branches:
            continue
        deepest = max(branches, key=lambda branch: depths[graph.paths[branch]].max())
        at = int(depths[path := graph.paths[deepest]].argmax())
        if depths[path[at]] < _LEAST_RADIUS or not _is_soma(skeleton, path[at], branches):
            continue
        skeleton.somas.add(path[at])
        if 0 < at < len(path) - 1:
            graph.remove(deepest)
            for half in (path[at::-1], path[at:]):
                is_tip = len(graph.nodes[half[-1]]) == 0 and path[0] != path[-1]
                if is_tip and _are_near(skeleton, path[at], half).all():
                    del graph.nodes[half[-1]]
                else:
                    graph.add(half)


def _are_near(skeleton: Skeleton, centre: int, rows: list[int]) -> Mask:
    away = np.linalg.norm(skeleton.graph.places[rows] - skeleton.graph.places[centre], axis=1)
    return np.asarray(away < _SURROUNDINGS * skeleton.depths[centre])


def _is_soma(skeleton: Skeleton, centre: int, branches: list[int]) -> bool:
    radius, thickest, leaving = skeleton.depths[centre], 0.0, 0
    for path in (skeleton.graph.paths[branch] for branch in branches):
        is_near = _are_near(skeleton, centre, path)
        leaving += int(np.count_nonzero(is_near[1:] != is_near[:-1]))
        if not is_near.all():
            thickest = max(thickest, float(np.median(skeleton.depths[path][~is_near])))
        if radius < _THICKER_THAN_MANY * thickest:
            return False
    return bool(leaving > 2 or (leaving and radius >= _THICKER * thickest))


def place_nodes(skeleton: Skeleton, cores: dict[int, Core]) -> dict[int, Node]:
    """Junctions within a soma go to its centre."""
    graph, nodes = skeleton.graph, {}
    for soma in skeleton.somas:
        found = [soma]
        nodes[soma] = Node(graph.places[soma], body=float(skeleton.depths[soma]))
        for node in found:
            for other in (graph.far_end(branch, node) for branch in graph.nodes[node]):
                is_new = other not in nodes and len(graph.nodes[other]) > 2
                if is_new and _are_near(skeleton, soma, [other])[0]:
                    nodes[other] = nodes[soma]
                    found.append(other)
    return {node: nodes.get(node) or place_node(skeleton, cores, node) for node in graph.nodes}
