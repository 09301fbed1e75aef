"""The window on a device gives the host's logits, with little traffic and whatever the memory."""

from dataclasses import dataclass, field
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnunet_dmt._support.errors import DeviceError, DeviceFullError
from nnunet_dmt.inference.backends import HostArrays, Runtime
from nnunet_dmt.inference.backends._onnx_device import OnnxDevice
from nnunet_dmt.inference.backends._torch import TorchDevice
from nnunet_dmt.inference.ensembles import DeviceEnsemble, StageFiles
from nnunet_dmt.inference.ensembles._on_host import HostEnsemble
from nnunet_dmt.inference.window import SlidingWindow

FOLDS = (1, 2, 3)
SHAPE, PATCH = (14, 13, 15), (6, 6, 8)


def ramp(patch, fold):
    """A network multiplies by this, so that the mirror, the fold and the tile all matter."""
    return np.random.default_rng(fold).uniform(0.5, 2, patch).astype(np.float32)


def on_the_host(window, data):
    networks = [ramp(window.patch, fold).__mul__ for fold in FOLDS]
    stage = SimpleNamespace(patch_size=window.patch, features=1)
    ensemble = HostEnsemble(networks, stage, len(data), Runtime("", None, False, 1), 1)
    return next(ensemble.slabs(window, data, int, whole=True))


def ensemble_on(device, patch, batch_size, half=False):
    def load(fold, _):
        factors = type(device).upload(device, ramp(patch, fold))
        return lambda patches: device.multiply(patches, factors)

    device.load = load
    source = StageFiles(SimpleNamespace(patch_size=patch, features=1), FOLDS, 2, 2)
    return DeviceEnsemble(source, device, Runtime("", None, half, 1, True), batch_size)


def on_the_device(window, data, ensemble, whole=False):
    passes = []
    slabs = list(ensemble.slabs(window, data, lambda: passes.append(1), whole=whole))
    assert len(passes) == window.passes
    assert len(slabs) == 1 or not whole
    return np.concatenate(slabs, axis=1)


def noise(shape):
    return np.random.default_rng(0).standard_normal((2, *shape), np.float32)


@cache
def opened(kind):
    return kind(Runtime("", None, False, 1, True))


@pytest.mark.parametrize("kind", [OnnxDevice, TorchDevice])
@given(
    st.tuples(*[st.integers(1, 10)] * 3),
    st.sampled_from([(4, 6, 5), (7, 4)]),
    st.sampled_from([0.15, 0.5, 1.0]),
    st.sampled_from([(), (1,), (0, 1)]),
    st.sampled_from([1, 3]),
    st.booleans(),
    st.booleans(),
)
def test_it_equals_the_window_on_the_host(kind, shape, patch, step, mirrors, batch, half, whole):
    window, data = SlidingWindow(shape, patch, step, mirrors), noise(shape)
    found = on_the_device(window, data, ensemble_on(opened(kind), patch, batch, half), whole)
    np.testing.assert_allclose(
        found, on_the_host(window, data), rtol=5e-3 if half else 1e-5, atol=1e-6
    )


@dataclass
class Card(HostArrays):
    """It notes its traffic, and fails where `fails` says so."""

    fails: object = lambda array: None
    up: list = field(default_factory=list)
    down: list = field(default_factory=list)
    releases: int = 0

    def upload(self, array):
        self.up += [array] * (array.ndim == 5)
        return array

    def download(self, array):
        self.down.append(array)
        return array

    def multiply(self, array, factors):
        if message := self.fails(array):
            raise RuntimeError(message)
        return array * factors

    def release(self):
        self.releases += 1


@pytest.fixture
def window():
    return SlidingWindow(SHAPE, PATCH, 0.5, (0, 1, 2))


