"""Walking a graph of branches from its roots, and counting generations on the way."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

Ends = Mapping[int, tuple[int, int]]  # The two nodes of each branch.


class RootedBranch(NamedTuple):
    number: int
    start: int  # The node at which it is entered.
    generation: int | None


def arms_of(nodes: Iterable[int], ends: Ends) -> dict[int, list[int]]:
    """The branches at each node. One that returns to it counts twice."""
    arms: dict[int, list[int]] = {node: [] for node in nodes}
    for branch, own in ends.items():
        for node in own:
            arms[node].append(branch)
    return arms


def components_of(
    arms: Mapping[int, Sequence[int]], ends: Ends
) -> list[tuple[list[int], list[int]]]:
    """The nodes and the branches of each."""
    seen: set[int] = set()
    components = []
    for first in (node for node in arms if node not in seen):
        nodes = [first]
        seen.add(first)
        for node in nodes:
            fresh = {end for branch in arms[node] for end in ends[branch]} - seen
            seen |= fresh
            nodes += sorted(fresh)
        components.append((nodes, sorted({branch for node in nodes for branch in arms[node]})))
    return components


def walk_from(
    root: int, arms: Mapping[int, Sequence[int]], ends: Ends, radii: Mapping[int, float]
) -> Iterator[RootedBranch]:
    """Thick branches are followed first, so a loop is closed by its thinnest."""
    levels, above = {root: 0}, {}  # By node: the junctions above it, and the branch to it.
    tops = {root: root}  # Towards the highest node of those that share loops with it.
    branches: dict[int, RootedBranch] = {}

    def top_of(node: int) -> int:
        while tops[node] != node:
            tops[node] = node = tops[tops[node]]
        return node

    queue = sorted((-radii[branch], branch, root) for branch in arms[root])
    while queue:
        _, branch, start = heapq.heappop(queue)
        if branch in branches:
            continue
        end = sum(ends[branch]) - start
        branches[branch] = RootedBranch(branch, start, None if end in levels else levels[start])
        if end not in levels:
            levels[end], above[end], tops[end] = levels[start] + 1, branch, end
            for other in arms[end]:
                heapq.heappush(queue, (-radii[other], other, end))
            continue
        while (start := top_of(start)) != (end := top_of(end)):  # Up both sides of the loop.
            start, end = (start, end) if levels[start] > levels[end] else (end, start)
            on_loop = branches[above[start]] = branches[above[start]]._replace(generation=None)
            tops[start] = on_loop.start
    yield from branches.values()
