"""How release 0.2 chose bridges, which the bundles that it fitted still do.

Paths are taken in order of cost. Then the forest is pruned from its leaves: a branch stays if its
size, with all that hangs on it, pays for its bridge.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import as_int64, kernel
from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.decoding._candidates import Candidates, Rows
from nnunet_dmt.decoding._decoding import Decoding

_SIDEWAYS_PENALTY = 3.0
_LARGE_SHARE = 0.1


def sideways_costs(found: Candidates) -> Doubles:
    sideways = 1 - found.of_paths["best_alignment"]
    return np.asarray(found.paths.cost * (1 + _SIDEWAYS_PENALTY * sideways**2))


def paying_joins(
    ends: Integers, costs: Doubles, sizes: Doubles, decoding: Decoding, joins: Rows, loops: Rows
) -> Rows:
    """`joins` and `loops` are rows of `ends` and `costs`. `sizes` are the pieces', in units."""
    # However thin, a piece that makes up much of the structure is worth any bridge.
    prizes = sizes * (decoding.gain + decoding.bridge_cost / (_LARGE_SHARE * sizes.sum() or 1))
    # A speck is worth keeping as a stepping stone across a gap within one piece, too.
    np.add.at(prizes, ends[loops].ravel(), decoding.loop_cost)
    return joins[_prune(ends[joins], costs[joins], prizes)]


@kernel
def _prune(edges: Integers, costs: Doubles, prizes: Doubles) -> NDArray[np.bool_]:
    """The edges of a forest that pay for themselves, from both sides.

    Leaves are peeled off, the least worth first, so each tree ends at its most valuable part.
    """
    worth, kept = prizes.copy(), np.zeros(len(edges), np.bool_)
    degree, last_edge = np.zeros(len(prizes), np.int32), np.zeros(len(prizes), np.int32)
    for edge in range(len(edges)):
        for node in edges[edge]:
            degree[node] += 1
            last_edge[node] ^= edge  # Once one is left, the XOR of them all names it.
    leaves = [(worth[node], node) for node in np.flatnonzero(degree == 1)]
    heapq.heapify(leaves)
    while len(leaves):
        value, node = heapq.heappop(leaves)
        if degree[node] == 1:
            edge = last_edge[node]
            inner = as_int64(edges[edge, 0]) + edges[edge, 1] - node
            kept[edge] = value > costs[edge]
            worth[inner] += max(value - costs[edge], 0.0)
            degree[node] -= 1
            degree[inner] -= 1
            last_edge[inner] ^= edge
            if degree[inner] == 1:
                heapq.heappush(leaves, (worth[inner], inner))
    return kept
