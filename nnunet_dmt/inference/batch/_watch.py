"""A hot folder: cases are predicted as they arrive, until told to stop."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from nnunet_dmt._errors import DMTError
from nnunet_dmt.images import Case, NoCaseError, find_cases
from nnunet_dmt.inference.batch._run import Batch
from nnunet_dmt.reports import Record

HEARTBEAT = ".dmt/heartbeat"
PICTURED_CASES = 100  # The latest ones; the page would otherwise grow without end.
_REPORT_SHARE = 0.1  # Of the time, at most, goes into rewriting the report.

Stamps = dict[str, tuple[int, int]]


class Watcher:
    """Polls, since network mounts send no events, and goes by no clock but its own.

    Args:
        settle: Seconds for which a case's files must keep their number, sizes and dates.
        on_problem: Told once of each trouble with the folders, which is then waited out.
    """

    def __init__(
        self,
        batch: Batch,
        *,
        settle: float,
        poll: float,
        heartbeat: Path | None = None,
        on_case: Callable[[Record], None],
        on_problem: Callable[[str], None],
    ) -> None:
        self._batch, self._settle, self._poll = batch, settle, poll
        self._heartbeat = heartbeat or batch.output / HEARTBEAT
        self._on_case, self._on_problem = on_case, on_problem
        self._files: Stamps = {}
        self._cases: list[Case] = []
        self._seen: dict[str, tuple[int, float]] = {}  # A case's state, and since when.
        self._done: dict[str, int] = {}
        self._beaten = self._report_due = -float("inf")
        self._unreported = True
        self.stop = threading.Event()

    def run(self) -> None:
        problem = ""
        with suppress(KeyboardInterrupt):
            while not self.stop.is_set():
                try:
                    self.step()
                    problem = ""
                except (DMTError, OSError) as error:
                    if problem != (problem := str(error)):
                        self._on_problem(problem)
                time.sleep(self._poll)
        with suppress(OSError):
            self._report()

    def step(self) -> None:
        """Look once, and predict what has come to rest. A step that fails gives no heartbeat."""
        if ready := self._ready():
            self._unreported = True

            def finished(record: Record, reused: bool) -> None:
                self._done[record["case"]] = self._seen[record["case"]][0]
                if not reused:
                    self._on_case(record)
                self._report_if_due()

            self._batch.run(ready, on_case=finished, on_tile=lambda *_: self._beat())
            self._unreported = True
        self._report_if_due()
        self._beat()

    def _ready(self) -> list[Case]:
        batch, now = self._batch, time.monotonic()
        files = _stamps(batch.source, batch.output)
        if files != self._files:  # Listing cases opens DICOM files, so it waits for a change.
            try:
                self._cases = find_cases(
                    batch.source,
                    batch.bundle.channels,
                    batch.order.options,
                    exclude=batch.output,
                    lenient=True,
                )
            except NoCaseError:
                self._cases = []
            self._files = files
            states = {case.name: _state(case) for case in self._cases}
            self._seen = {
                name: self._seen[name]
                if self._seen.get(name, (None,))[0] == state
                else (state, now)
                for name, state in states.items()
            }
            self._done = {name: state for name, state in self._done.items() if name in states}
        return [
            case
            for case in self._cases
            if self._done.get(case.name) != self._seen[case.name][0]
            and now - self._seen[case.name][1] >= self._settle
        ]

    def _beat(self) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt  # The case in hand is left for the next start.
        if time.monotonic() - self._beaten >= 1:
            self._beaten = time.monotonic()
            self._heartbeat.touch()

    def _report_if_due(self) -> None:
        if self._unreported and (began := time.monotonic()) >= self._report_due:
            self._report()
            self._report_due = began + (time.monotonic() - began) / _REPORT_SHARE

    def _report(self) -> None:
        self._batch.report([case.name for case in self._cases], PICTURED_CASES)
        self._unreported = False


def _stamps(folder: Path, output: Path) -> Stamps:
    stamps: Stamps = {}
    skipped = output.resolve()
    os.scandir(folder).close()  # A lost mount must not pass for an empty folder.
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        here = Path(parent).resolve()
        if here == skipped or here in seen:
            folders.clear()
            continue
        seen.add(here)
        stamps |= _stamps_of(os.path.join(parent, name) for name in names)  # noqa: PTH118
    return stamps


def _stamps_of(paths: Iterable[str]) -> Stamps:
    stamps = {}
    for path in paths:
        with suppress(OSError):
            status = os.stat(path)  # noqa: PTH116  Strings are much faster, for thousands of files.
            stamps[path] = status.st_size, status.st_mtime_ns
    return stamps


def _state(case: Case) -> int:
    try:
        paths = case.inputs
    except (DMTError, OSError):  # A header that is still being written.
        paths = case.files
    return hash((case.fault, *_stamps_of(map(str, paths)).items()))
