"""A class's centrelines on its case's grid, and their totals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.images import Grid
from nnunet_dmt.morphometry import LEAST_LUMEN, Centrelines, RootPlace, trace
from nnunet_dmt.reports._records import CentrelineTotals

_MOST_UNEXPLAINED = 0.08  # Real trees have under 0.01.


class ClassMask(NamedTuple):
    """`mask` (Z, Y, X) lies on an even grid, whose coordinates `to_grid` takes to `grid`'s."""

    name: str
    value: int
    mask: NDArray[np.bool_]
    grid: Grid
    to_grid: Callable[[Doubles], Doubles] = np.asarray

    @property
    def steps(self) -> Doubles:
        """In RAS, row by row. An axis of one voxel has a unit step across the others."""
        origin, *neighbours = self.grid.positions(self.to_grid(np.eye(4, 3, -1)))
        steps: Doubles = np.subtract(neighbours, origin)
        if self.grid.is_plane:
            across = int(np.argmin(self.mask.shape))
            normal = np.cross(*np.delete(steps, across, axis=0))
            steps[across] = normal / np.linalg.norm(normal)
        return steps


class Evidence(NamedTuple):
    """What a predicted branch rests on."""

    weakest_likelihood: float
    has_bridge: bool


class Grade(NamedTuple):
    """A branch's stenosis, with what speaks against believing it."""

    percent: float | None
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class TracedClass:
    """`to_voxels` takes the graph's positions to coordinates (z, y, x) on `grid`."""

    name: str
    value: int
    grid: Grid
    graph: Centrelines
    to_voxels: Callable[[Doubles], Doubles]
    volume: float
    evidence: Sequence[Evidence] = ()  # By branch.
    first_branch: int = 0  # If the graph holds only some of them.

    @classmethod
    def of(cls, own: ClassMask, root: RootPlace | None = None) -> "TracedClass":
        steps, grid, to_grid = own.steps, own.grid, own.to_grid
        inverse = np.linalg.inv(steps)

        def to_voxels(points: Doubles) -> Doubles:
            return to_grid(points @ inverse)

        graph = trace(own.mask, steps, root and (lambda at: root.remoteness(grid, to_voxels(at))))
        volume = np.count_nonzero(own.mask) * abs(np.linalg.det(steps))
        return cls(own.name, own.value, grid, graph, to_voxels, float(volume))

    @cached_property
    def in_world(self) -> Centrelines:
        """In RAS."""

        def placed(points: Doubles) -> Doubles:
            return self.grid.positions(self.to_voxels(points))

        branches = [replace(each, points=placed(each.points)) for each in self.graph.branches]
        return replace(self.graph, nodes=placed(self.graph.nodes), branches=branches)

    @cached_property
    def grades(self) -> list[Grade]:
        """By branch."""
        return list(map(self._grade, range(len(self.graph.branches))))

    def _grade(self, number: int) -> Grade:
        if not (own := self.graph.branches[number].stenosis):
            return Grade(None, "too short to grade")
        if own.voxels_across * own.reference_diameter / own.diameter < LEAST_LUMEN:
            return Grade(None, f"under {LEAST_LUMEN} voxels wide: too few to grade")
        if self.evidence and self.evidence[number].has_bridge:
            return Grade(own.percent, "the branch has a bridge")
        if own.voxels_across < LEAST_LUMEN:
            return Grade(own.percent, f"narrows to under {LEAST_LUMEN} voxels: too few to be sure")
        return Grade(own.percent)

    @property
    def notes(self) -> list[str]:
        if self.graph.unexplained <= _MOST_UNEXPLAINED:
            return []
        return [
            f"Class {self.name} is not like tubes: {self.graph.unexplained:.0%} of it lies far "
            "from its centrelines, so their measures mean little. It may be a sheet, a lump, or "
            "a hollow wall, whose lumen must be filled first."
        ]

    def totals(self) -> CentrelineTotals:
        return totals_of([self])


def totals_of(parts: Iterable[TracedClass]) -> CentrelineTotals:
    """Of one class. Each part has some of its branches, and the counts of the whole."""
    length, radius, count, worst = 0.0, 0.0, 0, list[float]()
    for part in parts:
        lengths = [branch.length for branch in part.in_world.branches]
        length, count = length + sum(lengths), count + len(lengths)
        radius += sum(own.radius * n for own, n in zip(part.graph.branches, lengths, strict=True))
        graded = [own.percent for own in part.grades if own.percent is not None and not own.doubt]
        worst = sorted(worst + graded)[-1:]
    graph, grid, degrees = part.graph, part.grid, part.graph.degrees
    return CentrelineTotals(
        length=significant(length),
        branches=count,
        ends=int(np.count_nonzero(degrees == 1)),
        junctions=int(np.count_nonzero(degrees > 2)),
        components=graph.components,
        loops=graph.loops,
        volume=significant(part.volume),
        length_density=significant(length / np.prod(grid.shape) / grid.voxel_size),
        mean_radius=significant(radius / length) if length else None,
        worst_stenosis=round(worst[0], 1) if worst else None,
    )


def significant(value: float, digits: int = 6) -> float:
    """Decimals would round what is measured in nanometres to zero."""
    return float(f"{value:.{digits}g}")
