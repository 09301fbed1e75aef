"""Which bridges stay, and which pieces go. It needs no voxels, so it serves blocks too."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt.decoding._candidates import Rows
from nnunet_dmt.decoding._decoding import Decoding, too_small
from nnunet_dmt.decoding._prizes import paying_joins
from nnunet_dmt.decoding._spanning import JOINS, trees_of


class Spanned(NamedTuple):
    """The bridges that a spanning forest has a use for, the best first.

    Attributes:
        ends: Rows of two pieces.
        roles: JOINS or CLOSES_LOOP.
    """

    ends: Integers
    costs: Doubles
    lengths: Doubles
    roles: NDArray[np.uint8]


class Choice(NamedTuple):
    """`joins` and `loops` are rows of the bridges. `tree` and `is_dropped` go by piece."""

    joins: Rows
    loops: Rows
    tree: Indices
    is_dropped: NDArray[np.bool_]


def choose(bridges: Spanned, sizes: Doubles, decoding: Decoding, longest_bridge: float) -> Choice:
    """`sizes` are the pieces', in units."""
    ends, is_short = bridges.ends, np.ones(len(bridges.ends), np.bool_)
    if longest_bridge < math.inf:
        is_speck = too_small(sizes, decoding.min_size)
        is_short = _chain_lengths(ends, bridges.lengths, is_speck) <= longest_bridge
    is_join = bridges.roles == JOINS
    joins, loops = np.flatnonzero(is_short & is_join), np.flatnonzero(is_short & ~is_join)
    if decoding.least_chance is None:
        joins = paying_joins(ends, bridges.costs, sizes, decoding, joins, loops)
    tree = trees_of(ends[joins], len(sizes))
    is_dropped = too_small(np.bincount(tree, sizes, len(tree)), decoding.min_size)[tree]
    loops = loops[tree[ends[loops, 0]] == tree[ends[loops, 1]]]
    joins, loops = (rows[~is_dropped[ends[rows, 0]]] for rows in (joins, loops))
    return Choice(joins, loops, tree, is_dropped)


def _chain_lengths(pieces: Integers, lengths: Doubles, is_speck: NDArray[np.bool_]) -> Doubles:
    """For each bridge, the length of all that it is linked with through specks, as one gap."""
    bridge, side = np.nonzero(is_speck[pieces])
    links = np.stack([bridge, len(pieces) + pieces[bridge, side]], axis=1)
    chain = trees_of(links, len(pieces) + len(is_speck))[: len(pieces)]
    return np.asarray(np.bincount(chain, lengths)[chain])
