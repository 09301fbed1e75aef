"""Running cases on this machine, with reading and writing hidden behind the network."""

import errno
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

from nnunet_dmt._errors import DMTError
from nnunet_dmt._memory import available_memory
from nnunet_dmt.images import Case
from nnunet_dmt.inference.batch._ledger import (
    SECONDS_BETWEEN_ATTEMPTS,
    Claim,
    Ledger,
    digest_of_inputs,
)
from nnunet_dmt.inference.batch._worker import CaseWorker, Job
from nnunet_dmt.reports import Record, failed_case

# Up to three cases are in memory at once. Beside one that is too large for that, none is.
_CASES_IN_FLIGHT = 3
_SMALL_CASE_BYTES = 64 * 2**20


class Outcome(NamedTuple):
    record: Record
    reused: bool = False


@dataclass
class _Task:
    """A claimed case. `record` is set as soon as there is nothing more to compute."""

    case: Case
    claim: Claim
    inputs: str = ""
    job: Job | None = None
    record: Record | None = None
    reused: bool = False


class LocalSchedule:
    """The caller's thread runs the network; one more reads ahead, and one writes behind."""

    def __init__(
        self,
        worker: CaseWorker,
        ledger: Ledger,
        cases: Sequence[Case],
        *,
        overwrite: bool,
        on_tile: Callable[[int, int], None] | None = None,
    ) -> None:
        self._worker, self._ledger = worker, ledger
        self._overwrite, self._on_tile = overwrite, on_tile
        self._waiting = deque(cases)
        self._held: dict[str, Claim] = {}

    def run(self) -> Generator[Outcome, None, None]:
        """Each case's outcome, as it becomes final. Cases that another run holds are awaited."""
        try:
            with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
                while self._waiting:
                    yield from self._sweep(reader, writer)
                    if self._waiting:
                        time.sleep(SECONDS_BETWEEN_ATTEMPTS)
        finally:
            for claim in list(self._held.values()):
                claim.release()

    def _sweep(self, reader: ThreadPoolExecutor, writer: ThreadPoolExecutor) -> Iterator[Outcome]:
        queue, self._waiting = self._waiting, deque()
        writing: Future[Outcome] | None = None
        reading = reader.submit(self._load_next, queue)
        while task := reading.result():
            memory = task.job.memory if task.job else 0
            alone = memory > _SMALL_CASE_BYTES and memory * _CASES_IN_FLIGHT > available_memory()
            if not alone:
                reading = reader.submit(self._load_next, queue)
            elif writing:
                yield writing.result()
                writing = None
            self._infer(task)
            if writing:
                yield writing.result()
            writing = writer.submit(self._finish, task)
            if alone:
                yield writing.result()
                writing, reading = None, reader.submit(self._load_next, queue)
        if writing:
            yield writing.result()

    def _load_next(self, queue: deque[Case]) -> _Task | None:
        while queue:
            case = queue.popleft()
            if claim := self._ledger.claim(case.name):
                self._held[case.name] = claim
                return self._load(_Task(case, claim))
            self._waiting.append(case)
        return None

    def _load(self, task: _Task) -> _Task:
        try:
            task.inputs = digest_of_inputs(task.case)
            task.record = None if self._overwrite else task.claim.finished(task.inputs)
            task.reused = task.record is not None
            if not task.reused:
                task.job = self._worker.load(task.case)
        except Exception as error:
            _fail(task, error)
        return task

    def _infer(self, task: _Task) -> None:
        try:
            if task.job:
                self._worker.infer(task.job, self._on_tile)
        except Exception as error:
            _fail(task, error)

    def _finish(self, task: _Task) -> Outcome:
        claim = task.claim
        try:
            if task.job:
                try:
                    task.record = self._worker.finish(task.job, claim.workspace())
                    task.job = None
                    names = self._worker.output_names(task.case)
                    claim.commit(task.record, task.inputs, names)
                except Exception as error:
                    _fail(task, error)
            assert task.record is not None
            if task.record["status"] == "failed":
                claim.fail(task.record, task.inputs)
            return Outcome(task.record, task.reused)
        except OSError as error:
            raise _stopped(self._ledger, error) from error
        finally:
            self._held.pop(task.case.name).release()


def _fail(task: _Task, error: Exception) -> None:
    """Whatever went wrong fails this case alone, unless it would fail all the others too."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise error
    task.job, task.record = None, failed_case(task.case.name, error)


def _stopped(ledger: Ledger, error: OSError) -> DMTError:
    return DMTError(
        f"{ledger.folder} cannot be written: {error.strerror}. The finished cases are kept; make "
        "room and run the same command again."
    )
