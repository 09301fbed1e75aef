"""Decoding tubes: join the pieces along the likelihood's ridges, and drop what stays small."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import log_odds, sigmoid
from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt.decoding._candidates import Candidates, Rows
from nnunet_dmt.decoding._chances import Weights, chance_of
from nnunet_dmt.decoding._choosing import Choice, Spanned, choose
from nnunet_dmt.decoding._class_map import ClassMap
from nnunet_dmt.decoding._decoding import Decoding
from nnunet_dmt.decoding._edits import MOST_SUSPECTS, NO_VOXELS, Edit, stake_of
from nnunet_dmt.decoding._prizes import sideways_costs
from nnunet_dmt.decoding._spanning import (
    JOINS,
    UNUSED,
    ways_from_the_largest,
)

_SMALLEST_STAKE, _STAKE_OF_A_LOOP = 10, 0.5
_MOST_COST_OF_AN_OPEN_LOOP = 30
_ANY_COST = 1e4
_PLAIN_LENGTH, _MOST_REWARD = 12, 6
_MAJOR_SHARE, _MAJOR_REWARD = 0.05, 2


Mask = NDArray[np.bool_]
Roles = NDArray[np.uint8]


class Offer(NamedTuple):
    """A bridge, with what `choose` goes by. It also keeps the specks that it has `crossed`."""

    edit: Edit
    ends: Integers
    crossed: Integers | Indices
    cost: float
    length: float
    may_loop: bool


class TubeSearch:
    """Choosing among the candidates costs little, so one search serves many decodings."""

    def __init__(self, candidates: Candidates) -> None:
        self.found = candidates
        self._at_one_half: Candidates | None = None

    def edits(self, decoding: Decoding, longest_bridge: float = math.inf) -> list[Edit]:
        """With the bridges that were left open. `decoding` must have the candidates' threshold."""
        found, weights = self.found, decoding.weights_for("bridge")
        order, roles, costs = self._spanned(decoding, longest_bridge)
        used, choice = self._chosen(order, roles, costs, decoding, longest_bridge)
        joins, loops, tree, is_dropped = used[choice.joins], used[choice.loops], *choice[2:]
        built, bridges = np.concatenate([joins, loops]), []
        for path in built:
            bridge, crossed = found.bridge(
                path, weights, is_sealed=decoding.least_chance is not None
            )
            bridges.append(bridge)
            is_dropped[crossed] = False

        dropped = found.voxels_of(is_dropped)
        falseness = 1 - chance_of(found.pieces.evidence, decoding.weights_for("piece"))[is_dropped]
        others = found.map.edits_towards(found.inside, dropped, falseness)
        # Every bridge may start from what a lower threshold has added.
        widened = tuple(edit.id for edit in others if edit.kind == "threshold" and edit.voxels > 0)
        ways_in = ways_from_the_largest(found.ends[joins], found.sizes)

        def supported(bridge: Edit, path: int) -> Edit:
            earlier = {bridges[way].id for way in ways_in[found.ends[path]] if way >= 0}
            return replace(bridge, rests_on=(*widened, *sorted(earlier - {bridge.id})))

        edits = list(map(supported, bridges, built))
        if widened:
            self._at_one_half = self._at_one_half or gaps_above(found.map, decoding.threshold)
            gaps = closed_by_the_threshold(self._at_one_half, decoding, dropped)
            edits += [replace(gap, rests_on=widened) for gap in gaps]
        suspects = self._left_open(built, tree, is_dropped, weights)
        return edits + others + [supported(*suspect) for suspect in suspects]

    def offers(self, decoding: Decoding, longest_bridge: float, is_own: Mask) -> list[Offer]:
        """For a part of a volume: of the paths that it owns, all that the whole may build.

        After them come those that it would leave open.
        """
        found, weights = self.found, decoding.weights_for("bridge")
        order, roles, costs = self._spanned(decoding, longest_bridge)
        may_loop = (roles != UNUSED) & (costs[order] <= decoding.loop_cost)
        # A bridge in the margin may make one needless here, and yet not be offered by its owner.
        is_offered, own = (roles != UNUSED) & is_own[order], np.flatnonzero(is_own[order])
        is_offered[own] |= found.roles_of(order[own], np.zeros(len(own), np.bool_)) == JOINS
        offers = []
        for path, closes in zip(order[is_offered], may_loop[is_offered], strict=True):
            bridge, crossed = found.bridge(
                path, weights, is_sealed=decoding.least_chance is not None
            )
            facts = costs[path], found.lengths[path], closes
            offers.append(Offer(bridge, found.ends[path], np.unique(crossed), *facts))
        used, choice = self._chosen(order, roles, costs, decoding, longest_bridge)
        built = used[np.concatenate(choice[:2])]
        for edit, path in self._left_open(built, choice.tree, choice.is_dropped, weights, is_own):
            offers.append(Offer(edit, found.ends[path], NO_VOXELS, math.inf, 0, False))
        return offers

    def _chosen(
        self, order: Rows, roles: Roles, costs: Doubles, decoding: Decoding, longest_bridge: float
    ) -> tuple[Rows, Choice]:
        """The paths that have a role, and the choice among those."""
        found, used = self.found, order[roles != UNUSED]
        lengths = found.lengths[used] if longest_bridge < math.inf else np.zeros(len(used))
        bridges = Spanned(found.ends[used], costs[used], lengths, roles[roles != UNUSED])
        sizes = found.sizes.astype(np.float64) * found.map.voxel_size
        return used, choose(bridges, sizes, decoding, longest_bridge)

    def _spanned(self, decoding: Decoding, longest_bridge: float) -> tuple[Rows, Roles, Doubles]:
        """The paths that may be built, the best first, and their roles; and the costs of all."""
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
        return order, found.roles_of(order, sideways[order] <= decoding.loop_cost), sideways

    def _left_open(
        self,
        built: Rows,
        tree: Indices,
        is_dropped: Mask,
        weights: Weights,
        among: Mask | None = None,
    ) -> Iterator[tuple[Edit, int]]:
        """The bridges that would be built next, each with its path."""
        found = self.found
        # A gap that the network all but closed deserves a look, whatever its chance.
        weakest = sigmoid(found.map.margins_at(found.paths.weakest).clip(max=0))
        urgency = chance_of(found.of_paths, weights) / 2 + weakest
        rest = found.likeliest_first[~np.isin(found.likeliest_first, built)]
        rest = rest[np.argsort(-urgency[rest], kind="stable")]
        rest = rest[found.roles_of(np.concatenate([built, rest]))[len(built) :] != UNUSED]
        rest = rest if among is None else rest[among[rest]]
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


