"""One case in blocks, from its files to its outputs. A run takes up whatever the last one left."""

import shutil
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from nnunet_dmt._support.atomic import atomic_file, write_json
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.timing import Timings, timed
from nnunet_dmt._support.types import Progress
from nnunet_dmt.blocks._cells import part_cells
from nnunet_dmt.blocks._decoding import decode, edits_in, find_all_suspects, weightiest
from nnunet_dmt.blocks._excerpts import FORMAT, LAYOUT_FILE, Excerpts, side_in, source_for, store_of
from nnunet_dmt.blocks._layout import Blocks
from nnunet_dmt.blocks._network import Pass, run_network
from nnunet_dmt.blocks._rendering import BlockRendering
from nnunet_dmt.blocks._sizing import LEAST_SIDE, require_disk, side_for
from nnunet_dmt.blocks._source import Source
from nnunet_dmt.blocks._store import Store
from nnunet_dmt.blocks._survey import fill_mask, survey
from nnunet_dmt.blocks._tasks import Crew, Runner, load, save
from nnunet_dmt.decoding import Cells
from nnunet_dmt.images import blank, shape_of, whole_box
from nnunet_dmt.inference import CaseResult, DecodingPlan, Pipeline, Sampling, is_masked, naming
from nnunet_dmt.outputs import (
    BLOCKS,
    FINISHED,
    Job,
    OutputRequest,
    digest_of,
    load_result,
    save_result,
)
from nnunet_dmt.reports import PredictedCase

_OUTLINE = "outline"


@dataclass(frozen=True)
class Blockwise:
    """How cases go in blocks.

    Attributes:
        side: All are cut into blocks of about this side. By default only those that do not fit
            the memory are, into blocks that do.
        workers: Local processes; by default one for each core. With 0, this one does the work.
    """

    side: int | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.side is not None and self.side < LEAST_SIDE:
            raise DMTError(f"The block size is {self.side}. Give {LEAST_SIDE} voxels or more.")
        if self.workers is not None and self.workers < 0:
            raise DMTError(f"The number of workers is {self.workers}. Give 0 or more.")


def objection_to_blocks(request: OutputRequest, plan: DecodingPlan) -> str | None:
    """What is asked for, and needs the whole volume at once."""
    asked = {
        "--format": request.output_format not in (None, "zarr"),
        "--save-probabilities": request.probabilities,
        "--mesh": request.measuring.mesh,
        "--postprocess": bool(plan.postprocessing),
    }
    options = " or ".join(option for option, is_asked in asked.items() if is_asked)
    return f"Blocks cannot serve {options}; leave that out to predict in them." if options else None


def predict_in_blocks(
    job: Job,
    request: OutputRequest,
    pipeline: Pipeline,
    crew: Crew,
    *,
    side: int | None = None,
    network_bytes: int = 0,
    progress: Progress | None = None,
) -> PredictedCase:
    """Write the case's outputs into the job's workspace. The pipeline needs no networks."""
    job, timings = job.with_absolute_paths(), Timings()
    stores, runner = job.workspace.with_suffix(BLOCKS), Runner(crew, progress)
    folder = stores / digest_of(job.origin)[:16]
    # The user wants a published result anew. One that never got published is taken up.
    if job.reviewed and not job.stored and (folder / FINISHED).exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True, exist_ok=True)
    source = source_for(pipeline.bundle, job.case, request.options, job.origin.inputs)
    with naming(source.volume.outline):
        if not (file := folder / "network" / _OUTLINE).exists():
            store = _infer(pipeline, source, folder, side, network_bytes, runner, timings)
            _save(store.outline, job, file)
            shutil.rmtree(store.temporary)
        store, plan = store_of(load_result(file), stores), pipeline.plan
        decoded = f"decoded-{digest_of([_as_text(plan), request.suspects])[:16]}"
        store = replace(store, blank=replace(store.blank, plan=plan), decoded=decoded)
        if not (file := store.edits / _OUTLINE).exists():
            _save(_decode(store, request.suspects, runner, timings), job, file)
        outline = load_result(file)
        excerpts = Excerpts(outline, store_of(outline, stores), source)
        record = BlockRendering(
            job, replace(request, output_format="zarr"), excerpts, runner, timings
        ).record()
    shutil.rmtree(store.temporary, ignore_errors=True)
    (folder / FINISHED).touch()
    return record


