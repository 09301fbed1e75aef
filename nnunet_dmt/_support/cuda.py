"""What NVIDIA's driver knows of the GPUs, without torch or onnxruntime."""

import ctypes
import os
from contextlib import suppress
from functools import cache
from typing import Any


def _driver() -> Any:
    """None without one. Each of its calls returns 0 on success."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return None
    return None if driver.cuInit(0) else driver


def enter_gpu(index: int | None) -> None:
    """Make it this thread's GPU. A new thread starts on GPU 0, and would open a context there."""
    for runtime in _loaded_runtimes() if index is not None else ():
        runtime.cudaSetDevice(index)


@cache
def _loaded_runtimes() -> list[Any]:
    """Those that onnxruntime's builds for CUDA 12 and 13 load."""
    found = []
    for major in (12, 13):
        name = f"cudart64_{major}.dll" if os.name == "nt" else f"libcudart.so.{major}"
        with suppress(OSError):
            found.append(ctypes.CDLL(name, getattr(os, "RTLD_NOLOAD", 0)))
    return found


def gpu_count() -> int:
    driver, count = _driver(), ctypes.c_int()
    return 0 if not driver or driver.cuDeviceGetCount(ctypes.byref(count)) else count.value


def gpu_name(index: int) -> str:
    driver, device, name = _driver(), ctypes.c_int(), ctypes.create_string_buffer(256)
    if driver and not driver.cuDeviceGet(ctypes.byref(device), index):
        driver.cuDeviceGetName(name, len(name), device)
    return name.value.decode(errors="replace") or "unknown"


def free_gpu_memory(index: int) -> int | None:
    """In bytes. It starts the GPU's primary context, which the runtimes share."""
    driver, device, context = _driver(), ctypes.c_int(), ctypes.c_void_p()
    free, total = ctypes.c_size_t(), ctypes.c_size_t()
    has_failed = (
        not driver
        or driver.cuDeviceGet(ctypes.byref(device), index)
        or driver.cuDevicePrimaryCtxRetain(ctypes.byref(context), device)
        or driver.cuCtxSetCurrent(context)
        or driver.cuMemGetInfo_v2(ctypes.byref(free), ctypes.byref(total))
    )
    return None if has_failed else free.value
