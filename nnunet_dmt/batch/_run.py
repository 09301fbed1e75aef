"""A whole batch: find the cases, run them, report."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

from nnunet_dmt._support.errors import DeviceError, DMTError
from nnunet_dmt._support.types import JSONObject, PathLike
from nnunet_dmt.batch._in_blocks import BlockCases
from nnunet_dmt.batch._pools import Pool
from nnunet_dmt.batch._queue import CaseQueue, SettledCase
from nnunet_dmt.batch._schedule import run_locally, run_on_pool
from nnunet_dmt.batch._worker import CaseWorker
from nnunet_dmt.blocks import Blockwise
from nnunet_dmt.bundles import checks_for
from nnunet_dmt.cases import (
    Case,
    Contents,
    Skipped,
    Tree,
    find_contents,
)
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.inference import Predictor
from nnunet_dmt.metrics import Connectivity
from nnunet_dmt.outputs import (
    REPORT_FILES,
    Ledger,
    Measuring,
    OutputFolder,
    OutputRequest,
    Setup,
    gather,
    require_room_for_report,
    write_folder_report,
)
from nnunet_dmt.reports import CaseRecord, PredictedCase, SkippedInput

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
        blockwise: Blockwise | None = None,
    ) -> None:
        self._folder = OutputFolder(output, overwrite)
        if source.is_dir() and output.is_dir() and source.samefile(output):
            raise DMTError(
                f"{output} is both the input and the output folder, so results would overwrite "
                "inputs or be taken for them. Choose another output folder with -o."
            )
        require_room_for_report(self._folder)
        self.bundle, self.source, self.output, self.request = engine.bundle, source, output, request
        self._engine, self._setup = engine, Setup(engine.bundle, engine.settings, request, source)
        self._are_all_in_blocks = bool(blockwise and blockwise.side)
        self._in_blocks = BlockCases(engine, request, blockwise or Blockwise())
        self._start, self._seconds = time.perf_counter(), Counter[str]()

    @property
    def timings(self) -> dict[str, float]:
        return {**self._seconds, "total": time.perf_counter() - self._start}

    @cached_property
    def ledger(self) -> Ledger:
        return Ledger(self._folder, self._setup.recipe)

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
        on_settled: Callable[[SettledCase], None],
        on_tile: Callable[[int, int], None],
        others: Sequence[Case] = (),
    ) -> None:
        """`on_settled` gets each judged record. `on_tile` gets (0, 0) while nothing moves.

        The inputs of `others`, which other runs take, are protected too.
        """
        everything = [*cases, *others]
        names = [name for case in everything for name in self.request.outputs(case).values()]
        self._folder.protect(everything, [*REPORT_FILES, *names])
        self._in_blocks.cases, whole = ([*cases], []) if self._are_all_in_blocks else ([], [*cases])
        queue = CaseQueue(self.request, self.ledger, whole, self._in_blocks.take)
        with suppress(OSError):  # So that a review can begin before the first report.
            self._setup.save(self._folder, replacing=False)
        if isinstance(self._engine, Predictor):
            outcomes = run_locally(queue, CaseWorker(self._engine.pipeline, self.request), on_tile)
        else:
            outcomes = run_on_pool(queue, self._engine, lambda moved: on_tile(0, int(moved)))
        large = self._in_blocks.run(self.ledger, on_tile)
        with closing(queue), closing(outcomes), closing(large):
            for outcome in chain(outcomes, large):
                record = outcome.record.without_pictures()
                if isinstance(record, PredictedCase) and not outcome.reused:
                    self._seconds.update(record.timings)
                on_settled(outcome._replace(record=self.request.checks.judge(record)))

    def report(
        self, contents: Contents, *, pictured: int | None = None, of_inbox: bool = False
    ) -> JSONObject:
        with self.ledger.folder.summing_up():
            return write_folder_report(
                self._setup,
                self.ledger,
                gather(self.ledger, contents.cases, pictured, of_inbox),
                skipped=[self.skipped_record(skip) for skip in contents.skipped],
                unreadable=sum(case.kind == "unreadable" for case in contents.cases),
                timings=self.timings,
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
    root: str | Sequence[str] | None = None,
    mesh: bool = False,
    dicom_fields: Sequence[str] = (),
    overwrite: bool = False,
    block_size: int | None = None,
    workers: int | None = None,
    parts: int = 1,
    part: int = 0,
    progress: Callable[[int, int], None] | None = None,
    on_case: Callable[[JSONObject], None] | None = None,
    **read_options: Any,
) -> BatchResult:
    """Segment a file or a folder into `output`, with `report.json`, `.csv` and `.html`.

    A case that goes wrong is recorded as failed, and the others go on. Cases that `output` already
    holds from the same input, model and settings are kept, and so are files there that someone else
    wrote or changed. The report lists what was `skipped`. Other rules, outputs or formats are made
    from the stored results, without the network.

    Args:
        predictor: The loaded model.
        source: An image, or a folder of images or DICOM series.
        output: The folder to write into.
        output_format: "nifti", "tiff", "nrrd", "mha", "png" or "zarr"; else each input's own.
        probabilities: Also write `CASE.npz`.
        rules: A TOML or JSON file of the topology to expect.
        connectivity: As in `betti_numbers`.
        pictures: Show the images in `report.html`.
        suspects: Look for breaks and pinholes.
        centrelines: Also trace centrelines, and write `branches.csv` and `measurements.csv`.
        root: Where their generations count from, as `--root` takes it; or a list of such.
        mesh: Also write each class's surface.
        dicom_fields: Keywords, such as "AccessionNumber", whose values the tables get.
        overwrite: Predict finished cases again, and replace corrected or foreign files.
        block_size: Predict in blocks of about this side; by default, only what is too large.
        workers: The processes for blocks; by default one for each core. They import your script,
            so guard it with `if __name__ == "__main__"`. With 0, this process does the work.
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
        measuring=Measuring.parse(root, mesh, dicom_fields),
    )
    batch = Batch(
        predictor,
        Path(source),
        Path(output),
        request,
        overwrite=overwrite,
        blockwise=Blockwise(block_size, workers),
    )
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

    def finished(outcome: SettledCase) -> None:
        nonlocal kept
        records[outcome.case.name] = outcome.record
        kept += outcome.reused
        on_tile(0, 1)
        if on_case and outcome.record.status != "skipped":
            on_case(outcome.record)

    try:
        batch.run(cases, on_settled=finished, on_tile=on_tile, others=others)
    except (KeyboardInterrupt, DMTError) as error:
        if records or isinstance(error, KeyboardInterrupt | DeviceError):
            with suppress(OSError):
                batch.report(contents)
        raise
    own = [records[case.name].as_json() for case in cases if records[case.name].status != "skipped"]
    return BatchResult(batch.report(contents), own, kept, batch.timings)
