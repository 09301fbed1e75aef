"""No GPU is needed here: onnxruntime's CUDA side is diverted to its CPU provider."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import onnx
import pytest
import torch

from batch_files import report_of, save
from dmt_export._networks import _write_onnx
from nnunet_dmt import DMTError, Predictor, predict_folder
from nnunet_dmt._support import cuda
from nnunet_dmt._support.errors import PassingError
from nnunet_dmt.images import Image
from nnunet_dmt.inference import _budget, _diagnosis
from nnunet_dmt.inference.backends import (
    _half,
    _onnx_sessions,
    _tensorrt,
    _torch,
    import_onnxruntime,
    is_out_of_memory,
)
from nnunet_dmt.inference.ensembles import DeviceEnsemble, _loading
from pretended_gpu import as_on_a_gpu
from tiny_models import blobs, tiny_bundle

CPU, CUDA, TENSORRT = "CPUExecutionProvider", "CUDAExecutionProvider", "TensorrtExecutionProvider"
VOLUME = blobs((20, 24, 28))
ort = import_onnxruntime()


def probabilities(predictor):
    return predictor.predict_array(VOLUME, (1, 1, 1), probabilities=True).probabilities


@pytest.fixture(scope="module")
def expected(volume_bundle):
    return probabilities(Predictor(volume_bundle, device="cpu", mirror=False, threads=1))


@pytest.fixture
def gpu(monkeypatch, tmp_path):
    """Set how the pretended card behaves on this, and read what it was asked."""
    card = SimpleNamespace(starts=True, has_cudnn=True, sessions=[], places=set(), arenas=[])
    share_one_arena, upload, bind = (
        _onnx_sessions._share_one_arena,
        ort.OrtValue.ortvalue_from_numpy,
        ort.IOBinding.bind_output,
    )

    class Session(ort.InferenceSession):
        def __init__(self, graph, options, providers, enable_fallback):
            assert not enable_fallback
            assert options.get_session_config_entry("session.use_env_allocators") == "1"
            super().__init__(graph, options, providers=[CPU])
            self.graph, self.asked = graph, dict(providers[:-1])
            card.sessions.append(self)

        def get_providers(self):
            return [*self.asked, CPU] if card.starts else [CPU]

        def run(self, *arguments):
            self.require_cudnn()
            return super().run(*arguments)

        def run_with_iobinding(self, *arguments):
            self.require_cudnn()
            return super().run_with_iobinding(*arguments)

        def require_cudnn(self):
            if self.asked and not card.has_cudnn:
                raise RuntimeError("cuDNN is not available")

    monkeypatch.setattr(ort, "InferenceSession", Session)
    monkeypatch.setattr(
        ort.OrtValue, "ortvalue_from_numpy", lambda a, *place: card.places.add(place) or upload(a)
    )
    monkeypatch.setattr(
        ort.IOBinding, "bind_output", lambda own, n, *place: card.places.add(place) or bind(own, n)
    )
    monkeypatch.setattr(ort.RunOptions, "add_run_config_entry", lambda *_: None)
    monkeypatch.setattr(ort, "get_available_providers", lambda: [TENSORRT, CUDA, CPU])
    monkeypatch.setattr(_onnx_sessions, "_prepare_for_gpus", lambda: None)
    monkeypatch.setattr(
        _onnx_sessions, "_share_one_arena", lambda n: card.arenas.append(n) or share_one_arena(None)
    )
    monkeypatch.setattr(_loading, "has_nvidia_card", lambda: True)
    monkeypatch.setenv(_tensorrt.CACHE_VARIABLE, str(tmp_path / "engines"))
    return card


@pytest.mark.parametrize(("device", "index"), [("auto", 0), ("cuda", 0), ("cuda:2", 2)])
def test_everything_is_bound_to_the_chosen_gpu(gpu, volume_bundle, expected, device, index):
    predictor = Predictor(volume_bundle, device=device, precision="full", mirror=False)
    np.testing.assert_allclose(probabilities(predictor), expected, atol=1e-5)
    assert (predictor.device, predictor.warnings) == (f"cuda:{index}", ())
    assert gpu.places == {("cuda", index)}
    assert {session.asked[CUDA]["device_id"] for session in gpu.sessions} == {index}
    assert set(gpu.arenas) == {index}


def test_a_provider_that_does_not_start_is_an_error_or_a_loud_fallback(
    gpu, volume_bundle, expected
):
    gpu.starts = False
    with pytest.raises(DMTError, match=f"cuda:0 was asked for, but .* could not start {CUDA}"):
        Predictor(volume_bundle, device="cuda")
    predictor = Predictor(volume_bundle, mirror=False)
    assert (predictor.device, predictor.settings["precision"]) == ("cpu", "float32")
    assert "there is an NVIDIA card, but this runs on the CPU" in predictor.warnings[0]
    np.testing.assert_allclose(probabilities(predictor), expected, atol=1e-5)


@pytest.mark.parametrize("precision", ["full", "auto"])
def test_a_gpu_that_starts_but_does_not_run_is_found_out_on_loading(gpu, volume_bundle, precision):
    gpu.has_cudnn = False
    with pytest.raises(DMTError, match=r"cuda:0 was asked for, but .* cuDNN is not available"):
        Predictor(volume_bundle, device="cuda", precision=precision)
    predictor = Predictor(volume_bundle, precision=precision)
    assert predictor.device == "cpu"
    assert "cuDNN is not available" in predictor.warnings[0]


def test_doctor_names_what_keeps_the_gpu_from_running(gpu, volume_bundle, monkeypatch):
    monkeypatch.setattr(_diagnosis, "has_nvidia_card", lambda: True)
    gpu.has_cudnn = False
    *_, provider, bundle = _diagnosis.diagnose_prediction(volume_bundle)
    assert (provider.status, provider.remedy) == ("problem", "cuDNN is not available")
    assert f"a session runs on {CPU}" in provider.detail
    assert (bundle.status, "runs on the CPU" in bundle.remedy) == ("warning", True)


@pytest.mark.parametrize(
    ("message", "is_full"),
    [
        ("CUDA failure 2: out of memory", True),
        ("CUBLAS_STATUS_ALLOC_FAILED", True),
        ("CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED", True),
        ("CUDNN_STATUS_EXECUTION_FAILED", False),
    ],
)
def test_each_librarys_words_for_a_full_card_are_known(message, is_full):
    assert is_out_of_memory(RuntimeError(message)) == is_full


def test_the_estimate_of_memory_counts_the_slab_that_a_device_fills_meanwhile(
    volume_bundle, monkeypatch
):
    def for_the_case(predictor):
        prepared = predictor.pipeline.prepare(Image(np.ones((1, 40, 16, 16), np.float32)), {})
        return prepared.memory - predictor.pipeline.ensembles[0].memory

    monkeypatch.setattr(_budget, "KEPT_LOGITS_BYTES", 0)
    on_host = for_the_case(Predictor(volume_bundle, device="cpu"))
    assert for_the_case(as_on_a_gpu(volume_bundle, precision="full")) - on_host == 4 * 3 * 16**3


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_a_trace_in_full_precision_does_not_round_to_tf32():
    def allowed(graph):
        convolutions = graph.findAllNodes("aten::_convolution")
        return [node.namedInput("allow_tf32").toIValue() for node in convolutions]

    network = torch.nn.Sequential(torch.nn.Conv3d(1, 2, 3), torch.nn.ConvTranspose3d(2, 2, 2))
    patch = torch.ones(1, 1, 4, 4, 4)
    traced = torch.jit.trace(network.eval(), patch)
    assert allowed(traced.inlined_graph) == [True, True]
    exact = _torch._without_tf32(traced)
    assert allowed(exact.graph) == [False, False]
    torch.testing.assert_close(exact(patch), network(patch))


def test_a_gpu_runs_a_float16_graph_by_default(gpu, volume_bundle, expected):
    predictor = Predictor(volume_bundle, mirror=False)
    assert 0 < np.abs(probabilities(predictor) - expected).max() < 0.01
    model = onnx.load_model_from_string(gpu.sessions[0].graph)
    types = {tensor.name: tensor.data_type for tensor in model.graph.initializer}
    types |= {value.name: value.type.tensor_type.elem_type for value in model.graph.value_info}
    for operator in ("Conv", "InstanceNormalization"):
        inputs = [name for n in model.graph.node if n.op_type == operator for name in n.input]
        assert {onnx.TensorProto.DataType.Name(types[name]) for name in inputs} == {"FLOAT16"}
    assert (predictor.settings["precision"], predictor.warnings) == ("float16", ())


class Shortcut(torch.nn.Module):
    """Its convolution's bias reaches the output, past the norm."""

    def __init__(self):
        super().__init__()
        self.convolution, self.norm = torch.nn.Conv2d(4, 4, 1), torch.nn.InstanceNorm2d(4)

    def forward(self, features):
        features = self.convolution(features)
        return features + self.norm(features)


