"""What the network made of one case. All else follows from it, without the network."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Indices, Integers, Labels
from nnunet_dmt.decoding import (
    NO_VOXELS,
    OWN,
    Cells,
    CellSearch,
    ClassMap,
    Edit,
    LabelScheme,
    SparseMargins,
)
from nnunet_dmt.inference._editing import DecodingPlan, apply_edits
from nnunet_dmt.inference._placement import Placement
from nnunet_dmt.inference._postprocessing import keep_largest, postprocess_edited

OutputLabels = NDArray[np.integer[Any]]


class Segmentation(NamedTuple):
    """In the box. `unedited` is what nnU-Net gives, if any class is decoded or edited."""

    labels: Labels
    unedited: Labels | None
    edits: list[Edit]  # Those that show in `labels`.


@dataclass(frozen=True, eq=False)
class CaseResult:
    """Arrays and edits lie in the placement's box.

    Attributes:
        values: For each of the network's labels, the value that the training files had.
        labels: As the network chose them, before any edit or postprocessing.
        likelihood: By class. `Predictor` keeps only those that it decodes.
        spacing: Millimetres: as the file gives them, or else as the model takes them.
        unit: The finest step that the network saw, in which decodings count.
        plan: That which led to the `edits`.
        decoded: The classes that a decoder has gone over, in order.
        edits: Applied or not; those that are not are the suspects.
        cells: If the plan asks for them. Their edits are their own.
        blocks: If it was predicted in blocks, the name of their store. This is then an outline,
            with blank labels and only the weightiest edits.
    """

    placement: Placement
    scheme: LabelScheme
    values: tuple[int, ...]
    labels: Labels
    likelihood: Mapping[str, SparseMargins]
    spacing: tuple[float, ...]
    unit: float
    warnings: tuple[str, ...] = ()
    plan: DecodingPlan = field(default_factory=DecodingPlan)
    decoded: tuple[str, ...] = ()
    edits: tuple[Edit, ...] = ()
    cells: Cells | None = None
    blocks: str = ""

    @classmethod
    def blank(
        cls,
        placement: Placement,
        scheme: LabelScheme,
        classes: Iterable[str],
        spacing: Sequence[float],
        network_shape: Sequence[int],
        label_values: Mapping[int, int],
    ) -> "CaseResult":
        """For a `ResultMaker` to fill with labels, and with the likelihood of these `classes`."""
        sizes = [side.stop - side.start for side in placement.box]
        axes = zip(spacing, sizes, network_shape, strict=True)
        unit = min((step * size / seen for step, size, seen in axes if size > 1), default=1.0)
        labels = range(max(len(scheme.members), len(scheme.classes) + 1))
        values = tuple(label_values.get(label, label) for label in labels)
        nothing = SparseMargins(np.empty((0, 2), np.int64), np.empty(0, np.float16))
        likelihood, empty = dict.fromkeys(classes, nothing), np.empty((0, 0, 0), np.uint16)
        return cls(placement, scheme, values, empty, likelihood, tuple(spacing), unit)

    def class_map(
        self, name: str, labels: Labels | None = None, edited: Integers = NO_VOXELS
    ) -> ClassMap:
        """For the network's labels, or for `labels` that differ from those where `edited`."""
        labels = self.labels if labels is None else labels
        roles = self.scheme.roles(name, self.plan.locked)
        gained = edited[roles[labels.reshape(-1)[edited]] == OWN]
        indices, margins = self.likelihood[name].agreeing_with(labels, roles, gained)
        grid_spacing = self.placement.spacing
        return ClassMap(
            labels, roles, indices, margins, self.spacing, self.unit, grid_spacing, name
        )

    def decoded_by(self, plan: DecodingPlan) -> "CaseResult":
        """With the edits of each of the plan's classes, one after the other, and no others."""
        result = replace(self, plan=plan, decoded=(), edits=(), cells=None)
        labels, edited = self.labels.copy() if plan.decodings else self.labels, NO_VOXELS
        for name in plan.decodings:
            edits = plan.edits_of(result.class_map(name, labels, edited), self.scheme)
            if edits is not None:
                apply_edits(labels, edits, self.scheme, plan.locked)
                edited = np.concatenate([edited, *(e.indices for e in edits if e.is_applied)])
                result = replace(
                    result, decoded=(*result.decoded, name), edits=(*result.edits, *edits)
                )
        return result

    def parted(self) -> "CaseResult":
        """With the cells that its plan asks for."""
        if (parting := self.plan.cells) is None:
            return self
        class_map = replace(self, plan=DecodingPlan()).class_map(parting.membranes)
        unit = self.unit * class_map.grid_spacing[-1] / self.spacing[-1]
        search = CellSearch.of(class_map, parting.across, ThreadBudget(1))
        del class_map
        return replace(self, cells=search.cells(parting, unit))

    def cells_on_input(self) -> Indices | None:
        """0 lies only beyond the box, where the image is blank."""
        if self.cells is None:
            return None
        ids = np.zeros(self.placement.view_shape, np.int32)
        ids[self.placement.box] = self.cells.ids()
        return np.ascontiguousarray(self.placement.from_view(ids))

    def segmentation(self) -> Segmentation:
        """With the edits that are applied, and then nnU-Net's postprocessing."""
        plan, applied = self.plan, [edit for edit in self.edits if edit.is_applied]
        labels = self.labels.copy() if applied or plan.postprocessing else self.labels
        if not plan.decodings and not applied:
            for step in plan.postprocessing:
                keep_largest(labels, step)
            return Segmentation(labels, None, [])
        for name in dict.fromkeys([*self.decoded, *(edit.class_name for edit in applied)]):
            apply_edits(
                labels, [e for e in applied if e.class_name == name], self.scheme, plan.locked
            )
        if not plan.postprocessing:
            return Segmentation(labels, self.labels, applied)
        unedited, is_locked = self.labels.copy(), self.scheme.within(plan.locked)
        undone = postprocess_edited(labels, unedited, plan.postprocessing, is_locked)
        shown = [edit for edit in applied if edit.kind == "threshold" or not undone[edit.voxel]]
        return Segmentation(labels, unedited, shown)

    def on_input(self, in_box: Labels, edits: Sequence[Edit] = ()) -> OutputLabels:
        """Labels, with these `edits` in them, on the input's grid and with the files' values."""
        placement = self.placement
        labels = np.zeros(placement.view_shape, np.uint16)
        labels[placement.box] = in_box
        labels = placement.from_view(labels)
        # Uneven slices take only the nearest plane each, which would cut a slanting bridge.
        if placement.is_evened:
            added = np.concatenate([NO_VOXELS, *(e.indices for e in edits if not e.removes)])
            at = tuple(self.input_voxels(added).T)
            labels[at] = np.where(labels[at], labels[at], in_box.reshape(-1)[added])
        return self.as_values(labels)

    def as_values(self, labels: Labels) -> OutputLabels:
        """The network's labels (z, y, x) as the training files had them."""
        ends = map(np.min_scalar_type, (min(self.values), max(self.values)))
        table = np.array(self.values, np.result_type(*ends))
        values = np.empty(labels.shape, table.dtype)
        for plane, target in zip(labels, values, strict=True):  # Indexing widens to 64 bits.
            table.take(plane, out=target)
        return values

    def input_voxels(self, indices: Integers) -> Integers:
        """Rows of (z, y, x), for flat indices into the box."""
        points = np.transpose(np.unravel_index(indices, self.labels.shape))
        return self.placement.nearest_voxels(points)

    def placed_on_input(self, edits: Sequence[Edit]) -> list[Edit]:
        voxels = self.placement.nearest_voxels(np.reshape([e.voxel for e in edits], (-1, 3)))
        return [replace(e, voxel=tuple(at)) for e, at in zip(edits, voxels.tolist(), strict=True)]
