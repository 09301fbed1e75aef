"""A hot folder: cases are predicted as they arrive, until told to stop."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from nnunet_dmt._support.errors import DeviceError, DeviceFullError, DMTError
from nnunet_dmt.batch._cluster import WorkerLostError
from nnunet_dmt.batch._mounts import MountGuard
from nnunet_dmt.batch._queue import SettledCase
from nnunet_dmt.batch._run import Batch
from nnunet_dmt.cases import LEDGER_FOLDER, Case, Contents, File, Skipped, Tree, list_tree, stamp_of
from nnunet_dmt.reports import CaseRecord, SkippedInput

HEARTBEAT = f"{LEDGER_FOLDER}/heartbeat"
PICTURED_CASES = 100  # The latest ones; the page would otherwise grow without end.
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 5, 3600
SECONDS_WITH_A_FULL_DEVICE = 600
_REPORT_SHARE = 0.1  # Of the time, at most, goes into rewriting the report.


@dataclass
class _Sighting:
    """A case's files, as they have been since some time, and when the case is to be run."""

    state: int
    due: float
    has_run: bool = False  # In this state or an earlier one, since it arrived.
    retry_after: float = FIRST_RETRY_SECONDS


class Watcher:
    """Polls, since network mounts send no events, and goes by no clock but its own.

    Args:
        settle: Seconds for which a case's files must keep their number, sizes and dates.
        marker: A file that is in the input folder as long as its share is mounted.
        on_skipped: Told once of files that make no case, when they have settled.
        on_problem: Told once of each trouble with the folders, which is then waited out.
    """

    def __init__(
        self,
        batch: Batch,
        *,
        settle: float,
        poll: float,
        heartbeat: Path | None = None,
        marker: str | None = None,
        on_case: Callable[[CaseRecord], None],
        on_skipped: Callable[[SkippedInput], None],
        on_problem: Callable[[str], None],
    ) -> None:
        self._batch, self._settle, self._poll, self._marker = batch, settle, poll, marker
        self._heartbeat = heartbeat or batch.output / HEARTBEAT
        self._on_case, self._on_skipped, self._on_problem = on_case, on_skipped, on_problem
        self._guards = (
            MountGuard(batch.output),
            MountGuard(batch.source, batch.output / LEDGER_FOLDER / "mounts.state"),
        )
        self._tree: Tree | None = None
        self._contents = Contents([], [])
        self._cases: dict[object, _Sighting] = {}
        self._skipped: dict[tuple[Path, str], float] = {}  # When each is to be told of.
        self._beaten = self._report_due = -math.inf
        self._device_full_since = math.inf
        self._unreported, self._run_failed = True, False
        self.stop = threading.Event()

    def run(self) -> None:
        """Returns once told to stop. A `DeviceError` ends it too, for a restart may mend that."""
        problem = ""
        try:
            while not self.stop.is_set():
                try:
                    self.step()
                    problem = problem if self._run_failed else ""
                except DeviceError:
                    raise
                except (DMTError, OSError) as error:
                    if problem != (problem := str(error)):
                        self._on_problem(problem)
                time.sleep(self._poll)
        except KeyboardInterrupt:
            pass
        except DeviceError:
            self._heartbeat.unlink(missing_ok=True)
            raise
        finally:
            with suppress(DMTError, OSError):
                self._guards[0].check()
                self._report()

    def step(self) -> None:
        """Look once, and predict what has come to rest. A step that fails gives no heartbeat."""
        self._require_folders()
        self._look()
        now = time.monotonic()
        for skip in self._contents.skipped:
            if paths := [p for p in skip.paths if self._skipped[p, skip.reason] <= now]:
                self._skipped.update(((path, skip.reason), math.inf) for path in paths)
                self._on_skipped(self._batch.skipped_record(Skipped(tuple(paths), skip.reason)))
                self._unreported = True
        self._batch.require_engine()
        if ready := [c for c in self._contents.cases if self._cases[_key(c)].due <= now]:
            self._run(ready, now)
        elif self._run_failed and all(own.due == math.inf for own in self._cases.values()):
            self._run_failed = False  # No case is left that could show that it is mended.
        self._report_if_due()
        self._tick(0, 1)

    def _run(self, cases: list[Case], now: float) -> None:
        sightings = [self._cases[_key(case)] for case in cases]
        cases = [
            replace(c, is_arrival=not s.has_run) for c, s in zip(cases, sightings, strict=True)
        ]
        try:
            self._batch.run(cases, on_settled=self._note, on_tile=self._tick)
        except DeviceError:
            raise
        except (DMTError, OSError):  # As with a full disk.
            self._run_failed = True
            for sighting in sightings:
                sighting.due = max(sighting.due, now + FIRST_RETRY_SECONDS)
            raise

    def _require_folders(self) -> None:
        output, source = self._guards
        output.check()
        self._batch.ledger.folder.state.mkdir(parents=True, exist_ok=True)
        source.check()
        if self._marker and not (self._batch.source / self._marker).exists():
            raise DMTError(f"{self._batch.source} lacks its marker, {self._marker}. Mount it.")

    def _look(self) -> None:
        batch, due = self._batch, time.monotonic() + self._settle
        tree = list_tree(batch.source, batch.output, self._tree)
        if tree == self._tree:
            return
        contents = batch.contents(tree)
        sightings = {}
        files = {file.path: file for own in tree.folders.values() for file in own.values()}
        for case in contents.cases:
            state, known = _state(case, files), self._cases.get(_key(case))
            sightings[_key(case)] = (
                known
                if known and known.state == state
                else _Sighting(state, due, bool(known and known.has_run))
            )
        keys = [(path, skip.reason) for skip in contents.skipped for path in skip.paths]
        self._skipped = {key: self._skipped.get(key, due) for key in keys}
        self._tree, self._contents, self._cases = tree, contents, sightings

    def _note(self, outcome: SettledCase) -> None:
        sighting, now = self._cases[_key(outcome.case)], time.monotonic()
        sighting.due, sighting.has_run, self._run_failed = math.inf, True, False
        # A case that has killed two workers would go on to kill the rest.
        if outcome.trouble not in (None, WorkerLostError):
            sighting.due = now + sighting.retry_after
            sighting.retry_after = min(2 * sighting.retry_after, LONGEST_RETRY_SECONDS)
        if not outcome.reused:
            self._on_case(outcome.record)
        self._unreported = True
        if outcome.trouble is DeviceFullError:
            self._device_full_since = min(self._device_full_since, now)
            if now - self._device_full_since >= SECONDS_WITH_A_FULL_DEVICE:
                raise DeviceError(outcome.record.reasons[0])
        elif not outcome.reused and outcome.record.classes:
            self._device_full_since = math.inf
        self._report_if_due()

    @property
    def _is_device_full(self) -> bool:
        return self._device_full_since < math.inf

    def _tick(self, done: int, total: int) -> None:
        """A `total` of 0 means that nothing has moved since the last call."""
        if self.stop.is_set() and not 0 < done == total:
            raise KeyboardInterrupt  # The case in hand is left for the next start.
        if self._is_device_full and all(s.due == math.inf for s in self._cases.values()):
            self._device_full_since = math.inf  # No case is left that could show it has passed.
        is_well = total and not self._is_device_full and not self._run_failed
        if is_well and time.monotonic() - self._beaten >= 1:
            self._beaten = time.monotonic()
            self._heartbeat.touch()

    def _report_if_due(self) -> None:
        if self._unreported and (began := time.monotonic()) >= self._report_due:
            self._report()
            self._report_due = began + (time.monotonic() - began) / _REPORT_SHARE

    def _report(self) -> None:
        self._batch.report(self._contents, pictured=PICTURED_CASES, of_inbox=True)
        self._unreported = False


def _key(case: Case) -> object:
    """A series' name may change as others come and go."""
    return (case.files[0].parent, case.series) if case.series else case.name


def _state(case: Case, by_path: dict[Path, File]) -> int:
    files = [by_path.get(path) for path in case.files]
    extras = [case.sidecar, *(file.data_file for file in files if file)]
    stamps = []
    for path in filter(None, extras):
        with suppress(OSError):
            stamps.append(stamp_of(path, path.stat()))
    return hash((case.fault, *case.files, *(file and file.stamp for file in files), *stamps))
