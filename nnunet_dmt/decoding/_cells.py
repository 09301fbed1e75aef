"""From the likelihood of membranes to the cells that they part."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.documents import validate
from nnunet_dmt._support.errors import TooLargeError
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt.decoding._agglomeration import Agglomeration, Decisions
from nnunet_dmt.decoding._chances import chance_of
from nnunet_dmt.decoding._class_map import ClassMap, edit_id
from nnunet_dmt.decoding._contacts import (
    ContactGraph,
    Contacts,
    link_contacts,
    voxels_of,
    walls_between,
    with_links,
)
from nnunet_dmt.decoding._decoding import Parting
from nnunet_dmt.decoding._edits import Edit
from nnunet_dmt.decoding._fragments import (
    blank_sections,
    find_fragments,
    profiles_of,
    with_sections_filled,
)
from nnunet_dmt.decoding._kinship import KINSHIP_WEIGHTS, Setting, kinship_evidence
from nnunet_dmt.decoding._reconnect import require_likelihood
from nnunet_dmt.decoding._spanning import trees_of
from nnunet_dmt.images import section_axis
from nnunet_dmt.metrics import as_spacing
from nnunet_dmt.morse import MAX_POSITIONS

_SURE, _SURELY_NOT = 0.8, 0.1  # Between these chances, a merge is doubtful.
_LEAST_STAKE = {"plane": 50, "volume": 500, "sections": 200}  # In units; less is not worth a look.

Lookup = Callable[[Integers], NDArray[Any]]  # By flat index.


@dataclass(frozen=True, eq=False)
class Cells:
    """The parts that are not in doubt, and the doubtful merges between them, made or not.

    The `indices` of a merge are a voxel of each part, where they meet.
    """

    parts: Indices
    edits: tuple[Edit, ...]

    def ids(self) -> Indices:
        """With the merges that are applied. They count from 1, the largest cell first."""
        flat = self.parts.reshape(-1)
        joined = [flat[edit.indices] for edit in self.edits if edit.is_applied]
        count = int(flat.max()) + 1
        sizes = sum(np.bincount(plane.ravel(), minlength=count) for plane in self.parts)
        return looked_up(cell_numbers(np.array(joined, np.int64), np.asarray(sizes)), self.parts)


def cell_numbers(joined: Integers, sizes: NDArray[Any]) -> Integers:
    """For each part, of these `sizes`. `joined` has rows of two."""
    cell = trees_of(joined.reshape(-1, 2), len(sizes))
    return np.argsort(np.argsort(-np.bincount(cell, sizes), kind="stable"))[cell] + 1


class FragmentGraph:
    """The fragments of one map, by their contacts. Merging costs little, so they serve many.

    Args:
        links: In thick sections, gives the contacts across them, for the profile of each fragment.
    """

    def __init__(
        self,
        walls: ContactGraph,
        shape: tuple[int, ...],
        links: Callable[[Integers], Sequence[Contacts]] | None,
    ) -> None:
        self.graph, self.shape, self.profile_of = walls, shape, np.arange(len(walls.regions.size))
        self.setting: Setting = "volume" if min(shape) > 1 and not links else "plane"
        if links:
            profiles = Agglomeration(walls, self.chances)
            profiles.merge_down_to(_SURE)
            self.graph, self.profile_of = (
                with_links(profiles.graph, links(profiles.owner)),
                profiles.owner,
            )
            self.setting = "sections"

    def chances(self, graph: ContactGraph) -> Doubles:
        return chance_of(kinship_evidence(graph, self.setting), KINSHIP_WEIGHTS[self.setting])

    def merged(self, parting: Parting) -> Agglomeration:
        regions = Agglomeration(self.graph, self.chances)
        regions.merge_down_to(parting.least_chance)
        regions.absorb_specks(parting.min_size)
        return regions

    def parts(
        self, parting: Parting, unit: float, regions_at: Lookup, likelihood_at: Lookup
    ) -> tuple[Indices, list[Edit]]:
        """The part of each region, and the doubtful merges, whose lengths count in `unit`s.

        The lookups are asked only for the voxels of the contacts' faces.
        """
        regions, shape = self.merged(parting), self.shape
        as_edits = partial(self._edits, parting.membranes, unit, likelihood_at)
        made = Decisions.joined(regions.merges)
        least_stake = _LEAST_STAKE[self.setting]
        is_doubtful = (made.chances < _SURE) & (made.stakes >= least_stake)
        sure = regions_at(voxels_of(made.faces[~is_doubtful], shape))
        part = trees_of(sure.T.astype(np.int64), len(regions.owner))
        likely = np.flatnonzero(regions.chances >= min(_SURELY_NOT, parting.least_chance / 2))
        unmade = Decisions.on(regions.graph, regions.chances, likely)
        edits = [*as_edits(made.where(is_doubtful))]
        for edit in as_edits(unmade.where(unmade.stakes >= least_stake)):
            score = (edit.chance or 0) * edit.voxels / (edit.voxels + 10 * least_stake)
            edits.append(edit.left_open(score, edit.voxels))
        return part, edits

    def _edits(
        self, name: str, unit: float, likelihood_at: Lookup, decisions: Decisions
    ) -> Iterator[Edit]:
        shape, axes = self.shape, 1 if self.setting == "plane" else 2
        voxel_size = self.graph.regions.size.sum() / math.prod(shape)
        for sides, chance, stake, area in zip(
            voxels_of(decisions.faces, shape).T, *decisions[1:], strict=True
        ):
            likelihoods = likelihood_at(sides)
            yield Edit(
                "merge",
                tuple(map(int, np.unravel_index(sides[likelihoods.argmax()], shape))),
                float(unit * area ** (1 / axes)),
                float(likelihoods.max()),
                round(stake / voxel_size),
                chance=float(chance),
                id=edit_id(name, "merge", shape, sides),
                class_name=name,
                indices=sides.copy(),
            )


class CellSearch(FragmentGraph):
    """Of a map (Z, Y, X) in memory. `fragments` has the region of each voxel.

    Args:
        steps: The voxel's size, in the finest step that the network saw.
        across: The axis along which thick sections follow each other.
    """

    def __init__(
        self, likelihood: Floats, steps: Doubles, across: int | None, threads: ThreadBudget
    ) -> None:
        if math.prod(size + 2 for size in likelihood.shape if size > 1) > MAX_POSITIONS:
            raise TooLargeError(
                f"it has {likelihood.size:,} voxels, and cells are parted in {MAX_POSITIONS:,} at "
                "most. Crop it."
            )
        across = across if min(likelihood.shape) > 1 else None
        if across is not None:
            is_blank = blank_sections(profiles_of(likelihood)[across])
            likelihood = with_sections_filled(likelihood, across, is_blank)
        found = find_fragments(likelihood, steps, across, threads)
        self.fragments, self._likelihood = found.ids, likelihood

        def links(profile_of: Integers) -> list[Contacts]:
            assert across is not None
            self.fragments = looked_up(profile_of, found.ids)
            return link_contacts(found._replace(ids=self.fragments), likelihood, steps, across)

        walls = walls_between(found, likelihood, steps, across)
        super().__init__(walls, likelihood.shape, None if across is None else links)

    @classmethod
    def of(cls, class_map: ClassMap, across: int | None, threads: ThreadBudget) -> "CellSearch":
        """Other classes lie within cells. Without `across`, the spacing tells of thick sections."""
        across = section_axis(class_map.shape, class_map.spacing) if across is None else across
        return cls(class_map.likelihood(), class_map.steps, across, threads)

    def cells(self, parting: Parting, unit: float = 1) -> Cells:
        """The edits' lengths are so many times their steps."""
        part, edits = self.parts(parting, unit, self.fragments.take, self._likelihood.take)
        return Cells(looked_up(part, self.fragments), tuple(edits))


