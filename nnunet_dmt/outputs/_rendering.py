"""Every file of a case, and its record, from its `CaseResult`."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from nnunet_dmt._support.atomic import write_text
from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.timing import Timings, timed
from nnunet_dmt.cases import UNEDITED_FOLDER, output_name
from nnunet_dmt.decoding import Edit, Signs, best_suspects, find_suspects
from nnunet_dmt.images import Grid, Image, NoValidSegError, Provenance, grid_of_labels, write_labels
from nnunet_dmt.inference import (
    CaseResult,
    DecodingPlan,
    OutputLabels,
    Segmentation,
    all_edits,
    reviewed,
    with_edits_kept,
)
from nnunet_dmt.outputs._claims import Job
from nnunet_dmt.outputs._evidence import class_masks, corrected_masks, with_evidence
from nnunet_dmt.outputs._folder import MESHES_FOLDER, RESULT
from nnunet_dmt.outputs._measuring import write_traced
from nnunet_dmt.outputs._places import (
    edit_map,
    edit_records,
    mending_of,
    result_warnings,
    review_facts,
    review_warnings,
    suspect_records,
)
from nnunet_dmt.outputs._request import OutputRequest
from nnunet_dmt.outputs._store import load_result, save_result
from nnunet_dmt.reports import (
    CellFacts,
    CellSums,
    ClassMask,
    PredictedCase,
    cell_pictures,
    cell_table,
    close_ups,
    component_pictures,
    edit_pictures,
    markups,
    radius_pictures,
    stenosis_plots,
    write_meshes,
)

_THREADED_VOXELS = 2**20


@dataclass(frozen=True)
class Rendering:
    """Into the job's workspace. `image` is the input, for its header and for the pictures."""

    job: Job
    request: OutputRequest
    image: Image
    timings: Timings

    def of(self, automatic: CaseResult) -> PredictedCase:
        """With the job's review, though it is stored without. The record awaits `Checks.judge`."""
        image, request, classes = self.image, self.request, self.request.checks.classes
        # Threads would cost a small case more than they save.
        threads = ThreadBudget(usable_cpus() if automatic.labels.size >= _THREADED_VOXELS else 1)
        automatic, review = self._with_reviewed_edits(automatic), self.job.review
        # A verdict may be on a suspect that has yet to be found.
        examined = self._examine_and_store(automatic, threads) if review.verdicts else None
        automatic = examined[1] if examined else automatic
        with timed(self.timings, "resample"):
            result = reviewed(automatic, review.verdicts)
            in_box = result.segmentation()
            labels = result.on_input(in_box.labels, in_box.edits)
            unedited = None if in_box.unedited is None else result.on_input(in_box.unedited)
            if unedited is None and review.corrections:
                unedited = labels.copy()
            corrected = review.corrected(labels)
        (record, grid), (signs, automatic) = threads.both(
            lambda: self._segmentation(result, in_box, labels, unedited, bool(len(corrected))),
            lambda: examined or self._examine_and_store(automatic, threads),
        )
        record.signs, record.review = signs, review_facts(automatic, review, corrected)
        record.warnings += review_warnings(automatic, review, record.review)
        settled = {key for key, verdict in review.verdicts.items() if verdict != "unsure"}
        suspects = best_suspects(edit for edit in automatic.edits if edit.id not in settled)
        if unedited is not None:
            record.edits = edit_records(result, grid, in_box.edits)
            record.mending = mending_of(result)
        if result.cells:
            merges = [edit for edit in result.cells.edits if edit.is_applied]
            record.edits = edit_records(result, grid, [*in_box.edits, *merges])
            suspects += (e for e in result.cells.edits if not e.is_applied and e.id not in settled)
            suspects.sort(key=lambda edit: -edit.score)
            with timed(self.timings, "write"):
                self._cells(result, record)
        if request.suspects:
            record.suspects = suspect_records(result, grid, suspects)
        if request.suspects or record.edits is not None:
            file = self.job.workspace / request.outputs(self.job.case)["markups"]
            file.parent.mkdir(exist_ok=True)
            file.write_text(json.dumps(markups(record.suspects or (), grid, record.edits)), "ascii")
        if request.pictures:
            with timed(self.timings, "pictures"):
                edited = None
                if unedited is not None and record.edits:
                    edited = edit_map(result, unedited, in_box.edits)
                    record.edit_pictures = edit_pictures(image, labels, edited, classes)
                if record.edits:
                    record.edit_close_ups = close_ups(image, labels, classes, record.edits, edited)
                record.close_ups = close_ups(image, labels, classes, record.suspects or (), edited)
        record.timings = {stage: round(seconds, 4) for stage, seconds in self.timings.items()}
        return record

    def _with_reviewed_edits(self, result: CaseResult) -> CaseResult:
        """Other rules may not propose an edit again that someone has decided on."""
        missing = self.job.review.verdicts.keys() - {edit.id for edit in all_edits(result)}
        if missing and self.job.reviewed:
            with suppress(DMTError):
                earlier = load_result(self.job.reviewed).edits
                return with_edits_kept(result, (edit for edit in earlier if edit.id in missing))
        return result

    def _segmentation(
        self,
        result: CaseResult,
        in_box: Segmentation,
        labels: OutputLabels,
        unedited: OutputLabels | None,
        is_corrected: bool,
    ) -> tuple[PredictedCase, Grid]:
        """Also the grid of the file, within which all positions must lie."""
        (case, folder, *_), image, checks = self.job, self.image, self.request.checks
        warnings = [*case.notes, *image.notes, *result_warnings(result)]
        with timed(self.timings, "write"):
            output = self._write_labels(labels, folder, self._provenance(), warnings)
            unedited_output = None
            if unedited is not None:
                (folder / UNEDITED_FOLDER).mkdir(exist_ok=True)
                name = self._write_labels(
                    unedited, folder / UNEDITED_FOLDER, Provenance("unedited"), warnings
                )
                unedited_output = f"{UNEDITED_FOLDER}/{name}"
        with timed(self.timings, "topology"):
            measured = checks.measure(image, labels, unedited)
        record = PredictedCase(
            case=case.name,
            warnings=list(dict.fromkeys(warnings)),
            output=output,
            unedited=unedited_output,
            **dict(measured),
        )
        grid = grid_of_labels(image, output)
        if self.request.pictures and not result.cells:
            with timed(self.timings, "pictures"):
                record.pictures = component_pictures(
                    image, labels, checks.classes, checks.connectivity
                )
        measuring, notes = self.request.measuring, list[str]()

        def masks() -> Iterator[ClassMask]:
            if is_corrected:
                return corrected_masks(
                    result, replace(image, array=labels[None], is_labels=True), grid
                )
            return class_masks(result, in_box, grid)

        if self.request.centrelines:
            with timed(self.timings, "centrelines"):
                traced = [
                    with_evidence(
                        measuring.traced(own, notes), result, in_box, is_in_view=is_corrected
                    )
                    for own in masks()
                ]
                record.centrelines = write_traced(folder, case.name, traced)
                if self.request.pictures:
                    shown = labels != result.values[0]
                    record.centreline_pictures = radius_pictures(image, shown, traced, image)
                    record.stenosis_pictures = stenosis_plots(traced)
        if measuring.mesh:
            with timed(self.timings, "meshes"):
                write_meshes(folder / MESHES_FOLDER, case.name, masks())
        record.dicom_fields = measuring.fields_of(case, image, notes)
        record.warnings += dict.fromkeys(notes)
        return record, grid

    def _cells(self, result: CaseResult, record: PredictedCase) -> None:
        ids, names = result.cells_on_input(), self.request.outputs(self.job.case)
        assert ids is not None
        (file := self.job.workspace / names["cells"]).parent.mkdir(exist_ok=True)
        notes = write_labels(ids, self.image, file)
        record.warnings += [note for note in notes if note not in record.warnings]
        grid = grid_of_labels(self.image, file.name)
        table = cell_table([CellSums.of(ids, grid)], grid)
        write_text(self.job.workspace / names["cell table"], table)
        record.cells = CellFacts(
            count=table.count("\n") - 1, output=names["cells"], table=names["cell table"]
        )
        if self.request.pictures:
            record.cell_pictures = cell_pictures(self.image, ids)

    def _provenance(self) -> Provenance:
        if (review := self.job.review).is_blank:
            return Provenance(predecessor=self.job.predecessor if review.steps else None)
        who = review.steps[-1].who
        return Provenance("reviewed segmentation", "SEMIAUTOMATIC", who, self.job.predecessor)

    def _write_labels(
        self, labels: OutputLabels, folder: Path, provenance: Provenance, warnings: list[str]
    ) -> str:
        """Returns the file's name."""
        name, classes = self.job.output, self.request.checks.classes
        try:
            warnings += write_labels(
                labels, self.image, folder / name, classes, provenance, is_draft=True
            )
        except NoValidSegError as refusal:
            name = output_name(self.job.case, "nifti")
            warnings += write_labels(labels, self.image, folder / name)
            warnings.append(f"{refusal.cause} The labels were written as NIfTI.")
        return name

    def _examine_and_store(
        self, result: CaseResult, threads: ThreadBudget
    ) -> tuple[dict[str, Signs] | None, CaseResult]:
        """Each class's signs of risk, and the result as it is stored: with its suspects."""
        request, signs, found = self.request, None, []
        membranes = result.plan.cells and result.plan.cells.membranes
        unlocked = replace(result, plan=DecodingPlan())  # A rule forbids edits, and not doubts.

        def examine(name: str) -> tuple[Signs | None, list[Edit]]:
            class_map, is_wanted = (
                unlocked.class_map(name),
                request.suspects and name not in result.decoded and name != membranes,
            )
            return Signs.of(class_map), find_suspects(class_map) if is_wanted else []

        if request.suspects or request.checks.fit or result.plan.decodings:
            with timed(self.timings, "suspects"):
                names = list(result.likelihood)
                doubts = dict(zip(names, threads.map(examine, names), strict=True))
            signs = {name: own for name, (own, _) in doubts.items() if own}
            found = best_suspects(edit for _, edits in doubts.values() for edit in edits)
        known = {edit.id for edit in result.edits}
        result = replace(result, edits=(*result.edits, *(e for e in found if e.id not in known)))
        with timed(self.timings, "store"):
            save_result(result, self.job.origin, self.job.workspace / RESULT)
        return signs, result
