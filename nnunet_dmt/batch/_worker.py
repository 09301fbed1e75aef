"""One case, from its files to its outputs and its record. Nothing here schedules."""

from dataclasses import dataclass, replace

import numpy as np

from nnunet_dmt._support.errors import DMTError, PassingError, TooLargeError
from nnunet_dmt._support.memory import available_memory
from nnunet_dmt._support.timing import Timings, timed
from nnunet_dmt._support.types import Progress
from nnunet_dmt.blocks import objection_to_blocks
from nnunet_dmt.images import Image
from nnunet_dmt.inference import CaseResult, Pipeline, Prepared, ResultMaker, naming
from nnunet_dmt.outputs import (
    Job,
    OutputRequest,
    Rendering,
    blocks_of,
    load_result,
)
from nnunet_dmt.reports import (
    PredictedCase,
)

OVERLAPPING_CASES = 3  # For each network: one is read, one is inferred, and one is written.
_SMALL_CASE_BYTES = 64 * 2**20


class InBlocksError(TooLargeError):
    """A case whose stored result is in blocks stays in them, and needs no network."""


def may_overlap(memory: int, networks: int = 1) -> bool:
    """Whether cases that take `memory` bytes each have room to overlap."""
    needed = memory * OVERLAPPING_CASES * networks
    return memory <= _SMALL_CASE_BYTES or needed <= available_memory()


@dataclass
class CaseInProgress:
    """It has a `prepared` input until the network has run, and from then on a `source`."""

    job: Job
    image: Image
    timings: Timings
    memory: int
    prepared: Prepared | None = None
    source: ResultMaker | CaseResult | None = None


class CaseWorker:
    """`process` does a whole case. Its steps may also run in threads, on different cases."""

    def __init__(self, pipeline: Pipeline, request: OutputRequest) -> None:
        plan = pipeline.plan.under(request.checks.rules)
        self.pipeline = replace(pipeline, plan=plan, keeps_all=True, traces=request.centrelines)
        self.request = request

    def process(self, job: Job, progress: Progress | None = None) -> PredictedCase:
        """Write the case's outputs into the job's workspace. The record awaits `Checks.judge`."""
        work = self.load(job)
        self.infer(work, progress)
        return self.finish(work)

    def load(self, job: Job) -> CaseInProgress:
        timings: Timings = {}
        with timed(timings, "read"):
            if job.stored and blocks_of(job.stored):
                if not objection_to_blocks(self.request, self.pipeline.plan):
                    raise InBlocksError(f"{job.case.path} was predicted in blocks before.")
                job = job._replace(stored=None)
            image = self.pipeline.read(job.case, self.request.options)
            try:
                stored = job.stored and load_result(job.stored)
            except PassingError:
                raise
            except DMTError:
                stored = None
                image = image.noting("Its stored result was damaged, and was made anew.")
        if stored and stored.placement.grid.shape == image.shape:
            memory = self.pipeline.finishing_memory(stored.labels.size)
            return CaseInProgress(job, image, timings, memory, source=stored)
        prepared = self.pipeline.prepare(image, timings)
        return CaseInProgress(job, image, timings, prepared.memory, prepared)

    def infer(self, work: CaseInProgress, progress: Progress | None = None) -> None:
        prepared, work.prepared = work.prepared, None
        if prepared:
            wants_maps = self.request.probabilities
            work.source = self.pipeline.infer(
                prepared, work.timings, progress, probabilities=wants_maps
            )

    def finish(self, work: CaseInProgress) -> PredictedCase:
        (job, timings, source), work.source = (work.job, work.timings, work.source), None
        assert source is not None
        with naming(work.image):
            result = self.pipeline.decode(source, timings)
            if self.request.probabilities and isinstance(source, ResultMaker):
                with timed(timings, "write"):
                    file = job.workspace / self.request.outputs(job.case)["probabilities"]
                    np.savez_compressed(file, probabilities=source.probabilities())
        del source
        return Rendering(job, self.request, work.image, timings).of(result)
