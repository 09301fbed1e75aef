"""Decoding tubes: join the pieces along the likelihood's ridges, and drop what stays small."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import log_odds
from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt.decoding._bridges import BridgePainter
from nnunet_dmt.decoding._chunks import Chunks, find_chunks
from nnunet_dmt.decoding._class_map import ClassMap, grouped
from nnunet_dmt.decoding._decoding import Decoding, too_small
from nnunet_dmt.decoding._edits import MOST_SUSPECTS, NO_VOXELS, Edit, stake_of
from nnunet_dmt.decoding._paths import CheapestPaths, find_paths
from nnunet_dmt.decoding._spanning import (
    CLOSES_LOOP,
    JOINS,
    UNUSED,
    prune,
    span_forest,
    trees_of,
    ways_from_the_largest,
)

_SIDEWAYS_PENALTY = 3.0
_HALF_SCORE_COST, _SMALLEST_STAKE = 15, 10
_MOST_COST_OF_AN_OPEN_LOOP = 30
_LARGE_SHARE = 0.1
_ANY_COST = 1e4

Rows = NDArray[np.intp]


class Choice(NamedTuple):
    built: Rows  # Of the search's paths.
    joins: int  # So many of those join two trees, and the rest close loops.
    dropped: NDArray[np.bool_]  # By piece.
    tree: Indices  # By piece: the same for those that end up joined.


class TubeSearch:
    """All bridges of up to `most_cost` at one threshold. Choosing among them costs little."""

    def __init__(
        self, class_map: ClassMap, threshold: float, most_cost: float, lowest: float = -math.inf
    ) -> None:
        self._map, self._threshold, self._is_bounded = class_map, threshold, lowest > -math.inf
        self._inside = class_map.margins > log_odds(threshold)
        self._chunks = chunks = find_chunks(class_map, self._inside)
        self._paths = paths = find_paths(class_map, chunks, most_cost, lowest)
        self._counts = np.bincount(chunks.piece, chunks.moments[:, 0, 0])
        self._centres = chunks.moments[:, 0, 1:] / chunks.moments[:, 0, :1]
        sideways = 1 - _alignment(class_map, chunks, paths).max(axis=1, initial=0)
        self._cost = paths.cost * (1 + _SIDEWAYS_PENALTY * sideways**2)
        self._order = np.argsort(self._cost, kind="stable")

    def edits(self, decoding: Decoding, longest_bridge: float = math.inf) -> list[Edit]:
        """With the bridges that were left open. `decoding` must have the search's threshold."""
        choice = self._choose(decoding, longest_bridge)
        dropped = grouped(*self._voxels_of(choice.dropped))
        others = self._map.edits_towards(self._inside, dropped)
        # Every bridge may start from what a lower threshold has added.
        widened = tuple(edit.id for edit in others if edit.kind == "threshold" and edit.voxels > 0)
        bridges = [self._bridge(path) for path in choice.built]
        pieces = self._chunks.piece[self._paths.chunks[choice.built]]
        ways_in = ways_from_the_largest(pieces[: choice.joins], self._counts)

        def supported(bridge: Edit, ends: Indices) -> Edit:
            earlier = {bridges[way].id for way in ways_in[ends] if way >= 0} - {bridge.id}
            return replace(bridge, rests_on=(*widened, *sorted(earlier)))

        edits = list(map(supported, bridges, pieces))
        if widened:
            edits += [
                replace(gap, rests_on=widened) for gap in self._closed_by_the_threshold(dropped)
            ]
        return edits + others + [supported(*suspect) for suspect in self._left_open(choice)]

    def _voxels_of(self, is_chosen: NDArray[np.bool_]) -> tuple[Integers, Indices]:
        """Those of the chosen pieces, and the piece of each."""
        nodes = np.flatnonzero(self._inside) if is_chosen.any() else NO_VOXELS
        piece = self._chunks.piece[self._chunks.of_node[nodes]]
        return self._map.indices[nodes[is_chosen[piece]]], piece[is_chosen[piece]]

    def _choose(self, decoding: Decoding, longest_bridge: float) -> Choice:
        cost, sizes = self._cost, self._counts * self._map.voxel_size
        most = decoding.bridge_cost if decoding.method == "tubes" else -1
        order = self._order[cost[self._order] <= most]
        if longest_bridge < math.inf:
            order = order[self._lengths[order] <= longest_bridge]
        pieces = self._chunks.piece[self._paths.chunks]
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
        loops = loops[tree[pieces[loops, 0]] == tree[pieces[loops, 1]]]
        joins, loops = (paths[~dropped[pieces[paths, 0]]] for paths in (joins, loops))
        return Choice(np.concatenate([joins, loops]), len(joins), dropped, tree)

    def _span(self, bridges: Rows, may_loop: NDArray[np.bool_]) -> NDArray[np.uint8]:
        chunks = self._chunks
        return span_forest(
            self._paths.chunks[bridges], may_loop, chunks.piece, chunks.touching, self._centres
        )

    def _left_open(self, choice: Choice) -> Iterator[tuple[Edit, Indices]]:
        """The bridges that would be built next, each with its two pieces."""
        rest = self._order[~np.isin(self._order, choice.built)]
        bridges = np.concatenate([choice.built, rest])
        rest = rest[self._span(bridges, np.ones(len(bridges), bool))[len(choice.built) :] != UNUSED]
        pieces = self._chunks.piece[self._paths.chunks[rest]]
        touches_the_mask = ~choice.dropped[pieces].all(axis=1)
        rest, trees = rest[touches_the_mask], choice.tree[pieces[touches_the_mask]]
        sizes = np.bincount(choice.tree, self._counts)[trees].min(axis=1)
        is_loop = trees[:, 0] == trees[:, 1]
        stake = np.where(is_loop, 0.5, stake_of(sizes))
        # Where the search keeps to what is in doubt, a gap's depth tells more than its cost.
        by_cost, by_depth = (
            0.5 ** (self._cost[rest] / _HALF_SCORE_COST),
            2 * self._paths.weakest[rest],
        )
        scores = stake * (sizes >= _SMALLEST_STAKE) * (by_depth if self._is_bounded else by_cost)
        # Any two neighbouring branches could be joined, so a loop needs some evidence.
        scores[is_loop & (self._cost[rest] > _MOST_COST_OF_AN_OPEN_LOOP)] = 0
        best = [i for i in np.argsort(-scores, kind="stable")[:MOST_SUSPECTS] if scores[i]]
        ends = self._chunks.piece[self._paths.chunks[rest[best]]]
        voxels, piece = self._voxels_of(choice.dropped & np.isin(np.arange(len(choice.tree)), ends))
        for i, joined in zip(best, ends, strict=True):
            bridge = self._bridge(rest[i])
            # Building it would also bring back the piece that was dropped for want of it.
            bridge = replace(
                bridge, indices=np.union1d(bridge.indices, voxels[np.isin(piece, joined)])
            )
            yield bridge.left_open(float(scores[i]), None if is_loop[i] else int(sizes[i])), joined

    def _closed_by_the_threshold(self, dropped: list[Integers]) -> list[Edit]:
        """A lower threshold closes gaps too, and they must be shown like any other."""
        plain, gone = self._plain, np.concatenate([NO_VOXELS, *dropped])
        order = plain._order[~np.isin(plain._paths.ends[plain._order, 0], gone)]
        paths = order[plain._span(order, np.ones(len(order), bool)) != UNUSED]
        return [plain._bridge(path, is_drawn=False) for path in paths]

    @cached_property
    def _plain(self) -> "TubeSearch":
        return TubeSearch(self._map, 0.5, _ANY_COST, log_odds(self._threshold))

    @cached_property
    def _lengths(self) -> Doubles:
        return self._paths.lengths(self._map.shape, self._map.spacing)

    @cached_property
    def _painter(self) -> BridgePainter:
        return BridgePainter(self._map, self._chunks)

    def _bridge(self, path: int, *, is_drawn: bool = True) -> Edit:
        voxels, alone = (
            self._paths.voxels(path),
            self._paths._replace(meeting=self._paths.meeting[path, None]),
        )
        (length,) = alone.lengths(self._map.shape, self._map.grid_spacing).tolist()
        added = self._painter.paint(voxels) if is_drawn else voxels[1:-1]
        return self._map.edit("bridge", added, gap=voxels[1:-1], length=length)


