"""A whole batch: find the cases, run them, report."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from nnunet_dmt._support.errors import DeviceError, DMTError
from nnunet_dmt._support.types import JSONObject, PathLike
from nnunet_dmt.batch._pools import Pool
from nnunet_dmt.batch._queue import CaseQueue, Outcome
from nnunet_dmt.batch._schedule import run_locally, run_on_pool
from nnunet_dmt.batch._worker import CaseWorker
from nnunet_dmt.bundles import Bundle, checks_for
from nnunet_dmt.cases import (
    LEDGER_FOLDER,
    Case,
    Contents,
    Skipped,
    Tree,
    find_contents,
    is_prediction_report,
)
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.inference import DecodingPlan, Predictor
from nnunet_dmt.metrics import Connectivity
from nnunet_dmt.outputs import Ledger, OutputRequest, digest_of, gather, write_folder_report
from nnunet_dmt.reports import CaseRecord, PredictedCase, SkippedInput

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

    report: JSONObject
    cases: list[JSONObject]
    reused: int
    timings: dict[str, float]


class Batch:
    """A predictor or a pool of them, tied to an input and an output folder."""

    def __init__(
        self,
        engine: Predictor | Pool,
        source: Path,
        output: Path,
        request: OutputRequest,
        *,
        overwrite: bool = False,
    ) -> None:
        _require_separate(source, output)
        if not overwrite:
            _require_own_reports(output)
        self.bundle, self.source, self.output, self.request = engine.bundle, source, output, request
        self.settings = _settings(engine, request)
        self._engine, self._overwrite = engine, overwrite
        self._start, self._seconds = time.perf_counter(), Counter[str]()

    @property
    def timings(self) -> dict[str, float]:
        return {**self._seconds, "total": time.perf_counter() - self._start}

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self.output, _recipes(self.bundle, self.request, self.settings))

    def require_engine(self) -> None:
        """Raise a `DeviceError` if a pool is known to be lost, even while it is idle."""
        if not isinstance(self._engine, Predictor):
            self._engine.require_alive()

    def contents(self, source: Path | Tree) -> Contents:
        takes_planes = all(len(s.patch_size) == 2 for s in self.bundle.manifest.model.stages)
        return find_contents(
            source,
            self.bundle.manifest.model.channels,
            self.request.options,
            exclude=self.output,
            wanted="planes" if takes_planes else "volumes",
        )

    def run(
        self,
        cases: Sequence[Case],
        *,
        on_outcome: Callable[[Outcome], None],
        on_tile: Callable[[int, int], None],
        others: Sequence[Case] = (),
    ) -> None:
        """`on_outcome` gets each judged record. `on_tile` gets (0, 0) while nothing moves.

        The inputs of `others`, which other runs take, are protected too.
        """
        everything = [*cases, *others]
        inputs = _input_files(everything)
        names = [name for case in everything for name in self.request.outputs(case).values()]
        _require_inputs_safe(inputs, names, self.output)
        queue = CaseQueue(self.request, self.ledger, cases, overwrite=self._overwrite, spare=inputs)
        if isinstance(self._engine, Predictor):
            outcomes = run_locally(queue, CaseWorker(self._engine.pipeline, self.request), on_tile)
        else:
            outcomes = run_on_pool(queue, self._engine, lambda moved: on_tile(0, int(moved)))
        with closing(queue), closing(outcomes):
            for outcome in outcomes:
                record = outcome.record.without_pictures()
                if isinstance(record, PredictedCase) and not outcome.reused:
                    self._seconds.update(record.timings)
                on_outcome(outcome._replace(record=self.request.checks.judge(record)))

    def report(
        self, contents: Contents, *, pictured: int | None = None, of_inbox: bool = False
    ) -> JSONObject:
        with self.ledger.reporting():
            return write_folder_report(
                self.bundle,
                self.request.checks,
                self.settings,
                self.ledger,
                gather(self.ledger, contents.cases, pictured, of_inbox),
                skipped=[self.skipped_record(skip) for skip in contents.skipped],
                unreadable=sum(case.kind == "unreadable" for case in contents.cases),
                timings=self.timings,
                overwrite=self._overwrite,
            )

    def skipped_record(self, skip: Skipped) -> SkippedInput:
        first, more = skip.paths[0].relative_to(self.source).as_posix(), len(skip.paths) - 1
        name = f"{first} and {more} more" if more else first
        return SkippedInput(name=name, paths=list(map(str, skip.paths)), reason=skip.reason)


def predict_folder(
    predictor: Predictor,
    source: PathLike,
    output: PathLike,
    *,
    output_format: str | None = None,
    probabilities: bool = False,
    rules: PathLike | None = None,
    connectivity: Connectivity = "full",
    pictures: bool = True,
    suspects: bool = True,
    centrelines: bool = False,
    overwrite: bool = False,
    parts: int = 1,
    part: int = 0,
    progress: Callable[[int, int], None] | None = None,
    on_case: Callable[[JSONObject], None] | None = None,
    **read_options: Any,
) -> BatchResult:
    """Segment a file or a folder into `output`, with `report.json`, `.csv` and `.html`.

    A case that goes wrong is recorded as failed, and the others go on. Cases that `output` already
    holds from the same input, model and settings are kept, and so are files there that someone else
    wrote or changed. The report lists what was `skipped`.

    Args:
        predictor: The loaded model.
        source: An image, or a folder of images or DICOM series.
        output: The folder to write into.
        output_format: "nifti", "tiff", "nrrd", "mha" or "png". By default, each input's own.
        probabilities: Also write `CASE.npz`.
        rules: A TOML or JSON file of the topology to expect.
        connectivity: As in `betti_numbers`.
        pictures: Show the images in `report.html`.
        suspects: Look for breaks and pinholes.
        centrelines: Also trace centrelines, and write `branches.csv`.
        overwrite: Redo finished cases, and replace corrected or foreign files.
        parts: Share the cases among this many runs.
        part: This run's share, from 0.
        progress: Called with the hundredths of a case done, and their total.
        on_case: Called with each case's record, once that is final.
        read_options: Those of `dmt-cli predict`, such as `channel="green"`.

    Examples:
        >>> from nnunet_dmt import Predictor
        >>> result = predict_folder(Predictor("model"), "scans", "predictions")
        >>> [case["output"] for case in result.cases]
        ['a.nii.gz']
    """
    checks = checks_for(predictor.bundle, Path(rules) if rules else None, connectivity)
    request = OutputRequest(
        checks,
        ReadOptions(**read_options),
        output_format=output_format,
        probabilities=probabilities,
        pictures=pictures,
        suspects=suspects,
        centrelines=centrelines,
    )
    batch = Batch(predictor, Path(source), Path(output), request, overwrite=overwrite)
    told = None if on_case is None else lambda record: on_case(record.as_json())
    return run_once(batch, parts, part, progress, told)


def run_once(
    batch: Batch,
    parts: int,
    part: int,
    progress: Callable[[int, int], None] | None,
    on_case: Callable[[CaseRecord], None] | None,
) -> BatchResult:
    if not 0 <= part < parts:
        raise DMTError(f"There is no part {part} of {parts}. Parts are numbered from 0.")
    contents = batch.contents(batch.source)
    cases = contents.cases[part::parts]
    others = [case for number, case in enumerate(contents.cases) if number % parts != part]
    records: dict[str, CaseRecord] = {}
    kept = inferred = 0

    def on_tile(done: int, total: int) -> None:
        nonlocal inferred
        begun = _STEPS_PER_CASE * done // total if done < total else 0
        inferred = max(inferred, len(records) * _STEPS_PER_CASE + begun)
        if progress:
            progress(inferred, len(cases) * _STEPS_PER_CASE)

    def finished(outcome: Outcome) -> None:
        nonlocal kept
        records[outcome.case.name] = outcome.record
        kept += outcome.reused
        on_tile(0, 1)
        if on_case and outcome.record.status != "skipped":
            on_case(outcome.record)

    try:
        batch.run(cases, on_outcome=finished, on_tile=on_tile, others=others)
    except (KeyboardInterrupt, DMTError) as error:
        if records or isinstance(error, KeyboardInterrupt | DeviceError):
            with suppress(OSError):
                batch.report(contents)
        raise
    own = [records[case.name].as_json() for case in cases if records[case.name].status != "skipped"]
    return BatchResult(batch.report(contents), own, kept, batch.timings)


def _settings(engine: Predictor | Pool, request: OutputRequest) -> JSONObject:
    settings = engine.settings | request.settings
    plan = DecodingPlan().under(request.checks.rules)
    if "reconnect" in settings and (plan.locked or plan.longest_bridges):
        settings |= {"locked": sorted(plan.locked), "longest_bridges": plan.longest_bridges}
    return settings


def _recipes(bundle: Bundle, request: OutputRequest, settings: JSONObject) -> list[str]:
    """The digest of all that decides a result, and then those whose results are as good."""
    speck_size = bundle.manifest.expectations.get("speck_size")
    has_ranges = bool(request.checks.expectations.classes)
    # The ledgers of version 0.1 have that number in their recipes. It stays there for good, so
    # that an upgrade redoes no case.
    variants = [settings | {"version": "0.1.0"}]
    if settings.get("precision") == "float16":
        variants.append(variants[0] | {"precision": "float32"})
    return [digest_of([bundle.fingerprint, speck_size, own, has_ranges]) for own in variants]


def _require_separate(source: Path, output: Path) -> None:
    if output.exists() and not output.is_dir():
        raise DMTError(f"{output} is a file, but the output must be a folder. Choose one with -o.")
    if source.is_dir() and output.is_dir() and source.samefile(output):
        raise DMTError(
            f"{output} is both the input and the output folder, so results would overwrite inputs "
            "or be taken for them. Choose another output folder with -o."
        )


def _require_own_reports(output: Path) -> None:
    if not (output / LEDGER_FOLDER).is_dir() and not is_prediction_report(output / _REPORTS[0]):
        for path in (output / name for name in _REPORTS):
            if path.exists():
                raise DMTError(
                    f"{path} is not a prediction's report, and would be replaced by one. Choose "
                    "another output folder with -o, or replace it with --overwrite."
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
