"""Writing a network to a file, and holding the file to the network."""

import warnings
from pathlib import Path

import numpy as np
import torch

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.bundles import Stage
from nnunet_dmt.inference.backends import INPUT, OUTPUT, candidate_runtimes
from nnunet_dmt.inference.ensembles import StageFiles, on_the_host

ENDINGS = {"onnx": ".onnx", "torchscript": ".pt"}
MAX_LOGIT_ERROR = 1e-3
"""As a share of the largest logit. Rounding stays well below this, and a wrong layer far above."""

_OPSET = 17
_MAX_ONNX_BYTES = 2**31 - 2**26  # Protocol buffers end at 2 GiB.
_MAX_PAIR_VOXELS = 2**18


def write_network(network: torch.nn.Module, shape: tuple[int, ...], file: Path) -> None:
    """Trace `network` on patches of `shape` (C, ...), in the format that the ending names."""
    name = type(network).__name__
    as_onnx = file.suffix == ENDINGS["onnx"]
    if as_onnx and sum(p.nbytes for p in network.parameters()) > _MAX_ONNX_BYTES:
        raise DMTError(f"{name} is too large for an ONNX file (2 GiB). Use --format torchscript.")
    example = torch.zeros(1, *shape)
    try:
        # Tracing is deprecated, and warns of shape checks; the comparison afterwards is the test.
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            if as_onnx:
                _write_onnx(network, example, file)
            else:
                torch.jit.trace(network, example, check_trace=False).save(str(file))
    except (RuntimeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0][:300]
        remedy = "Try --format torchscript" if as_onnx else "Predict with nnUNetv2_predict"
        raise DMTError(f"the network {name} cannot be exported: {cause} {remedy}.") from error


def _write_onnx(network: torch.nn.Module, example: torch.Tensor, file: Path) -> None:
    import onnx

    torch.onnx.export(
        network,
        (example,),
        str(file),
        input_names=[INPUT],
        output_names=[OUTPUT],
        dynamic_axes={INPUT: {0: "batch"}, OUTPUT: {0: "batch"}},
        opset_version=_OPSET,
        dynamo=False,
    )
    # The CPU back end goes by the declared shapes when it rewrites convolutions.
    model = onnx.shape_inference.infer_shapes(onnx.load(file), data_prop=True)
    for node in model.graph.node:
        node.doc_string = ""  # Tracebacks, with the paths of the exporting machine.
    onnx.save(model, file)


def logit_error(
    network: torch.nn.Module,
    shape: tuple[int, ...],
    file: Path,
    stage: Stage,
    heads: int,
    network_format: str,
) -> float:
    """How far `file`, run as prediction runs it, is from `network` on noise, if near enough."""
    # Two patches show that the batch size was not frozen; large ones are not batched on a CPU.
    count = 2 if np.prod(shape[1:]) <= _MAX_PAIR_VOXELS else 1
    patches = np.random.default_rng(0).standard_normal((count, *shape), np.float32)
    with torch.no_grad():
        output = network(torch.from_numpy(patches.copy()))
    name = type(network).__name__
    if not isinstance(output, torch.Tensor) or output.shape != (count, heads, *shape[1:]):
        raise DMTError(
            f"the network {name} does not return one tensor with {heads} logits per voxel. "
            "Its trainer must build it so when deep supervision is off."
        )
    expected = output.numpy()
    if not np.isfinite(expected).all():
        raise DMTError(f"{file.stem} gives NaN or infinity: its training diverged. Train it again.")

    runtimes = candidate_runtimes(network_format, "cpu", "auto", "full", torch.get_num_threads())
    ensemble = on_the_host(StageFiles(stage, [file], shape[0], heads), runtimes[0], count)
    error = float(np.abs(ensemble(patches) - expected).max() / max(np.abs(expected).max(), 1e-6))
    if not error <= MAX_LOGIT_ERROR:
        raise DMTError(
            f"the exported {name} differs from PyTorch by {error:.2%} of the largest logit, so no "
            "bundle was kept. Try the other --format, or predict with nnUNetv2_predict."
        )
    return error