@pytest.mark.parametrize("samples", [1, 3])
def test_the_half_graph_norms_each_sample_alone_and_keeps_the_biases_that_count(tmp_path, samples):
    torch.manual_seed(0)
    norms = torch.nn.InstanceNorm2d(4, eps=0.5, affine=True), torch.nn.GroupNorm(2, 4)
    layers = [layer for norm in norms for layer in (torch.nn.Conv2d(4, 4, 3), norm)]
    network = torch.nn.Sequential(*layers, Shortcut()).eval()
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter)
    patches = torch.randn(samples, 4, 9, 12) * torch.arange(1, samples + 1).reshape(-1, 1, 1, 1)
    _write_onnx(network, patches[:1], tmp_path / "network.onnx")
    model = onnx.load(tmp_path / "network.onnx")
    _half.make_half(model)
    assert [len(node.input) for node in model.graph.node if node.op_type == "Conv"] == [2, 3, 3]

    model.graph.output.extend(
        onnx.ValueInfoProto(name=node.input[0])
        for node in model.graph.node
        if node.op_type == "InstanceNormalization"
    )
    session = import_onnxruntime().InferenceSession(model.SerializeToString())
    found, *normed = session.run(None, {"image": patches.numpy()})
    assert [len(features) for features in normed] == [1, 1, 1]
    np.testing.assert_allclose(found, network(patches).detach(), atol=0.05)


