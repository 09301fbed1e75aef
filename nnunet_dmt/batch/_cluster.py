"""A Dask cluster as a pool of predictors.

Left to itself, Dask queues several cases on a worker, and blames them all when it dies. So each
case is pinned to an idle worker here, and a death has exactly one suspect.
"""

import threading
import time
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from nnunet_dmt._support.errors import DeviceError, DMTError, PassingError
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.batch._pools import NotStartedError
from nnunet_dmt.batch._worker import CaseWorker
from nnunet_dmt.blocks import Crew, DaskCrew, Network, Opaque, loaded_predictor, workers_of
from nnunet_dmt.bundles import Bundle
from nnunet_dmt.inference import DecodingPlan
from nnunet_dmt.outputs import Job, OutputRequest, output_stamp
from nnunet_dmt.reports import PredictedCase

SECONDS_TO_CONNECT = 20
SECONDS_WITHOUT_WORKERS = 60


class WorkerLostError(PassingError):
    """The worker died with the case in hand, which may or may not be the case's doing."""


class ClusterPool:
    """Workers see the bundle, the input and the output under the same paths as this process."""

    def __init__(self, address: str, bundle: Bundle, options: dict[str, Any]) -> None:
        from distributed import Client

        try:
            self._client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise DMTError(
                f"No Dask scheduler answers at {address} ({error}). Start one, or correct the "
                "address."
            ) from None
        self.bundle, self._address = bundle, address
        self._model = Network.of(bundle, options)
        # By worker: Dask's future, and ours.
        self._busy: dict[str, tuple[Any, Future[PredictedCase]]] = {}
        self._broken: dict[str, str] = {}  # Workers whose device has failed, and how.
        self._idle: list[str] = []
        self._pulses: dict[str, Path] = {}
        self._last_pulses: object = None
        self._deserted_since: float | None = None
        self._settling = threading.Lock()
        try:
            described = self._client.submit(_describe, Opaque(self._model), pure=False)
            self.settings, self.warnings, self.plan, self.network_bytes = described.result()
        except BaseException:
            self.close()
            raise

    def free_places(self) -> int:
        workers = workers_of(self._client)
        for worker, (remote, result) in list(self._busy.items()):
            if worker not in workers and not remote.done():
                self._settle(result, _lost(worker))
                remote.cancel()
            if result.done():
                del self._busy[worker]
        self._idle = [
            worker
            for worker, facts in workers.items()
            if facts.get("status", "running") == "running"  # Short of memory, a worker pauses.
            and worker not in self._busy
            and worker not in self._broken
        ]
        self._require_workers(workers)
        return len(self._idle)

    def _require_workers(self, workers: dict[str, Any]) -> None:
        if self._idle or self._busy:
            self._deserted_since = None
        elif workers and workers.keys() <= self._broken.keys():
            raise DeviceError(f"Every worker has failed. {self._broken[next(iter(workers))]}")
        elif self._deserted_since is None:
            self._deserted_since = time.monotonic()
            # A cluster that scales itself starts workers only for a task that waits.
            self._demand = self._client.submit(_describe, Opaque(self._model), pure=False)
        elif time.monotonic() - self._deserted_since > SECONDS_WITHOUT_WORKERS:
            raise DeviceError(
                f"{self._address} has had no usable worker for {SECONDS_WITHOUT_WORKERS} "
                "s. Finished cases are kept; start workers and run again."
            )

    def submit(self, request: OutputRequest, job: Job) -> Future[PredictedCase]:
        payload, worker = Opaque(self._model, request, job.with_absolute_paths()), self._idle.pop()
        remote = self._client.submit(_process, payload, workers=[worker], pure=False)
        result: Future[PredictedCase] = Future()
        self._busy[worker], self._pulses[worker] = (remote, result), _pulse_file(job.workspace)
        remote.add_done_callback(partial(self._on_done, worker, result))
        return result

    def _on_done(self, worker: str, result: Future[PredictedCase], remote: Any) -> None:
        from distributed import KilledWorker

        try:
            outcome = remote.result(SECONDS_TO_CONNECT)
        except DeviceError as error:
            self._broken[worker], outcome = f"{worker}: {error}", NotStartedError()
        except (KilledWorker, CancelledError, TimeoutError):
            outcome = _lost(worker)
        except Exception as error:
            outcome = error
        self._settle(result, outcome)

    def _settle(self, result: Future[PredictedCase], outcome: PredictedCase | Exception) -> None:
        with self._settling:
            if result.done():
                return
            if isinstance(outcome, Exception):
                result.set_exception(outcome)
            else:
                result.set_result(outcome)

    def is_advancing(self) -> bool:
        """Workers touch a file as they go, since a hung one still answers the scheduler."""
        pulses = {worker: output_stamp(self._pulses[worker]) for worker in self._busy}
        moved, self._last_pulses = pulses != self._last_pulses, pulses
        return self._deserted_since is None and (moved or not pulses)

    def crew(self, workers: int | None) -> AbstractContextManager[Crew]:
        return nullcontext(DaskCrew(self._client, self._model))

    def require_alive(self) -> None:
        workers_of(self._client)

    def interrupt(self) -> None:
        with suppress(Exception):  # The scheduler may be gone.
            self._client.cancel([remote for remote, _ in self._busy.values()])
        self._busy.clear()

    def close(self) -> None:
        self._client.close()


def _pulse_file(folder: Path) -> Path:
    return folder.with_suffix(".pulse")


def _lost(worker: str) -> WorkerLostError:
    return WorkerLostError(
        f"The worker {worker} died while it had this case. See its log; if it ran out of memory, "
        "give the workers more."
    )


def _describe(payload: Opaque) -> tuple[JSONObject, tuple[str, ...], DecodingPlan, int]:
    with loaded_predictor(*payload.content) as predictor:
        pipeline = predictor.pipeline
        return predictor.settings, predictor.warnings, pipeline.plan, pipeline.network_bytes


def _process(payload: Opaque) -> PredictedCase:
    model, request, job = payload.content
    if not (folder := job.workspace).is_dir():
        raise DMTError(f"A worker cannot see {folder.parents[1]}. Put it on a shared file system.")
    pulse = _pulse_file(folder)
    try:
        with loaded_predictor(model) as predictor:
            worker = CaseWorker(predictor.pipeline, request)
            return worker.process(job, lambda *_: pulse.touch())
    finally:
        pulse.unlink(missing_ok=True)
