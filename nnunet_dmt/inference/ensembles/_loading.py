"""Loading a model's networks on the first runtime that works, and that can be trusted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.inference.backends import (
    UNSUPPORTED_CARD,
    NoGPUError,
    Runtime,
    cache_warnings,
    has_nvidia_card,
    is_out_of_memory,
    load_on_the_host,
    open_backend,
)
from nnunet_dmt.inference.ensembles._ensemble import Ensemble
from nnunet_dmt.inference.ensembles._on_device import DeviceEnsemble, StageFiles
from nnunet_dmt.inference.ensembles._on_host import HostEnsemble, within_a_lane

_MOST_HALF_ERROR = 0.03  # As a share of the largest logit. Rounding alone stays near 0.003.


class Loaded(NamedTuple):
    ensembles: list[Ensemble]  # One for each stage.
    runtime: Runtime
    warnings: list[str]


def load_ensembles(
    stages: Sequence[StageFiles], runtimes: Sequence[Runtime], batch_size: int | None
) -> Loaded:
    runtime, *fallbacks = runtimes
    if not runtime.resident:
        return Loaded([on_the_host(stage, runtime, batch_size) for stage in stages], runtime, [])
    try:
        return _checked_on_a_device(stages, runtime, batch_size)
    except NoGPUError as error:
        if not fallbacks:
            raise DMTError(f"{runtime.device} was asked for, but {error}") from None
        notice = f"there is an NVIDIA card, but this runs on the CPU, far more slowly: {error}"
    loaded = load_ensembles(stages, fallbacks, batch_size)
    return loaded._replace(warnings=[notice]) if has_nvidia_card() else loaded


def on_the_host(source: StageFiles, runtime: Runtime, batch_size: int | None) -> HostEnsemble:
    stage = source.stage
    networks = [
        load_on_the_host(file, within_a_lane(runtime, stage), stage) for file in source.files
    ]
    return HostEnsemble(
        networks, stage, source.heads, runtime, batch_size, fast=source.fast, regions=source.regions
    )


def _on_a_device(source: StageFiles, runtime: Runtime, batch_size: int | None) -> DeviceEnsemble:
    def in_full_precision() -> DeviceEnsemble:
        # TensorRT would take minutes to build engines for a pass or a case.
        backend = "onnxruntime" if runtime.backend == "tensorrt" else runtime.backend
        return _on_a_device(source, replace(runtime, backend=backend, half=False), 1)

    reopen = in_full_precision if runtime.half else None
    return DeviceEnsemble(source, open_backend(runtime), runtime, batch_size, reopen)


def _checked_on_a_device(
    stages: Sequence[StageFiles], runtime: Runtime, batch_size: int | None
) -> Loaded:
    """Runs a patch, since cuDNN's absence, or a card that is too old, shows only then."""
    ensembles = [_on_a_device(stage, runtime, batch_size) for stage in stages]
    warnings = cache_warnings() if runtime.backend == "tensorrt" else []
    if batch_size and (most := min(own.batch_size for own in ensembles)) < batch_size:
        warnings.append(f"the batch size is {most}, as a GPU's kernels cannot count a larger one.")
    try:
        error = float(np.max(list(map(_error_on_noise, ensembles, stages))))
    except Exception as failure:
        if not is_out_of_memory(failure):
            cause = str(failure).strip()[:500]
            remedy = (
                UNSUPPORTED_CARD if "no kernel image" in str(failure) else "See `dmt-cli doctor`."
            )
            raise NoGPUError(f"the network fails there: {cause}. {remedy}") from None
        if runtime.half:
            warnings.append(f"{runtime.device} had no room to check half precision against full.")
        error = 0
    if error <= _MOST_HALF_ERROR:
        return Loaded([*ensembles], runtime, warnings)
    del ensembles
    cause = f"is off by {error:.0%} of the largest logit" if np.isfinite(error) else "overflows"
    loaded = _checked_on_a_device(stages, replace(runtime, half=False), batch_size)
    loaded.warnings.append(
        f"in half precision this model {cause}, so it runs in full, more slowly."
    )
    return loaded


def _error_on_noise(ensemble: DeviceEnsemble, source: StageFiles) -> float:
    """Against full precision, as a share of the largest logit."""
    shape = (1, source.channels, *source.stage.patch_size)
    noise = np.random.default_rng(0).standard_normal(shape, np.float32)

    try:
        own = ensemble.logits_in_a_batch(noise)
        if ensemble.reopen is None:
            return 0
        full = ensemble.reopen().logits_in_a_batch(noise)
    finally:
        ensemble.device.release()
    with np.errstate(invalid="ignore"):
        return float(np.abs(own - full).max() / max(np.abs(full).max(), 1e-6))
