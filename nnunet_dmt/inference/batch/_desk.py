"""Handing out cases and taking them back, whoever computes them in between."""

import errno
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from nnunet_dmt._errors import DMTError
from nnunet_dmt.images import Case
from nnunet_dmt.inference.batch._ledger import Claim, Ledger, digest_of_inputs
from nnunet_dmt.inference.batch._order import Order
from nnunet_dmt.inference.batch._worker import Job
from nnunet_dmt.reports import Record, failed_case

_FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Outcome(NamedTuple):
    record: Record
    reused: bool = False


@dataclass
class Task:
    """A claimed case. `record` is set as soon as there is nothing more to compute."""

    case: Case
    claim: Claim
    inputs: str = ""
    job: Job | None = None
    record: Record | None = None
    reused: bool = False


class Desk:
    def __init__(
        self, order: Order, ledger: Ledger, cases: Sequence[Case], *, overwrite: bool
    ) -> None:
        self.order, self._ledger, self._overwrite = order, ledger, overwrite
        self.waiting = deque(cases)
        self._held: dict[str, Claim] = {}

    def next_task(self) -> Task | None:
        """None if no case is waiting, or if other runs hold all that are."""
        for _ in range(len(self.waiting)):
            case = self.waiting.popleft()
            if claim := self._ledger.claim(case.name):
                self._held[case.name] = claim
                task = Task(case, claim)
                with self.failing_alone(task):
                    task.inputs = digest_of_inputs(case)
                    task.record = None if self._overwrite else claim.finished(task.inputs)
                    task.reused = task.record is not None
                return task
            self.waiting.append(case)
        return None

    @contextmanager
    def failing_alone(self, task: Task) -> Iterator[None]:
        """Whatever goes wrong fails this case alone, unless it would fail all the others too."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _FULL_DISK:
                raise self._unwritable(error) from error
            task.job, task.record = None, failed_case(task.case.name, error)

    def hand_in(self, task: Task) -> Outcome:
        """Publish the outputs in the task's workspace, or note its failure."""
        assert task.record is not None
        try:
            if not task.reused and task.record["status"] != "failed":
                with self.failing_alone(task):
                    # The segmentation goes last: once it is there, the case is finished.
                    names = list(self.order.outputs(task.case).values())[::-1]
                    task.claim.commit(task.record, task.inputs, names)
            if task.record["status"] == "failed":
                task.claim.fail(task.record, task.inputs)
            return Outcome(task.record, task.reused)
        except OSError as error:
            raise self._unwritable(error) from error
        finally:
            self._held.pop(task.case.name).release()

    def close(self) -> None:
        for claim in list(self._held.values()):
            claim.release()

    def _unwritable(self, error: OSError) -> DMTError:
        return DMTError(
            f"{self._ledger.folder} cannot be written: {error.strerror}. The finished cases are "
            "kept; make room and run the same command again."
        )
