"""From a mask to a graph of smooth centrelines, with their radii."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.metrics import Branching, as_mask, as_spacing
from nnunet_dmt.morphometry._cores import Core, place_node, trace_core
from nnunet_dmt.morphometry._generations import root_trees
from nnunet_dmt.morphometry._sections import resampled

_MOST_ANISOTROPY = 1000


@dataclass(frozen=True, eq=False)
class Branch:
    """A stretch of tube between two nodes. In a tree it runs away from the root.

    Attributes:
        ends: Its nodes, as rows of `Centrelines.nodes`. A ring has the same one twice.
        points: (N, axes), from the first end to the second.
        radii: (N,). Of a circle with the area of the section there; in 2D, half the width.
        radius: Their mean, away from junctions and tips.
        least_radius: Their minimum there.
        generation: The junctions between it and the root, which is the thickest free end. None on a
            loop, and where there is no free end.
    """

    ends: tuple[int, int]
    points: Doubles
    radii: Doubles
    radius: float
    least_radius: float
    generation: int | None
    voxels: Integers = field(repr=False)  # The skeleton's along it. Internal, so not listed above.

    @property
    def length(self) -> float:
        """Along `points`."""
        return float(np.linalg.norm(np.diff(self.points, axis=0), axis=1).sum())

    @property
    def tortuosity(self) -> float | None:
        """Its length over the distance between its ends; None for a ring."""
        chord = float(np.linalg.norm(self.points[-1] - self.points[0]))
        return self.length / chord if chord else None


@dataclass(frozen=True, eq=False)
class Centrelines:
    """A graph. Positions are voxel indices times the spacing, along the array's axes.

    Attributes:
        nodes: (N, axes). A lump with no length is a node with no branch.
        branches: Each comes after the one that leads to it from its component's root.
        components: How many pieces the graph has.
    """

    nodes: Doubles
    branches: list[Branch]
    components: int

    @property
    def length(self) -> float:
        """Of all branches together."""
        return float(sum(branch.length for branch in self.branches))

    @property
    def degrees(self) -> NDArray[np.intp]:
        """For each node: 1 at a free end, 2 on a ring, and 3 or more at a junction."""
        ends = np.array([branch.ends for branch in self.branches], int).ravel()
        return np.bincount(ends, minlength=len(self.nodes))

    @property
    def loops(self) -> int:
        """How many branches could be cut without parting anything."""
        return len(self.branches) - len(self.nodes) + self.components


def centrelines(mask: ArrayLike, spacing: Sequence[float] | None = None) -> Centrelines:
    """The centrelines of a 2D or 3D mask of tubes. No seed points are needed.

    The graph has the mask's components and loops under full connectivity, but for specks of up to
    10 voxels and loops around pinholes. Voids are filled, and spurs are pruned.

    Args:
        mask: (Y, X) or (Z, Y, X); non-zero is foreground.
        spacing: The voxel's size along the array's axes. All results are in its unit.

    Examples:
        >>> import numpy as np
        >>> tee = np.zeros((50, 81))
        >>> tee[2:7] = tee[2:, 38:43] = 1
        >>> graph = centrelines(tee, spacing=(0.4, 0.4))
        >>> sorted(graph.degrees.tolist())
        [1, 1, 1, 3]
        >>> sorted((round(branch.length), round(branch.radius, 1)) for branch in graph.branches)
        [(16, 1.0), (16, 1.0), (18, 1.0)]
    """
    foreground = as_mask(mask)
    steps = as_spacing(spacing, foreground.ndim)
    if not foreground.any():
        return Centrelines(np.empty((0, foreground.ndim)), [], 0)
    unit = _finest_step(foreground.shape, steps)
    branching = Branching.of(foreground, steps / unit)
    graph, axes = branching.graph, slice(-foreground.ndim, None)
    cores = {number: trace_core(branching, number) for number in graph.paths}
    places = {node: place_node(branching, cores, node) for node in graph.nodes}
    rooting = root_trees(graph, {number: float(own.radii.mean()) for number, own in cores.items()})

    rows, branches = {node: row for row, node in enumerate(rooting.nodes)}, []
    for number, start, generation in rooting.branches:
        path, core = graph.paths[number], cores[number]
        if path[0] != start:
            path, core = path[::-1], core.reversed()
        points, radii = _between(places[path[0]], core, places[path[-1]])
        branches.append(
            Branch(
                ends=(rows[path[0]], rows[path[-1]]),
                points=unit * points[:, axes],
                radii=unit * radii,
                radius=unit * float(core.radii.mean()),
                least_radius=unit * float(core.radii.min()),
                generation=generation,
                voxels=branching.voxels[path][:, axes],
            )
        )
    nodes = np.reshape([places[node] for node in rooting.nodes], (-1, 3))
    return Centrelines(unit * nodes[:, axes], branches, rooting.components)


def _finest_step(shape: tuple[int, ...], spacing: Doubles) -> float:
    """Paths are sampled at this step. An axis of one voxel does not count."""
    steps = spacing[np.greater(shape, 1)] if max(shape) > 1 else spacing
    if steps.max() > _MOST_ANISOTROPY * steps.min():
        raise DMTError(
            f"The spacing is {tuple(spacing.tolist())}, so one step is over {_MOST_ANISOTROPY} "
            "times another. Give all in the same unit."
        )
    return float(steps.min())


def _between(first: Doubles, core: Core, last: Doubles) -> tuple[Doubles, Doubles]:
    """The core's points and radii, led on straight to both nodes."""
    points, radii = core.points, core.radii
    near = min(len(points) // 2, round(2 * radii.max()) + 1)
    low, high = _passed(points[:near], first), len(points) - _passed(points[::-1][:near], last)
    before = resampled(np.array([first, points[low]]))[:-1]
    after = resampled(np.array([points[high - 1], last]))[1:]
    points = np.concatenate([before, points[low:high], after])
    radii = np.pad(radii[low:high], (len(before), len(after)), mode="edge")
    is_new = np.append(True, np.linalg.norm(np.diff(points, axis=0), axis=1) > 1e-6)
    is_new[-1] |= np.count_nonzero(is_new) < 2
    points = points[is_new]
    points[-1] = last
    return points, radii[is_new]


def _passed(points: Doubles, node: Doubles) -> int:
    """How many of a path's first points must go, lest it double back from a node beside it."""
    nearest = int(np.linalg.norm(points - node, axis=1).argmin())
    if nearest + 1 == len(points):
        return nearest
    onwards = points[nearest + 1] - points[nearest]
    return nearest + int(onwards @ (node - points[nearest]) > 0)
