"""Which of the possible bridges to build.

In order of merit, a bridge between two parts is taken (Kruskal's spanning forest). One within a
part is taken if the way round is long (the greedy spanner of Althöfer et al. 1993).
"""

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import as_int64, kernel, leaf
from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt._support.union_find import find_root

# A gap within a part counts if the way round exceeds this multiple of the direct way, plus so much.
STRETCH, SLACK = 2.0, 30.0
UNUSED, JOINS, CLOSES_LOOP = 0, 1, 2


@kernel
def span_forest(
    bridges: Indices,
    may_loop: NDArray[np.bool_],
    component: Indices,
    touching: Indices,
    centres: Doubles,
) -> NDArray[np.uint8]:
    """The role of each bridge, given as rows of two chunks, the best first."""
    parent = np.arange(len(component), dtype=np.int32)
    # Each chunk's links, as a chain through `following`.
    latest = np.full(len(component), -1, np.int32)
    target = np.empty(2 * (len(touching) + len(bridges)), np.int32)
    following, links = np.empty_like(target), 0
    roles, distance = np.zeros(len(bridges), np.uint8), np.full(len(component), np.inf)
    for row in range(-len(touching), len(bridges)):
        first, second = touching[row] if row < 0 else bridges[row]
        if row >= 0:
            a, b = find_root(parent, component[first]), find_root(parent, component[second])
            if a != b:
                parent[a], roles[row] = b, JOINS
            elif may_loop[row] and _is_far(
                first, second, latest, following, target, centres, distance
            ):
                roles[row] = CLOSES_LOOP
            else:
                continue
        for start, end in ((first, second), (second, first)):
            target[links], following[links], latest[start] = end, latest[start], links
            links += 1
    return roles


@leaf
def _apart(centres: Doubles, a: int, b: int) -> float:
    squares = 0.0
    for axis in range(3):
        squares += (centres[a, axis] - centres[b, axis]) ** 2
    return float(np.sqrt(squares))


@kernel
def _is_far(
    start: int,
    goal: int,
    latest: Indices,
    following: Indices,
    target: Indices,
    centres: Doubles,
    distance: Doubles,
) -> bool:
    """An A* search, which gives up at the limit. `distance` is scratch space, and left infinite."""
    limit = STRETCH * _apart(centres, start, goal) + SLACK
    queue, touched = [(0.0, as_int64(start))], [as_int64(start)]
    distance[start] = 0
    while len(queue) and distance[goal] > limit:
        chunk = heapq.heappop(queue)[1]
        link = latest[chunk]
        while link >= 0:
            other = as_int64(target[link])
            reached = distance[chunk] + _apart(centres, chunk, other)
            estimate = reached + _apart(centres, other, goal)
            if reached < distance[other] and estimate <= limit:
                distance[other] = reached
                touched.append(other)
                heapq.heappush(queue, (estimate, other))
            link = following[link]
    is_far = distance[goal] > limit
    for chunk in touched:
        distance[chunk] = np.inf
    return bool(is_far)


@kernel
def trees_of(edges: Integers, nodes: int) -> Indices:
    parent = np.arange(nodes, dtype=np.int32)
    for edge in range(len(edges)):
        parent[find_root(parent, edges[edge, 0])] = find_root(parent, edges[edge, 1])
    for node in range(nodes):
        parent[node] = find_root(parent, node)
    return parent


def ways_from_the_largest(edges: Integers, sizes: NDArray[Any]) -> Indices:
    """For each node of a forest, the edge that leads to it from its tree's largest; else -1."""
    links: dict[int, list[tuple[int, int]]] = {}
    for edge, (a, b) in enumerate(edges.tolist()):
        links.setdefault(a, []).append((edge, b))
        links.setdefault(b, []).append((edge, a))
    ways = np.full(len(sizes), -1, np.int32)
    for root in sorted(links, key=lambda node: -sizes[node]):
        reached = [root]
        while reached:
            for edge, node in links.pop(reached.pop(), ()):
                if node in links:
                    ways[node] = edge
                    reached.append(node)
    return ways
