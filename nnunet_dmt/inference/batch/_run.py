"""A whole batch: find the cases, run them, report."""

import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from nnunet_dmt._documents import validate
from nnunet_dmt._errors import DMTError
from nnunet_dmt.images import Case, ReadOptions, find_cases
from nnunet_dmt.inference._bundle import Bundle
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference.batch._ledger import Ledger, digest_of
from nnunet_dmt.inference.batch._report import write_folder_report
from nnunet_dmt.inference.batch._schedule import LocalSchedule
from nnunet_dmt.inference.batch._worker import CaseWorker
from nnunet_dmt.metrics import Connectivity, describe_connectivity
from nnunet_dmt.reports import Checks, Expectations, Record, Rules, read_rules

PathLike = str | os.PathLike[str]

_REPORTS = ("report.json", "report.csv", "report.html")
_STEPS_PER_CASE = 100


@dataclass(frozen=True)
class BatchResult:
    """What one run did.

    Attributes:
        report: The content of `report.json`, which covers the whole output folder.
        cases: The records of this run's own cases.
        reused: How many of those were finished already.
        timings: Seconds by stage, summed over the cases. Stages overlap; `total` is by the clock.
    """

    report: Record
    cases: list[Record]
    reused: int
    timings: dict[str, float]


def predict_folder(
    predictor: Predictor,
    source: PathLike,
    output: PathLike,
    *,
    options: ReadOptions | None = None,
    output_format: str | None = None,
    probabilities: bool = False,
    rules: PathLike | None = None,
    connectivity: Connectivity = "full",
    pictures: bool = True,
    overwrite: bool = False,
    parts: int = 1,
    part: int = 0,
    progress: Callable[[int, int], None] | None = None,
    on_case: Callable[[Record], None] | None = None,
) -> BatchResult:
    """Segment a file or a folder into `output`, with `report.json`, `.csv` and `.html`.

    A case that goes wrong is recorded as failed, and the others go on. Cases that `output` already
    holds from the same input, model and settings are kept, unless `overwrite` is set. With `parts`,
    this run takes every so-manyth case, starting at number `part`. `progress` is told of hundredths
    of a case, and `on_case` of each record when it is final.
    """
    start = time.perf_counter()
    source, output, bundle = Path(source), Path(output), predictor.bundle
    if not 0 <= part < parts:
        raise DMTError(f"There is no part {part} of {parts}. Parts are numbered from 0.")
    checks = checks_for(bundle, Path(rules) if rules else None, connectivity)
    worker = CaseWorker(
        predictor, checks, options or ReadOptions(), output_format, probabilities, pictures
    )
    _require_separate(source, output)
    everything = find_cases(source, bundle.channels, worker.options, exclude=output)
    inputs = _input_files(everything)
    _require_inputs_safe(
        inputs, [n for case in everything for n in worker.output_names(case)], output
    )
    cases = everything[part::parts]
    recipe = [bundle.fingerprint, bundle.manifest.expectations.get("speck_size"), worker.settings]
    ledger = Ledger(output, digest_of([*recipe, bool(checks.expectations.classes)]), inputs)

    records: dict[str, Record] = {}
    seconds: Counter[str] = Counter()
    reused = inferred = 0

    def on_tile(done: int, total: int) -> None:
        nonlocal inferred
        inferred = max(inferred, len(records) * _STEPS_PER_CASE + _STEPS_PER_CASE * done // total)
        if progress:
            progress(inferred, len(cases) * _STEPS_PER_CASE)

    def report() -> tuple[Record, dict[str, float]]:
        timings = {**seconds, "total": time.perf_counter() - start}
        return write_folder_report(worker, ledger, [c.name for c in everything], timings), timings

    schedule = LocalSchedule(worker, ledger, cases, overwrite=overwrite, on_tile=on_tile)
    try:
        with closing(schedule.run()) as outcomes:
            for outcome in outcomes:
                record = checks.judge({k: v for k, v in outcome.record.items() if k != "pictures"})
                records[record["case"]] = record
                reused += outcome.reused
                seconds.update({} if outcome.reused else record.get("timings", {}))
                on_tile(0, 1)
                if on_case:
                    on_case(record)
    except (KeyboardInterrupt, DMTError):
        with suppress(OSError):
            report()
        raise
    content, timings = report()
    return BatchResult(content, [records[case.name] for case in cases], reused, timings)


def checks_for(bundle: Bundle, rules: Path | None, connectivity: Connectivity) -> Checks:
    describe_connectivity(connectivity, 2)  # Refuses an unknown one before any case is run.
    manifest = bundle.manifest
    in_pixels = manifest.model.spacing_from == "pixels"
    return Checks(
        bundle.classes,
        validate(Expectations, manifest.expectations, f"The expectations in {bundle.path}"),
        read_rules(rules, bundle.classes) if rules else Rules(),
        connectivity,
        None if in_pixels else manifest.training.median_spacing,
        manifest.training.intensities,
    )


def _require_separate(source: Path, output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise DMTError(f"{output} is a file, but the output must be a folder. Choose one with -o.")
    if source.is_dir() and output.is_dir() and source.samefile(output):
        raise DMTError(
            f"{output} is both the input and the output folder, so results would overwrite inputs "
            "or be taken for them. Choose another output folder with -o."
        )


def _input_files(cases: Sequence[Case]) -> list[Path]:
    files = [file for case in cases for file in case.files]
    for case in cases:
        with suppress(OSError, DMTError):  # An unreadable header fails its own case, later.
            files += case.inputs[len(case.files) :]
    return files


def _require_inputs_safe(inputs: list[Path], names: list[str], output: Path) -> None:
    if existing := _identities([output / name for name in (*_REPORTS, *names)]):
        for identity, path in _identities(inputs).items():
            if identity in existing:
                raise DMTError(
                    f"Writing {existing[identity]} would overwrite the input {path}. "
                    "Choose another output folder with -o."
                )


def _identities(paths: list[Path]) -> dict[tuple[int, int], Path]:
    """By inode, which sees through links, bind mounts and file systems that ignore case."""
    found = {}
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            found[status.st_dev, status.st_ino] = path
    return found
