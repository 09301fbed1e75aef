"""What runs the networks. Each back end imports its runtime only when it is chosen."""

from nnunet_dmt.inference.backends._device import Array, Arrays, Device, HostArray, HostArrays
from nnunet_dmt.inference.backends._onnx import INPUT, OUTPUT, import_onnxruntime
from nnunet_dmt.inference.backends._onnx_sessions import operator_session
from nnunet_dmt.inference.backends._opening import load_on_the_host, open_backend
from nnunet_dmt.inference.backends._runtime import (
    UNSUPPORTED_CARD,
    Network,
    NoGPUError,
    OverflowedError,
    Runtime,
    candidate_runtimes,
    device_failure,
    device_full,
    has_nvidia_card,
    is_out_of_memory,
)
from nnunet_dmt.inference.backends._tensorrt import cache_warnings

__all__ = [
    "INPUT",
    "OUTPUT",
    "UNSUPPORTED_CARD",
    "Array",
    "Arrays",
    "Device",
    "HostArray",
    "HostArrays",
    "Network",
    "NoGPUError",
    "OverflowedError",
    "Runtime",
    "cache_warnings",
    "candidate_runtimes",
    "device_failure",
    "device_full",
    "has_nvidia_card",
    "import_onnxruntime",
    "is_out_of_memory",
    "load_on_the_host",
    "open_backend",
    "operator_session",
]
