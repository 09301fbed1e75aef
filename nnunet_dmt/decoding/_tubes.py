"""Decoding tubes: join the pieces along the likelihood's ridges, and drop what stays small."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import log_odds, sigmoid
from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt.decoding._candidates import Candidates, Rows
from nnunet_dmt.decoding._chances import Weights, chance_of
from nnunet_dmt.decoding._decoding import Decoding, too_small
from nnunet_dmt.decoding._edits import MOST_SUSPECTS, NO_VOXELS, Edit, stake_of
from nnunet_dmt.decoding._prizes import paying_joins, sideways_costs
from nnunet_dmt.decoding._spanning import (
    CLOSES_LOOP,
    JOINS,
    UNUSED,
    trees_of,
    ways_from_the_largest,
)

_SMALLEST_STAKE, _STAKE_OF_A_LOOP = 10, 0.5
_MOST_COST_OF_AN_OPEN_LOOP = 30
_ANY_COST = 1e4
_PLAIN_LENGTH, _MOST_REWARD = 12, 6
_MAJOR_SHARE, _MAJOR_REWARD = 0.05, 2


class TubeSearch:
    """Choosing among the candidates costs little, so one search serves many decodings."""

    def __init__(self, candidates: Candidates) -> None:
        self.found = candidates
        self._at_one_half: Candidates | None = None

    def edits(self, decoding: Decoding, longest_bridge: float = math.inf) -> list[Edit]:
        """With the bridges that were left open. `decoding` must have the candidates' threshold."""
        found, weights = self.found, decoding.weights_for("bridge")
        joins, loops = self._choose(decoding, longest_bridge)
        tree = trees_of(found.ends[joins], len(found.sizes))
        sizes = np.bincount(tree, found.sizes * found.map.voxel_size, len(tree))
        is_dropped = too_small(sizes, decoding.min_size)[tree]
        loops = loops[tree[found.ends[loops, 0]] == tree[found.ends[loops, 1]]]
        joins, loops = (paths[~is_dropped[found.ends[paths, 0]]] for paths in (joins, loops))
        built, bridges = np.concatenate([joins, loops]), []
        for path in built:
            bridge, crossed = found.bridge(
                path, weights, is_sealed=decoding.least_chance is not None
            )
            bridges.append(bridge)
            is_dropped[crossed] = False

        dropped = found.voxels_of(is_dropped)
        falseness = 1 - chance_of(found.of_pieces, decoding.weights_for("piece"))[is_dropped]
        others = found.map.edits_towards(found.inside, dropped, falseness)
        # Every bridge may start from what a lower threshold has added.
        widened = tuple(edit.id for edit in others if edit.kind == "threshold" and edit.voxels > 0)
        ways_in = ways_from_the_largest(found.ends[joins], found.sizes)

        def supported(bridge: Edit, path: int) -> Edit:
            earlier = {bridges[way].id for way in ways_in[found.ends[path]] if way >= 0}
            return replace(bridge, rests_on=(*widened, *sorted(earlier - {bridge.id})))

        edits = list(map(supported, bridges, built))
        if widened:
            gaps = self._closed_by_the_threshold(decoding, dropped)
            edits += [replace(gap, rests_on=widened) for gap in gaps]
        suspects = self._left_open(built, tree, is_dropped, weights)
        return edits + others + [supported(*suspect) for suspect in suspects]

    def _choose(self, decoding: Decoding, longest_bridge: float) -> tuple[Rows, Rows]:
        """The paths that join two trees, and those that close a loop."""
        found, sideways = self.found, sideways_costs(self.found)
        if decoding.least_chance is None:
            cost, order = sideways, np.argsort(sideways, kind="stable")
        else:
            cost, order = np.asarray(found.paths.cost, float), found.likeliest_first
            is_earned = _weighed_by_the_pieces(found) >= decoding.least_chance
            order = order[(found.is_plain | (is_earned & ~found.is_baseless))[order]]
            # Of two likely bridges between the same pieces, the cheaper is the tube's own course.
            order = order[np.argsort(sideways[order], kind="stable")]
        order = order[(cost[order] <= decoding.bridge_cost) & (decoding.method == "tubes")]
        if longest_bridge < math.inf:
            order = order[found.lengths[order] <= longest_bridge]
        roles = found.roles_of(order, sideways[order] <= decoding.loop_cost)
        if longest_bridge < math.inf:
            used = order[roles != UNUSED]
            is_speck = too_small(found.sizes * found.map.voxel_size, decoding.min_size)
            too_long = (
                _chain_lengths(found.ends[used], found.lengths[used], is_speck) > longest_bridge
            )
            roles[np.isin(order, used[too_long])] = UNUSED
        joins, loops = order[roles == JOINS], order[roles == CLOSES_LOOP]
        if decoding.least_chance is None:
            joins = paying_joins(found, decoding, joins, loops)
        return joins, loops

    def _left_open(
        self, built: Rows, tree: Indices, is_dropped: NDArray[np.bool_], weights: Weights
    ) -> Iterator[tuple[Edit, int]]:
        """The bridges that would be built next, each with its path."""
        found = self.found
        # A gap that the network all but closed deserves a look, whatever its chance.
        weakest = sigmoid(found.map.margins_at(found.paths.weakest).clip(max=0))
        urgency = chance_of(found.of_paths, weights) / 2 + weakest
        rest = found.likeliest_first[~np.isin(found.likeliest_first, built)]
        rest = rest[np.argsort(-urgency[rest], kind="stable")]
        rest = rest[found.roles_of(np.concatenate([built, rest]))[len(built) :] != UNUSED]
        rest = rest[~is_dropped[found.ends[rest]].all(axis=1)]
        trees = tree[found.ends[rest]]
        sizes, is_loop = (
            np.bincount(tree, found.sizes)[trees].min(axis=1),
            trees[:, 0] == trees[:, 1],
        )
        scores = np.where(is_loop, _STAKE_OF_A_LOOP, stake_of(sizes)) * (sizes >= _SMALLEST_STAKE)
        scores *= urgency[rest]
        # Any two neighbouring branches could be joined, so a loop needs some evidence.
        scores[is_loop & (found.paths.cost[rest] > _MOST_COST_OF_AN_OPEN_LOOP)] = 0
        best = [i for i in np.argsort(-scores, kind="stable")[:MOST_SUSPECTS] if scores[i]]
        is_wanted = np.isin(np.arange(len(tree)), found.ends[rest[best]]) & is_dropped
        lost = dict(zip(np.flatnonzero(is_wanted), found.voxels_of(is_wanted), strict=True))
        for i in best:
            bridge, _ = found.bridge(rest[i], weights)
            # Building it would also bring back what was dropped for want of it.
            voxels = [
                found.paths.voxels(rest[i])[1:-1],
                *(lost.get(p, NO_VOXELS) for p in found.ends[rest[i]]),
            ]
            bridge = replace(bridge, indices=np.unique(np.concatenate([bridge.indices, *voxels])))
            yield bridge.left_open(float(scores[i]), None if is_loop[i] else int(sizes[i])), rest[i]

    def _closed_by_the_threshold(self, decoding: Decoding, dropped: list[Integers]) -> list[Edit]:
        """A lower threshold closes gaps too, and they must be shown like any other."""
        if self._at_one_half is None:
            lowest = log_odds(decoding.threshold)
            self._at_one_half = Candidates(
                self.found.map, 0.5, _ANY_COST, lowest, from_every_piece=True
            )
        plain, gone = self._at_one_half, np.concatenate([NO_VOXELS, *dropped])
        order = np.argsort(sideways_costs(plain), kind="stable")
        order = order[~np.isin(plain.paths.ends[order, 0], gone)]
        paths, weights = order[plain.roles_of(order) != UNUSED], decoding.weights_for("bridge")
        return [plain.bridge(path, weights, is_drawn=False)[0] for path in paths]


