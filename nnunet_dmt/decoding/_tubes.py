"""Decoding tubes: join the pieces along the likelihood's ridges, and drop what stays small."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Indices
from nnunet_dmt.decoding._bridges import BridgePainter
from nnunet_dmt.decoding._class_map import (
    MOST_LEFT_OPEN,
    Changes,
    ClassMap,
    Edit,
    LeftOpen,
    grouped,
    margin_of,
)
from nnunet_dmt.decoding._decoding import Decoding, too_small
from nnunet_dmt.decoding._paths import Cells, CheapestPaths, find_cells, find_paths
from nnunet_dmt.decoding._spanning import CLOSES_LOOP, JOINS, UNUSED, prune, span_forest, trees_of

_SIDEWAYS_PENALTY = 3.0
_HALF_SCORE_COST, _HALF_SCORE_SIZE, _SMALLEST_STAKE = 15, 30, 10
_MOST_COST_OF_AN_OPEN_LOOP = 30
_LARGE_SHARE = 0.1
_ANY_COST = 1e4

Rows = NDArray[np.intp]


class Choice(NamedTuple):
    built: Rows  # Of the search's paths.
    dropped: NDArray[np.bool_]  # By piece.
    tree: Indices  # By piece: the same for those that end up joined.


class TubeSearch:
    """All bridges of up to `most_cost` at one threshold. Choosing among them costs little."""

    def __init__(
        self, class_map: ClassMap, threshold: float, most_cost: float, lowest: float = -math.inf
    ) -> None:
        self._map, self._threshold = class_map, threshold
        self._inside = class_map.margins > margin_of(threshold)
        self._cells = cells = find_cells(class_map, self._inside)
        self._paths = paths = find_paths(class_map, cells, most_cost, lowest)
        self._counts = np.bincount(cells.component, cells.moments[:, 0, 0])
        self._centres = cells.moments[:, 0, 1:] / cells.moments[:, 0, :1]
        sideways = 1 - _alignment(class_map, cells, paths).max(axis=1, initial=0)
        self._cost = paths.cost * (1 + _SIDEWAYS_PENALTY * sideways**2)
        self._order = np.argsort(self._cost, kind="stable")

    def changes(self, decoding: Decoding, longest_bridge: float = math.inf) -> Changes:
        """`decoding` must have the search's threshold."""
        class_map, cells = self._map, self._cells
        choice, painter = self._choose(decoding, longest_bridge), BridgePainter(class_map, cells)
        additions = []
        for bridge in choice.built:
            voxels = painter.paint(self._paths.voxels(bridge))
            additions.append((self._edit(bridge, len(voxels)), voxels))
        nodes = np.flatnonzero(self._inside)
        piece = cells.component[cells.of_node[nodes]]
        gone = choice.dropped[piece]
        dropped = class_map.indices[nodes[gone]]
        if self._threshold < 0.5:
            additions += self._joined_by_the_threshold(dropped)
        pieces = grouped(dropped, piece[gone])
        return class_map.changes(self._inside, additions, pieces, self._left_open(choice))

    def _choose(self, decoding: Decoding, longest_bridge: float) -> Choice:
        cost, sizes = self._cost, self._counts * self._map.voxel_size
        most = decoding.bridge_cost if decoding.method == "tubes" else -1
        order = self._order[
            (cost[self._order] <= most) & (self._lengths[self._order] <= longest_bridge)
        ]
        pieces = self._cells.component[self._paths.cells]
        roles = self._span(order, cost[order] <= decoding.loop_cost)
        if longest_bridge < math.inf:
            used = order[roles != UNUSED]
            is_speck = too_small(sizes, decoding.min_size)
            too_long = _chain_lengths(pieces[used], self._lengths[used], is_speck) > longest_bridge
            roles[np.isin(order, used[too_long])] = UNUSED
        joins, loops = order[roles == JOINS], order[roles == CLOSES_LOOP]
        # However thin, a piece that makes up much of the structure is worth any bridge.
        prizes = sizes * (decoding.gain + decoding.bridge_cost / (_LARGE_SHARE * sizes.sum() or 1))
        # A speck is worth keeping as a stepping stone across a gap within one piece, too.
        np.add.at(prizes, pieces[loops].ravel(), decoding.loop_cost)
        joins = joins[prune(pieces[joins], cost[joins], prizes)]
        tree = trees_of(pieces[joins], len(prizes))
        dropped = too_small(np.bincount(tree, sizes, len(tree)), decoding.min_size)[tree]
        built = np.concatenate([joins, loops[tree[pieces[loops, 0]] == tree[pieces[loops, 1]]]])
        return Choice(built[~dropped[pieces[built, 0]]], dropped, tree)

    def _span(self, bridges: Rows, may_loop: NDArray[np.bool_]) -> NDArray[np.uint8]:
        cells = self._cells
        return span_forest(
            self._paths.cells[bridges], may_loop, cells.component, cells.touching, self._centres
        )

    def _left_open(self, choice: Choice) -> list[LeftOpen]:
        """The bridges that would be built next."""
        rest = self._order[~np.isin(self._order, choice.built)]
        bridges = np.concatenate([choice.built, rest])
        rest = rest[self._span(bridges, np.ones(len(bridges), bool))[len(choice.built) :] != UNUSED]
        pieces = self._cells.component[self._paths.cells[rest]]
        touches_the_mask = ~choice.dropped[pieces].all(axis=1)
        rest, trees = rest[touches_the_mask], choice.tree[pieces[touches_the_mask]]
        sizes = np.bincount(choice.tree, self._counts)[trees].min(axis=1)
        is_loop = trees[:, 0] == trees[:, 1]
        stake = np.where(is_loop, 0.5, sizes / (sizes + _HALF_SCORE_SIZE))
        scores = stake * (sizes >= _SMALLEST_STAKE) * 0.5 ** (self._cost[rest] / _HALF_SCORE_COST)
        # Any two neighbouring branches could be joined, so a loop needs some evidence.
        scores[is_loop & (self._cost[rest] > _MOST_COST_OF_AN_OPEN_LOOP)] = 0
        return [
            LeftOpen(
                float(scores[i]), self._edit(rest[i], 0), None if is_loop[i] else int(sizes[i])
            )
            for i in np.argsort(-scores, kind="stable")[:MOST_LEFT_OPEN]
            if scores[i]
        ]

    def _joined_by_the_threshold(self, dropped: Indices) -> list[tuple[Edit, Indices]]:
        """A lower threshold closes gaps too, and they must be shown like any other."""
        plain = self._plain
        order = plain._order[~np.isin(plain._paths.ends[plain._order, 0], dropped)]
        bridges = order[plain._span(order, np.ones(len(order), bool)) != UNUSED]
        gaps = [plain._paths.voxels(bridge)[1:-1] for bridge in bridges]
        return [(plain._edit(b, len(gap)), gap) for b, gap in zip(bridges, gaps, strict=True)]

    @cached_property
    def _plain(self) -> "TubeSearch":
        return TubeSearch(self._map, 0.5, _ANY_COST, margin_of(self._threshold))

    @cached_property
    def _lengths(self) -> NDArray[np.float64]:
        return self._paths.lengths(self._map)

    def _edit(self, bridge: int, voxels: int) -> Edit:
        gap = self._paths.voxels(bridge)[1:-1]
        return self._map.edit("bridge", gap, voxels, float(self._lengths[bridge]))


