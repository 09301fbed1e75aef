from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nnunetv2.inference.sliding_window_prediction import compute_steps_for_sliding_window

from nnunet_dmt import DMTError
from nnunet_dmt.inference.backends import Runtime
from nnunet_dmt.inference.ensembles._on_host import HostEnsemble
from nnunet_dmt.inference.window import SlidingWindow
from nnunet_dmt.inference.window._tiles import tile_origins


def echo():
    """An ensemble of two networks that return their input."""
    stage, runtime = (
        SimpleNamespace(patch_size=(4,), features=1),
        Runtime("onnxruntime", None, False, 2),
    )
    return HostEnsemble([np.copy] * 2, stage, 2, runtime, 3)


@given(st.integers(1, 200), st.integers(0, 600), st.sampled_from([0.1, 0.25, 0.5, 0.7, 1.0]))
def test_tiles_lie_where_nnunets_do(patch, excess, step):
    (expected,) = compute_steps_for_sliding_window([patch + excess], [patch], step)
    assert tile_origins(patch + excess, patch, step) == expected


@given(
    st.tuples(*[st.integers(1, 14)] * 3),
    st.sampled_from([(4, 6, 5), (7, 4)]),
    st.sampled_from([0.2, 0.5, 1.0]),
    st.sampled_from([(), (1,), (0, 1)]),
    st.booleans(),
)
def test_blending_padding_and_mirroring_leave_an_echo_intact(shape, patch, step, mirrors, whole):
    data = np.random.default_rng(0).standard_normal((2, *shape), np.float32)
    window, passes = SlidingWindow(shape, patch, step, mirrors), []
    slabs = echo().slabs(window, data, lambda: passes.append(1), whole=whole)
    np.testing.assert_allclose(np.concatenate([s.copy() for s in slabs], axis=1), data, atol=1e-5)
    assert len(passes) == window.passes


def test_overflow_is_an_error_and_not_a_label():
    data = np.ones((2, 4, 4, 4), np.float32)
    data[1, 2, 2, 2] = np.inf
    window = SlidingWindow((4, 4, 4), (4, 4, 4), 0.5, ())
    with pytest.raises(DMTError, match="NaN or infinity"):
        list(echo().slabs(window, data, int, whole=True))
