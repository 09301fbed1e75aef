"""Epsilon and beta, against values worked out without the loss or autograd."""

import numpy as np
import pytest
import torch
from scipy import ndimage, special

import morse_reference as reference
from nnunet_dmt import DMTLoss
from nnunet_dmt.training.loss import Rehearsal, StepLoss, calibrate

# Thirteen values, so the lower quartile is the fourth smallest: 0.18.
PERSISTENCES = [0.3, 0.12, 0.45, 0.21, 0.33, 0.14, 0.5, 0.18, 0.27, 0.39, 0.16, 0.24, 0.36]


def calibrated(
    scenes,
    epsilon=None,
    beta=None,
    pixel_weight=1.0,
    copies=1,
    room=9,
    failure=None,
    term=None,
    **form,
):
    """The network is logits = 1 * image + 0, and each (likelihood, label) is one batch."""
    network = torch.nn.Conv2d(1, 1, 1)
    torch.nn.init.ones_(network.weight)
    torch.nn.init.zeros_(network.bias)
    pixel = torch.nn.BCEWithLogitsLoss(torch.tensor(pixel_weight))
    batches = [
        {
            "data": torch.tensor(special.logit(likelihood)).float().repeat(copies, 1, 1, 1),
            "target": torch.tensor(label).float().repeat(copies, 1, 1, 1),
        }
        for likelihood, label in scenes
    ]
    loss = StepLoss(pixel, term or DMTLoss(objective="paper", exact=True))

    def step(batch):
        if len(batch["data"]) > room:
            raise failure("CUDA out of memory")
        loss(network(batch["data"]), batch["target"]).backward()

    given = {"epsilon": epsilon, "beta": beta}
    values, reasons = calibrate(Rehearsal(network, loss, step), lambda: batches, given, **form)
    return values["epsilon"], values["beta"], values.get("join_weight"), reasons


def scene(islands, holes=(), ground=0.4, slab=0.6):
    """A true slab beside flat ground, with false features of the given persistences.

    It also has what must not count: a true island, and a bump and a dent that stay on their side
    of 0.5.
    """
    likelihood, label = np.full((13, 40), ground), np.zeros((13, 40), bool)
    likelihood[1:6, 1:-1], label[1:6, 1:-1] = slab, True
    likelihood[1, 1], likelihood[12, 39] = 0.999, 0.02  # The oldest peak and pit are true.
    likelihood[3, 3 : 3 + 2 * len(holes) : 2] = slab - np.array(holes)
    likelihood[8, 3 : 3 + 2 * len(islands) : 2] = ground + np.array(islands)
    likelihood[11, 3], label[11, 3] = 0.99, True
    likelihood[11, 6], likelihood[3, 36] = (ground + 0.5) / 2, (slab + 0.5) / 2
    return likelihood, label


def test_epsilon_is_the_lower_quartile_of_the_false_features_of_all_batches():
    scenes = [scene(PERSISTENCES[:4], PERSISTENCES[4:7]), scene(PERSISTENCES[7:])]
    epsilon, beta, _, (reason,) = calibrated(scenes, beta=7)
    assert (epsilon, beta) == (0.18, 7)
    assert "13 false features" in reason


@pytest.mark.parametrize(
    ("islands", "ground", "expected"),
    [
        ([0.3] * 10, 0.4, 0.3),
        ([0.3] * 9, 0.4, 0.2),  # Too few, so the paper's.
        ([0.55] * 10, 0.4, 0.4),
        ([0.015] * 10, 0.49, 0.03),
    ],
)
def test_epsilon_needs_ten_features_and_stays_in_its_range(islands, ground, expected):
    assert calibrated([scene(islands, ground=ground)], beta=1)[0] == expected


def noisy_scene(seed, bias):
    fields = np.random.default_rng(seed).standard_normal((2, 24, 24))
    truth, error = 6 * ndimage.gaussian_filter(fields, (0, 1.5, 1.5))
    return special.expit(truth + error + bias), truth > 0


