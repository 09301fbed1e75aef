"""The order of work: on one predictor with overlapping stages, or on a pool of them.

Either way, each case's outcome is yielded when it is final, and cases that another run holds are
awaited.
"""

import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing

from nnunet_dmt._support.errors import DeviceError, DMTError
from nnunet_dmt._support.types import Progress
from nnunet_dmt.batch._pools import NotStartedError, Pool
from nnunet_dmt.batch._queue import CaseQueue, ClaimedCase, SettledCase
from nnunet_dmt.batch._worker import CaseWorker, may_overlap
from nnunet_dmt.outputs import SECONDS_BETWEEN_ATTEMPTS, Job
from nnunet_dmt.reports import PredictedCase

_SECONDS_BETWEEN_TICKS = 0.25


def run_locally(
    queue: CaseQueue, worker: CaseWorker, on_tile: Progress
) -> Generator[SettledCase, None, None]:
    """The caller's thread runs the network; one more reads ahead, and one writes behind."""
    writing: list[Future[SettledCase | None]] = []

    def load_next() -> ClaimedCase | None:
        if (claimed := queue.claim_next()) and claimed.job:
            with queue.failing_alone(claimed):
                claimed.work = worker.load(claimed.job)
        return claimed

    def finish(claimed: ClaimedCase) -> SettledCase | None:
        if claimed.work:
            with queue.failing_alone(claimed):
                claimed.record = worker.finish(claimed.work)
                claimed.work = None
        return queue.hand_in(claimed)

    def written() -> Iterator[SettledCase]:
        if writing and (outcome := writing.pop().result()):
            yield outcome

    def free_cases(reader: ThreadPoolExecutor, writer: ThreadPoolExecutor) -> Iterator[SettledCase]:
        reading = reader.submit(load_next)
        while claimed := reading.result():
            on_tile(0, 1)
            memory = claimed.work.memory if claimed.work else 0
            alone = not may_overlap(memory)
            if alone:
                yield from written()
            else:
                reading = reader.submit(load_next)
            if claimed.work:
                with queue.failing_alone(claimed):
                    worker.infer(claimed.work, on_tile)
            yield from written()
            writing.append(writer.submit(finish, claimed))
            if alone:
                yield from written()
                reading = reader.submit(load_next)
        yield from written()

    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        try:
            while queue.waiting:
                yield from free_cases(reader, writer)
                if queue.waiting:
                    on_tile(0, 1)
                    time.sleep(SECONDS_BETWEEN_ATTEMPTS)
        except (KeyboardInterrupt, DeviceError):
            yield from written()
            raise


def run_on_pool(
    queue: CaseQueue, pool: Pool, on_tick: Callable[[bool], None]
) -> Generator[SettledCase, None, None]:
    """This process alone claims and publishes, so a worker that dies leaves nothing half done.

    `on_tick` is told several times a second whether the pool is getting on.
    """
    running: dict[Future[PredictedCase], ClaimedCase] = {}

    def take_back(future: Future[PredictedCase]) -> SettledCase | None:
        claimed = running.pop(future)
        if isinstance(future.exception(), NotStartedError):
            queue.put_back(claimed)
            return None
        with queue.failing_alone(claimed):
            claimed.record = future.result()
        return queue.hand_in(claimed)

    try:
        while queue.waiting or running:
            room = pool.free_places()
            while room and (claimed := queue.claim_next()):
                if claimed.job:
                    with queue.failing_alone(claimed):
                        running[pool.submit(queue.request, claimed.job)] = claimed
                        room -= 1
                if claimed.record is not None and (outcome := queue.hand_in(claimed)):
                    yield outcome
                    on_tick(True)
            if not running:
                time.sleep(SECONDS_BETWEEN_ATTEMPTS)
            done = wait(running, _SECONDS_BETWEEN_TICKS, FIRST_COMPLETED).done
            yield from filter(None, map(take_back, done))
            on_tick(pool.is_advancing())
    except (KeyboardInterrupt, DMTError):
        pool.interrupt()
        # Cases that were past the network have been finished, and are not thrown away.
        for future in [future for future in running if future.done() and not future.exception()]:
            if outcome := take_back(future):
                yield outcome
        raise
    finally:
        pool.interrupt()


def run_in_turn(
    queue: CaseQueue, predict: Callable[[Job], PredictedCase], on_tile: Progress
) -> Generator[SettledCase, None, None]:
    """For cases that each keep all workers busy."""
    with closing(queue):
        while queue.waiting:
            if (claimed := queue.claim_next()) is None:
                on_tile(0, 1)
                time.sleep(SECONDS_BETWEEN_ATTEMPTS)
                continue
            if claimed.job:
                with queue.failing_alone(claimed):
                    claimed.record = predict(claimed.job)
            if outcome := queue.hand_in(claimed):
                yield outcome
