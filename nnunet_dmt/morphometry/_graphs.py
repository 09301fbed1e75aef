"""What `centrelines` returns."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.morphometry._paths import distances_along


@dataclass(frozen=True, eq=False)
class Stenosis:
    """The place at which a branch is narrowest, against what it would be there if healthy.

    Attributes:
        point: That place, as a row of `Branch.points`.
        diameter: Of a circle with the lumen's area there.
        reference_diameter: Interpolated between the stretches on either side.
        voxels_across: The diameter, in the coarsest step across the branch. Under 3, the grade is
            only a hint.
    """

    point: int
    diameter: float
    reference_diameter: float
    voxels_across: float

    @property
    def percent(self) -> float:
        """How much of the reference diameter is lost."""
        return 100 * (1 - self.diameter / self.reference_diameter)


@dataclass(frozen=True, eq=False)
class Branch:
    """A stretch of tube between two nodes. In a tree it runs away from the root.

    Attributes:
        ends: Its nodes, as rows of `Centrelines.nodes`. A ring has the same one twice.
        points: (N, axes), from the first end to the second.
        radii: (N,). Of a circle with the area of the section there; in 2D, half the width.
        radius: Their mean, away from junctions and tips.
        least_radius: Their minimum there.
        generation: The junctions between it and the root. None on a loop, and where there is no
            root.
        stenosis: Its worst narrowing. None if it is too short to tell, away from its junctions.
    """

    ends: tuple[int, int]
    points: Doubles
    radii: Doubles
    radius: float
    least_radius: float
    generation: int | None
    voxels: Integers = field(repr=False)  # The skeleton's along it. Internal, so not listed above.
    stenosis: Stenosis | None = None

    @property
    def distances(self) -> Doubles:
        """(N,), along `points` from the first."""
        return distances_along(self.points)

    @property
    def length(self) -> float:
        """Along `points`."""
        return float(self.distances[-1])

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
        somas: The radius of each cell body, by its node.
        unexplained: The share of the mask that lies far outside the tubes. Above about 0.1 it is
            hollow, a sheet or a lump, and the graph means little.
    """

    nodes: Doubles
    branches: list[Branch]
    components: int
    somas: dict[int, float] = field(default_factory=dict)
    unexplained: float = 0.0

    @property
    def length(self) -> float:
        """Of all branches together."""
        return float(sum(branch.length for branch in self.branches))

    @property
    def degrees(self) -> NDArray[np.intp]:
        """For each node: 1 at a free end, 2 on a ring or in a soma, and 3 or more at a junction."""
        ends = np.array([branch.ends for branch in self.branches], int).ravel()
        return np.bincount(ends, minlength=len(self.nodes))

    @property
    def loops(self) -> int:
        """How many branches could be cut without parting anything."""
        return len(self.branches) - len(self.nodes) + self.components
