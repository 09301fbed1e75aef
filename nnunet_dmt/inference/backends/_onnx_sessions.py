"""onnxruntime's sessions: on the CPU, with CUDA, or with TensorRT."""

import io
import re
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

from nnunet_dmt._support.cuda import enter_gpu
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.names import utf8_alias
from nnunet_dmt._support.types import Floats
from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends import _tensorrt
from nnunet_dmt.inference.backends._onnx import INPUT, OUTPUT, import_onnxruntime
from nnunet_dmt.inference.backends._runtime import Network, NoGPUError, Runtime, loading_failure

_CPU, _CUDA, _TENSORRT = (f"{name}ExecutionProvider" for name in ("CPU", "CUDA", "Tensorrt"))
_WIDE = 16  # Narrower networks gain less from rewriting than importing onnx costs.
_FATAL_ONLY = 4  # Errors arrive as exceptions; logged as well, they would appear twice.
_DOUBLING, _AS_REQUESTED = 0, 1  # How an arena grows.
_OPSET, _IR_VERSION = 17, 8


def load(file: Path, runtime: Runtime, stage: Stage) -> Network:
    """On the CPU, for arrays of the host."""
    if runtime.half:
        raise DMTError("onnxruntime has no half precision on a CPU. Use the back end openvino.")
    graph: Path | bytes = file
    if len(stage.patch_size) == 3 and stage.features >= _WIDE and find_spec("onnx"):
        from nnunet_dmt.inference.backends._planar import make_planar

        graph = _rewritten(file, make_planar)
    session = _session(file, graph, runtime)
    return lambda patches: cast(Floats, session.run([OUTPUT], {INPUT: patches})[0])


def network_session(file: Path, runtime: Runtime, batch_shape: tuple[int, ...]) -> Any:
    if runtime.backend == "tensorrt":
        _require_provider(_TENSORRT)
        options = _tensorrt.provider_options(file, runtime, batch_shape)
        return _session(file, file, runtime, [(_TENSORRT, options)])
    if not runtime.half:
        return _session(file, file, runtime)
    import_onnxruntime()  # With its telemetry off, before the converter imports it.
    from nnunet_dmt.inference.backends._half import make_half

    return _session(file, _rewritten(file, make_half), runtime)


def operator_session(graph: Any, runtime: Runtime) -> Any:
    """For a small graph of our own, which is not worth a pool of threads."""
    from onnx import helper

    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(graph, ir_version=_IR_VERSION, opset_imports=opsets)
    return _session(
        f"the graph {graph.name}", model.SerializeToString(), replace(runtime, threads=1)
    )


def _session(
    name: Path | str, graph: Path | bytes, runtime: Runtime, first: list[Any] | None = None
) -> Any:
    """On the runtime's device, with the `first` providers before its own."""
    ort, providers = import_onnxruntime(), [*(first or ())]
    if runtime.gpu is not None:
        require_cuda()
        enter_gpu(runtime.gpu)
        providers.append((_CUDA, {"device_id": runtime.gpu, "use_tf32": int(runtime.half)}))
    _share_one_arena(runtime.gpu)
    try:
        with utf8_alias(graph) if isinstance(graph, Path) else nullcontext(graph) as source:
            # A fallback would print a banner, and move the work to the CPU.
            session = ort.InferenceSession(
                source, _options(runtime), providers=[*providers, _CPU], enable_fallback=False
            )
    except Exception as error:  # Its exceptions share no base class.
        raise loading_failure("onnxruntime", name, error, runtime) from None
    # A provider that fails to start may be dropped without an exception.
    for provider, _ in providers:
        if provider not in session.get_providers():
            raise _not_started(provider, runtime.gpu)
    session._model_bytes = None  # Kept only for the fallback, and as large as the weights.
    return session


def require_cuda() -> None:
    _require_provider(_CUDA)


def _require_provider(provider: str) -> None:
    if provider not in import_onnxruntime().get_available_providers():
        raise NoGPUError(
            f"this onnxruntime has no {provider}. Uninstall onnxruntime, then install "
            "onnxruntime-gpu[cuda,cudnn]."
        )
    _prepare_for_gpus()


@cache
def _prepare_for_gpus() -> list[str]:
    """Gives the libraries that were not found."""
    ort = import_onnxruntime()
    ort.set_default_logger_severity(_FATAL_ONLY)
    with redirect_stdout(printed := io.StringIO()):
        ort.preload_dlls()  # Finds CUDA and cuDNN where pip put them.
    return re.findall(r"Failed to load (\S+):", printed.getvalue())


def _not_started(provider: str, gpu: int | None, cause: str = "") -> NoGPUError:
    if missing := _prepare_for_gpus():
        return NoGPUError(
            f"onnxruntime could not start {provider}, and found no {missing[0]}. Run "
            "`pip install 'onnxruntime-gpu[cuda,cudnn]'`."
        )
    return NoGPUError(
        f"onnxruntime could not start {provider} on GPU {gpu}{cause}. Check that `nvidia-smi` "
        "lists that GPU, and that the driver and libraries suit this onnxruntime-gpu."
    )


def _options(runtime: Runtime) -> Any:
    options = import_onnxruntime().SessionOptions()
    options.intra_op_num_threads = runtime.threads if runtime.gpu is None else 1
    options.log_severity_level = _FATAL_ONLY
    # Idle threads would spin on the cores that other lanes, and reading and writing, need.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.use_env_allocators", "1")
    # Both would hold on to buffers that the arena could hand out again.
    options.enable_mem_pattern = options.enable_mem_reuse = False
    return options


@cache
def _share_one_arena(gpu: int | None) -> None:
    """Otherwise every fold keeps its own copy of the peak memory of a pass."""
    ort = import_onnxruntime()
    arena, default = ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR, ort.OrtMemType.DEFAULT
    if gpu is None:
        growth = ort.OrtArenaCfg({"arena_extend_strategy": _DOUBLING})
        ort.create_and_register_allocator(ort.OrtMemoryInfo("Cpu", arena, 0, default), growth)
        return
    growth = ort.OrtArenaCfg({"arena_extend_strategy": _AS_REQUESTED})
    try:
        where = ort.OrtMemoryInfo("Cuda", arena, gpu, default)
        ort.create_and_register_allocator_v2(_CUDA, where, {"device_id": str(gpu)}, growth)
    except Exception as error:
        raise _not_started(_CUDA, gpu, f": {str(error).strip()[-300:]}") from None


def _rewritten(file: Path, change: Callable[[Any], None]) -> bytes:
    import onnx

    try:
        model = onnx.load_model_from_string(file.read_bytes())
    except Exception:  # The parser belongs to protobuf, which is not ours to import.
        raise DMTError(f"{file} is not an ONNX network. Export the model again.") from None
    # Without a file to start from, onnxruntime would look for those in the working folder.
    if any(tensor.external_data for tensor in model.graph.initializer):
        raise DMTError(f"{file} takes weights from other files. Export the model again.")
    change(model)
    return bytes(model.SerializeToString())
