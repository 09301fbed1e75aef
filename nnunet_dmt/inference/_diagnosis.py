"""Whether this installation can predict, tried on a real session."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.findings import Finding, installed_version
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference.backends import (
    INPUT,
    OUTPUT,
    UNSUPPORTED_CARD,
    Runtime,
    has_nvidia_card,
    operator_session,
)


def diagnose_prediction(bundle: Path | None) -> Iterator[Finding]:
    cpu, gpu = map(installed_version, ("onnxruntime", "onnxruntime-gpu"))
    if cpu and gpu:
        yield Finding(
            "onnxruntime",
            "problem",
            f"onnxruntime {cpu} and onnxruntime-gpu {gpu} are both installed, and overwrite each "
            "other",
            "pip uninstall onnxruntime onnxruntime-gpu; pip install 'onnxruntime-gpu[cuda,cudnn]'",
        )
    elif cpu or gpu:
        yield Finding(
            "onnxruntime", "ok", f"version {cpu or gpu}, for the {'CPU' if cpu else 'GPU'}"
        )
    yield _provider(wants_gpu=bool(gpu))
    yield _bundle(bundle) if bundle else Finding("bundle", "skipped", "none was given with -m")


def _provider(wants_gpu: bool) -> Finding:
    try:
        try:
            _run_the_probe(0)
            return Finding("provider", "ok", "a session runs on CUDAExecutionProvider")
        except Exception as error:  # Without cuDNN, the session starts and fails only to run.
            cause = UNSUPPORTED_CARD if "no kernel image" in str(error) else str(error)
        _run_the_probe(None)
    except Exception as error:  # Whatever it is, it is the diagnosis.
        return Finding(
            "provider",
            "problem",
            f"no session runs: {error}",
            "Reinstall onnxruntime, or onnxruntime-gpu[cuda,cudnn].",
        )
    detail = "a session runs on CPUExecutionProvider"
    if has_nvidia_card():
        return Finding("provider", "problem", f"{detail}, although there is an NVIDIA card", cause)
    if wants_gpu:
        return Finding(
            "provider",
            "warning",
            f"{detail}; no NVIDIA card is visible",
            "In Docker, add --gpus all.",
        )
    return Finding("provider", "ok", detail)


def _run_the_probe(gpu: int | None) -> None:
    """The convolution needs cuDNN, and the activation onnxruntime's own code for the card."""
    from onnx import TensorProto, helper

    image, logits = (
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 1, side, side])
        for name, side in ((INPUT, 4), (OUTPUT, 2))
    )
    weights = helper.make_tensor("weights", TensorProto.FLOAT, [1, 1, 3, 3], [-1.0] * 9)
    nodes = [
        helper.make_node("Conv", [INPUT, "weights"], ["sums"]),
        helper.make_node("LeakyRelu", ["sums"], [OUTPUT], alpha=0.5),
    ]
    graph = helper.make_graph(nodes, "probe", [image], [logits], [weights])
    session = operator_session(graph, Runtime("onnxruntime", gpu, False, 1))
    (result,) = session.run(None, {INPUT: np.ones((1, 1, 4, 4), np.float32)})
    if not np.allclose(result, -4.5):
        raise DMTError("It gives wrong values there. Reinstall onnxruntime, and check the driver.")


def _bundle(path: Path) -> Finding:
    try:
        predictor = Predictor(path, mirror=False)
        stage = predictor.bundle.manifest.model.stages[-1]
        noise = np.random.default_rng(0).uniform(
            1, 255, (predictor.bundle.channels, *stage.patch_size)
        )
        predictor.predict_array(noise[0] if len(noise) == 1 else noise, stage.spacing)
    except (DMTError, ImportError) as error:
        return Finding("bundle", "problem", str(error))
    classes = ", ".join(predictor.bundle.classes)
    detail = f"{path} is intact and predicts {classes} on {predictor.device}"
    if predictor.warnings:
        return Finding("bundle", "warning", detail, " ".join(predictor.warnings))
    return Finding("bundle", "ok", detail)