@pytest.mark.parametrize(("factor", "cause"), [(1.2, r"is off by \d+%"), (np.nan, "overflows")])
def test_a_model_that_half_precision_spoils_runs_in_full(
    monkeypatch, volume_bundle, expected, factor, cause
):
    make_half = _half.make_half

    def spoil(model):
        last = [node for node in model.graph.node if node.op_type == "Conv"][-1]
        for tensor in model.graph.initializer:
            if tensor.name in last.input:
                values = onnx.numpy_helper.to_array(tensor) * np.float32(factor)
                tensor.CopyFrom(onnx.numpy_helper.from_array(values, tensor.name))
        make_half(model)

    monkeypatch.setattr(_half, "make_half", spoil)
    predictor = as_on_a_gpu(volume_bundle, mirror=False)
    assert predictor.settings["precision"] == "float32"
    assert [bool(re.search(cause, text)) for text in predictor.warnings] == [True]
    np.testing.assert_allclose(probabilities(predictor), expected, atol=1e-5)


@pytest.mark.parametrize("format", ["onnx", "torchscript"])
def test_a_case_that_overflows_is_redone_in_full(tmp_path, monkeypatch, format):
    """Its last planes are too bright for float16, so slabs have been handed on by then."""
    monkeypatch.setattr(_budget, "KEPT_LOGITS_BYTES", 0)
    bundle = tiny_bundle(tmp_path, format=format, normalization=["NoNormalization"])
    volume = blobs((48, 16, 16)).astype(np.float32)
    volume[-4:] *= 1e4
    options = {"mirror": False, "reconnect": True}
    predictor = as_on_a_gpu(bundle, **options)
    (ensemble,) = predictor.pipeline.ensembles
    if format == "onnx":  # The CPU provider widens a float16 graph, so the rounding is put back.
        cast, (network,) = ensemble.device.cast, ensemble._networks
        ensemble._networks = [lambda patches: network(cast(cast(patches, "float16"), "float32"))]
    found = predictor.predict_array(volume, (1, 1, 1))
    wanted = Predictor(bundle, device="cpu", **options).predict_array(volume, (1, 1, 1))
    assert found.warnings == ("It overflowed in half precision, and was predicted again in full.",)
    np.testing.assert_array_equal(found.labels, wanted.labels)
    assert predictor.predict_array(volume[:20], (1, 1, 1)).warnings == ()


def test_half_precision_is_checked_at_the_batch_size_that_will_run(gpu, volume_bundle, monkeypatch):
    mean_logits = DeviceEnsemble.mean_logits

    def wrong_in_a_batch(self, patches, mirrors):
        return mean_logits(self, patches * (not self.is_half or len(patches) == 1), mirrors)

    monkeypatch.setattr(DeviceEnsemble, "mean_logits", wrong_in_a_batch)
    assert Predictor(volume_bundle, batch_size=1).settings["precision"] == "float16"
    assert Predictor(volume_bundle, batch_size=2).settings["precision"] == "float32"


def test_each_thread_enters_the_gpu_before_it_touches_it(gpu, volume_bundle, monkeypatch):
    current, seen = threading.local(), set()
    runtime = SimpleNamespace(cudaSetDevice=lambda index: setattr(current, "gpu", index))
    monkeypatch.setattr(cuda, "_loaded_runtimes", lambda: [runtime])
    gpu.places = SimpleNamespace(add=lambda _: seen.add(getattr(current, "gpu", 0)))
    predictor = Predictor(volume_bundle, device="cuda:2", mirror=False)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(probabilities, predictor).result()
    assert seen == {2}


