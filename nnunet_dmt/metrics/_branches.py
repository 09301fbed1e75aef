"""A mask's branches: its skeleton's graph, without what only a rough surface has put there."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.metrics._graph import Graph
from nnunet_dmt.metrics._masks import Mask
from nnunet_dmt.metrics._runs import Components
from nnunet_dmt.metrics._skeleton import skeleton_points

SPECK_VOXELS = 10
_DETECTED = 0.8  # Of a branch's centreline.
_MOST_HOLLOW = 0.25
_SPUR_REACH = 0.6  # Of the parent's radius: the rim of a flat end sticks out by 0.41 of it.
_WIDEST_TUNNEL = 1.0  # As a radius, in voxels.


@dataclass(frozen=True)
class Branching:
    """Everything is in three axes; a plane's first has length 1."""

    mask: Mask  # With its voids filled, and in a plane its pinholes.
    spacing: Doubles
    voxels: Integers  # The skeleton's. The graph refers to their rows.
    depths: Doubles  # From each to the surface.
    graph: Graph

    @classmethod
    def of(cls, mask: Mask, spacing: Doubles, skeleton: Integers | None = None) -> "Branching":
        """A `skeleton` that is known is used, unless the mask has to be filled."""
        volume = mask.reshape((1, *mask.shape)[-3:])
        steps = np.array((1.0, *spacing)[-3:])
        steps[np.equal(volume.shape, 1)] = steps[np.not_equal(volume.shape, 1)].min(initial=np.inf)
        steps[np.isinf(steps)] = spacing.min()
        solid = filled(volume)
        if skeleton is None or solid is not volume:
            skeleton = skeleton_points(solid, steps)
        voxels = np.pad(skeleton, ((0, 0), (3 - skeleton.shape[1], 0)))
        pieces = Components.of(solid, True)
        sizes = pieces.sizes[pieces.at(np.ravel_multi_index(tuple(voxels.T), solid.shape))]
        voxels = voxels[sizes > SPECK_VOXELS]
        solid = np.require(solid, requirements=["C", "W"])  # Any other would compile anew.
        graph, depths = Graph.of(voxels, steps), _depths(solid, voxels, steps)
        open_tunnels(graph, depths, float(steps.min()))
        while _prune_spurs(graph, depths, float(steps.min() + steps.max())):
            pass
        _merge_junctions(graph, depths)
        return cls(solid, steps, voxels, depths, graph)

    def share_detected(self, prediction: Mask, full: bool) -> float | None:
        """As in the airway challenges, but with a best component for each of the mask's."""
        if not self.graph.paths:
            return None
        flat = np.ravel_multi_index(tuple(self.voxels.T), self.mask.shape)
        own, predicted = (Components.of(each, full).at(flat) for each in (self.mask, prediction))
        pairs, counts = np.unique(
            np.stack([own, predicted])[:, predicted >= 0], axis=1, return_counts=True
        )
        best = np.full(own.max() + 1, -2)
        np.put(best, *pairs[:, np.argsort(counts, kind="stable")])  # The last of each stays.
        is_held = predicted == best[own]
        return float(
            np.mean([is_held[path].mean() > _DETECTED for path in self.graph.paths.values()])
        )


def is_hollow(mask: Mask) -> bool:
    """Whether it is sheets around cells, which have no branches, and no tubes with a few voids."""
    outside, is_void = enclosed(mask.reshape((1, *mask.shape)[-3:]))
    return bool(outside.sizes[is_void].sum() > _MOST_HOLLOW * np.count_nonzero(mask))


def enclosed(volume: Mask) -> tuple[Components, Mask]:
    """The background's components, and which are voids; in a plane, which are pinholes."""
    outside = Components.of(volume, False, outside=True)
    first, last = (np.unravel_index(at, volume.shape) for at in (outside.starts, outside.stops - 1))
    is_open = np.zeros(outside.count, np.bool_)
    for low, high, size in zip(first, last, volume.shape, strict=True):
        is_open[outside.numbers[((low == 0) | (high == size - 1)) & (size > 1)]] = True
    return outside, ~is_open & ((outside.sizes <= SPECK_VOXELS) | (min(volume.shape) > 1))


def filled(volume: Mask) -> Mask:
    """The same array, if there is nothing to fill."""
    outside, is_void = enclosed(volume)
    if not is_void.any():
        return volume
    solid, runs = np.array(volume, order="C"), is_void[outside.numbers]
    for start, stop in zip(
        outside.starts[runs].tolist(), outside.stops[runs].tolist(), strict=True
    ):
        solid.reshape(-1)[start:stop] = True
    return solid


