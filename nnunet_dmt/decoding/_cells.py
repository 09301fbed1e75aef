"""From the likelihood of membranes to the cells that they part."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.documents import validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt.decoding._agglomeration import Agglomeration, Decisions
from nnunet_dmt.decoding._chances import chance_of
from nnunet_dmt.decoding._class_map import ClassMap, edit_id
from nnunet_dmt.decoding._contacts import ContactGraph, voxels_of, walls_between, with_links
from nnunet_dmt.decoding._decoding import Parting
from nnunet_dmt.decoding._edits import Edit
from nnunet_dmt.decoding._fragments import find_fragments, with_blank_sections_filled
from nnunet_dmt.decoding._kinship import KINSHIP_WEIGHTS, Setting, kinship_evidence
from nnunet_dmt.decoding._reconnect import require_likelihood
from nnunet_dmt.decoding._spanning import trees_of
from nnunet_dmt.images import section_axis
from nnunet_dmt.metrics import as_spacing
from nnunet_dmt.morse import MAX_POSITIONS

_SURE, _SURELY_NOT = 0.8, 0.1  # Between these chances, a merge is doubtful.
_LEAST_STAKE = {"plane": 50, "volume": 500, "sections": 200}  # In units; less is not worth a look.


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
        cell = trees_of(np.array(joined, np.int64).reshape(-1, 2), int(flat.max()) + 1)
        sizes = sum(np.bincount(plane.ravel(), minlength=len(cell)) for plane in self.parts)
        rank = np.argsort(np.argsort(-np.bincount(cell, sizes), kind="stable"))
        return _looked_up(rank[cell] + 1, self.parts)


class CellSearch:
    """The fragments of one map (Z, Y, X). Merging them costs little, so they serve many partings.

    Args:
        steps: The voxel's size, in the finest step that the network saw.
        across: The axis along which thick sections follow each other.
    """

    def __init__(
        self, likelihood: Floats, steps: Doubles, across: int | None, threads: ThreadBudget
    ) -> None:
        if math.prod(size + 2 for size in likelihood.shape if size > 1) > MAX_POSITIONS:
            raise DMTError(
                f"it has {likelihood.size:,} voxels, and cells are parted in {MAX_POSITIONS:,} at "
                "most. Crop it."
            )
        across = across if min(likelihood.shape) > 1 else None
        self.setting: Setting = "volume" if min(likelihood.shape) > 1 else "plane"
        if across is not None:
            likelihood = with_blank_sections_filled(likelihood, across)
        fragments = find_fragments(likelihood, steps, across, threads)
        self.graph = walls_between(fragments, likelihood, steps, across)
        if across is not None:
            self.setting = "plane"
            profiles = Agglomeration(self.graph, self.chances)
            profiles.merge_down_to(_SURE)
            fragments = fragments._replace(ids=_looked_up(profiles.owner, fragments.ids))
            self.graph = with_links(profiles.graph, fragments, likelihood, steps, across)
            self.setting = "sections"
        self.fragments, self._likelihood = fragments.ids, likelihood

    @classmethod
    def of(cls, class_map: ClassMap, across: int | None, threads: ThreadBudget) -> "CellSearch":
        """Other classes lie within cells. Without `across`, the spacing tells of thick sections."""
        across = section_axis(class_map.shape, class_map.spacing) if across is None else across
        return cls(class_map.likelihood(), class_map.steps, across, threads)

    def chances(self, graph: ContactGraph) -> Doubles:
        return chance_of(kinship_evidence(graph, self.setting), KINSHIP_WEIGHTS[self.setting])

    def merged(self, parting: Parting) -> Agglomeration:
        regions = Agglomeration(self.graph, self.chances)
        regions.merge_down_to(parting.least_chance)
        regions.absorb_specks(parting.min_size)
        return regions

    def cells(self, parting: Parting, unit: float = 1) -> Cells:
        """The edits' lengths are so many times their steps."""
        regions, shape, name = self.merged(parting), self.fragments.shape, parting.membranes
        made = Decisions.joined(regions.merges)
        least_stake = _LEAST_STAKE[self.setting]
        is_doubtful = (made.chances < _SURE) & (made.stakes >= least_stake)
        sure = self.fragments.reshape(-1)[voxels_of(made.faces[~is_doubtful], shape)]
        part = trees_of(sure.T.astype(np.int64), len(regions.owner))
        likely = np.flatnonzero(regions.chances >= min(_SURELY_NOT, parting.least_chance / 2))
        unmade = Decisions.on(regions.graph, regions.chances, likely)
        edits = [*self._edits(made.where(is_doubtful), name, unit)]
        for edit in self._edits(unmade.where(unmade.stakes >= least_stake), name, unit):
            score = (edit.chance or 0) * edit.voxels / (edit.voxels + 10 * least_stake)
            edits.append(edit.left_open(score, edit.voxels))
        return Cells(_looked_up(part, self.fragments), tuple(edits))

    def _edits(self, decisions: Decisions, name: str, unit: float) -> Iterator[Edit]:
        shape, axes = self.fragments.shape, 1 if self.setting == "plane" else 2
        voxel_size = self.graph.regions.size.sum() / self.fragments.size
        for sides, chance, stake, area in zip(
            voxels_of(decisions.faces, shape).T, *decisions[1:], strict=True
        ):
            likelihoods = self._likelihood.reshape(-1)[sides]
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


def _looked_up(table: Integers | Indices, ids: Indices) -> Indices:
    """A plane at a time, since indexing widens to 64 bits."""
    values, narrow = np.empty(ids.shape, np.int32), table.astype(np.int32)
    for plane, target in zip(ids, values, strict=True):
        narrow.take(plane, out=target)
    return values
