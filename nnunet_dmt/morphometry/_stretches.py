"""The part of a graph that lies in one box: stretches of its branches, cut at the box's sides."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.morphometry._graphs import Branch, Centrelines
from nnunet_dmt.morphometry._paths import distances_along


class Stretches(NamedTuple):
    """Tables only, so that millions fit. Their points are kept apart.

    Attributes:
        places: Of the nodes. `is_cut` tells those at which a branch leaves the box.
        node_radii, somas: The radius of the thickest tube there, and that of a soma or 0.
        pieces: The component of the mask that each node belongs to, or -1.
        ends: By stretch, its two nodes.
        rows: Its first point, and the first beyond it.
        measures: Its length, its mean radius and its least.
        stenoses: The fields of its `Stenosis`, or NaN.
        branch: The one that it was cut from.
    """

    places: Doubles
    is_cut: NDArray[np.bool_]
    node_radii: Doubles
    somas: Doubles
    pieces: Integers
    ends: Integers
    rows: Integers
    measures: Doubles
    stenoses: Doubles
    branch: Integers


def stretches_within(
    graph: Centrelines,
    pieces: Integers,
    steps: Doubles,
    corner: Sequence[int],
    low: Doubles,
    high: Doubles,
) -> tuple[Stretches, Doubles]:
    """Also their points, as rows of a position and a radius.

    The graph was traced in a part of a volume, which starts at the voxel `corner`. Positions
    become the volume's, and the box runs from `low` to `high` in its voxels. `pieces` go by node.
    """
    inverse, shift = np.linalg.inv(steps), corner @ steps

    def are_inside(voxels: Doubles) -> NDArray[np.bool_]:
        return np.asarray(((voxels >= low) & (voxels < high)).all(axis=1))

    def crossing(inner: Doubles, outer: Doubles) -> Doubles:
        start, stop = inner[:3] @ inverse, outer[:3] @ inverse
        moves = stop != start
        share = ((stop.clip(low, high) - start)[moves] / (stop - start)[moves]).min(initial=1)
        return np.asarray(inner + share * (outer - inner))

    kept = np.flatnonzero(are_inside((graph.nodes + shift) @ inverse)).tolist()
    numbers = {node: number for number, node in enumerate(kept)}
    widest = np.zeros(len(graph.nodes))
    for branch in graph.branches:
        np.maximum.at(widest, [*branch.ends], branch.radii[[0, -1]])
    nodes = [(*(graph.nodes[n] + shift), widest[n], graph.somas.get(n, 0), pieces[n]) for n in kept]
    ends, measures, stenoses, origins, points = [], [], [], [], [np.empty((0, 4))]
    for number, branch in enumerate(graph.branches):
        whole = np.column_stack([branch.points + shift, branch.radii])
        is_inside = are_inside(whole[:, :3] @ inverse)
        is_inside[[0, -1]] = [end in numbers for end in branch.ends]
        changes = np.flatnonzero(np.diff(is_inside, prepend=False, append=False))
        for start, stop in changes.reshape(-1, 2).tolist():
            before = [crossing(whole[start], whole[start - 1])] if start else []
            after = [crossing(whole[stop - 1], whole[stop])] if stop < len(whole) else []
            first = len(nodes) if before else numbers[branch.ends[0]]
            nodes += ((*cut, 0, pieces[branch.ends[0]]) for cut in before + after)
            ends.append((first, len(nodes) - 1 if after else numbers[branch.ends[1]]))
            points.append(own := np.vstack([*before, whole[start:stop], *after]))
            radii = (own[:, 3].mean(), own[:, 3].min()) if before + after else ()
            length = distances_along(own[:, :3])[-1]
            measures.append((length, *(radii or (branch.radius, branch.least_radius))))
            stenoses.append(_stenosis(branch, start, stop, len(before)))
            origins.append(number)
    table, offsets = np.reshape(nodes, (-1, 6)), np.cumsum([len(own) for own in points])
    stretches = Stretches(
        table[:, :3].astype(float),
        np.arange(len(nodes)) >= len(kept),
        table[:, 3].astype(float),
        table[:, 4].astype(float),
        table[:, 5].astype(np.int64),
        np.array(ends, np.int64).reshape(-1, 2),
        np.stack([offsets[:-1], offsets[1:]], axis=1),
        np.array(measures, float).reshape(-1, 3),
        np.array(stenoses, float).reshape(-1, 4),
        np.array(origins, np.int64),
    )
    return stretches, np.concatenate(points)


def _stenosis(branch: Branch, start: int, stop: int, added: int) -> tuple[float, ...]:
    if not (own := branch.stenosis) or not start <= own.point < stop:
        return (np.nan,) * 4
    return own.point - start + added, own.diameter, own.reference_diameter, own.voxels_across
