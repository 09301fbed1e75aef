"""Edits are earned by evidence, and their chances mean what they say."""

import numpy as np
import pytest
from scipy import ndimage, special
from scipy.spatial import KDTree

from grey_models import EVEN, PER_LOGIT, fading_vessels
from nnunet_dmt import betti_numbers, connectivity_scores, reconnect
from nnunet_dmt.decoding import Examples, learn_weights
from nnunet_dmt.decoding._evidence import _others_nearby


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("grain", [0, 1])
def test_one_vessel_in_noise_is_joined_and_grows_no_branches(seed, grain):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(40, 40, 120)), grain)
    odds, label = 1.5 * noise / noise.std() - 3.3, np.zeros(noise.shape, bool)
    label[18:22, 18:22] = True
    odds[label] = 4
    odds[18:22, 18:22, 40:44] = odds[18:22, 18:22, 80:83] = -1
    mask = reconnect(special.expit(odds)).mask
    pieces = ndimage.label(mask & ndimage.maximum_filter(label, 5), np.ones((3, 3, 3)))[0]
    assert pieces[20, 20, 0] == pieces[20, 20, -1] > 0
    assert (mask & (odds <= 0) & ~ndimage.maximum_filter(label, 3)).sum() <= 0.05 * label.sum()


def test_a_loop_in_a_volume_is_closed_only_on_request():
    likelihood = np.zeros((9, 81, 81))
    likelihood[3:6] = 0.9 * (np.abs(np.hypot(*np.ogrid[-40:41, -40:41]) - 30) < 2)
    likelihood[:, :20, 38:43] *= 0.3
    assert betti_numbers(reconnect(likelihood).mask) == (1, 0, 0)
    assert betti_numbers(reconnect(likelihood, loops=True).mask) == (1, 1, 0)


def test_a_short_faint_gap_has_a_higher_chance_than_a_long_empty_one():
    likelihood = np.zeros((9, 9, 150))
    likelihood[3:6, 3:6] = 0.95
    likelihood[3:6, 3:6, 50:52], likelihood[3:6, 3:6, 100:106] = 0.4, 0
    short, long = sorted(reconnect(likelihood).edits, key=lambda edit: edit.length)
    assert 1 > short.chance > long.chance > 0


def test_weights_are_recovered_from_examples_and_not_learnt_from_few():
    random = np.random.default_rng(0)
    evidence = {"cost": random.normal(size=5000)}
    is_right = random.random(5000) < special.expit(0.5 - 2 * evidence["cost"])
    prior = {"constant": -1.0, "cost": 3.0}
    learnt = learn_weights([Examples.of(evidence, is_right, 5000)], prior)
    assert learnt == pytest.approx({"constant": 0.5, "cost": -2}, abs=0.2)
    assert learn_weights([Examples.of(evidence, is_right, 10)], prior) is None


def test_a_false_branch_lowers_the_centreline_precision_alone():
    label = np.zeros((80, 100), bool)
    label[10, 5:95] = True
    branched = label.copy()
    branched[10:72, 50] = True
    plain, scores = (connectivity_scores(mask, label) for mask in (label, branched))
    assert (plain.centreline_precision, scores.correct_routes, scores.shortcuts) == (1, 1, 0)
    assert scores.centreline_precision == pytest.approx(91 / 151, abs=0.02)


def test_no_bypass_is_built_around_another_class():
    likelihood, vein = np.zeros((15, 15, 80)), np.zeros((15, 15, 80), bool)
    likelihood[6:9, 6:9], vein[5:10, :, 39:41] = 0.95, True
    likelihood[vein] = 0
    assert len(reconnect(likelihood).edits) == 1
    assert reconnect(likelihood, avoid=vein).edits == []


@pytest.mark.parametrize("distance", [3, 5, 8])
@pytest.mark.parametrize("depth", [1, 13])
def test_vessels_side_by_side_stay_apart_and_each_gets_its_own_gap_closed(distance, depth):
    likelihood, middle = (
        np.full((depth, 30, 100), 0.01),
        np.s_[max(depth // 2 - 1, 0) : depth // 2 + 2],
    )
    likelihood[middle, 5:8, 3:97] = likelihood[middle, 8 + distance : 11 + distance, 3:97] = 0.99
    assert reconnect(likelihood).edits == []
    likelihood[middle, 5:8, 46:58] = 0.1
    result = reconnect(likelihood)
    assert betti_numbers(result.mask)[0] == 2
    assert result.mask[depth // 2, 6, 3:97].all()


@pytest.mark.parametrize(
    ("shape", "dip"), [((20, 200), 0.45), ((20, 200), 0.2), ((20, 20, 200), 0.4)]
)
def test_a_beaded_vessel_is_strung_and_not_dropped(shape, dip):
    likelihood, across = np.full(shape, 0.01), (np.s_[8:13],) * (len(shape) - 1)
    likelihood[across] = np.where((np.arange(200) > 40) & (np.arange(200) % 5 < 2), dip, 0.95)
    mask = reconnect(likelihood).mask
    assert mask[likelihood > 0.5].all()
    assert betti_numbers(mask)[0] == 1


def test_a_thin_vessel_that_climbs_through_thick_slices_is_joined():
    likelihood = np.full((8, 20, 70), 0.005)
    for z in range(8):
        likelihood[z, 9:12, 8 * z : 8 * z + 9] = 0.15
        likelihood[z, 9:12, 8 * z + 2 : 8 * z + 7] = 0.95
    assert betti_numbers(reconnect(likelihood, spacing=(5, 0.7, 0.7)).mask) == (1, 0, 0)


@pytest.mark.parametrize("seed", [5, 9, 25, 35])
def test_bridges_leave_no_pinholes_in_a_tree(seed):
    likelihood = special.expit((fading_vessels(seed)[0] - EVEN) / PER_LOGIT)
    assert betti_numbers(reconnect(likelihood).mask)[1] <= betti_numbers(likelihood > 0.5)[1]


@pytest.mark.parametrize("extent", [(0, 300, 40), (100, 130, 170), (20, 20, 900)])
@pytest.mark.parametrize("count", [0, 1, 300, 2000])
def test_the_pieces_nearby_are_those_of_a_k_d_tree_up_to_forty(extent, count):
    centres = np.random.default_rng(0).uniform(0, extent, (count, 3)).round()
    within = KDTree(centres).query_ball_point(centres, 23.999, return_length=True)
    np.testing.assert_array_equal(_others_nearby(centres), np.minimum(within - 1, 40))
