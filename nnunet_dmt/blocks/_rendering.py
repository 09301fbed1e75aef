"""Every file of a case in blocks, and its record. `outputs.Rendering` does so for one in memory."""

import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.atomic import write_text
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.timing import Timings, timed
from nnunet_dmt._support.types import Integers
from nnunet_dmt.blocks._cells import number_cells
from nnunet_dmt.blocks._counting import count_classes
from nnunet_dmt.blocks._excerpts import Excerpts
from nnunet_dmt.blocks._layout import are_in, within
from nnunet_dmt.blocks._store import Store, lowered
from nnunet_dmt.blocks._survey import assembled, pooled, sampled, stride_of
from nnunet_dmt.blocks._tasks import Arrays, Runner, load
from nnunet_dmt.blocks._tracing import trace_in_blocks
from nnunet_dmt.blocks._writing import on_input, write_cells, write_labels
from nnunet_dmt.decoding import NO_VOXELS, Edit, Mending, Signs, best_suspects
from nnunet_dmt.images import Image, label_names
from nnunet_dmt.images.formats.containers import OmeZarr
from nnunet_dmt.inference import CaseResult, Verdict, all_edits, decided, reviewed, with_edits_kept
from nnunet_dmt.outputs import (
    RESULT,
    Job,
    OutputRequest,
    digest_of,
    edit_map,
    edit_records,
    load_result,
    result_warnings,
    review_facts,
    review_warnings,
    save_result,
    suspect_records,
)
from nnunet_dmt.quality import measure_intensities
from nnunet_dmt.reports import (
    CLOSE_UPS,
    CellFacts,
    ClassCounts,
    EditRecord,
    Picture,
    PredictedCase,
    Suspect,
    cell_pictures,
    cell_table,
    close_ups,
    component_pictures,
    counted,
    markups,
)

_ORPHAN_REACH = 100  # In finest steps: as far as a speck can stretch.
_CLOSE_UP_REACH, _CELLS_PICTURE_SIDE = 24, 256


