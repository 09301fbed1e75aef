"""The choice of back end, device and precision, and what every back end has in common."""

import os
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.errors import DeviceError, DeviceFullError, DMTError
from nnunet_dmt._support.types import Floats

Network = Callable[[Floats], Floats]
"""Patches (B, C, ...) to logits (B, K, ...) that the caller owns."""

UNSUPPORTED_CARD = (
    "This build of the runtime has no code for the card. Export with --format torchscript, and "
    "install a PyTorch that supports it."
)
_BACKENDS = {"onnx": ("onnxruntime", "openvino", "tensorrt"), "torchscript": ("torch",)}
_NVIDIA_SIGNS = ("/dev/nvidia[0-9]*", "/proc/driver/nvidia/gpus/*", "/usr/lib/wsl/lib/libcuda.so*")
_OUT_OF_MEMORY = re.compile(
    r"out ?of ?memory|failed to allocate|alloc(ation)?_failed|bad.alloc|allocate memory"
    r"|requested bytes",
    re.IGNORECASE,
)


class OverflowedError(DMTError):
    """The logits hold NaN or infinity."""


class NoGPUError(DMTError):
    """The GPU cannot be used. The message gives the cause and the remedy."""


@dataclass(frozen=True)
class Runtime:
    backend: str
    gpu: int | None
    half: bool
    threads: int
    resident: bool = False  # Whether the window stays on the device, as on every GPU.

    @property
    def device(self) -> str:
        return "cpu" if self.gpu is None else f"cuda:{self.gpu}"

    @property
    def precision(self) -> str:
        if not self.half:
            return "float32"
        return "float16" if self.resident else "bfloat16"


def candidate_runtimes(
    network_format: str, device: str, backend: str, precision: str, threads: int | None
) -> list[Runtime]:
    """The runtimes that the options allow, best first."""
    match = re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,3}))?", device)
    if not match:
        raise DMTError(
            f"unknown device '{device}'. Use auto, cpu, cuda, or cuda:N for one of several."
        )
    if precision not in ("auto", "full", "half"):
        raise DMTError(f"unknown precision '{precision}'. Use auto, full or half.")
    if threads is not None and threads < 1:
        raise DMTError(f"{threads} threads cannot do the work. Give 1 or more.")
    usable = _BACKENDS[network_format]
    if backend not in ("auto", *usable):
        raise DMTError(
            f"the back end '{backend}' cannot run a bundle in {network_format} format. "
            f"Use auto or {' or '.join(usable)}."
        )

    half, threads = precision == "half", threads or usable_cpus()
    named = usable[0] if backend == "auto" else backend
    runtimes = []
    if device != "cpu" and named != "openvino":
        gpu = int(match[1] or 0)
        runtimes.append(Runtime(named, gpu, precision != "full", threads, resident=True))
    if not device.startswith("cuda") and named != "tensorrt":
        # onnxruntime has no reduced precision on the CPU.
        on_cpu = "openvino" if half and backend == "auto" and named == "onnxruntime" else named
        runtimes.append(Runtime(on_cpu, None, half, threads))
    if not runtimes:
        raise DMTError(f"the back end '{backend}' does not run on '{device}'. Use the device auto.")
    return runtimes


def has_nvidia_card() -> bool:
    """Whether the system shows a card, whether or not this Python can use it."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    if os.name == "nt":
        return shutil.which("nvidia-smi") is not None
    return any(any(sign.parent.glob(sign.name)) for sign in map(Path, _NVIDIA_SIGNS))


def loading_failure(library: str, name: object, error: Exception, runtime: Runtime) -> DMTError:
    """On a GPU it is of the kind after which the CPU may be tried."""
    remedy = "Upgrade it, or export the model again"
    if is_out_of_memory(error):
        remedy = "Free some memory, or use fewer folds"
    kind = DMTError if runtime.gpu is None else NoGPUError
    return kind(f"{library} cannot load {name}: {error}. {remedy}.")


def device_failure(device: str, error: object) -> DeviceError:
    return DeviceError(
        f"The network no longer runs on {device}: {str(error).strip()[:500]}. "
        "Check the device, as with `dmt-cli doctor`, and start again."
    )


def device_full(device: str) -> DeviceFullError:
    return DeviceFullError(
        f"{device} ran out of memory on a single patch. Free some memory, or use fewer folds, "
        "half precision or another device."
    )


def is_out_of_memory(error: Exception) -> bool:
    """Runtimes tell of this only in words."""
    return isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))
