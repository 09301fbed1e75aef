"""One graph from the stretches of many boxes.

Two boxes trace a tube alike, though not to the digit, so their cuts lie close and become one node.
They may disagree where a tube grazes the side between them, or a junction or a tip lies on it. What
one alone has seen there is dropped if it is short, and else joined to what is nearest. Each
component of the mask ends up as one of the graph.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.morphometry._generations import arms_of, components_of, walk_from
from nnunet_dmt.morphometry._graphs import Branch, Centrelines, Stenosis
from nnunet_dmt.morphometry._nodes import Node
from nnunet_dmt.morphometry._roots import Remoteness, Roots
from nnunet_dmt.morphometry._stretches import Stretches

_NEARBY = 8  # Cuts among which a partner is sought.
_SLACK = 1.5  # In coarsest steps. With the tube's radius, how far apart partners may be.
_SHORT = 3  # Times that.

Chain = list[tuple[int, bool]]  # Stretches, and whether each is run through backwards.


@dataclass(frozen=True, eq=False)
class _Excerpt(Centrelines):
    """Some branches of a graph, with the counts of the whole."""

    whole: tuple[NDArray[np.intp], int] = field(kw_only=True)

    @property
    def degrees(self) -> NDArray[np.intp]:
        return self.whole[0]

    @property
    def loops(self) -> int:
        return self.whole[1]


class _Tube(NamedTuple):
    """All that choosing a root asks of a branch."""

    calibre: float

    @property
    def radii(self) -> Doubles:
        return np.array([self.calibre])


class JoinedGraph:
    """`points_of` gives those of a box's stretches, by its number."""

    def __init__(
        self,
        parts: Sequence[Stretches],
        points_of: Callable[[int], Doubles],
        coarsest: float,
        remoteness: Remoteness | None,
    ) -> None:
        self._all = table = Stretches(*map(np.concatenate, zip(*parts, strict=True)))
        nodes, stretches = ([len(getattr(p, key)) for p in parts] for key in ("places", "ends"))
        self._points_of, self._box = points_of, np.repeat(np.arange(len(parts)), stretches)
        ends = table.ends + (np.cumsum(nodes) - nodes)[self._box, None]
        boxes = np.repeat(np.arange(len(parts)), nodes)
        ends, kept, lumps = _with_cuts_joined(table, ends, boxes, _SLACK * coarsest)
        ends, lumps = _one_for_each_piece(table, ends, kept, lumps)
        self._chains, tips = _chains(ends, kept, table.somas > 0)
        used, numbers = np.unique(np.append(tips, lumps).astype(int), return_inverse=True)
        self._ends = numbers[: 2 * len(tips)].reshape(-1, 2)
        self._places, self._bodies = table.places[used], table.somas[used]
        self._degrees = np.bincount(self._ends.ravel(), minlength=len(used))
        self._walk(remoteness)

    def _walk(self, remoteness: Remoteness | None) -> None:
        ends = {n: (first, last) for n, (first, last) in enumerate(self._ends.tolist())}
        radii = {n: self._radius(chain) for n, chain in enumerate(self._chains)}
        arms = arms_of(range(len(self._places)), ends)
        nodes = dict(
            enumerate(
                Node(*own)
                for own in zip(self._places, self._degrees < 0, self._bodies, strict=True)
            )
        )
        tubes: Any = {number: _Tube(radius) for number, radius in radii.items()}
        roots, self._order = Roots(nodes, arms, ends, tubes, remoteness), []
        for component, _ in (components := components_of(arms, ends)):
            root = roots.of(component)
            for own in walk_from(component[0] if root is None else root, arms, ends, radii):
                self._order.append(own._replace(generation=None) if root is None else own)
        self._components = len(components)

    def _radius(self, chain: Chain) -> float:
        lengths, radii, _ = self._all.measures[[stretch for stretch, _ in chain]].T
        return float((lengths + 1e-12) @ radii / (lengths + 1e-12).sum())

    def branches(self) -> Iterator[tuple[Branch, list[int]]]:
        """Each after the one that leads to it, and with the stretches that it is made of."""
        table = self._all
        for number, start, generation in self._order:
            chain, (first, last) = self._chains[number], self._ends[number].tolist()
            if first != start:
                chain, first, last = [(s, not back) for s, back in chain[::-1]], last, first
            pieces, stenoses, count = list[Doubles](), [], 0
            for stretch, is_backwards in chain:
                own = self._points_of(int(self._box[stretch]))[slice(*table.rows[stretch])]
                point, *sizes = table.stenoses[stretch].tolist()
                pieces.append(own[:: -1 if is_backwards else 1][bool(pieces) :])
                count += len(pieces[-1])
                if not np.isnan(point):
                    row = count - 1 - int(point if is_backwards else len(own) - 1 - point)
                    stenoses.append(Stenosis(row, *sizes))
            points, stretches = np.concatenate(pieces), [stretch for stretch, _ in chain]
            points[[0, -1], :3] = self._places[[first, last]]
            branch = Branch(
                ends=(first, last),
                points=points[:, :3],
                radii=points[:, 3],
                radius=self._radius(chain),
                least_radius=float(table.measures[stretches, 2].min()),
                generation=generation,
                voxels=np.empty((0, 3), np.int64),
                stenosis=max(stenoses, key=lambda own: own.percent, default=None),
            )
            yield branch, stretches

    def excerpt(self, branches: list[Branch]) -> Centrelines:
        somas = {int(node): float(self._bodies[node]) for node in np.flatnonzero(self._bodies)}
        whole = self._degrees, len(self._ends) - len(self._places) + self._components
        return _Excerpt(self._places, branches, self._components, somas, whole=whole)


