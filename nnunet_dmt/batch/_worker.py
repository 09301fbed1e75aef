"""One case, from its files to its outputs and its record. Nothing here schedules."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.memory import available_memory
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.timing import Timings, timed
from nnunet_dmt._support.types import Progress
from nnunet_dmt.cases import UNEDITED_FOLDER, Case, output_name
from nnunet_dmt.decoding import MOST_SUSPECTS, Margins, Signs, WeakPlace, find_weak_places
from nnunet_dmt.images import NoValidSegError, write_labels
from nnunet_dmt.inference import (
    ClassResult,
    Consumer,
    Geometry,
    LabelDecoder,
    LogitKeeper,
    OutputLabels,
    Pipeline,
    Prepared,
)
from nnunet_dmt.outputs import (
    CENTRELINES_FOLDER,
    OutputRequest,
    edit_map,
    edit_records,
    suspect_records,
    trace_prediction,
)
from nnunet_dmt.reports import (
    PredictedCase,
    close_ups,
    component_pictures,
    edit_pictures,
    markups,
    radius_pictures,
    write_centrelines,
)

OVERLAPPING_CASES = 3  # For each network: one is read, one is inferred, and one is written.
_SMALL_CASE_BYTES = 64 * 2**20
_THREADED_VOXELS = 2**20


def may_overlap(memory: int, networks: int = 1) -> bool:
    """Whether cases that take `memory` bytes each have room to overlap."""
    needed = memory * OVERLAPPING_CASES * networks
    return memory <= _SMALL_CASE_BYTES or needed <= available_memory()


@dataclass
class CaseInProgress:
    """`prepared` is dropped once the network has run, and the consumers hold what it gave."""

    case: Case
    prepared: Prepared | None
    geometry: Geometry
    memory: int
    warnings: list[str]
    timings: Timings
    decoder: LabelDecoder
    keeper: LogitKeeper | None
    margins: Margins | None


class _Segmented(NamedTuple):
    record: PredictedCase
    classes: dict[str, ClassResult]
    labels: OutputLabels
    unedited: OutputLabels | None


class CaseWorker:
    """`process` does a whole case. Its steps may also run in threads, on different cases."""

    def __init__(self, pipeline: Pipeline, request: OutputRequest) -> None:
        self.pipeline = replace(pipeline, plan=pipeline.plan.under(request.checks.rules))
        self.request = request

    def process(self, case: Case, folder: Path, progress: Progress | None = None) -> PredictedCase:
        """Write the case's outputs into `folder`. The record awaits `Checks.judge`."""
        work = self.load(case)
        self.infer(work, progress)
        return self.finish(work, folder)

    def load(self, case: Case) -> CaseInProgress:
        pipeline, request = self.pipeline, self.request
        timings: Timings = {}
        with timed(timings, "read"):
            image = pipeline.read(case, request.options)
        prepared = pipeline.prepare(image, timings)
        wants_margins = request.suspects or request.checks.fit or pipeline.plan.decodings
        return CaseInProgress(
            case,
            prepared,
            prepared.geometry,
            prepared.memory,
            [*case.notes, *image.notes, *prepared.warnings],
            timings,
            pipeline.label_decoder(prepared.geometry, all_margins=request.centrelines),
            LogitKeeper() if request.probabilities else None,
            Margins(pipeline.model.region_labels is not None) if wants_margins else None,
        )

    def infer(self, work: CaseInProgress, progress: Progress | None = None) -> None:
        prepared, work.prepared = work.prepared, None
        assert prepared is not None
        consumers: list[Consumer | None] = [work.decoder, work.keeper, work.margins]
        wanted = list(filter(None, consumers))
        work.warnings += self.pipeline.infer(prepared, wanted, work.timings, progress)

    def finish(self, work: CaseInProgress, folder: Path) -> PredictedCase:
        image, request, timings = work.geometry.image, self.request, work.timings
        # Threads would cost a small case more than they save.
        threads = ThreadBudget(usable_cpus() if image.array[0].size >= _THREADED_VOXELS else 1)
        segmented, read_off = threads.both(
            lambda: self._segmentation(work, folder), lambda: self._read_margins(work, threads)
        )
        record, classes, labels, unedited = segmented
        record.signs, weak_places = read_off
        if unedited is not None:
            record.edits = edit_records(work.geometry, classes)
            record.mending = {name: result.mending for name, result in classes.items()}
        if request.suspects:
            record.suspects = suspect_records(work.geometry, weak_places, classes)
        if request.suspects or record.edits is not None:
            file = folder / request.outputs(work.case)["markups"]
            file.parent.mkdir(exist_ok=True)
            content = markups(record.suspects or (), image, record.edits)
            file.write_text(json.dumps(content), "ascii")
        if request.pictures:
            with timed(timings, "pictures"):
                values = request.checks.classes
                edited = None
                if unedited is not None and record.edits:
                    edited = edit_map(work.geometry, labels, unedited, classes)
                    record.edit_pictures = edit_pictures(image, labels, edited, values)
                    record.edit_close_ups = close_ups(image, labels, values, record.edits, edited)
                record.close_ups = close_ups(image, labels, values, record.suspects or (), edited)
        record.timings = {stage: round(seconds, 4) for stage, seconds in timings.items()}
        return record

    def _segmentation(self, work: CaseInProgress, folder: Path) -> _Segmented:
        pipeline, geometry, timings = self.pipeline, work.geometry, work.timings
        image, checks, names = geometry.image, self.request.checks, self.request.outputs(work.case)
        decoded = pipeline.decode(geometry, work.decoder, timings)
        labels, unedited = pipeline.restore_decoded(geometry, decoded, timings)
        with timed(timings, "write"):
            output = self._write_labels(work, labels, folder, "segmentation")
            unedited_output = None
            if unedited is not None:
                (folder / UNEDITED_FOLDER).mkdir(exist_ok=True)
                name = self._write_labels(work, unedited, folder / UNEDITED_FOLDER, "unedited")
                unedited_output = f"{UNEDITED_FOLDER}/{name}"
        if work.keeper:
            maps = pipeline.restore_probabilities(geometry, work.keeper.logits, timings)
            with timed(timings, "write"):
                np.savez_compressed(folder / names["probabilities"], probabilities=maps)
        with timed(timings, "topology"):
            measured = checks.measure(image, labels, unedited)
        record = PredictedCase(
            case=work.case.name,
            warnings=list(dict.fromkeys(work.warnings)),
            output=output,
            unedited=unedited_output,
            **dict(measured),
        )
        if self.request.pictures:
            with timed(timings, "pictures"):
                record.pictures = component_pictures(
                    image, labels, checks.classes, checks.connectivity
                )
        if self.request.centrelines and (margins := work.decoder.margins):
            with timed(timings, "centrelines"):
                traced = trace_prediction(geometry, decoded, margins, checks.classes)
                write_centrelines(folder / CENTRELINES_FOLDER, work.case.name, traced)
                record.centrelines = {own.name: own.totals() for own in traced}
                if self.request.pictures:
                    shown = labels != pipeline.bundle.background
                    record.centreline_pictures = radius_pictures(image, shown, traced, image)
        return _Segmented(record, decoded.classes, labels, unedited)

    def _write_labels(
        self, work: CaseInProgress, labels: OutputLabels, folder: Path, title: str
    ) -> str:
        """Returns the file's name."""
        image, name = work.geometry.image, self.request.outputs(work.case)["labels"]
        try:
            work.warnings += write_labels(
                labels, image, folder / name, self.request.checks.classes, title
            )
        except NoValidSegError as refusal:
            name = output_name(work.case, "nifti")
            work.warnings += write_labels(labels, image, folder / name)
            work.warnings.append(f"{refusal.cause} The labels were written as NIfTI.")
        return name

    def _read_margins(
        self, work: CaseInProgress, threads: ThreadBudget
    ) -> tuple[dict[str, Signs] | None, list[tuple[WeakPlace, str]]]:
        """Each class's signs of risk, and its weak places unless a decoder is sure to list them."""
        if (margins := work.margins) is None:
            return None, []
        signs, found = {}, []
        with timed(work.timings, "suspects"):
            for name, head in self.pipeline.model.heads_by_class.items():
                if land := margins.take(head):
                    signs[name] = Signs.of(margins.shape, *land)
                    if self.request.suspects and not self.pipeline.plan.decodings.get(name):
                        places = find_weak_places(margins.shape, *land, 3 * MOST_SUSPECTS, threads)
                        found += [(place, name) for place in places]
        return signs, found
