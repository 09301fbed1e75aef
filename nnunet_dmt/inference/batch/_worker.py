"""One case, from its files to its outputs and a JSON-able record. Nothing here schedules."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from nnunet_dmt import __version__
from nnunet_dmt.images import Case, Image, ReadOptions, output_name, read_case, write_labels
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference._results import Logits, Prepared
from nnunet_dmt.reports import Checks, Record, component_pictures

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
    checks: Checks
    options: ReadOptions
    output_format: str | None = None
    probabilities: bool = False
    pictures: bool = True

    @property
    def settings(self) -> Record:
        """All that, beside the model and the input, decides a case's outputs and record."""
        return {
            **self.predictor.settings,
            **{f"read_{k}": v for k, v in asdict(self.options).items() if v is not None},
            "output_format": self.output_format,
            "probabilities": self.probabilities,
            "pictures": self.pictures,
            "connectivity": self.checks.connectivity,
            "speck_size": self.checks.speck_size,
            "version": __version__,
        }

    def output_names(self, case: Case) -> list[str]:
        return [output_name(case, self.output_format)] + [f"{case.name}.npz"] * self.probabilities

    def process(self, case: Case, folder: Path) -> Record:
        """Write the case's outputs into `folder`. The record awaits `Checks.judge`."""
        return self.finish(self.infer(self.load(case)), folder)

    def load(self, case: Case) -> Job:
        timings: dict[str, float] = {}
        with _timed(timings, "read"):
            bundle, options = self.predictor.bundle, self.options
            if options.channel is None:
                options = replace(options, channel=bundle.manifest.model.picked_channel)
            image = read_case(case, options, bundle.channels)
        prepared = self.predictor.prepare(image)
        return Job(case, image, timings, prepared.memory, prepared)

    def infer(self, job: Job, progress: Progress | None = None) -> Job:
        prepared, job.prepared = job.prepared, None
        assert prepared is not None
        job.logits = self.predictor.infer(prepared, progress, keep_logits=self.probabilities)
        return job

    def finish(self, job: Job, folder: Path) -> Record:
        assert job.logits is not None
        prediction = self.predictor.finish(job.logits, probabilities=self.probabilities)
        job.logits = None
        case, image, labels, checks = job.case, job.image, prediction.labels, self.checks
        timings = job.timings | prediction.timings
        names = self.output_names(case)
        with _timed(timings, "write"):
            write_labels(labels, image, folder / names[0], checks.classes)
            if prediction.probabilities is not None:
                np.savez_compressed(folder / names[1], probabilities=prediction.probabilities)
        with _timed(timings, "topology"):
            record = {
                "case": case.name,
                "status": "ok",
                "reasons": [],
                "warnings": list(dict.fromkeys([*case.notes, *image.notes, *prediction.warnings])),
                "output": names[0],
                **checks.measure(image, labels),
            }
        if self.pictures:
            with _timed(timings, "pictures"):
                record["pictures"] = component_pictures(
                    image, labels, checks.classes, checks.connectivity
                )
        return record | {"timings": {stage: round(t, 4) for stage, t in timings.items()}}


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    timings[stage] = time.perf_counter() - start
