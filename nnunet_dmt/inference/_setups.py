"""One bundle on each device, back end and precision that the machine has."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.cuda import free_gpu_memory, gpu_count
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.memory import peak_memory
from nnunet_dmt._support.types import Floats
from nnunet_dmt.bundles import Bundle
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.inference._pipeline import Pipeline
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference.backends import has_nvidia_card
from nnunet_dmt.inference.window import SlidingWindow

_TIMED_SECONDS = 2


class Setup(NamedTuple):
    device: str
    backend: str
    precision: str


class Costs(NamedTuple):
    """Times are in seconds, and memory is in bytes."""

    loading: float
    per_patch: float  # For one fold and one mirror.
    host_memory: int
    device_memory: int | None
    warnings: tuple[str, ...]


class Compared(NamedTuple):
    """Against the first setup, which is the CPU in full precision."""

    costs: Costs
    equal_labels: float
    foreground: float  # Its share of the voxels. With none, equal labels say little.
    logit_error: float  # As a share of the largest logit.


def compare_setups(bundle: Bundle, image: Path | None) -> Iterator[tuple[Setup, Compared | str]]:
    """Each setup's figures, or why it does not run, on the middle of `image` or else on noise."""
    data, expected = _sample(bundle, image), None
    regions = bundle.manifest.model.region_labels is not None
    for setup in _setups(bundle):
        # A process each, so that peaks of memory and crashes stay apart.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                logits, costs = pool.submit(_run, bundle.path, setup, data).result()
            except Exception as error:  # Whatever it is, it belongs in the report.
                cause = _cause_of(error)
                if expected is None:
                    raise DMTError(f"{bundle.path} does not run on the CPU: {cause}") from None
                yield setup, cause
                continue
        expected = logits if expected is None else expected
        yield setup, _compare(logits, expected, regions, costs)


def _cause_of(error: Exception) -> str:
    if isinstance(error, BrokenProcessPool):
        return "its process died."
    return str(error) if isinstance(error, DMTError) else f"{type(error).__name__}: {error}"


def _compare(logits: Floats, expected: Floats, regions: bool, costs: Costs) -> Compared:
    own, true = (each > 0 if regions else each.argmax(0)[None] for each in (logits, expected))
    return Compared(
        costs,
        equal_labels=float((own == true).all(0).mean()),
        foreground=float(own.any(0).mean()),
        logit_error=float(np.abs(logits - expected).max() / max(np.abs(expected).max(), 1e-6)),
    )


def _setups(bundle: Bundle) -> list[Setup]:
    is_onnx = bundle.manifest.model.network_format == "onnx"
    usual = "onnxruntime" if is_onnx else "torch"
    setups = [Setup("cpu", usual, "full")]
    if is_onnx and find_spec("openvino"):
        setups += [Setup("cpu", "openvino", "full"), Setup("cpu", "openvino", "half")]
    for gpu in range(max(gpu_count(), has_nvidia_card())):
        setups += [Setup(f"cuda:{gpu}", usual, precision) for precision in ("full", "half")]
        if is_onnx and gpu == 0:
            setups.append(Setup("cuda:0", "tensorrt", "half"))
    return setups


def _sample(bundle: Bundle, image: Path | None) -> Floats:
    """Two overlapping tiles for the first network."""
    *sides, width = (1, *bundle.manifest.model.stages[0].patch_size)[-3:]
    shape = (*sides, width + width // 2)
    if image is None:
        return np.random.default_rng(0).standard_normal((bundle.channels, *shape), np.float32)
    pipeline = Pipeline(bundle, ())
    array = pipeline.prepare(pipeline.read(image, ReadOptions()), {}).array
    starts = np.maximum(np.subtract(array.shape[1:], shape) // 2, 0)
    return array[:, *map(slice, starts, starts + shape)].copy()


def _run(bundle: Path, setup: Setup, data: Floats) -> tuple[Floats, Costs]:
    gpu = None if setup.device == "cpu" else int(setup.device.partition(":")[2])
    free = None if gpu is None else free_gpu_memory(gpu)
    start = time.perf_counter()
    predictor = Predictor(
        bundle, device=setup.device, backend=setup.backend, precision=setup.precision
    )
    loading = time.perf_counter() - start
    ensemble, stage = predictor.pipeline.ensembles[0], predictor.pipeline.model.stages[0]

    def timed_logits(mirror_axes: tuple[int, ...]) -> tuple[Floats, float, int]:
        window = SlidingWindow(data.shape[1:], stage.patch_size, 0.5, mirror_axes)
        start = time.perf_counter()
        (logits,) = ensemble.slabs(window, data, lambda: None, whole=True)
        return logits, time.perf_counter() - start, window.passes * ensemble.size

    logits, seconds, passes = timed_logits(())
    per_patch, spent = seconds / passes, 0.0
    # A GPU's first pass includes its search for kernels, and a slow CPU needs no second.
    while spent < _TIMED_SECONDS and (gpu is not None or seconds < _TIMED_SECONDS):
        _, seconds, passes = timed_logits(() if gpu is None else stage.mirror_axes)
        per_patch, spent = min(per_patch, seconds / passes), spent + seconds
    left = None if gpu is None else free_gpu_memory(gpu)
    # Other programs may have let go of more than this one took.
    taken = free - left if free is not None and left is not None and left <= free else None
    return logits, Costs(loading, per_patch, peak_memory(), taken, predictor.warnings)
