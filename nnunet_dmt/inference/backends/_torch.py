"""TorchScript, the one back end that needs PyTorch."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.names import utf8_alias
from nnunet_dmt._support.types import Floats
from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends._device import Array, HostArray
from nnunet_dmt.inference.backends._runtime import Network, NoGPUError, Runtime, loading_failure

_ALLOW_TF32 = 12  # Its place among the arguments of `aten::_convolution`.


def load(file: Path, runtime: Runtime, stage: Stage) -> Network:
    """On the CPU, for arrays of the host."""
    device = TorchDevice(runtime)
    network = device.load(file, ())
    return lambda patches: cast(Floats, device.download(network(device.upload(patches))))


def open_device(runtime: Runtime) -> "TorchDevice":
    return TorchDevice(runtime)


class TorchDevice:
    def __init__(self, runtime: Runtime) -> None:
        try:
            import torch
        except ImportError:
            raise DMTError(
                "the bundle is TorchScript, which needs PyTorch. Install torch, or export to ONNX."
            ) from None
        if runtime.gpu is not None and runtime.gpu >= (count := torch.cuda.device_count()):
            raise NoGPUError(
                f"PyTorch sees {count} GPUs. Install a CUDA build of torch, and check `nvidia-smi`."
            )
        self._torch: Any = torch
        self._runtime = runtime

    def load(self, file: Path, batch_shape: tuple[int, ...]) -> Callable[[Array], Array]:
        torch, runtime = self._torch, self._runtime
        dtype = getattr(torch, runtime.precision)
        self._enter()
        try:
            # TorchScript is deprecated.
            with warnings.catch_warnings(action="ignore"), utf8_alias(file) as alias:
                module = torch.jit.load(alias, map_location=runtime.device).eval().to(dtype)
                if runtime.resident and not runtime.half:
                    module = _without_tf32(module)
        except RuntimeError as error:
            raise loading_failure("PyTorch", file, error, runtime) from None

        def run(patches: Array) -> Array:
            threads = torch.get_num_threads()
            torch.set_num_threads(runtime.threads)
            try:
                with torch.no_grad():
                    return module(patches.to(dtype)).float()
            finally:
                torch.set_num_threads(threads)

        return run

    def release(self) -> None:
        self._enter()
        self._torch.cuda.empty_cache()

    def upload(self, array: HostArray) -> Array:
        self._enter()
        return self._torch.from_numpy(array).to(self._runtime.device)

    def download(self, array: Array) -> HostArray:
        return cast(HostArray, array.cpu().numpy())

    def cut(self, array: Array, axis: int, start: int, stop: int) -> Array:
        return array.narrow(axis, start, stop - start).clone()

    def flip(self, array: Array, axes: Sequence[int]) -> Array:
        return array.flip(tuple(axes))

    def multiply(self, array: Array, factors: Array) -> Array:
        return array * factors

    def add(self, array: Array, other: Array) -> Array:
        if array.shape == other.shape:
            return array + other
        total = array.clone()
        total[tuple(map(slice, other.shape))] += other
        return total

    def cast(self, array: Array, dtype: DTypeLike) -> Array:
        return array.to(getattr(self._torch, np.dtype(dtype).name))

    def highest(self, array: Array) -> tuple[HostArray, NDArray[np.int64]]:
        values, places = array.max(1, keepdim=True)
        return self.download(values), places.cpu().numpy()

    def _enter(self) -> None:
        """A new thread starts on GPU 0, and would open a context there."""
        if self._runtime.gpu is not None:
            self._torch.cuda.set_device(self._runtime.gpu)


def _without_tf32(module: Any) -> Any:
    """Tracing records that convolutions may round to 10 bits, and no setting overrides a trace."""
    import torch

    frozen = torch.jit.freeze(module, optimize_numerics=False)  # One graph, with all the layers.
    graph = frozen.graph
    for node in graph.findAllNodes("aten::_convolution"):
        with graph.insert_point_guard(node):
            node.replaceInput(_ALLOW_TF32, graph.insertConstant(False))
    return frozen
