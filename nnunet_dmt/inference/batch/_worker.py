"""One case, from its files to its outputs and a JSON-able record. Nothing here schedules."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnunet_dmt.images import Case, Image, read_case, write_labels
from nnunet_dmt.inference._margins import Margins
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference._results import Logits, Prepared
from nnunet_dmt.inference._suspects import list_suspects
from nnunet_dmt.inference.batch._order import MARKUPS_FOLDER, Order
from nnunet_dmt.reports import Record, close_ups, component_pictures, markups

Progress = Callable[[int, int], None]


@dataclass
class Job:
    """A case between two stages."""

    case: Case
    image: Image
    timings: dict[str, float]
    memory: int
    prepared: Prepared | None
    logits: Logits | None = None


@dataclass(frozen=True)
class CaseWorker:
    """`process` does a whole case. Its stages may also run in threads, on different cases."""

    predictor: Predictor
    order: Order

    def process(self, case: Case, folder: Path) -> Record:
        """Write the case's outputs into `folder`. The record awaits `Checks.judge`."""
        return self.finish(self.infer(self.load(case)), folder)

    def load(self, case: Case) -> Job:
        timings: dict[str, float] = {}
        with _timed(timings, "read"):
            bundle, options = self.predictor.bundle, self.order.options
            if options.channel is None:
                options = replace(options, channel=bundle.manifest.model.picked_channel)
            image = read_case(case, options, bundle.channels)
        prepared = self.predictor._prepare(image)
        return Job(case, image, timings, prepared.memory, prepared)

    def infer(self, job: Job, progress: Progress | None = None) -> Job:
        prepared, job.prepared = job.prepared, None
        assert prepared is not None
        regions = self.predictor.bundle.manifest.model.region_labels is not None
        job.logits = self.predictor._infer(
            prepared,
            progress,
            keep_logits=self.order.probabilities,
            margins=Margins(regions) if self.order.suspects else None,
        )
        return job

    def finish(self, job: Job, folder: Path) -> Record:
        assert job.logits is not None
        order, case, image = self.order, job.case, job.image
        prediction = self.predictor._finish(job.logits, probabilities=order.probabilities)
        labels, checks, names = prediction.labels, order.checks, order.outputs(case)
        timings, suspects = job.timings | prediction.timings, None
        if order.suspects:
            with _timed(timings, "suspects"):
                suspects = list_suspects(job.logits, self.predictor.bundle.manifest.model)
                (folder / MARKUPS_FOLDER).mkdir(exist_ok=True)
                (folder / names["markups"]).write_text(json.dumps(markups(suspects)), "ascii")
        job.logits = None
        with _timed(timings, "write"):
            write_labels(labels, image, folder / names["labels"], checks.classes)
            if prediction.probabilities is not None:
                np.savez_compressed(
                    folder / names["probabilities"], probabilities=prediction.probabilities
                )
        with _timed(timings, "topology"):
            record = {
                "case": case.name,
                "status": "ok",
                "reasons": [],
                "warnings": list(dict.fromkeys([*case.notes, *image.notes, *prediction.warnings])),
                "output": names["labels"],
                **checks.measure(image, labels),
                "suspects": suspects,
            }
        if order.pictures:
            with _timed(timings, "pictures"):
                record["pictures"] = component_pictures(
                    image, labels, checks.classes, checks.connectivity
                )
                record["close_ups"] = close_ups(image, labels, checks.classes, suspects or ())
        return record | {"timings": {stage: round(t, 4) for stage, t in timings.items()}}


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    timings[stage] = time.perf_counter() - start