def test_each_tile_goes_up_once_and_each_logit_comes_down_once_in_float16(window):
    on_the_device(window, data := noise(SHAPE), ensemble_on(card := Card(), PATCH, 4, half=True))
    assert sum(map(len, card.up)) == len(list(window.tiles())) == 48
    assert sum(block.nbytes for block in card.down) == 2 * data.size


@pytest.mark.parametrize("moment", [1, 5, 9, 20, 60])
def test_sums_that_do_not_fit_move_to_the_host_and_lose_nothing(window, moment):
    blends = iter(range(1, 1000))

    def fails(array):
        is_blending = array.dtype == np.float16
        return is_blending and next(blends) >= moment and "CUDA out of memory"

    ensemble = ensemble_on(card := Card(fails), PATCH, 1, half=True)
    found = on_the_device(window, data := noise(SHAPE), ensemble)
    np.testing.assert_allclose(found, on_the_host(window, data), rtol=5e-3, atol=1e-6)
    assert card.releases == 1
    assert card.down[-1].shape == (1, 2, *PATCH)
    assert {block.dtype for block in card.down} == {np.dtype(np.float16)}


def test_the_batch_is_halved_until_it_fits_and_memory_is_handed_back(window):
    card = Card(lambda array: len(array) > 2 and "Failed to allocate memory for requested buffer")
    found = on_the_device(window, data := noise(SHAPE), ensemble := ensemble_on(card, PATCH, 8))
    np.testing.assert_allclose(found, on_the_host(window, data), rtol=1e-5, atol=1e-6)
    assert (ensemble.batch_size, card.releases) == (2, 2)
    assert sum(block.size for block in card.down) == data.size
    card.fails = lambda array: "out of memory"
    with pytest.raises(DeviceFullError, match="ran out of memory on a single patch"):
        on_the_device(window, data, ensemble)


def test_one_failure_is_tried_again_and_two_are_the_devices(window):
    calls = iter(range(10**6))
    card = Card(lambda array: next(calls) in (30, 500) and "launch timed out")
    found = on_the_device(window, data := noise(SHAPE), ensemble := ensemble_on(card, PATCH, 2))
    np.testing.assert_allclose(found, on_the_host(window, data), rtol=1e-5, atol=1e-6)
    card.fails = lambda array: "illegal address"
    with pytest.raises(DeviceError, match="no longer runs on cpu: illegal address"):
        on_the_device(window, data, ensemble)


def test_a_cases_batches_have_one_size_which_the_next_keeps_if_it_can():
    ensemble = ensemble_on(card := Card(), PATCH, 8)

    def sizes(tiles):
        card.up.clear()
        window, data = SlidingWindow((6, 6, 8 * tiles), PATCH, 1, ()), noise((6, 6, 8 * tiles))
        found = on_the_device(window, data, ensemble)
        np.testing.assert_allclose(found, on_the_host(window, data), rtol=1e-5, atol=1e-6)
        return [len(batch) for batch in card.up]

    assert [sizes(n) for n in (17, 23, 1, 16)] == [[6] * 3, [6] * 4, [1], [8] * 2]


def test_no_tensor_of_a_batch_has_more_values_than_32_bits_count():
    (card := Card()).load = lambda *_: None
    source = StageFiles(SimpleNamespace(patch_size=(128,) * 3, features=32), FOLDS, 1, 2)
    assert DeviceEnsemble(source, card, Runtime("", None, True, 1, True), 16).batch_size == 15


@pytest.mark.parametrize(
    ("patch", "half", "expected"),
    [((128,) * 3, False, 2), ((128,) * 3, True, 4), ((112, 112, 192), True, 4)],
)
def test_a_batch_of_the_usual_network_fills_a_card(patch, half, expected):
    (card := Card()).load = lambda *_: None
    source = StageFiles(SimpleNamespace(patch_size=patch, features=32), FOLDS, 1, 2)
    runtime = Runtime("", None, half, 1, True)
    assert DeviceEnsemble(source, card, runtime, None).batch_size == expected