@kernel
def _depths(mask: Mask, voxels: Integers, spacing: Doubles) -> Doubles:
    """The shortest way out, along the 26 directions of the lattice."""
    depths = np.full(len(voxels), np.inf)
    for direction in range(27):
        dz, dy, dx = direction // 9 - 1, direction // 3 % 3 - 1, direction % 3 - 1
        depth, height, width = mask.shape
        if direction == 13 or (dz and depth == 1) or (dy and height == 1) or (dx and width == 1):
            continue
        step = math.sqrt((dz * spacing[0]) ** 2 + (dy * spacing[1]) ** 2 + (dx * spacing[2]) ** 2)
        for row in range(len(voxels)):
            z, y, x = voxels[row, 0] + dz, voxels[row, 1] + dy, voxels[row, 2] + dx
            way = step / 2
            while 0 <= z < depth and 0 <= y < height and 0 <= x < width and way < depths[row]:
                if not mask[z, y, x]:
                    break
                z, y, x, way = z + dz, y + dy, x + dx, way + step
            depths[row] = min(depths[row], way)
    return depths


def open_tunnels(graph: Graph, depths: Doubles, voxel: float) -> None:
    """Cut each loop that only goes around a pinhole, at its thinnest branch."""
    radii = {branch: float(depths[path].mean()) for branch, path in graph.paths.items()}
    for branch in sorted(radii, key=radii.__getitem__):
        path = graph.paths[branch]
        radius = min(max(radii[branch], depths[path[0]], depths[path[-1]]), 2 * radii[branch])
        longest = 2 * math.pi * (radius + _WIDEST_TUNNEL * voxel)
        if _has_detour(graph, branch, longest - graph.lengths[branch]):
            graph.remove(branch)
    graph.join_chains()


def _has_detour(graph: Graph, branch: int, longest: float) -> bool:
    start, *_, goal = graph.paths[branch]
    queue, seen = [(0.0, start)], set()
    while queue and queue[0][0] <= longest:
        way, node = heapq.heappop(queue)
        if node == goal:
            return True
        if node not in seen:
            seen.add(node)
            for other in set(graph.nodes[node]) - {branch}:
                heapq.heappush(queue, (way + graph.lengths[other], graph.far_end(other, node)))
    return False


def _prune_spurs(graph: Graph, depths: Doubles, roughness: float) -> bool:
    """Remove the ends that hardly stick out of their junction. Whether there were any."""
    doomed = []
    for node, own in graph.nodes.items():
        if len(own) < 3:
            continue
        reaches = {}
        for branch in own:
            if len(graph.nodes[tip := graph.far_end(branch, node)]) == 1:
                reach = (
                    math.dist(graph.places[tip], graph.places[node]) + depths[tip] - depths[node]
                )
                reach = max(reach, graph.lengths[branch] / 2 - depths[node])  # It may curl back.
                if reach < _SPUR_REACH * depths[node] + roughness:
                    reaches[branch, tip] = reach
        spurs = sorted(reaches, key=reaches.__getitem__)
        # A lump with nothing but spurs keeps its longest way across.
        doomed += spurs[:-2] if len(spurs) == len(own) else spurs
    for branch, tip in doomed:
        graph.remove(branch)
        del graph.nodes[tip]
    graph.join_chains()
    return bool(doomed)


def _merge_junctions(graph: Graph, depths: Doubles) -> None:
    """Thinning splits a crossing into forks that lie within each other's radius."""
    # How far each node has gathered forks from, so that none eats its way along a thick tube.
    spreads: defaultdict[int, float] = defaultdict(float)

    def is_inner(branch: int) -> bool:
        first, *_, last = graph.paths[branch]
        are_junctions = first != last and min(len(graph.nodes[first]), len(graph.nodes[last])) > 2
        span = graph.lengths[branch] + spreads[first] + spreads[last]
        return are_junctions and span < depths[first] + depths[last]

    queue = sorted((graph.lengths[branch], branch) for branch in graph.paths if is_inner(branch))
    while queue:
        _, branch = heapq.heappop(queue)
        if branch not in graph.paths or not is_inner(branch):
            continue
        path = graph.remove(branch)
        # After earlier merges, paths share rows, and so may pass through a node.
        middle = 0 if path[len(path) // 2] in graph.nodes else len(path) // 2
        spread = graph.lengths[branch] + spreads[path[0]] + spreads[path[-1]]
        spreads[path[middle]] = spread
        for half in (path[middle::-1], path[middle:]):
            while half[1:] and graph.nodes[half[-1]]:
                moved = graph.add(half[:-1] + graph.take_from(graph.nodes[half[-1]][0], half[-1]))
                heapq.heappush(queue, (graph.lengths[moved], moved))
            if half[1:]:
                del graph.nodes[half[-1]]