def _chain_lengths(pieces: Indices, lengths: Doubles, is_speck: NDArray[np.bool_]) -> Doubles:
    """For each bridge, the length of all that it is linked with through specks, as one gap."""
    bridge, side = np.nonzero(is_speck[pieces])
    links = np.stack([bridge, len(pieces) + pieces[bridge, side]], axis=1).astype(np.int32)
    chain = trees_of(links, len(pieces) + len(is_speck))[: len(pieces)]
    return np.asarray(np.bincount(chain, lengths)[chain])


def _alignment(class_map: ClassMap, cells: Cells, paths: CheapestPaths) -> NDArray[np.float64]:
    """For each end of each path, how far the mask there is drawn out in the path's direction.

    It is near 1 where a tube points into the gap, and near 0 where the path leaves a tube's side.
    """
    around = cells.moments.copy()
    for own, other in (cells.touching.T, cells.touching.T[::-1]):
        np.add.at(around, own, cells.moments[other])
    mean = around[:, 0, 1:] / around[:, 0, :1]
    spread = around[:, 1:, 1:] / around[:, :1, :1] - mean[:, :, None] * mean[:, None]
    spread += np.diag((np.array(class_map.shape) > 1) * class_map.steps**2 / 12)
    spread /= np.linalg.eigvalsh(spread)[:, -1, None, None].clip(1e-12)
    ends = np.stack(np.unravel_index(paths.ends, class_map.shape), axis=-1) * class_map.steps
    along = ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    return np.asarray(np.einsum("pi,peij,pj->pe", along, spread[paths.cells], along))
