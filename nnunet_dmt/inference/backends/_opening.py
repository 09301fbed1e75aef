"""From a `Runtime` to the back end that serves it, which is imported only then."""

from importlib import import_module
from pathlib import Path

from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends._device import Device
from nnunet_dmt.inference.backends._onnx_sessions import require_cuda
from nnunet_dmt.inference.backends._runtime import Network, Runtime

_ON_THE_HOST = {"onnxruntime": "_onnx_sessions", "openvino": "_openvino", "torch": "_torch"}
_ON_A_DEVICE = {"onnxruntime": "_onnx_device", "tensorrt": "_onnx_device", "torch": "_torch"}


def load_on_the_host(file: Path, runtime: Runtime, stage: Stage) -> Network:
    backend = import_module(f"{__package__}.{_ON_THE_HOST[runtime.backend]}")
    network: Network = backend.load(file, runtime, stage)
    return network


def open_backend(runtime: Runtime) -> Device:
    if runtime.gpu is not None and runtime.backend != "torch":
        require_cuda()  # Before onnx is imported, which takes a while.
    backend = import_module(f"{__package__}.{_ON_A_DEVICE[runtime.backend]}")
    device: Device = backend.open_device(runtime)
    return device
