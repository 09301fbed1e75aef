"""A mask's branches, as paths of voxels.

Thinning alone cannot tell an end from a bump. So, as in TEASAR (Sato et al. 2000), the ends are
found first, by their distance from what is already traced. Thinning then only joins them, and keeps
the loops that TEASAR would cut.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt.metrics import SPECK_VOXELS, Components, Graph, open_tunnels
from nnunet_dmt.morphometry._distances import depths_of
from nnunet_dmt.morphometry._ends import missing_ends
from nnunet_dmt.morphometry._sections import way_out
from nnunet_dmt.morphometry._solid import Mask, Solid
from nnunet_dmt.morphometry._thinning import thinned
from nnunet_dmt.morphometry._voxels import Voxels

_SAMPLES = 5000
_PINHOLE, _WIDEST_PINHOLE = 0.8, 2.0  # Its radius, beside half the coarsest step; and in all.
_LEAST_TRUNK = 3  # Its radius, in coarsest steps.
_STEADY, _THIN = 0.85, 0.5  # Of a trunk's radius: its own depth, and that of what leaves it.
_AHEAD = 0.6  # Of that radius: a twig so near its axis carries it on.
_CORNER = 1.45  # How far a flat end's corners lie from its last full circle's centre, in radii.


@dataclass(frozen=True)
class Skeleton:
    solid: Solid
    voxels: Integers  # The graph refers to their rows.
    depths: Doubles  # From each to the surface.
    graph: Graph
    samples: Doubles  # Positions of voxels, spread evenly over the mask without its specks.
    somas: set[int] = field(default_factory=set)  # Nodes.

    def is_tip(self, node: int) -> bool:
        return len(self.graph.nodes[node]) == 1 and node not in self.somas

    @classmethod
    def of(cls, solid: Solid) -> "Skeleton":
        voxels = Voxels.of(solid)
        depths = depths_of(solid, voxels)
        rows = thinned(voxels, depths, np.empty(0, np.int64))  # Loops, or else the deepest voxel.
        pieces = Components.of(solid.mask, True)
        ends = missing_ends(solid, voxels, depths, rows, is_first=True)
        owners = pieces.at(_flat(solid, voxels.indices[rows]))
        anchors = np.union1d(ends, rows[np.bincount(owners)[owners] == 1])

        def are_large(rows: Integers) -> Mask:
            return pieces.sizes[pieces.at(_flat(solid, voxels.indices[rows]))] > SPECK_VOXELS

        some = np.arange(0, len(depths), len(depths) // _SAMPLES + 1)
        samples = voxels.indices[some[are_large(some)]] @ solid.steps

        def joined() -> tuple[Integers, "Skeleton"]:
            """Also the rows of its voxels and of the specks'."""
            rows = thinned(voxels, depths, anchors)
            large = rows[is_large := are_large(rows)]
            own = cls._along(solid, voxels, depths, large, ends, samples)
            kept = [*own.graph.nodes, *chain.from_iterable(own.graph.paths.values())]
            return np.concatenate([large[kept], rows[~is_large]]), own

        rows, skeleton = joined()
        # From afar, a short branch hides in its parent's width.
        stubs = missing_ends(solid, voxels, depths, rows)
        if passed := [*skeleton._passed_ends(voxels.indices[stubs] @ solid.steps)]:
            flat = _flat(solid, voxels.indices)
            stubs = np.union1d(stubs, flat.searchsorted(_flat(solid, np.array(passed))))
        if not len(stubs):
            return skeleton
        nodes = skeleton.graph.nodes  # The rows begin with theirs.
        tips = rows[: len(nodes)][[len(arms) == 1 for arms in nodes.values()]]
        ends = np.unique(np.concatenate([ends, tips, stubs]))
        anchors = np.union1d(anchors, ends)
        return joined()[1]

    @classmethod
    def _along(
        cls,
        solid: Solid,
        voxels: Voxels,
        depths: Floats,
        rows: Integers,
        ends: Integers,
        samples: Doubles,
    ) -> "Skeleton":
        indices = voxels.indices[rows].astype(np.int64)
        graph = Graph.of(indices, solid.spacing)
        graph.places = indices @ solid.steps
        skeleton = cls(solid, indices, depths[rows].astype(np.float64), graph, samples)
        own_ends = set(np.flatnonzero(np.isin(rows, ends)).tolist())
        paths = [*graph.paths.values()]
        open_tunnels(graph, skeleton.depths, min(_PINHOLE + solid.coarsest / 2, _WIDEST_PINHOLE))
        if lost := own_ends - {*chain.from_iterable(graph.paths.values())}:  # With their branches.
            own_ends |= {path[end] for path in paths if lost.intersection(path) for end in (0, -1)}
        while skeleton._prune(own_ends):
            pass
        return skeleton

    def _prune(self, ends: set[int]) -> bool:
        """Remove the free branches that lead to no end outside their junction. Whether any did.

        They led to a pinhole, to the deepest voxel, or to the second corner of a tube's end.
        """
        graph, doomed = self.graph, []
        for node, own in graph.nodes.items():
            spurs, corners = [], []
            for branch in own if len(own) > 2 else ():
                if len(graph.nodes[tip := graph.far_end(branch, node)]) == 1:
                    reached = graph.places[[*ends.intersection(graph.paths[branch]), node]]
                    reach = np.linalg.norm(reached - graph.places[node], axis=1).max()
                    if reach <= max(self.depths[node] - 1.5 * self.solid.coarsest, 1):
                        spurs.append(((reach, graph.lengths[branch]), branch, tip))
                    elif reach <= _CORNER * self.depths[node] + self.solid.coarsest:
                        corners.append(((reach, graph.lengths[branch]), branch, tip))
            if len(own) == 3 and len(corners) == 2 and not spurs:
                spurs = [min(corners)]
            # A lump with nothing but spurs keeps its longest way across.
            doomed += sorted(spurs)[:-2] if len(spurs) == len(own) else spurs
        for _, branch, tip in doomed:
            graph.remove(branch)
            del graph.nodes[tip]
        graph.join_chains()
        return bool(doomed)

    def _passed_ends(self, stubs: Doubles) -> Iterator[Integers]:
        """The last voxels of trunks, where the skeleton turns off into thin side branches."""
        graph, solid = self.graph, self.solid
        for branch, whole in graph.paths.items():
            radius = float(self.depths[whole].max())
            for path in (whole, whole[::-1]) if radius >= _LEAST_TRUNK * solid.coarsest else ():
                steady = np.flatnonzero(self.depths[path] >= _STEADY * radius)
                places = graph.places[path]
                last = places[steady[-1]]
                trunk = places[steady][np.linalg.norm(places[steady] - last, axis=1) < 3 * radius]
                if math.dist(trunk[0], last) < radius:
                    continue
                others = (graph.paths[n] for n in graph.nodes[path[-1]] if n != branch)
                onwards = [np.array(own) for own in (path[steady[-1] :], *others)]
                if not self._are_thin_and_leave(onwards, last, radius):
                    continue
                middle = trunk.mean(axis=0)
                ahead = np.linalg.svd(trunk - middle, full_matrices=False)[2][0]
                ahead *= np.sign(ahead @ (last - middle))
                start = middle + ahead * (ahead @ (last - middle))
                way, _ = way_out(solid.mask, solid.to_voxels, (*start,), (*ahead,), 3 * radius)
                end = start + (way - 0.5) * ahead
                passing = np.linalg.norm(graph.places[np.concatenate(onwards)] - end, axis=1)
                if (np.linalg.norm(stubs - end, axis=1) < 1.5 * radius).any():
                    continue
                if way < 3 * radius and passing.min() > _AHEAD * radius and solid.holds(end):
                    yield np.floor(end @ solid.to_voxels + 0.5).astype(np.int64)

    def _are_thin_and_leave(self, paths: list[Integers], centre: Doubles, radius: float) -> bool:
        rows = np.concatenate(paths)
        outside = rows[np.linalg.norm(self.graph.places[rows] - centre, axis=1) > 1.5 * radius]
        return bool(len(outside) and self.depths[outside].max() < _THIN * radius)


def _flat(solid: Solid, indices: Integers | Indices) -> Integers:
    return np.asarray(np.ravel_multi_index(tuple(indices.T), solid.mask.shape), np.int64)