def _weighed_by_the_pieces(found: Candidates) -> Doubles:
    """Each bridge's chance: raised if it brings a long piece, and lowered if a doubtful one."""
    reward = (np.exp(found.of_paths["piece_length"]) / _PLAIN_LENGTH).clip(1, _MOST_REWARD)
    reward[found.of_paths["loop"] > 0] = 1
    belief = (2 * found.piece_chances[found.ends].min(axis=1)).clip(max=1)
    # In thick slices, a thin tube's pieces are short. They are no specks if they make up the class.
    is_major = found.sizes >= max(_MAJOR_SHARE * found.sizes.sum(), _SMALLEST_STAKE)
    joins_majors = is_major[found.ends].all(axis=1) & (found.of_paths["loop"] == 0)
    return np.asarray(found.chances * np.maximum(reward * belief, _MAJOR_REWARD * joins_majors))


def _chain_lengths(pieces: Rows, lengths: Doubles, is_speck: NDArray[np.bool_]) -> Doubles:
    """For each bridge, the length of all that it is linked with through specks, as one gap."""
    bridge, side = np.nonzero(is_speck[pieces])
    links = np.stack([bridge, len(pieces) + pieces[bridge, side]], axis=1)
    chain = trees_of(links, len(pieces) + len(is_speck))[: len(pieces)]
    return np.asarray(np.bincount(chain, lengths)[chain])