def _with_cuts_joined(
    table: Stretches, ends: Integers, boxes: Integers, slack: float
) -> tuple[Integers, Integers, Integers]:
    """The stretches' new ends, the stretches that stay, and the nodes that never had any."""
    count, lengths = len(table.places), table.measures[:, 0]
    reach, degrees = (
        slack + table.node_radii * table.is_cut,
        np.bincount(ends.ravel(), minlength=count),
    )
    cuts, everything = np.flatnonzero(table.is_cut), np.arange(count)
    links = [_nearest(table, cuts, cuts, slack, boxes)]
    is_lone = table.is_cut & ~np.isin(everything, links[0])
    is_short = lengths < _SHORT * reach[ends].max(axis=1, initial=0)
    is_loose = is_lone | (~table.is_cut & (degrees == 1))
    is_kept = ~(is_short & is_loose[ends].all(axis=1) & is_lone[ends].any(axis=1))
    is_kept &= table.pieces[ends[:, 0]] >= 0

    # Each end of a stretch goes by that stretch, so that it does not find its own other end.
    left = np.unique(ends[is_kept])
    stretch_of = np.full(count, -1)
    stretch_of[ends[is_kept]] = np.flatnonzero(is_kept)[:, None]
    lone = left[is_lone[left]]
    links.append(_nearest(table, lone, lone, _SHORT * slack, stretch_of))
    links.append(_nearest(table, lone[~np.isin(lone, links[1])], left, _SHORT * slack, boxes))
    node = _merged(np.concatenate(links), table.is_cut)

    # A junction that the two boxes put on either side of the cut is one junction.
    degrees = np.bincount(node[ends[is_kept]].ravel(), minlength=count)
    is_tiny = is_kept & (lengths < reach[ends].max(axis=1, initial=0))
    is_tiny &= (degrees[node[ends]] > 2).all(axis=1) & table.is_cut[ends].any(axis=1)
    node = _merged(np.concatenate([*links, ends[is_tiny]]), table.is_cut)
    is_kept &= ~(is_short & (node[ends[:, 0]] == node[ends[:, 1]]) & table.is_cut[ends].any(axis=1))
    return node[ends], np.flatnonzero(is_kept), np.flatnonzero(~np.isin(everything, ends))