def _as_text(plan: DecodingPlan) -> str:
    return repr(
        [plan.decodings, sorted(plan.longest_bridges.items()), sorted(plan.locked), plan.cells]
    )


def _save(outline: CaseResult, job: Job, file: Path) -> None:
    with atomic_file(file) as partial:
        save_result(outline, job.origin, partial)


def _infer(
    pipeline: Pipeline,
    source: Source,
    folder: Path,
    side: int | None,
    network_bytes: int,
    runner: Runner,
    timings: Timings,
) -> Store:
    model, image, temporary = pipeline.model, source.volume.outline, folder / "temporary"
    if image.slice_offsets:
        raise DMTError(
            "its slices are unevenly spaced, and blocks need an even grid. Convert it first."
        )
    whole = pipeline.view_of(image, whole_box((1, 1, 1))).placement.view_shape
    view = pipeline.view_of(image, whole_box(whole))
    if (folder / LAYOUT_FILE).exists() and side not in (None, side_in(folder)):
        shutil.rmtree(folder)
        folder.mkdir()
    if (folder / LAYOUT_FILE).exists():
        side = side_in(folder)
    side = side or side_for(pipeline, view, runner.crew.memory(), network_bytes)
    require_disk(pipeline, view, source, side, folder)
    write_json(folder / LAYOUT_FILE, {"format": FORMAT, "side": side})

    with timed(timings, "read"):
        source = source.copied(temporary, runner) if source.needs_a_copy else source
        found = survey(source, view.placement, Blocks.of(whole, side), temporary / "whole", runner)
    ranges = [(own.lows[0].min(), own.highs[0].max()) for own in found.spreads]
    view = pipeline.view_of(image, box := found.nonzero_box())
    samplings = [Sampling.of(shape_of(box), view.spacing, stage) for stage in model.stages]
    blank_result = pipeline.blank_result(view, samplings[-1], model.classes)
    store = Store(folder, Blocks.of(shape_of(box), side), blank_result)
    with timed(timings, "preprocess"):
        if box != whole_box(whole):
            found = survey(source, view.placement, store.blocks, temporary / "box", runner)
        masked, inside = found, None
        if model.stages[1:] or is_masked(model.stages[0]):
            fill_mask(source, store, inside := temporary / "inside", runner)
            mask = store, inside
            masked = survey(
                source, view.placement, store.blocks, temporary / "masked", runner, mask
            )
    previous = None
    for number, (stage, sampling) in enumerate(zip(model.stages, samplings, strict=True)):
        spreads = [
            (masked if spec.scheme == "masked_zscore" else found).spreads[channel]
            for channel, spec in enumerate(stage.normalization)
        ]
        settings = pipeline.step_size, pipeline.mirror
        work = Pass(source, store, model, number, sampling, *settings, inside, previous)
        with timed(timings, "network"):
            files = run_network(work, spreads, runner, 0.8 if work.is_last else 0.15)
        previous = work.labels
    sums = np.array([load(file)["sums"] for file in files])
    save(
        store.network / "summary",
        {"sample": found.sample, "ranges": np.array(ranges), "sums": sums},
    )
    return store


def _decode(store: Store, wants_suspects: bool, runner: Runner, timings: Timings) -> CaseResult:
    plan, voxels = store.blank.plan, load(store.network / "summary")["sums"][..., 2]
    store.edits.mkdir(exist_ok=True)
    with timed(timings if plan.decodings else {}, "reconnect"):
        store, mending, files = decode(store, voxels, runner)
    with timed(timings if plan.cells else {}, "cells"):
        merges = part_cells(store, plan.cells, runner) if plan.cells else []
    settled = (*store.edited, plan.cells and plan.cells.membranes)
    with timed(timings if wants_suspects else {}, "suspects"):
        names = [name for name in store.blank.scheme.classes if name not in settled]
        files += find_all_suspects(store, names * wants_suspects, runner)
    edits, made = weightiest(chain(edits_in(files), merges))
    totals = {"edits": made, "mending": {name: own.model_dump() for name, own in mending.items()}}
    write_json(store.edits / "totals.json", totals)
    merges = [edit for edit in edits if edit.kind == "merge"]
    return replace(
        store.outline,
        decoded=store.edited,
        edits=tuple(edit for edit in edits if edit.kind != "merge"),
        cells=Cells(blank(store.blocks.shape, np.int32), tuple(merges)) if plan.cells else None,
    )
