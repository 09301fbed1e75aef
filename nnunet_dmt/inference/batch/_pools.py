"""Several predictors that take cases in turn: on this machine's GPUs, or on a Dask cluster."""

import ctypes
import os
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from nnunet_dmt import __version__
from nnunet_dmt._errors import DMTError
from nnunet_dmt.images import Case
from nnunet_dmt.inference._bundle import Bundle
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference.batch._order import Order
from nnunet_dmt.inference.batch._worker import CaseWorker
from nnunet_dmt.reports import Record

SECONDS_TO_CONNECT = 20


class Pool(Protocol):
    bundle: Bundle
    settings: Record
    warnings: tuple[str, ...]

    def capacity(self) -> int:
        """How many cases to keep in flight."""

    def submit(self, order: Order, case: Case, folder: Path) -> Future[Record]:
        """Have the case's outputs written into `folder`."""

    def close(self) -> None: ...


class DevicePool:
    """Threads suffice, since the runtimes release the GIL."""

    def __init__(self, predictors: Sequence[Predictor]) -> None:
        self.bundle, self.settings = predictors[0].bundle, predictors[0].settings
        self.warnings = tuple(dict.fromkeys(w for one in predictors for w in one.warnings))
        self._idle: queue.SimpleQueue[Predictor] = queue.SimpleQueue()
        for predictor in predictors:
            self._idle.put(predictor)
        self._size = len(predictors)
        self._threads = ThreadPoolExecutor(self._size)

    def capacity(self) -> int:
        return self._size

    def submit(self, order: Order, case: Case, folder: Path) -> Future[Record]:
        return self._threads.submit(self._process, order, case, folder)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def _process(self, order: Order, case: Case, folder: Path) -> Record:
        predictor = self._idle.get()
        try:
            return CaseWorker(predictor, order).process(case, folder)
        finally:
            self._idle.put(predictor)


def gpus_named(device: str) -> list[str]:
    """Each device of "cuda:all" or "cuda:0,2". Any other name stands for itself."""
    if device == "cuda:all":  # With no GPU, asking for the first one gives the reason.
        return [f"cuda:{index}" for index in range(max(1, _gpu_count()))]
    kind, colon, indices = device.partition(":")
    return [f"{kind}{colon}{index}" for index in dict.fromkeys(indices.split(","))]


def _gpu_count() -> int:
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int()
    return 0 if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)) else count.value


class ClusterPool:
    """Workers see the bundle, the input and the output under the same paths as this process.

    Dask runs a case again if its worker dies, and fails a case that has killed several.
    """

    def __init__(self, address: str, bundle: Bundle, options: dict[str, Any]) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise DMTError(
                "--scheduler needs Dask. Install nnunet-dmt with its extra 'dask'."
            ) from None
        try:
            self._client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise DMTError(
                f"No Dask scheduler answers at {address} ({error}). Start one, or correct the "
                "address."
            ) from None
        self.bundle = bundle
        self._address, self._executor = address, self._client.get_executor(pure=False)
        self._model = (str(bundle.path.absolute()), bundle.fingerprint, __version__, options)
        try:
            self.settings, self.warnings = self._executor.submit(_describe, self._model).result()
        except BaseException:
            self.close()
            raise

    def capacity(self) -> int:
        """One more than the workers have in hand, so that none waits for the next."""
        if self._client.status not in ("running", "connecting"):
            raise DMTError(
                f"The Dask scheduler at {self._address} has gone. Finished cases are kept; start "
                "it and run again."
            )
        return 2 * max(1, len(self._client.nthreads()))

    def submit(self, order: Order, case: Case, folder: Path) -> Future[Record]:
        case = replace(case, files=tuple(file.absolute() for file in case.files))
        task = _Opaque(self._model, order, case, folder.absolute())
        future: Future[Record] = self._executor.submit(_process, task)
        return future

    def close(self) -> None:
        self._client.close()


class _Opaque:
    """Dask takes dataclasses and containers apart in search of futures; this it leaves whole."""

    def __init__(self, *content: Any) -> None:
        self.content = content


# A worker's one model. The lock also keeps a worker of many threads to one case at a time.
_loaded: list[tuple[Any, Predictor]] = []
_turn = threading.Lock()


def _predictor(model: Any) -> Predictor:
    if not _loaded or _loaded[0][0] != model:
        path, fingerprint, version, options = model
        if version != __version__:
            raise DMTError(
                f"A worker has nnunet-dmt {__version__}, not {version}. Install the same on all."
            )
        _loaded.clear()
        predictor = Predictor(path, **options)
        if predictor.bundle.fingerprint != fingerprint:
            raise DMTError(f"{path} is another bundle on a worker. Put it on a shared file system.")
        _loaded.append((model, predictor))
    return _loaded[0][1]


def _describe(model: Any) -> tuple[Record, tuple[str, ...]]:
    with _turn:
        predictor = _predictor(model)
        return predictor.settings, predictor.warnings


def _process(task: _Opaque) -> Record:
    model, order, case, folder = task.content
    if not folder.is_dir():
        raise DMTError(f"A worker cannot see {folder.parents[1]}. Put it on a shared file system.")
    with _turn:
        return CaseWorker(_predictor(model), order).process(case, folder)
