"""Several predictors that take cases in turn, and the pool of this machine's GPUs."""

import queue
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Protocol

from nnunet_dmt._support.cuda import gpu_count
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.batch._worker import OVERLAPPING_CASES, CaseWorker, may_overlap
from nnunet_dmt.blocks import Crew, InlineCrew, Network, local_crew
from nnunet_dmt.bundles import Bundle
from nnunet_dmt.inference import DecodingPlan, Predictor
from nnunet_dmt.outputs import Job, OutputRequest
from nnunet_dmt.reports import PredictedCase


class NotStartedError(Exception):
    """The pool hands a case back untried, which says nothing about the case."""


class Pool(Protocol):
    bundle: Bundle
    settings: JSONObject
    warnings: tuple[str, ...]
    plan: DecodingPlan
    network_bytes: int

    def crew(self, workers: int | None) -> AbstractContextManager[Crew]:
        """For cases in blocks."""

    def free_places(self) -> int:
        """How many more cases it takes now. It also notices lost workers, so ask often."""

    def submit(self, request: OutputRequest, job: Job) -> Future[PredictedCase]:
        """Have the case's outputs written into the job's workspace."""

    def is_advancing(self) -> bool:
        """Whether there has been a sign of life since the last call."""

    def require_alive(self) -> None: ...

    def interrupt(self) -> None:
        """Give up the cases in hand, except those that are all but finished."""

    def close(self) -> None: ...


class _MemoryGate:
    """Lets in as many cases as the largest of those in hand leaves room for.

    A case's size is known only once it has been read, so each device reads one at a time.
    """

    def __init__(self, devices: int) -> None:
        self._devices, self._changed = devices, threading.Condition()
        # By case in hand: how many of its size fit at once, or None while it is being read.
        self._limits: dict[str, int | None] = {}

    @contextmanager
    def entered(self, name: str) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(self._has_room)
            self._limits[name] = None
        try:
            yield
        finally:
            with self._changed:
                del self._limits[name]
                self._changed.notify_all()

    def note_size(self, name: str, memory: int) -> None:
        per_device = OVERLAPPING_CASES if may_overlap(memory, self._devices) else 1
        with self._changed:
            self._limits[name] = per_device * self._devices
            self._changed.notify_all()

    def _has_room(self) -> bool:
        known = [limit for limit in self._limits.values() if limit is not None]
        unread = len(self._limits) - len(known)
        return unread < self._devices and all(len(self._limits) < limit for limit in known)


class DevicePool:
    """A case holds a device only for the network, so reading and writing overlap with that.

    Threads suffice, since the runtimes release the GIL.
    """

    def __init__(self, predictors: Sequence[Predictor]) -> None:
        # Some GPUs may have fallen back to full precision. The least exact speaks for all.
        least_exact = min(predictors, key=lambda one: one.settings["precision"] == "float32")
        self.bundle, self.settings = least_exact.bundle, least_exact.settings
        self.warnings = tuple(dict.fromkeys(w for one in predictors for w in one.warnings))
        self._idle: queue.SimpleQueue[Predictor] = queue.SimpleQueue()
        for predictor in predictors:
            self._idle.put(predictor)
        self._size, self._pipeline = len(predictors), predictors[0].pipeline
        self._predictors = predictors
        self.plan, self.network_bytes = self._pipeline.plan, self._pipeline.network_bytes
        self._gate = _MemoryGate(self._size)
        self._threads = ThreadPoolExecutor(OVERLAPPING_CASES * self._size)
        self._running: list[Future[PredictedCase]] = []
        self._interrupted, self._advanced = threading.Event(), False

    def crew(self, workers: int | None) -> AbstractContextManager[Crew]:
        return crew_of(self._predictors, workers)

    def free_places(self) -> int:
        self._running = [future for future in self._running if not future.done()]
        return OVERLAPPING_CASES * self._size - len(self._running)

    def submit(self, request: OutputRequest, job: Job) -> Future[PredictedCase]:
        self._running.append(self._threads.submit(self._process, request, job))
        return self._running[-1]

    def is_advancing(self) -> bool:
        advanced, self._advanced = self._advanced, False
        return advanced or all(future.done() for future in self._running)

    def require_alive(self) -> None:
        """Only running the network could tell."""

    def interrupt(self) -> None:
        self._interrupted.set()
        wait(self._running)
        self._interrupted.clear()

    def close(self) -> None:
        self.interrupt()
        self._threads.shutdown()

    def _process(self, request: OutputRequest, job: Job) -> PredictedCase:
        worker = CaseWorker(self._pipeline, request)  # Only the network depends on the device.
        with self._gate.entered(job.case.name):
            self._stop_if_interrupted()
            work = worker.load(job)
            self._gate.note_size(job.case.name, work.memory)
            predictor = self._idle.get()
            try:
                self._stop_if_interrupted()
                CaseWorker(predictor.pipeline, request).infer(work, self._after_pass)
            finally:
                self._idle.put(predictor)
            return worker.finish(work)

    def _stop_if_interrupted(self) -> None:
        if self._interrupted.is_set():
            raise NotStartedError

    def _after_pass(self, done: int, total: int) -> None:
        self._advanced = True
        if done < total:
            self._stop_if_interrupted()


def crew_of(predictors: Sequence[Predictor], workers: int | None) -> AbstractContextManager[Crew]:
    """Local workers that load the same networks, one on each of their GPUs."""
    first = predictors[0]
    if workers == 0:
        return nullcontext(InlineCrew(first.pipeline.ensembles))
    gpus = [one.device for one in predictors if one.device != "cpu"]
    network = Network.of(first.bundle, first.arguments | {"device": "cpu"})
    return local_crew(network, gpus, workers, first.pipeline.network_bytes)


def gpus_named(device: str) -> list[str]:
    """Each device of "cuda:all" or "cuda:0,2". Any other name stands for itself."""
    if device == "cuda:all":  # With no GPU, asking for the first one gives the reason.
        return [f"cuda:{index}" for index in range(max(1, gpu_count()))]
    kind, colon, indices = device.partition(":")
    return [f"{kind}{colon}{index}" for index in dict.fromkeys(indices.split(","))]
