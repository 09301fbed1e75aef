"""Rooting each component of a graph of branches, and counting generations from there."""

import heapq
from typing import NamedTuple

from nnunet_dmt.metrics import Graph

_AS_THICK = 0.9  # Among free ends within this share of the thickest, the longest is the root.


class RootedBranch(NamedTuple):
    number: int
    start: int  # The node at which it is entered.
    generation: int | None


class Rooting(NamedTuple):
    nodes: list[int]
    branches: list[RootedBranch]
    components: int


def root_trees(graph: Graph, radii: dict[int, float]) -> Rooting:
    """Thick branches are followed first, so a loop is closed by its thinnest."""
    nodes: dict[int, int] = {}  # With the junctions above each.
    branches: dict[int, RootedBranch] = {}
    components = 0
    for first in graph.nodes:
        if first in nodes:
            continue
        components += 1
        tips = [node for node in _component(graph, first) if len(graph.nodes[node]) == 1]
        root = _root(graph, tips, radii) if tips else first
        nodes[root], above = 0, {}
        queue = [(-radii[branch], branch, root) for branch in graph.nodes[root]]
        heapq.heapify(queue)
        while queue:
            _, branch, start = heapq.heappop(queue)
            if branch in branches:
                continue
            end = graph.far_end(branch, start)
            generation = nodes[start] if tips and end not in nodes else None
            branches[branch] = RootedBranch(branch, start, generation)
            if end not in nodes:
                nodes[end], above[end] = nodes[start] + 1, branch
                for other in graph.nodes[end]:
                    heapq.heappush(queue, (-radii[other], other, end))
                continue
            while start != end:  # Up both sides of the loop, to where they part.
                start, end = (start, end) if nodes[start] > nodes[end] else (end, start)
                on_loop = above[start]
                start = branches[on_loop].start
                branches[on_loop] = RootedBranch(on_loop, start, None)
    return Rooting(list(nodes), list(branches.values()), components)


def _component(graph: Graph, first: int) -> list[int]:
    found, seen = [first], {first}
    for node in found:
        fresh = {graph.far_end(branch, node) for branch in graph.nodes[node]} - seen
        seen |= fresh
        found += sorted(fresh)
    return found


def _root(graph: Graph, tips: list[int], radii: dict[int, float]) -> int:
    least = _AS_THICK * max(radii[graph.nodes[tip][0]] for tip in tips)
    thick = [tip for tip in tips if radii[graph.nodes[tip][0]] >= least]
    return max(thick, key=lambda tip: graph.lengths[graph.nodes[tip][0]])