def _weighed_by_the_pieces(found: Candidates) -> Doubles:
    """Each bridge's chance: raised if it brings a long piece, and lowered if a doubtful one."""
    reward = (np.exp(found.of_paths["piece_length"]) / _PLAIN_LENGTH).clip(1, _MOST_REWARD)
    reward[found.of_paths["loop"] > 0] = 1
    belief = (2 * found.pieces.chances[found.ends].min(axis=1)).clip(max=1)
    # In thick slices, a thin tube's pieces are short. They are no specks if they make up the class.
    is_major = found.sizes >= max(_MAJOR_SHARE * found.pieces.total, _SMALLEST_STAKE)
    joins_majors = is_major[found.ends].all(axis=1) & (found.of_paths["loop"] == 0)
    return np.asarray(found.chances * np.maximum(reward * belief, _MAJOR_REWARD * joins_majors))


def closed_by_the_threshold(
    plain: Candidates, decoding: Decoding, dropped: list[Integers]
) -> list[Edit]:
    """A lower threshold closes gaps too, and they must be shown like any other."""
    order, gone = (
        np.argsort(sideways_costs(plain), kind="stable"),
        np.concatenate([NO_VOXELS, *dropped]),
    )
    order = order[~np.isin(plain.paths.ends[order, 0], gone)]
    paths, weights = order[plain.roles_of(order) != UNUSED], decoding.weights_for("bridge")
    return [plain.bridge(path, weights, is_drawn=False)[0] for path in paths]


def gaps_above(class_map: ClassMap, threshold: float) -> Candidates:
    """Those of the mask at 0.5 that lie above a lower threshold."""
    return Candidates(class_map, 0.5, _ANY_COST, log_odds(threshold), from_every_piece=True)
