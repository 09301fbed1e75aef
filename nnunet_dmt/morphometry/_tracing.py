"""From a mask to a graph of smooth centrelines, with their radii.

mask -> Solid -> Skeleton -> a Core for each branch -> Nodes -> roots -> Branches
"""

import math

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.morphometry._cores import Core, trace_cores
from nnunet_dmt.morphometry._generations import arms_of, components_of, walk_from
from nnunet_dmt.morphometry._graphs import Branch, Centrelines, Stenosis
from nnunet_dmt.morphometry._nodes import merge_junctions
from nnunet_dmt.morphometry._paths import heading, resampled
from nnunet_dmt.morphometry._roots import Remoteness, Roots
from nnunet_dmt.morphometry._skeleton import Skeleton
from nnunet_dmt.morphometry._solid import Mask, Solid, solid_of
from nnunet_dmt.morphometry._somas import place_nodes, split_at_somas
from nnunet_dmt.morphometry._stenosis import narrowest_of


def trace(volume: Mask, steps: Doubles, remoteness: Remoteness | None = None) -> Centrelines:
    """Of a mask with three axes. Positions are voxel indices times the matrix `steps`."""
    if not volume.any():
        return Centrelines(np.empty((0, 3)), [], 0)
    solid, way = solid_of(volume, steps)

    def placed(points: Doubles) -> Doubles:
        return np.asarray(way.voxels(points @ solid.to_voxels) @ steps)

    skeleton = Skeleton.of(solid)
    split_at_somas(skeleton)
    cores = trace_cores(skeleton)
    nodes = place_nodes(skeleton, cores)
    ends = merge_junctions(skeleton, cores, nodes)
    arms, calibres = arms_of(nodes, ends), {branch: cores[branch].calibre for branch in ends}
    roots = Roots(nodes, arms, ends, cores, remoteness and (lambda at: remoteness(placed(at))))

    rows: dict[int, int] = {}
    branches = []
    for component, _ in (components := components_of(arms, ends)):
        root = roots.of(component)
        rows[start := component[0] if root is None else root] = len(rows)
        for number, first, generation in walk_from(start, arms, ends, calibres):
            last, path, core = (
                sum(ends[number]) - first,
                skeleton.graph.paths[number],
                cores[number],
            )
            if ends[number][0] != first:
                path, core = path[::-1], core.reversed()
            points, radii, measured = _between(nodes[first].place, core, nodes[last].place)
            one, other = (
                max((calibres[arm] for arm in arms[end] if arm != number), default=0.0)
                for end in (first, last)
            )
            branches.append(
                Branch(
                    ends=(rows[first], rows.setdefault(last, len(rows))),
                    points=placed(points),
                    radii=way.unit * radii,
                    radius=way.unit * float(radii[measured].mean()),
                    least_radius=way.unit * float(radii.min()),
                    generation=None if root is None else generation,
                    voxels=way.voxels(skeleton.voxels[path]).astype(np.int64),
                    stenosis=_stenosis(solid, points, radii, measured, (one, other), way.unit),
                )
            )
    return Centrelines(
        placed(np.reshape([nodes[node].place for node in rows], (-1, 3))),
        branches,
        len(components),
        {rows[node]: way.unit * own.body for node, own in nodes.items() if own.body},
        _unexplained(skeleton, cores),
    )


def _stenosis(
    solid: Solid,
    points: Doubles,
    radii: Doubles,
    measured: slice,
    beyond: tuple[float, float],
    unit: float,
) -> Stenosis | None:
    if not (narrowest := narrowest_of(radii[measured], beyond)):
        return None
    row = measured.start + narrowest.row
    along = solid.steps @ heading(points[: row + 4], 6)
    step = math.sqrt(max((solid.spacing**2 - along**2).max(), 1))
    diameter = 2 * float(radii[row])
    return Stenosis(row, unit * diameter, 2 * unit * narrowest.reference, diameter / step)


def _unexplained(skeleton: Skeleton, cores: dict[int, Core]) -> float:
    from scipy.spatial import KDTree

    if not len(skeleton.samples):
        return 0.0
    places = np.concatenate([skeleton.graph.places, *(core.points for core in cores.values())])
    # The diagonal of a section, from its middle. For a circle, that is 1.4 radii.
    widths = (2 * np.sqrt(core.spreads.trace(0, 1, 2)) for core in cores.values())
    reaches = np.concatenate([2 * skeleton.depths, *widths])
    distances, rows = KDTree(places).query(skeleton.samples, k=[*range(1, min(len(places), 8) + 1)])
    is_far = distances > reaches[rows] + skeleton.solid.coarsest
    return float(is_far.all(axis=1).mean())


def _between(first: Doubles, core: Core, last: Doubles) -> tuple[Doubles, Doubles, slice]:
    """The core's points and radii, led on straight to both nodes; and which are its own."""
    points, radii = core.points, core.radii
    if core.is_short and (first != last).any():
        points = resampled(np.array([first, last]))
        return points, np.full(len(points), radii.mean()), slice(0, 1)
    near = min(len(points) // 2, round(2 * radii.max()) + 1)
    low, high = _passed(points[:near], first), len(points) - _passed(points[::-1][:near], last)
    before, after = _leading(first, points[low]), _leading(last, points[high - 1])[::-1]
    points = np.concatenate([before, points[low:high], after])
    radii = radii[np.arange(low - len(before), high + len(after)).clip(low, high - 1)]
    points[0], points[-1] = first, last
    return points, radii, slice(len(before), len(before) + high - low)


def _leading(node: Doubles, point: Doubles) -> Doubles:
    """From the node up to the point, without that."""
    way = resampled(np.array([node, point]))
    return way[: -1 if math.dist(node, point) > 1e-6 else 0]


def _passed(points: Doubles, node: Doubles) -> int:
    """How many of a path's first points must go, lest it double back from a node beside it."""
    nearest = int(np.linalg.norm(points - node, axis=1).argmin())
    if nearest + 1 == len(points):
        return nearest
    onwards = points[nearest + 1] - points[nearest]
    return nearest + int(onwards @ (node - points[nearest]) > 0)
