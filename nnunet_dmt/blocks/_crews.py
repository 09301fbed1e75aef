"""Who does the tasks: Dask's workers, here or on a cluster, or this process itself."""

import inspect
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

from nnunet_dmt import __version__
from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.errors import DeviceError, DMTError, PassingError
from nnunet_dmt._support.memory import available_memory
from nnunet_dmt.blocks._tasks import Task
from nnunet_dmt.bundles import Bundle
from nnunet_dmt.inference import Predictor
from nnunet_dmt.inference.ensembles import Ensemble

SECONDS_WITHOUT_WORKERS = 60
_IDLE_WORKER_BYTES, _LEAST_WORKER_BYTES = 2**29, 3 * 2**29


class Network(NamedTuple):
    """What a worker needs to load a model: the bundle's path, and the arguments of `Predictor`."""

    path: str
    fingerprint: str
    version: str
    arguments: dict[str, Any]

    @classmethod
    def of(cls, bundle: Bundle, arguments: dict[str, Any]) -> "Network":
        return cls(str(bundle.path.absolute()), bundle.fingerprint, __version__, arguments)


class Opaque:
    """Dask takes dataclasses and containers apart in search of futures; this it leaves whole."""

    def __init__(self, *content: Any) -> None:
        self.content = content


# A worker's one model. The lock also keeps a worker of many threads to one task at a time.
_loaded: list[tuple[Network, Predictor]] = []
_turn = threading.RLock()


@contextmanager
def loaded_predictor(network: Network) -> Iterator[Predictor]:
    with _turn:
        if not _loaded or _loaded[0][0] != network:
            if network.version != __version__:
                raise DMTError(
                    f"A worker has nnunet-dmt {__version__}, not {network.version}. Install the "
                    "same on all."
                )
            _loaded.clear()
            predictor = Predictor(network.path, **network.arguments)
            if predictor.bundle.fingerprint != network.fingerprint:
                raise DMTError(
                    f"{network.path} is another bundle on a worker. Put it on a shared file system."
                )
            _loaded.append((network, predictor))
        yield _loaded[0][1]


class InlineCrew:
    def __init__(self, ensembles: Sequence[Ensemble]) -> None:
        self._ensembles = ensembles

    def size(self) -> int:
        return 1

    def memory(self) -> int:
        return available_memory()

    def submit(self, task: Task) -> Future[None]:
        task.execute(*[self._ensembles] * task.runs_network)
        done: Future[None] = Future()
        done.set_result(None)
        return done


class DaskCrew:
    """Dask itself gives the task of a worker that dies to another.

    Args:
        devices: If given, only the workers with their numbers for names run the network.
    """

    def __init__(
        self,
        client: Any,
        network: Network | None,
        devices: Sequence[str] = (),
        memory: int | None = None,
    ) -> None:
        self._client, self._network, self._devices, self._memory = client, network, devices, memory
        self._size, self._asked_at, self._manned_at = 0, -1.0, time.monotonic()

    def size(self) -> int:
        if (now := time.monotonic()) - self._asked_at > 1:
            self._size, self._asked_at = len(workers_of(self._client)), now
            self._manned_at = now if self._size else self._manned_at
        if now - self._manned_at > SECONDS_WITHOUT_WORKERS:
            raise DeviceError(
                f"Dask has had no worker for {SECONDS_WITHOUT_WORKERS} s. Finished blocks are "
                "kept; start workers and run again."
            )
        return self._size

    def memory(self) -> int:
        if self._memory:
            return self._memory
        answer = self._client.submit(_memory_of_a_worker, pure=False)
        while not answer.done():
            self.size()  # Without workers, no answer would ever come.
            time.sleep(0.05)
        return int(answer.result())

    def submit(self, task: Task) -> Future[None]:
        from distributed import KilledWorker

        only = [*range(len(self._devices))] if self._devices and task.runs_network else None
        payload = Opaque(task, self._network, self._devices)
        remote, own = (
            self._client.submit(_execute, payload, workers=only, pure=False),
            Future[None](),
        )

        def settle(_: Any) -> None:
            try:
                error = remote.result()
            except KilledWorker:
                error = PassingError(
                    "Several workers died on one of its blocks, perhaps for lack of memory. "
                    "Finished blocks are kept; run again with fewer --workers or more memory."
                )
            except (CancelledError, OSError):
                error = DeviceError(
                    "Dask's scheduler has gone. Finished blocks are kept; run again."
                )
            except Exception as raised:
                error = raised
            remote.release()
            if own.set_running_or_notify_cancel():
                own.set_exception(error) if error else own.set_result(None)

        remote.add_done_callback(settle)
        own.add_done_callback(lambda _: own.cancelled() and remote.release())
        return own


def _execute(payload: Opaque) -> Exception | None:
    """An error is returned, since Dask would log one that is raised, with its traceback."""
    from distributed import get_worker

    task, network, devices = payload.content
    try:
        with _turn, ExitStack() as stack:
            if not task.runs_network:
                task.execute()
                return None
            own = {"device": devices[get_worker().name]} if devices else {}
            network = network._replace(arguments=network.arguments | own)
            task.execute(stack.enter_context(loaded_predictor(network)).pipeline.ensembles)
    except (DMTError, OSError, MemoryError) as error:
        return error
    return None


def _memory_of_a_worker() -> int:
    from distributed import get_worker

    limit = get_worker().memory_manager.memory_limit
    return min(available_memory(), limit - _IDLE_WORKER_BYTES) if limit else available_memory()


def workers_of(client: Any) -> dict[str, dict[str, Any]]:
    with suppress(OSError):
        if client.status == "running":
            all_of_them = "n_workers" in inspect.signature(client.scheduler_info).parameters
            info = client.scheduler_info(**({"n_workers": -1} if all_of_them else {}))
            return dict(info["workers"])
    raise DeviceError(
        "The Dask scheduler has gone. Finished cases and blocks are kept; start it and run again."
    )


@contextmanager
def local_crew(
    network: Network | None, devices: Sequence[str], workers: int | None, network_bytes: int
) -> Iterator[DaskCrew]:
    """A process for each core, as far as the memory goes. Each of the GPUs in `devices` gets one.

    They talk over TLS with keys of their own, so other users of the machine cannot reach them.
    """
    from distributed import Client, LocalCluster

    memory = available_memory()
    affordable = memory // (_LEAST_WORKER_BYTES + network_bytes)
    workers = workers or max(min(usable_cpus(), affordable), len(devices), 1)
    if network and not network.arguments.get("threads"):
        threads = max(usable_cpus() // workers, 1)
        network = network._replace(arguments=network.arguments | {"threads": threads})
    variables = os.environ.copy()  # Dask sets its workers' here too.
    with warnings.catch_warnings(action="ignore"):  # Of a port in use, for a page that is off.
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            security=True,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
    try:
        with cluster, Client(cluster, set_as_default=False) as client:
            client.run(_leave_interrupts_to_the_client)
            share = (memory - _IDLE_WORKER_BYTES) // workers - _IDLE_WORKER_BYTES
            yield DaskCrew(client, network, devices[:workers], max(share, 1))
    finally:
        os.environ.clear()
        os.environ.update(variables)


def _leave_interrupts_to_the_client() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
