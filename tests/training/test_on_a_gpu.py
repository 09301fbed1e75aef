"""What only a real card can prove. `make test-gpu` runs these."""

import numpy as np
import pytest
import torch

from dmt_export import export_bundle
from nnunet_dmt import DMTLoss, Predictor, nnUNetTrainerDMT
from nnunet_dmt.inference._diagnosis import diagnose_prediction
from nnunet_dmt.training.loss import OBJECTIVES
from tiny_models import blobs, tiny_bundle
from toy_datasets import bar
from trainers import make

DEVICE = "cuda"
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no NVIDIA card"),
]
both_formats = pytest.mark.parametrize("format", ["onnx", "torchscript"])


def probabilities(predictor, volume):
    return predictor.predict_array(volume, (1, 1, 1), probabilities=True).probabilities


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_term_and_its_gradient_are_the_cpus(objective):
    random = torch.manual_seed(0)
    logits = (3 * torch.randn(2, 3, 24, 24, 24, generator=random)).half()
    target = torch.randint(3, (2, 1, 24, 24, 24), generator=random)
    found = []
    for device in (DEVICE, "cpu"):
        own = logits.to(device).float().requires_grad_()
        term = DMTLoss(objective=objective)(own, target.to(device))
        found.append((term.cpu(), torch.autograd.grad(term, own)[0].cpu()))
    torch.testing.assert_close(found[0][0], found[1][0], rtol=1e-2, atol=0)
    assert (found[0][1] - found[1][1]).norm() < 0.05 * found[1][1].norm()


def test_a_training_with_the_loss_learns_and_predicts(dataset, monkeypatch, tmp_path):
    for name, value in (("EPOCHS", 8), ("WARMUP_EPOCHS", 6), ("ITERATIONS_PER_EPOCH", 150)):
        monkeypatch.setenv(f"DMT_{name}", str(value))
    trainer = make(dataset, nnUNetTrainerDMT, device=DEVICE)
    trainer.run_training()
    assert 0 < trainer._history[-1]["term"] < np.inf
    bundle = export_bundle(trainer.output_folder_base, tmp_path / "bundle")
    image, label = bar((16, 16, 16), 99)
    found = Predictor(bundle, device=DEVICE).predict_array(image, (1, 1, 1)).labels > 0
    assert 2 * (found & (label > 0)).sum() / (found.sum() + label.sum()) > 0.7


@both_formats
@pytest.mark.parametrize(("precision", "error"), [("full", 1e-4), ("half", 1e-2)])
@pytest.mark.parametrize("fast", [False, True])
def test_a_prediction_is_the_cpus(tmp_path, format, precision, error, fast):
    bundle, volume = tiny_bundle(tmp_path, format=format, folds=(0, 1)), blobs((30, 34, 28))
    predictor = Predictor(bundle, device=DEVICE, precision=precision, fast=fast)
    assert predictor.warnings == ()
    found = probabilities(predictor, volume)
    expected = probabilities(Predictor(bundle, device="cpu", fast=fast), volume)
    # Rounding may give a tile that is on the edge of doubt one pass more.
    assert np.quantile(np.abs(found - expected), 0.9 if fast else 1) < error
    np.testing.assert_allclose(probabilities(predictor, volume), found, atol=error / 10)


@both_formats
def test_half_precision_keeps_a_channel_whose_variance_is_beyond_it(tmp_path, format):
    bundle = tiny_bundle(tmp_path, format=format, normalization=["NoNormalization"])
    volume = 3000 * np.random.default_rng(0).standard_normal((32, 32, 32), np.float32)
    half, full = (
        Predictor(bundle, device=device, batch_size=4, mirror=False).predict_array(
            volume, (1, 1, 1)
        )
        for device in (DEVICE, "cpu")
    )
    assert half.warnings == ()
    assert (half.labels == full.labels).mean() > 0.99


def test_doctor_finds_the_card():
    (provider,) = [own for own in diagnose_prediction(None) if own.subject == "provider"]
    assert (provider.status, "CUDA" in provider.detail) == ("ok", True)
