import multiprocessing
import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

import morse_reference as reference
from nnunet_dmt import DMTError, DMTLoss, betti_numbers, morse_mask

SHAPES = [(18, 20), (8, 9, 10)]


def smooth(shape, seed, scale=3.0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    field = ndimage.gaussian_filter(noise, (0, 0) + (0.8,) * (len(shape) - 2))
    return torch.tensor(scale * field / field.std())


def example(shape, channels, seed=0):
    scores = smooth((2, max(channels, 2), *shape), seed + 1)
    return smooth((2, channels, *shape), seed), scores.argmax(1, keepdim=True)


def by_the_paper(likelihood, label, counted=None, epsilon=0.2, structures="both"):
    """BCE(f∘M, g∘M) for arrays (B, classes, ...)."""
    masks = torch.tensor(
        np.array(
            [[morse_mask(f, epsilon, structures) for f in sample] for sample in likelihood.numpy()]
        )
    )
    counted = torch.ones_like(masks) if counted is None else counted.expand_as(masks)
    entropy = -torch.where(label, likelihood, 1 - likelihood).log()
    return (entropy * masks * counted).sum() / counted.sum()


def paper(**options):
    return DMTLoss(**{"beta": 1.0, "objective": "paper", "exact": True} | options)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("structures", ["both", "ridges", "walls"])
def test_one_sigmoid_channel_gives_the_papers_term(shape, structures):
    logits, target = example(shape, 1)
    expected = by_the_paper(logits.sigmoid(), target == 1, epsilon=0.1, structures=structures)
    assert expected > 0
    loss = paper(epsilon=0.1, beta=3.0, structures=structures)
    torch.testing.assert_close(loss(logits, target), 3 * expected)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("channels", "classes"), [(2, None), (2, [0]), (4, None), (4, [3, 1])])
