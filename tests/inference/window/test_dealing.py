"""Fast prediction: which passes a tile gets, and that the host and a device agree."""

from collections import Counter
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from batch_files import report_of, save
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt.inference.backends import Runtime
from nnunet_dmt.inference.ensembles import fast_logits
from nnunet_dmt.inference.ensembles._on_host import HostEnsemble
from nnunet_dmt.inference.window import Dealer, SlidingWindow
from pretended_gpu import as_on_a_gpu
from tiny_models import blobs, tiny_bundle

PATCH = (8, 8, 8)


def dealer(folds, axes=(0, 1, 2)):
    return Dealer(SlidingWindow((32,) * 3, PATCH, 0.5, axes), folds, 2, False)


@given(st.integers(1, 10), st.integers(0, 3), st.tuples(*[st.integers(0, 9)] * 3))
def test_no_tile_gets_a_pass_twice(folds, axes, tile):
    own = dealer(folds, range(axes))
    passes = [own.pass_of(tile, number) for number in range(own.most_passes)]
    assert len(set(passes)) == len(passes)
    assert len({fold for fold, _ in passes}) == min(folds, len(passes))


@given(st.tuples(*[st.integers(0, 9)] * 3))
def test_the_tiles_over_a_voxel_start_with_all_mirrors_and_folds(corner):
    tiles = product(*((place, place + 1) for place in corner))
    folds, mirrors = zip(*(dealer(5).pass_of(tile, 0) for tile in tiles), strict=True)
    assert (len(set(folds)), len(set(mirrors))) == (5, 8)


def predicted(odds, biases=(0,) * 5, regions=False, **options):
    """By networks that give their input as the log-odds, plus a bias. Also each one's passes."""
    passes = Counter()

    def network(fold):
        def run(patches):
            passes[fold] += len(patches)
            own = patches + np.float32(biases[fold])
            return own if regions else np.concatenate([0 * own, own], 1)

        return run

    stage = SimpleNamespace(patch_size=PATCH, features=1)
    ensemble = HostEnsemble(
        [*map(network, range(len(biases)))],
        stage,
        2 - regions,
        Runtime("onnxruntime", None, False, options.pop("threads", 1)),
        fast=True,
        regions=regions,
        **options,
    )
    window, steps = SlidingWindow(odds.shape, PATCH, 0.5, (0, 1, 2)), []
    slabs = ensemble.slabs(window, odds[None], lambda: steps.append(1), whole=False)
    logits = np.concatenate([slab.copy() for slab in slabs], 1)
    assert len(steps) == window.passes
    return logits[-1], passes.total()


@pytest.mark.parametrize("regions", [False, True])
def test_passes_go_where_the_doubt_is(regions):
    odds = np.full(PATCH, -9, np.float32)
    assert predicted(odds, regions=regions)[1] == 1
    odds[1:5, 1:5, :] = 6
    odds[5, 1:5, :] = 0.5  # The rim of something thick.
    assert predicted(odds, regions=regions)[1] == 2
    assert predicted(odds, (0, -9, -9, 9, 9), regions=regions)[1] > 2
    odds[7, 7, :] = -0.5  # A faint thread.
    assert predicted(odds, regions=regions)[1] == 5


@given(st.tuples(*[st.integers(1, 22)] * 3), st.integers(1, 5), st.integers(1, 2))
def test_networks_that_agree_give_their_own_logits_whatever_the_batch(shape, batch, threads):
    odds = 4 * np.random.default_rng(0).standard_normal(shape, np.float32) - 3
    odds[: len(odds) // 2] = -9
    np.testing.assert_allclose(predicted(odds)[0], odds, atol=1e-5)
    biases = (0, 0.3, -0.5, 1, -1)
    alone = predicted(odds, biases, batch_size=1)[0]
    np.testing.assert_array_equal(
        predicted(odds, biases, batch_size=batch, threads=threads)[0], alone
    )


def test_fit_sees_the_same_window():
    odds = 3 * np.random.default_rng(0).standard_normal((13, 9, 20), np.float32)
    window = SlidingWindow(odds.shape, PATCH, 0.5, (0, 1, 2))
    np.testing.assert_allclose(
        fast_logits(lambda patches: patches + 1, window, odds[None], 1, True)[0],
        predicted(odds, (1,), regions=True)[0],
        atol=1e-5,
    )


@pytest.mark.parametrize("format", ["onnx", "torchscript"])
def test_a_device_makes_the_hosts_passes(tmp_path, format):
    bundle, volume = tiny_bundle(tmp_path, format=format, folds=(0, 1)), blobs((20, 30, 28))

    def probabilities(predictor):
        return predictor.predict_array(volume, (1, 1, 1), probabilities=True).probabilities

    fast = probabilities(Predictor(bundle, device="cpu", fast=True))
    on_device = probabilities(as_on_a_gpu(bundle, fast=True, precision="full"))
    np.testing.assert_allclose(on_device, fast, atol=1e-4)
    assert np.abs(probabilities(Predictor(bundle, device="cpu")) - fast).max() > 1e-3


def test_a_fast_result_is_said_to_be_so_and_never_taken_for_a_full_one(volume_bundle, tmp_path):
    save(tmp_path / "in" / "a.nii", 0, (16, 20, 24))
    masks = []
    for fast in (True, False):
        predict_folder(Predictor(volume_bundle, fast=fast), tmp_path / "in", tmp_path / "out")
        assert report_of(tmp_path / "out")["settings"].get("fast", False) == fast
        assert ("--fast" in (tmp_path / "out/report.html").read_text()) == fast
        masks.append((tmp_path / "out/a.nii").read_bytes())
    assert masks[0] != masks[1]
