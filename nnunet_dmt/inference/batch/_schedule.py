"""The order of work: on one predictor with overlapping stages, or on a pool of them.

Either way, each case's outcome is yielded when it is final, and cases that another run holds are
awaited.
"""

import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from nnunet_dmt._memory import available_memory
from nnunet_dmt.inference.batch._desk import Desk, Outcome, Task
from nnunet_dmt.inference.batch._ledger import SECONDS_BETWEEN_ATTEMPTS
from nnunet_dmt.inference.batch._pools import Pool
from nnunet_dmt.inference.batch._worker import CaseWorker, Progress
from nnunet_dmt.reports import Record

# Up to three cases are in memory at once. Beside one that is too large for that, none is.
_CASES_IN_FLIGHT = 3
_SMALL_CASE_BYTES = 64 * 2**20


def run_locally(
    desk: Desk, worker: CaseWorker, on_tile: Progress
) -> Generator[Outcome, None, None]:
    """The caller's thread runs the network; one more reads ahead, and one writes behind."""

    def load_next() -> Task | None:
        if (task := desk.next_task()) and task.record is None:
            with desk.failing_alone(task):
                task.job = worker.load(task.case)
        return task

    def finish(task: Task) -> Outcome:
        if task.job:
            with desk.failing_alone(task):
                task.record, task.job = worker.finish(task.job, task.claim.workspace()), None
        return desk.hand_in(task)

    def free_cases(reader: ThreadPoolExecutor, writer: ThreadPoolExecutor) -> Iterator[Outcome]:
        writing: Future[Outcome] | None = None
        reading = reader.submit(load_next)
        while task := reading.result():
            memory = task.job.memory if task.job else 0
            alone = memory > _SMALL_CASE_BYTES and memory * _CASES_IN_FLIGHT > available_memory()
            if not alone:
                reading = reader.submit(load_next)
            elif writing:
                yield writing.result()
                writing = None
            if task.job:
                with desk.failing_alone(task):
                    worker.infer(task.job, on_tile)
            if writing:
                yield writing.result()
            writing = writer.submit(finish, task)
            if alone:
                yield writing.result()
                writing, reading = None, reader.submit(load_next)
        if writing:
            yield writing.result()

    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        while desk.waiting:
            yield from free_cases(reader, writer)
            if desk.waiting:
                on_tile(0, 1)
                time.sleep(SECONDS_BETWEEN_ATTEMPTS)


def run_on_pool(desk: Desk, pool: Pool, tick: Callable[[], None]) -> Generator[Outcome, None, None]:
    """This process alone claims and publishes, so a worker that dies leaves nothing half done."""
    running: dict[Future[Record], Task] = {}
    while desk.waiting or running:
        room = pool.capacity()
        while len(running) < room and (task := desk.next_task()):
            if task.record is None:
                with desk.failing_alone(task):
                    running[pool.submit(desk.order, task.case, task.claim.workspace())] = task
            if task.record is not None:
                yield desk.hand_in(task)
        if not running:
            time.sleep(SECONDS_BETWEEN_ATTEMPTS)
        for future in wait(running, 1, FIRST_COMPLETED).done:
            task = running.pop(future)
            with desk.failing_alone(task):
                task.record = future.result()
            yield desk.hand_in(task)
        tick()