def beta_by_hand(scenes, epsilon):
    """Cross-entropy's derivative is (f - g) times the input for the weight, and 1 for the bias."""
    pixel = term = 0
    for likelihood, label in scenes:
        inputs = np.stack([special.logit(likelihood), np.ones(label.shape)])
        gradients = (likelihood - label) * inputs / label.size
        mask = reference.ridge_mask(likelihood, epsilon) | reference.wall_mask(likelihood, epsilon)
        pixel += np.linalg.norm(gradients.sum((1, 2)))
        term += np.linalg.norm((gradients * mask).sum((1, 2)))
    return 0.4 * pixel / term


@pytest.mark.parametrize("epsilon", [0.05, 0.4, None])
def test_beta_gives_the_term_two_fifths_of_the_pixel_losss_gradient(epsilon):
    scenes = [noisy_scene(seed, bias) for seed, bias in enumerate([-1, 0, 1.5, -0.5, 0.3, 2])]
    used, beta, *_ = calibrated(scenes, epsilon)
    assert used == epsilon if epsilon else used != 0.2
    assert beta == float(f"{beta_by_hand(scenes, used):.2g}")


@pytest.mark.parametrize(
    ("form", "shares"),
    [
        ({"axes": 2}, (0.6, 0.4)),
        ({"axes": 2, "sheets": True}, (0.6, 2.5)),
        ({"axes": 3}, (0.4, 2.5)),
        ({"axes": 3, "planned": {"pair_share": 2, "join_share": 0.5}}, (2, 0.5)),
    ],
)
def test_connect_gives_the_pairs_and_the_joins_their_shares(form, shares):
    likelihood, label = noisy_scene(0, -1)
    term, form = DMTLoss(objective="connect"), dict(form)
    planned = form.pop("planned", {})
    term._terms = tuple(own.under(planned) for own in term._terms)
    _, beta, join_weight, _ = calibrated([(likelihood, label)], 0.1, term=term, **form)
    assert (term.beta, term.join_weight) == (beta, join_weight)
    inputs, target = torch.tensor(special.logit(likelihood)), torch.tensor(label).double()

    def gradient(loss):
        weights = torch.tensor([1.0, 0.0], requires_grad=True)
        value = loss((weights[0] * inputs + weights[1])[None, None], target[None, None])
        return torch.autograd.grad(value, weights)[0]

    pairs = gradient(DMTLoss(0.1, beta, objective="connect", join_weight=0))
    pixel = gradient(torch.nn.BCEWithLogitsLoss()).norm()
    found = pairs.norm() / pixel, (gradient(term) - pairs).norm() / pixel
    assert found == pytest.approx(shares, rel=0.05)


@pytest.mark.parametrize(("pixel_weight", "expected"), [(1e-3, 0.1), (1e3, 30)])
def test_beta_stays_in_its_range(pixel_weight, expected):
    assert calibrated([noisy_scene(0, 1)], 0.1, pixel_weight=pixel_weight)[1] == expected


def test_beta_is_the_papers_where_the_term_has_no_gradient():
    flat = np.full((8, 8), 0.3), np.zeros((8, 8), bool)
    assert calibrated([flat], 0.1)[1] == 3


def test_a_batch_that_overflows_is_left_out_of_beta():
    good, broken = noisy_scene(0, 1), (np.full((8, 8), np.nan), np.zeros((8, 8), bool))
    assert calibrated([broken, good], 0.1)[1] == float(f"{beta_by_hand([good], 0.1):.2g}")


@pytest.mark.parametrize("failure", [torch.OutOfMemoryError, MemoryError, RuntimeError])
def test_where_memory_runs_out_single_samples_are_measured_and_then_none(failure):
    scenes = [noisy_scene(0, 1), noisy_scene(1, 0), noisy_scene(2, -1)]
    *values, _, reasons = calibrated(scenes, copies=2, room=1, failure=failure)
    assert values == list(calibrated(scenes)[:2]) != [0.2, 3]
    assert all("memory ran out on 3 batches" in reason for reason in reasons)
    assert calibrated(scenes[:1], room=0, failure=failure)[:2] == (0.2, 3)


def test_other_failures_are_not_taken_for_a_lack_of_memory():
    with pytest.raises(RuntimeError, match="illegal access"):
        calibrated([noisy_scene(0, 1)], room=0, failure=lambda _: RuntimeError("illegal access"))