def test_a_card_that_the_runtime_has_no_code_for_is_named_as_the_cause(
    gpu, volume_bundle, monkeypatch
):
    def no_code(session):
        if session.asked and b"LeakyRelu" in session.graph:
            raise RuntimeError("no kernel image is available for execution on the device")

    monkeypatch.setattr(ort.InferenceSession, "require_cudnn", no_code)
    monkeypatch.setattr(_diagnosis, "has_nvidia_card", lambda: True)
    *_, provider, bundle = _diagnosis.diagnose_prediction(volume_bundle)
    assert provider.status == "problem"
    assert all("no code for the card" in own.remedy for own in (provider, bundle))


def test_no_room_for_full_precision_is_a_passing_trouble(gpu, volume_bundle, monkeypatch):
    def no_room(*_, **__):
        raise RuntimeError("out of memory")

    (ensemble,) = Predictor(volume_bundle).pipeline.ensembles
    monkeypatch.setattr(ort, "InferenceSession", no_room)
    with pytest.raises(PassingError, match=r"overflows in half precision.*Free some memory"):
        ensemble.in_full_precision()


def test_cases_finished_in_full_precision_are_not_redone_in_half(gpu, volume_bundle, tmp_path):
    def predicted_in(precision):
        predictor = Predictor(volume_bundle, precision=precision, mirror=False)
        predict_folder(predictor, tmp_path / "in", tmp_path / "out")
        assert len(report_of(tmp_path / "out")["cases"]) == len(list(tmp_path.glob("in/*")))
        return [file.stat().st_mtime_ns for file in sorted(tmp_path.glob("out/*.nii"))]

    save(tmp_path / "in" / "a.nii", 0, (16, 16, 16))
    (first,) = predicted_in("full")
    save(tmp_path / "in" / "b.nii", 1, (16, 16, 16))
    kept, in_half = predicted_in("auto")
    assert kept == first
    assert [a == b for a, b in zip(predicted_in("full"), (first, in_half), strict=True)] == [1, 0]


def test_tensorrt_runs_the_networks_alone_and_never_falls_back(gpu, volume_bundle):
    predictor = Predictor(volume_bundle, backend="tensorrt", batch_size=4)
    probabilities(predictor)
    session, _other_fold = [session for session in gpu.sessions if TENSORRT in session.asked]
    assert list(session.asked) == [TENSORRT, CUDA]
    options = session.asked[TENSORRT]
    assert options["trt_fp16_enable"]
    assert options["trt_profile_min_shapes"] == "image:1x1x16x16x16"
    assert options["trt_profile_max_shapes"] == "image:4x1x16x16x16"
    gpu.starts = False
    with pytest.raises(DMTError, match=f"could not start {TENSORRT}"):
        Predictor(volume_bundle, backend="tensorrt")


def test_no_two_folds_or_precisions_share_an_engine(gpu, tmp_path, monkeypatch):
    bundle = tiny_bundle(tmp_path, folds=(0, 1))
    for precision in ("half", "full", "half"):
        assert not Predictor(bundle, backend="tensorrt", precision=precision).warnings
    options = [session.asked[TENSORRT] for session in gpu.sessions if TENSORRT in session.asked]
    folders = [each["trt_engine_cache_path"] for each in options]
    assert (len(set(folders)), folders[:2]) == (4, folders[4:])
    assert set(folders) == set(map(str, tmp_path.glob("engines/*")))
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "0")
    Predictor(bundle, backend="tensorrt", precision="full")
    assert len(list(tmp_path.glob("engines/*"))) == 6

    (tmp_path / "a file").touch()
    monkeypatch.setenv(_tensorrt.CACHE_VARIABLE, str(tmp_path / "a file" / "engines"))
    (warning,) = Predictor(bundle, backend="tensorrt").warnings
    assert "builds its engines at every start" in warning


def test_a_missing_library_of_tensorrt_is_named(gpu, volume_bundle, tmp_path, monkeypatch):
    (tmp_path / "capi").mkdir()
    provider = tmp_path / "capi" / "libonnxruntime_providers_tensorrt.so"
    provider.write_bytes(b"\0libnvonnxparser.so.7\0libnvinfer.so.7\0")
    monkeypatch.setattr(ort, "__file__", str(tmp_path / "__init__.py"))
    with pytest.raises(DMTError, match=r"needs libnvinfer.so.7, .* 'tensorrt==7.\*'"):
        Predictor(volume_bundle, backend="tensorrt")