def _chain_lengths(pieces: Indices, lengths: Doubles, is_speck: NDArray[np.bool_]) -> Doubles:
    """For each bridge, the length of all that it is linked with through specks, as one gap."""
    bridge, side = np.nonzero(is_speck[pieces])
    links = np.stack([bridge, len(pieces) + pieces[bridge, side]], axis=1).astype(np.int32)
    chain = trees_of(links, len(pieces) + len(is_speck))[: len(pieces)]
    return np.asarray(np.bincount(chain, lengths)[chain])


def _alignment(class_map: ClassMap, chunks: Chunks, paths: CheapestPaths) -> NDArray[np.float64]:
    """For each end of each path, how far the mask there is drawn out in the path's direction.

    It is near 1 where a tube points into the gap, and near 0 where the path leaves a tube's side.
    """
    used, rows = np.unique(paths.chunks, return_inverse=True)
    around = chunks.moments_around(used)
    mean = around[:, 0, 1:] / around[:, 0, :1]
    spread = around[:, 1:, 1:] / around[:, :1, :1] - mean[:, :, None] * mean[:, None]
    spread += np.diag((np.array(class_map.shape) > 1) * class_map.steps**2 / 12)
    spread /= np.linalg.eigvalsh(spread)[:, -1, None, None].clip(1e-12)
    ends = np.stack(np.unravel_index(paths.ends, class_map.shape), axis=-1) * class_map.steps
    along = ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    return np.asarray(np.einsum("pi,peij,pj->pe", along, spread[rows], along))