def _nearest(
    table: Stretches, nodes: Integers, among: Integers, slack: float, groups: Integers
) -> Integers:
    """Rows of a node and the nearest of another group, where their tubes nearly touch."""
    from scipy.spatial import KDTree

    if not len(nodes):
        return np.empty((0, 2), np.int64)
    ranks = [*range(1, min(_NEARBY, len(among)) + 1)]
    distances, rows = KDTree(table.places[among]).query(table.places[nodes], ranks)
    others, own = among[rows], nodes[:, None]
    suits = distances < slack + table.node_radii[own] + table.node_radii[others]
    suits &= (groups[others] != groups[own]) & (table.pieces[others] == table.pieces[own])
    partners: Integers = others[np.arange(len(nodes)), suits.argmax(axis=1)]
    return np.stack([nodes[found := suits.any(axis=1)], partners[found]], axis=1)


def _one_for_each_piece(
    table: Stretches, ends: Integers, kept: Integers, lumps: Integers
) -> tuple[Integers, Integers]:
    """Where a piece's graph is still in parts, the nearest nodes of those become one."""
    from scipy.spatial import KDTree

    nodes, part = np.union1d(ends[kept], lumps), _merged(ends[kept], table.is_cut)
    pieces, parts = np.unique(table.pieces[np.unique(part[nodes])], return_counts=True)
    nodes = nodes[np.isin(table.pieces[nodes], pieces[(parts > 1) & (pieces >= 0)])]
    nodes, heirs = nodes[np.argsort(table.pieces[nodes], kind="stable")], np.arange(len(part))
    for own in (
        np.split(nodes, np.flatnonzero(np.diff(table.pieces[nodes])) + 1) if len(nodes) else ()
    ):
        numbers = np.unique(part[own], return_inverse=True)[1]
        is_joined = numbers == np.bincount(numbers).argmax()
        while len(apart := np.flatnonzero(~is_joined)):
            distances, rows = KDTree(table.places[own[is_joined]]).query(table.places[own[apart]])
            order = np.argsort(distances, kind="stable")
            best = order[np.unique(numbers[apart[order]], return_index=True)[1]]
            best = best[distances[best] <= 2 * distances.min()]  # Others may lie beyond these.
            heirs[own[apart[best]]] = own[is_joined][rows[best]]
            is_joined |= np.isin(numbers, numbers[apart[best]])
    while (heirs[heirs] != heirs).any():
        heirs = heirs[heirs]
    return heirs[ends], heirs[lumps]


def _merged(links: Integers, is_cut: NDArray[np.bool_]) -> Integers:
    """For each node, the one that stands for all that it is linked with: no cut, if possible."""
    from scipy.sparse import coo_array, csgraph

    pairs = coo_array((np.ones(len(links), np.int8), tuple(links.T)), (len(is_cut),) * 2)
    groups = csgraph.connected_components(pairs, directed=False)[1] if len(is_cut) else links[:, 0]
    order = np.lexsort((is_cut, groups))
    return np.asarray(order[np.unique(groups[order], return_index=True)[1]][groups])


def _chains(
    ends: Integers, kept: Integers, is_soma: NDArray[np.bool_]
) -> tuple[list[Chain], Integers]:
    """The stretches in a row between the nodes at which more or fewer than two meet; and those."""
    # An *arm* is twice a stretch's number, plus 1 for its last end.
    arms = (2 * kept[:, None] + (0, 1)).ravel()
    arms = arms[np.argsort(ends.ravel()[arms], kind="stable")]
    nodes = ends.ravel()[arms]
    is_passed = (np.bincount(nodes, minlength=len(is_soma)) == 2) & ~is_soma
    pairs, onwards = arms[is_passed[nodes]].reshape(-1, 2), np.full(ends.size, -1)
    onwards[pairs] = pairs[:, ::-1]
    chains, tips, is_used = [], [], np.zeros(len(ends), np.bool_)
    for first in np.append(arms[~is_passed[nodes]], pairs[:, 0]).tolist():  # Rings come last.
        chain, arm = Chain(), first
        while arm >= 0 and not is_used[arm // 2]:
            chain.append((arm // 2, bool(arm % 2)))
            is_used[arm // 2], last = True, arm ^ 1
            arm = int(onwards[last])
        if chain:
            chains.append(chain)
            tips.append((first, last))
    return chains, ends.ravel()[np.array(tips, int).reshape(-1, 2)]
