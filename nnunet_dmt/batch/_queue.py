"""Handing out cases and taking them back, whoever computes them in between."""

import errno
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from nnunet_dmt._support.errors import DeviceError, DMTError, PassingError, TooLargeError
from nnunet_dmt.batch._worker import CaseInProgress, InBlocksError
from nnunet_dmt.cases import Case
from nnunet_dmt.outputs import Claim, Fingerprint, Job, KeptError, Ledger, OutputRequest
from nnunet_dmt.reports import CaseRecord, PredictedCase, UnfinishedCase

ATTEMPTS = 2
MOST_DEATHS = 3  # The first may have been any case's doing, or no case's.
SECONDS_BEFORE_RETRY = 2.0
_FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PASSING = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOMEM, errno.EMFILE, errno.EAGAIN)


class SettledCase(NamedTuple):
    """`trouble` is the kind of error that failed the case, if that may pass."""

    case: Case
    record: CaseRecord
    reused: bool = False
    trouble: type[Exception] | None = None


@dataclass
class Waiting:
    case: Case
    inputs: Fingerprint | None = None
    attempts: int = 0
    not_before: float = 0.0
    deaths: int = 0  # Of runs that had it in hand. With any, it goes late and alone.


@dataclass
class ClaimedCase:
    """A claimed case, under the name that it got. It has a `job` to do, or its `record`."""

    waiting: Waiting
    case: Case
    claim: Claim
    job: Job | None = None
    work: CaseInProgress | None = None
    record: CaseRecord | None = None
    reused: bool = False
    trouble: type[Exception] | None = None


class CaseQueue:
    """`divert` may take over a case that is too large, as `BlockCases.take` does.

    The cases of a queue that `resumes` keep their work when a run dies, so deaths do not count.
    """

    def __init__(
        self,
        request: OutputRequest,
        ledger: Ledger,
        cases: Sequence[Case],
        divert: Callable[[Case, bool, list[str]], bool] = lambda *_: False,
        *,
        resumes: bool = False,
    ) -> None:
        self.request, self._ledger, self._divert, self._resumes = request, ledger, divert, resumes
        self.waiting = deque(map(Waiting, cases))
        self._held: set[Claim] = set()
        self._alone: Claim | None = None

    def claim_next(self) -> ClaimedCase | None:
        """None if no case is waiting, or if all that are must wait longer."""
        if self._alone in self._held:
            return None
        for _ in range(len(self.waiting)):
            waiting = self.waiting.popleft()
            is_due = waiting.not_before <= time.monotonic() and not (
                waiting.deaths
                and (self._held or any(w.deaths < waiting.deaths for w in list(self.waiting)))
            )
            if is_due and (claimed := self._claim(waiting)):
                return claimed
            self.waiting.append(waiting)
        return None

    def _claim(self, waiting: Waiting) -> ClaimedCase | None:
        case, unread = waiting.case, None
        try:
            waiting.inputs = waiting.inputs or Fingerprint.of(case)
        except OSError as error:
            unread = error
        try:
            claim = self._ledger.claim(
                case, waiting.inputs or Fingerprint(instances=case.instances)
            )
        except OSError as error:
            raise self._ledger.folder.unwritable(error) from error
        if claim is None:
            return None
        self._held.add(claim)
        if claim.name != case.name:
            note = f"It is named {claim.name} in this output folder, and not {case.name}."
            case = replace(case, name=claim.name, notes=(*case.notes, note))
        claimed = ClaimedCase(waiting, case, claim)
        with self.failing_alone(claimed):
            if unread:
                cause = f"{unread.filename or case.path} cannot be read: {unread.strerror}."
                raise DMTError(case.fault or f"{cause} Check the file.") from unread
            claimed.record = claim.finished()
            claimed.reused = claimed.record is not None
            if not claimed.reused:
                if case.fault:
                    raise DMTError(case.fault)
                claimed.job = claim.job(case, self.request)
                if self._resumes:
                    return claimed
                deaths = claim.deaths()
                if deaths and not waiting.deaths:
                    # It may be what killed the last run, so all others get their turn first.
                    waiting.deaths = deaths
                    self._release(claimed)
                    return None
                claim.begin()
                self._alone = claim if deaths else self._alone
                if deaths >= MOST_DEATHS:
                    raise DMTError(
                        f"The last {deaths} runs died while they had {case.path} in hand, perhaps "
                        "for lack of memory. It is tried again at the next start."
                    )
        return claimed

    @contextmanager
    def failing_alone(self, claimed: ClaimedCase) -> Iterator[None]:
        """Whatever goes wrong fails this case alone, unless it would fail all the others too."""
        try:
            yield
        except DeviceError:
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _FULL_DISK:
                raise self._ledger.folder.unwritable(error) from error
            failure = UnfinishedCase.because(claimed.case.name, error)
            failure.status = "skipped" if isinstance(error, KeptError) else "failed"
            failure.input = str(claimed.case.files[0])
            claimed.job, claimed.work, claimed.record = None, None, failure
            claimed.trouble = type(error) if _may_pass(error) else None

    def hand_in(self, claimed: ClaimedCase) -> SettledCase | None:
        """Publish the outputs in the case's workspace, or note its failure.

        None if the case is to be tried again, after the others.
        """
        assert claimed.record is not None
        try:
            if isinstance(claimed.record, PredictedCase) and not claimed.reused:
                claimed.record.input = str(claimed.case.files[0])
                with self.failing_alone(claimed):
                    claimed.record = claimed.claim.publish(claimed.record)
            if isinstance(claimed.record, UnfinishedCase):
                claimed.waiting.attempts += 1
                if claimed.trouble and issubclass(claimed.trouble, TooLargeError):
                    # Memory may be short just now, and a user would rather keep their format.
                    is_sure = (
                        claimed.trouble is InBlocksError or claimed.waiting.attempts >= ATTEMPTS
                    )
                    if self._divert(claimed.waiting.case, is_sure, claimed.record.reasons):
                        return None
                if claimed.trouble and claimed.waiting.attempts < ATTEMPTS:
                    claimed.waiting.inputs = None
                    claimed.waiting.not_before = time.monotonic() + SECONDS_BEFORE_RETRY
                    self.waiting.append(claimed.waiting)
                    return None
                claimed.claim.fail(claimed.record)
            return SettledCase(
                claimed.waiting.case, claimed.record, claimed.reused, claimed.trouble
            )
        except OSError as error:
            raise self._ledger.folder.unwritable(error) from error
        finally:
            self._release(claimed)

    def put_back(self, claimed: ClaimedCase) -> None:
        """For a case that did not get its turn after all."""
        self._release(claimed)
        self.waiting.appendleft(claimed.waiting)

    def _release(self, claimed: ClaimedCase) -> None:
        self._held.discard(claimed.claim)
        claimed.claim.release()

    def close(self) -> None:
        for claim in list(self._held):
            claim.release()


def _may_pass(error: BaseException | None) -> bool:
    if isinstance(error, OSError):
        return error.errno in _PASSING
    if isinstance(error, PassingError | MemoryError):
        return True
    return isinstance(error, DMTError) and _may_pass(error.__cause__ or error.__context__)
