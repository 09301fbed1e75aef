"""Edits and suspects as records, on the input's grid."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from nnunet_dmt._support.types import Integers, JSONObject
from nnunet_dmt.decoding import NO_VOXELS, Edit, Mending
from nnunet_dmt.images import Grid
from nnunet_dmt.images.formats import listing
from nnunet_dmt.inference import CaseResult, OutputLabels, all_edits
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.outputs._reviews import Review
from nnunet_dmt.reports import Decision, EditMap, EditRecord, ReviewFacts, Suspect, counted

_ADDITIONS_FIRST = ("bridge", "wall", "filling", "removal", "threshold", "merge")
_SUSPECT_KINDS = {
    "bridge": "break",
    "wall": "pinhole",
    "filling": "pinhole",
    "removal": "island",
    "merge": "split",
}


def edit_records(result: CaseResult, grid: Grid, edits: Sequence[Edit]) -> list[EditRecord]:
    records = [
        EditRecord(
            kind=edit.kind,
            length=float(f"{edit.length:.4g}"),
            voxels=edit.voxels,
            **_shared_keys(edit, grid),
        )
        for edit in result.placed_on_input(edits)
    ]
    return sorted(records, key=lambda edit: (_ADDITIONS_FIRST.index(edit.kind), -_weight(edit)))


def _weight(edit: EditRecord) -> float:
    return edit.voxels * (1 - (edit.chance or 0)) if edit.kind == "merge" else edit.length


def suspect_records(result: CaseResult, grid: Grid, suspects: Sequence[Edit]) -> list[Suspect]:
    return [
        Suspect(
            rank=rank,
            kind="break" if grid.is_plane and edit.joins else _SUSPECT_KINDS[edit.kind],
            score=round(edit.score, 3),
            size=edit.size,
            **_shared_keys(edit, grid),
        )
        for rank, edit in enumerate(result.placed_on_input(suspects), 1)
    ]


def _shared_keys(edit: Edit, grid: Grid) -> JSONObject:
    return {
        "id": edit.id,
        "rests_on": list(edit.rests_on) or None,
        "class_name": edit.class_name,
        "likelihood": round(edit.likelihood, 3),
        "chance": None if edit.chance is None else round(edit.chance, 3),
        "voxel_zyx": list(edit.voxel),
        "world_ras": (grid.positions(edit.voxel).round(9) + 0.0).tolist(),
    }


def review_facts(result: CaseResult, review: Review, corrected: Integers) -> ReviewFacts | None:
    """`result` is as before the review, and `corrected` the input's voxels changed by hand."""
    if not review.steps:
        return None
    edits = all_edits(result)

    def is_overruled(edit: Edit) -> bool:
        if not len(corrected) or edit.kind == "merge" or review.verdicts[edit.id] == "unsure":
            return False
        voxels = np.ravel_multi_index(
            tuple(result.input_voxels(edit.indices).T), result.placement.grid.shape
        )
        return 2 * int(np.isin(voxels, corrected).sum()) > len(voxels)

    decisions = [
        Decision(
            id=edit.id,
            kind=edit.kind,
            class_name=edit.class_name,
            was_made=edit.is_applied,
            verdict=review.verdicts[edit.id],
            overruled=is_overruled(edit),
            voxel_zyx=list(edit.voxel),
            **review.decided[edit.id].model_dump(include={"who", "when"}),
        )
        for edit in result.placed_on_input([e for e in edits if e.id in review.verdicts])
    ]
    return ReviewFacts(
        reviewers=[*dict.fromkeys(step.who for step in review.steps)],
        when=review.steps[-1].when,
        steps=len(review.steps),
        undecided=len(edits) - len(decisions),
        corrected_voxels=len(corrected),
        signed_off=review.is_signed_off,
        decisions=decisions,
    )


def review_warnings(result: CaseResult, review: Review, facts: ReviewFacts | None) -> Iterator[str]:
    if facts is None:
        return
    if lapsed := len(review.verdicts) - len(facts.decisions):
        yield (
            f"{counted(lapsed, 'decisions')} of its review had no effect, as these settings make "
            "no such edit. They are kept."
        )
    if overruled := sum(decision.overruled for decision in facts.decisions):
        yield f"A correction by hand overrules {counted(overruled, 'decisions')} of its review."
    if result.cells and facts.corrected_voxels:
        yield "Its cells are parted from the likelihood, and do not follow the correction by hand."


def result_warnings(result: CaseResult) -> Iterator[str]:
    """The result's own, and of the classes that were to be decoded and were not."""
    yield from result.warnings
    if blobs := [name for name in result.plan.decodings if name not in result.decoded]:
        yield f"These look like no tubes or sheets, and were not edited: {listing(blobs)}."


def mending_of(result: CaseResult) -> dict[str, Mending]:
    return {
        name: Mending.of(
            [edit for edit in result.edits if edit.class_name == name],
            int(np.count_nonzero(class_mask(result.labels, result.scheme.classes[name]))),
        )
        for name in result.decoded
    }


def added_by(edits: Iterable[Edit]) -> Integers:
    """The voxels of bridges, walls and fillings, unlike those that a lower threshold adds."""
    additions = (edit for edit in edits if not edit.removes and edit.kind != "threshold")
    return np.concatenate([NO_VOXELS, *(edit.indices for edit in additions)])


def edit_map(result: CaseResult, unedited: OutputLabels, edits: Sequence[Edit]) -> EditMap:
    joined = np.zeros(unedited.shape, np.bool_)
    joined[*result.input_voxels(added_by(edits)).T] = True
    return EditMap(unedited, joined)