def cells(
    likelihood: ArrayLike,
    spacing: Sequence[float] | None = None,
    *,
    least_chance: float | None = None,
    min_size: float | None = None,
) -> Indices:
    """Part a 2D or 3D map of membranes into cells, closing its leaks.

    If one step of the spacing is 2.5 times the others or more, the map is taken for thick sections,
    whose membranes close cells only within each. They are parted there, and linked by overlap.

    Args:
        likelihood: Of a membrane, from 0 to 1: (Y, X) or (Z, Y, X).
        spacing: The voxel's size along the array's axes, in any one unit.
        least_chance: From which two regions are one cell; 0.3 by default. More gives more cells.
        min_size: The least room within a cell, in squares or cubes of the finest step; else 8.

    Returns:
        An id for every voxel, membranes included. They count from 1, the largest cell first.

    Examples:
        >>> import numpy as np
        >>> membranes = np.zeros((40, 60))
        >>> membranes[:, 39:41] = 0.9
        >>> membranes[18:22] = 0  # A leak.
        >>> ids = cells(membranes)
        >>> int(ids.max()), int(ids[20, 10]), int(ids[20, 50])
        (2, 1, 2)
    """
    values = require_likelihood(likelihood)
    given = {"least_chance": least_chance, "min_size": min_size}
    parting = validate(Parting, {k: v for k, v in given.items() if v is not None}, "cells")
    volume = np.ascontiguousarray(values, np.float32).reshape((1, *values.shape)[-3:])
    sizes, is_long = (
        np.append(1, as_spacing(spacing, values.ndim))[-3:],
        np.greater(volume.shape, 1),
    )
    steps = np.where(is_long, sizes / sizes[is_long].min(initial=sizes.max()), 1)
    search = CellSearch(
        volume, steps, section_axis(volume.shape, steps.tolist()), ThreadBudget(usable_cpus())
    )
    return search.cells(parting).ids().reshape(values.shape)


def looked_up(table: Integers | Indices, ids: Indices) -> Indices:
    """A plane at a time, since indexing widens to 64 bits."""
    values, narrow = np.empty(ids.shape, np.int32), table.astype(np.int32)
    for plane, target in zip(ids, values, strict=True):
        narrow.take(plane, out=target)
    return values