def test_softmax_classes_are_each_taken_against_the_rest(shape, channels, classes):
    logits, target = example(shape, channels)
    chosen = classes or list(range(1, channels))
    encoded = one_hot(target[:, 0], channels).movedim(-1, 1)
    expected = by_the_paper(logits.softmax(1)[:, chosen], encoded[:, chosen] == 1)
    for form in (target, target[:, 0], target.float(), target.to(torch.int16)):
        torch.testing.assert_close(paper(classes=classes)(logits, form), expected)
    torch.testing.assert_close(paper(classes=classes, regions=False)(logits, encoded), expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_regions_overlap_and_may_end_with_an_ignore_channel(shape):
    logits, regions = smooth((2, 3, *shape), 0), smooth((2, 3, *shape), 1) > 0
    ignored = smooth((2, 1, *shape), 2) > 1
    torch.testing.assert_close(paper()(logits, regions), by_the_paper(logits.sigmoid(), regions))
    torch.testing.assert_close(
        paper(ignore_label=4)(logits, torch.cat([regions, ignored], 1)),
        by_the_paper(logits.sigmoid(), regions, ~ignored),
    )


@pytest.mark.parametrize("ignore_label", [3, 255, -100])
def test_ignored_voxels_are_not_counted_and_get_no_gradient(ignore_label):
    logits, target = example(SHAPES[1], 3)
    ignored = smooth(target.shape, 5) > 1
    expected = by_the_paper(
        logits.softmax(1)[:, 1:], torch.cat([target == 1, target == 2], 1), ~ignored
    )
    target = target.masked_fill(ignored, ignore_label)
    torch.testing.assert_close(paper(ignore_label=ignore_label)(logits, target), expected)
    DMTLoss(ignore_label=ignore_label)(logits.requires_grad_(), target).backward()
    assert logits.grad.any()
    assert not (logits.grad * ignored).any()
    assert DMTLoss(ignore_label=ignore_label)(logits, torch.full_like(target, ignore_label)) == 0


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("everywhere", [False, True])
def test_the_pair_term_is_gudhis_total_persistence_where_the_label_has_no_features(
    shape, everywhere
):
    logits = smooth((1, 1, *shape), 3, scale=1.0).float()
    target, likelihood = (
        torch.full_like(logits, everywhere),
        logits.double().sigmoid()[0, 0].numpy(),
    )
    lengths = [np.subtract(*reference.gudhi_pairs(sign * likelihood, 0).T) for sign in (1, -1)]
    total = sum(length[length > 0.02].sum() for length in lengths)
    total += (
        0 if everywhere else likelihood.max()
    )  # With no label, the last component is false too.
    foreground = logits.numel() * (1 if everywhere else 0.01)
    pairs = paper(objective="pairs")(logits, target) - paper()(logits, target)
    assert pairs.item() == pytest.approx(10 * total / foreground, rel=1e-4)


@pytest.mark.parametrize("shape", [(7, 8), (4, 4, 5)])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("objective", ["pairs", "paper"])
def test_gradients(shape, channels, objective):
    logits, target = example(shape, channels)
    loss = DMTLoss(0.1, objective=objective, threads=1)
    assert loss(logits, target) > 0
    assert torch.autograd.gradcheck(
        lambda x: loss(x, target), logits.requires_grad_(), eps=1e-7, fast_mode=True
    )


def descend(likelihood, label, loss):
    logits = torch.tensor(likelihood).logit()[None, None].requires_grad_()
    optimiser = torch.optim.Adam([logits], 0.1)
    for _ in range(120):
        optimiser.zero_grad()
        loss(logits, torch.tensor(label)[None, None]).backward()
        optimiser.step()
    return logits[0, 0].detach().numpy() > 0


def scene(axes, ring):
    """A line or a ring with a faint gap, beside a phantom."""
    label = np.zeros((20, 20), bool)
    label[3, 3:15] = True
    if ring:
        label[12, 3:15] = label[3:13, 3] = label[3:13, 14] = True
    likelihood = np.where(label, 0.9, 0.03)
    likelihood[3, 8:11], likelihood[16, 5:8] = 0.35, 0.8
    if axes == 3:
        depth = ((2, 2), (0, 0), (0, 0))
        likelihood, label = (
            np.pad(likelihood[None], depth, constant_values=0.03),
            np.pad(label[None], depth),
        )
    return likelihood + np.random.default_rng(0).uniform(-0.005, 0.005, label.shape), label


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("ring", [False, True])
def test_descent_closes_a_gap_and_removes_a_phantom(axes, ring):
    likelihood, label = scene(axes, ring)
    assert betti_numbers(likelihood > 0.5) != betti_numbers(label)
    mask = descend(likelihood, label, DMTLoss())
    assert betti_numbers(mask) == betti_numbers(label)
    assert mask[..., 3, 8:11].sum() == 3
    assert not mask[..., 16, :].any()


def test_descent_on_the_papers_term_closes_a_gap_and_sinks_a_phantoms_peak():
    likelihood, label = scene(2, ring=False)
    likelihood[16, 6:8] = 0.03
    np.testing.assert_array_equal(descend(likelihood, label, paper()), label)


def test_a_sure_and_correct_prediction_costs_almost_nothing():
    label = torch.tensor(scene(3, ring=True)[1])[None, None]
    assert 0 < DMTLoss()(torch.where(label, 12.0, -12.0), label) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_equals_its_upcast_even_where_probabilities_saturate(dtype):
    logits, target = example(SHAPES[1], 3)
    half = (8 * logits).to(dtype).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        term = DMTLoss()(half, target)
    term.backward()
    torch.testing.assert_close(term, DMTLoss()(half.detach().float(), target))
    assert half.grad.isfinite().all()
    assert half.grad.any()


def test_ridges_follow_the_logits_where_probabilities_are_all_1():
    logits = torch.full((1, 1, 7, 9), 30.0)
    logits[..., 4] = -1
    logits[0, 0, 5, 1:8] = torch.tensor([50, 45, 40, 0, 40, 45, 49.0])
    paper(structures="ridges")(logits.requires_grad_(), torch.zeros_like(logits)).backward()
    assert logits.grad[0, 0].nonzero().tolist() == [[5, x] for x in range(1, 8)]


def test_absent_classes_cost_nothing_but_keep_the_graph():
    logits = torch.zeros(2, 5, 6, 6, 6)
    logits[:, 0] = 10
    term = DMTLoss()(logits.requires_grad_(), torch.zeros(2, 1, 6, 6, 6))
    term.backward()
    assert term == 0
    assert not logits.grad.any()


def test_nan_logits_give_nan_so_that_a_scaler_skips_the_step():
    logits, target = example(SHAPES[0], 2)
    logits[0, 0, 0, 0] = torch.nan
    assert DMTLoss()(logits, target).isnan()


def test_memory_format_threads_and_compilation_change_nothing():
    logits, target = example(SHAPES[1], 3)
    expected = DMTLoss(threads=1)(logits, target)
    assert DMTLoss(threads=4)(logits.to(memory_format=torch.channels_last_3d), target) == expected
    loss = DMTLoss()
    assert torch.compile(lambda x: 2 * loss(x + 0, target), backend="eager")(logits) == 2 * expected


def _term_in_child(queue):
    torch.set_num_threads(1)
    queue.put(DMTLoss(threads=2)(*example(SHAPES[1], 2)).item())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_loss_works_after_a_fork():
    expected = DMTLoss(threads=2)(*example(SHAPES[1], 2)).item()
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    context.Process(target=_term_in_child, args=(queue,), daemon=True).start()
    assert queue.get(timeout=60) == pytest.approx(expected)


@pytest.mark.parametrize(
    "network_map", ["generated_2d", "generated_3d", "retina_2d"], indirect=True
)
def test_skipping_background_barely_changes_the_term_on_a_whole_map(network_map):
    logits, label = (
        torch.tensor(network_map["logits"]).float()[None, None],
        torch.tensor(network_map["label"] > 0)[None, None],
    )
    exact = DMTLoss(exact=True)(logits, label)
    assert DMTLoss()(logits, label).item() == pytest.approx(exact.item(), rel=0.1)
    assert exact > 0.01 * binary_cross_entropy_with_logits(logits, label.float())


@pytest.mark.parametrize(
    ("logits", "target", "message"),
    [
        (torch.zeros(2, 8, 8), torch.zeros(2, 8, 8), r"\(B, C, H, W\)"),
        (torch.zeros(1, 2, 8, 8), torch.zeros(1, 1, 8, 9), "does not fit"),
        (torch.zeros(1, 1, 8, 8), torch.full((1, 1, 8, 8), 255), "from 0 to 1"),
        (torch.zeros(1, 2, 8, 8), torch.full((1, 1, 8, 8), 0.5), "whole numbers"),
        (torch.zeros(1, 2, 8, 8), torch.zeros(1, 5, 8, 8), "5 channels"),
        ([torch.zeros(1, 2, 8, 8)], [torch.zeros(1, 1, 8, 8)], "deep supervision"),
        (torch.zeros(1, 2, 2, 1), torch.eye(2).view(1, 2, 2, 1), "one-hot"),
    ],
)
def test_bad_input_is_explained(logits, target, message):
    with pytest.raises(DMTError, match=message):
        DMTLoss()(logits, target)


@pytest.mark.parametrize(
    "option", [{"beta": -1}, {"epsilon": -1}, {"objective": "x"}, {"classes": []}]
)
def test_bad_options_are_named(option):
    with pytest.raises(DMTError, match=next(iter(option))):
        DMTLoss(**option)


@pytest.mark.parametrize("objective", ["connect", "pairs", "paper"])
def test_it_can_be_pickled(objective):
    target = torch.zeros(1, 1, 16, 16)
    target[..., 4, 2:14] = 1
    logits, loss = (
        torch.randn(target.shape, generator=torch.manual_seed(0)),
        DMTLoss(objective=objective),
    )
    assert pickle.loads(pickle.dumps(loss))(logits, target) == loss(logits, target) > 0