@dataclass
class BlockRendering:
    """Into the job's workspace. All that takes long is kept until then, for a run that resumes."""

    job: Job
    request: OutputRequest
    excerpts: Excerpts
    runner: Runner
    timings: Timings

    @property
    def _store(self) -> Store:
        return self.excerpts.store

    @cached_property
    def _image(self) -> Image:
        return self.excerpts.source.volume.outline

    @cached_property
    def _outline(self) -> CaseResult:
        """With the edits that someone has decided on, even if these rules do not propose them."""
        outline, job = self.excerpts.outline, self.job
        with suppress(DMTError):
            if job.review.verdicts and job.reviewed:
                earlier = load_result(job.reviewed).edits
                return with_edits_kept(outline, (e for e in earlier if e.id in job.review.verdicts))
        return outline

    @cached_property
    def _decided(self) -> list[Edit]:
        return [edit for edit in self._outline.edits if edit.id in self.job.review.verdicts]

    @cached_property
    def _folder(self) -> Path:
        depends_on = [self._store.decoded, self.job.review.verdicts, self.request.settings]
        return self._store.temporary / f"shown-{digest_of(depends_on)[:16]}"

    def record(self) -> PredictedCase:
        job, store, outline, image = self.job, self._store, self._outline, self._image
        names, review = self.request.outputs(job.case), job.review
        if review.corrections:
            raise DMTError(
                "it was corrected by hand, which blocks cannot take in. Predict it in one piece, "
                "or into another folder."
            )
        unedited, has_edits = (
            store.network / "labels",
            bool(outline.plan.decodings or self._decided),
        )
        with timed(self.timings, "write"):
            labels = self._edited() if has_edits else unedited
            targets = {"labels": labels} | ({"unedited": unedited} if has_edits else {})
            for key, array in targets.items():
                values = label_names(self.request.checks.classes)
                write_labels(store, array, self._target(key), values, self.runner)
        with timed(self.timings, "topology"):
            record = self._measured(labels, has_edits)
        record.unedited = names["unedited"] if has_edits else None
        record.review = review_facts(outline, review, NO_VOXELS)
        record.warnings += review_warnings(outline, review, record.review)
        now = [decided(edit, review.verdicts.get(edit.id)) for edit in all_edits(outline)]
        self._list_edits(record, now, has_edits)
        if outline.cells:
            with timed(self.timings, "cells"):
                self._cells(record, [edit for edit in now if edit.kind == "merge"])
        if self.request.centrelines:
            with timed(self.timings, "centrelines"):
                record.centrelines = trace_in_blocks(
                    store, labels, self._decided, image.grid, self.request.measuring, self._folder,
                    self.runner, job.case.name, job.workspace, record.warnings,
                )  # fmt: skip
        record.dicom_fields = self.request.measuring.fields_of(job.case, image, record.warnings)
        record.warnings = list(dict.fromkeys(record.warnings))
        save_result(outline, job.origin, job.workspace / RESULT)
        # In one move, lest a later run find the marks of finished blocks, but not their voxels.
        moved = self._folder.replace(job.workspace / ".shown")
        for file in moved.glob("[!.]*.ome.zarr"):
            (place := job.workspace / names[file.name.partition(".")[0]]).parent.mkdir(
                exist_ok=True
            )
            file.replace(place)
        shutil.rmtree(moved)
        record.timings = {stage: round(seconds, 4) for stage, seconds in self.timings.items()}
        return record

    def _target(self, key: str) -> OmeZarr:
        version = "0.5" if self._image.header == "0.5" else "0.4"
        path, name = self._folder / f"{key}.ome.zarr", self.job.case.name
        return OmeZarr(path, self._image.grid, version=version, name=name)

    def _edited(self) -> Path:
        store, labels = self._store, self._folder / "labels"
        store.create(labels, np.min_scalar_type(len(store.blank.values)))
        each = ((store, n, labels, self._decided, self.job.review.verdicts) for n in store.blocks)
        self.runner.map(self._folder / "edited", _edit, each, 0.1)
        return labels

    def _measured(self, labels: Path, has_edits: bool) -> PredictedCase:
        store, checks, job = self._store, self.request.checks, self.job
        summary, sizes = load(store.network / "summary"), dict[str, Integers]()

        def count(is_edited: bool, speck_size: int) -> dict[str, ClassCounts]:
            array = labels if is_edited else store.network / "labels"
            full, folder = checks.connectivity == "full", self._folder / f"counts-{is_edited}"
            counts, own = count_classes(store, array, full, speck_size, folder, self.runner)
            sizes.update(own if array != labels or not has_edits else {})
            return counts

        each = ((store, labels, number) for number in store.blocks)
        glances = list(map(load, self.runner.map(self._folder / "glances", _glance, each, 0.05)))
        in_sample, overview = (
            store.blank.as_values(
                self._on_input(assembled(store.blocks, (g[key] for g in glances)))
            )
            for key in ("sampled", "pooled")
        )
        sample = replace(self._image, array=self._on_input(summary["sample"]))
        intensities = measure_intensities(
            sample, in_sample[0] if sample.is_plane else in_sample, checks.classes
        )
        for own, (low, high) in zip(intensities, summary["ranges"].tolist(), strict=True):
            own.min, own.max = low, high
        measured = checks.measured_by(count, self._image, intensities, has_edits=has_edits)
        warnings = [*job.case.notes, *self._image.notes, *result_warnings(self._outline)]
        warnings.append(
            f"It was predicted in {counted(len(store.blocks), 'blocks')}, and written as OME-Zarr."
        )
        output = self.request.outputs(job.case)["labels"]
        record = PredictedCase(
            case=job.case.name, warnings=warnings, output=output, **dict(measured)
        )
        if self.request.suspects or checks.fit or self._outline.plan.decodings:
            sums, voxels = summary["sums"].sum(axis=0).tolist(), self._outline.labels.size
            signs = {
                n: Signs.of_sums(own[0], own[1], sizes[n], voxels)
                for n, own in zip(sizes, sums, strict=True)
            }
            record.signs = {name: own for name, own in signs.items() if own}
        if self.request.pictures and not self._outline.cells:
            record.pictures = component_pictures(
                sample, overview, checks.classes, checks.connectivity
            )
            if (stride := stride_of(store.blocks.shape)) > 1:
                for picture in record.pictures:
                    picture.caption += (
                        f". At 1/{stride} of its size, so close pieces share a colour"
                    )
        return record

    def _on_input(self, sample: NDArray[Any]) -> NDArray[Any]:
        return np.ascontiguousarray(self._store.blank.placement.from_view(sample))

    def _list_edits(self, record: PredictedCase, edits: Sequence[Edit], has_edits: bool) -> None:
        outline, grid, verdicts = self._outline, self._image.grid, self.job.review.verdicts
        totals = read_document(self._store.edits / "totals.json")
        made = [edit for edit in edits if edit.is_applied]
        if has_edits or outline.cells:
            record.edits = edit_records(outline, grid, made)
            record.mending = {name: Mending(**own) for name, own in totals["mending"].items()}
        if totals["edits"] > (listed := sum(edit.is_applied for edit in all_edits(outline))):
            record.warnings.append(
                f"It has {totals['edits']:,} edits. The report and the review have the {listed:,} "
                "that weigh most."
            )
        suspects = best_suspects(
            e for e in all_edits(outline) if verdicts.get(e.id, "unsure") == "unsure"
        )
        if self.request.suspects:
            record.suspects = suspect_records(outline, grid, suspects)
        if self.request.suspects or record.edits is not None:
            file = self.job.workspace / self.request.outputs(self.job.case)["markups"]
            file.parent.mkdir(exist_ok=True)
            file.write_text(json.dumps(markups(record.suspects or (), grid, record.edits)), "ascii")
        if self.request.pictures:
            with timed(self.timings, "pictures"):
                record.edit_close_ups = self._close_ups(record.edits or ()) or None
                record.close_ups = self._close_ups(record.suspects or ())

    def _close_ups(self, places: Sequence[Suspect | EditRecord]) -> list[Picture]:
        edits, pictures = {edit.id: edit for edit in all_edits(self._outline)}, []
        for place in places[:CLOSE_UPS]:
            box = self.excerpts.around(edit := edits[place.id or ""], _CLOSE_UP_REACH)
            result, image = self.excerpts.at(box, edit.class_name)
            result = replace(
                result,
                edits=tuple(decided(e, self.job.review.verdicts.get(e.id)) for e in result.edits),
            )
            labels, unedited, applied = result.segmentation()
            edited = (
                None if unedited is None else edit_map(result, result.on_input(unedited), applied)
            )
            (at,) = result.placed_on_input([lowered(edit, box, self._store.blocks.shape)])
            here = place.model_copy(update={"voxel_zyx": list(at.voxel)})
            pictures += close_ups(
                image, result.on_input(labels), self.request.checks.classes, [here], edited
            )
        return pictures

    def _cells(self, record: PredictedCase, merges: Sequence[Edit]) -> None:
        store, grid, names = self._store, self._image.grid, self.request.outputs(self.job.case)
        number_cells(store, merges, table := self._folder / "cells")
        text = cell_table(write_cells(store, table, self._target("cells"), self.runner), grid)
        (file := self.job.workspace / names["cell table"]).parent.mkdir(exist_ok=True)
        write_text(file, text)
        count = text.count("\n") - 1
        record.cells = CellFacts(count=count, output=names["cells"], table=names["cell table"])
        if self.request.pictures:
            starts = np.maximum(np.subtract(grid.shape, _CELLS_PICTURE_SIDE) // 2, 0)
            box = tuple(
                map(
                    slice,
                    starts.tolist(),
                    np.minimum(starts + _CELLS_PICTURE_SIDE, grid.shape).tolist(),
                )
            )
            ids = on_input(store, store.edits / "fragments", table, box)
            record.cell_pictures = cell_pictures(self.excerpts.source.image_at(box), ids)


def _edit(
    store: Store, number: int, labels: Path, listed: Sequence[Edit], verdicts: Mapping[str, Verdict]
) -> None:
    """What hangs on a rejected edit may go with it, and a speck is known only if seen whole."""
    blocks, core = store.blocks, store.blocks.core(number)
    wide = blocks.grown(core, store.margin(_ORPHAN_REACH))
    near = [edit for edit in listed if are_in(wide, edit.voxel)]
    cut = {edit.class_name for edit in near if edit.joins and verdicts[edit.id] == "reject"}
    region = wide if cut else blocks.grown(core, 1)
    result = store.result_in(region, cut)
    known, are_near = {edit.id for edit in result.edits}, {edit.id for edit in near}
    others = (lowered(edit, region, blocks.shape) for edit in listed if edit.id not in known)
    result = replace(result, edits=(*result.edits, *(e for e in others if len(e.indices))))
    here = {key: own for key, own in verdicts.items() if own == "accept" or key in are_near}
    result = reviewed(result, here)
    store.write(labels, number, result.segmentation().labels[within(core, region)])


def _glance(store: Store, labels: Path, number: int) -> Arrays:
    voxels = store.read(labels, core := store.blocks.core(number))
    return {
        "sampled": sampled(voxels, core, store.blocks),
        "pooled": pooled(voxels, core, store.blocks),
    }
