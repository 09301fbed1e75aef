"""Sweeps that leave out sure background, against sweeps of every voxel."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, special

import morse_reference as reference
from nnunet_dmt import morse_mask
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse import NO_SADDLE, Patch, morse_marks

FLOOR = 0.01


@st.composite
def logit_maps(draw):
    shape = draw(st.sampled_from([(24, 30), (1, 20), (9, 10, 11), (2, 14, 14)]))
    noise = np.random.default_rng(draw(st.integers(0, 10**6))).standard_normal(shape)
    field = ndimage.gaussian_filter(noise, draw(st.sampled_from([0.5, 1.0])))
    logits = 4 * field / field.std() - draw(st.sampled_from([0, 3, 6]))
    return np.pad(logits, draw(st.sampled_from([0, 3])), constant_values=-9).astype(np.float32)


def critical(logits, label, structures, pair_threshold=None):
    kept = np.flatnonzero((special.expit(logits) > FLOOR) | label).astype(np.int32)
    patch = Patch(logits.shape, kept, logits.ravel()[kept], label.ravel()[kept])
    return (
        morse_marks(patch, 0.2, structures, pair_threshold, ThreadBudget(2)) if len(kept) else None
    )


def with_sea(logits):
    likelihood = special.expit(logits.astype(float))
    return np.where(likelihood > FLOOR, likelihood, 0)


@given(logit_maps())
def test_pairs_longer_than_epsilon_plus_the_floor_stay_on_the_mask(logits):
    if found := critical(logits, np.zeros(logits.shape, bool), "both"):
        likelihood = special.expit(logits.astype(float))
        marked = likelihood.ravel()[found.voxels]
        components, loops = (reference.gudhi_pairs(likelihood, d) for d in (0, 1))
        basins = -reference.gudhi_pairs(-likelihood, 0)[:, ::-1]
        for pairs, ends in ((components, [0, 1]), (loops, [0]), (basins, [0])):
            values = pairs[pairs[:, 0] - pairs[:, 1] > 0.2 + FLOOR][:, ends]
            assert np.isin(values[values > FLOOR], marked).all()


@given(logit_maps())
def test_walls_are_exact_for_the_map_with_its_sea_at_0(logits):
    if found := critical(logits, np.zeros(logits.shape, bool), "walls"):
        likelihood = with_sea(logits)
        expected = np.flatnonzero(morse_mask(likelihood, 0.2, "walls") & (likelihood > 0))
        np.testing.assert_array_equal(np.sort(found.voxels), expected)


@given(logit_maps())
def test_with_an_empty_label_every_pair_is_false(logits):
    if found := critical(logits, np.zeros(logits.shape, bool), "both", 0.02):
        likelihood = with_sea(logits)
        high, low = found.pairs
        ours = likelihood.ravel()[high] - np.where(low == NO_SADDLE, 0, likelihood.ravel()[low])
        lengths = [np.subtract(*reference.gudhi_pairs(s * likelihood, 0).T) for s in (1, -1)]
        expected = np.concatenate([*lengths, [likelihood.max()]])
        np.testing.assert_allclose(np.sort(ours), np.sort(expected[expected > 0.02]), atol=1e-9)


def test_each_component_of_the_label_explains_one_peak():
    row = np.array([-9, 3, 0, 2, -9, -9, 1, -9, -9, 1, -9], np.float32)
    logits = np.pad(row[None], ((1, 1), (0, 0)), constant_values=-9)
    label = np.zeros(logits.shape, bool)
    label[1, [1, 2, 3, 6]] = True
    high, low = critical(logits, label, "both", 0.02).pairs
    assert list(zip(high - 11, low, strict=True)) == [(3, 11 + 2), (9, NO_SADDLE)]
