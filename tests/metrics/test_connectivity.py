from dataclasses import astuple

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from skimage.metrics import variation_of_information

from nnunet_dmt import DMTError, connectivity_scores
from nnunet_dmt.metrics import ConnectivityScorer
from nnunet_dmt.metrics._paths import Paths
from nnunet_dmt.metrics._regions import _nearest_outside
from nnunet_dmt.metrics._skeleton import skeleton


def drawn(*boxes, shape=(40, 60)):
    mask = np.zeros(shape, bool)
    for box in boxes:
        mask[box] = True
    return mask


def tubes(*arguments, **options):
    return astuple(connectivity_scores(*arguments, **options))[:3]


def pairs(length):
    """Of points over 20 apart on a straight line."""
    return (length - 21) * (length - 20) / 2


def all_lengths(mask, spacing, full):
    voxels = np.argwhere(mask)
    touching = cdist(voxels, voxels, "chebyshev" if full else "cityblock") == 1
    return voxels, dijkstra(cdist(voxels * spacing, voxels * spacing) * touching)


LINE = drawn(np.s_[5, :])
HAIRPIN = drawn(np.s_[5, 2:58], np.s_[5:31, 57], np.s_[30, 2:58])


@pytest.mark.parametrize("volume", [False, True])
def test_a_broken_line_by_hand(volume):
    broken = drawn(np.s_[6, :30], np.s_[6, 36:])
    masks = [np.stack([0 * m, m]).T if volume else m for m in (broken, LINE)]
    # Each piece reaches one voxel into the gap.
    assert tubes(*masks) == pytest.approx((31 / 60, (pairs(31) + pairs(25)) / pairs(60), 0))


def test_deleting_a_broken_off_branch_gains_nothing():
    trunk, stump = np.s_[4:8, :], np.s_[8:12, 28:32]
    label = drawn(trunk, np.s_[8:, 28:32], shape=(60, 60))
    broken, pruned = drawn(trunk, stump, np.s_[18:, 28:32], shape=(60, 60)), label.copy()
    pruned[12:] = False
    kept, deleted = tubes(broken, label), tubes(pruned, label)
    assert deleted[0] == kept[0] < 0.6
    assert deleted[1] < kept[1] < 0.5
    assert tubes(label, label) == (1, 1, 0)


def test_deleting_gains_nothing_when_routes_are_sampled():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 300, 300)), (0, 6, 6))
    label = np.abs(noise[0]) < 0.012
    prediction = label & (noise[1] < 0.04)
    components, count = ndimage.label(prediction, np.ones((3, 3)))
    scorer = ConnectivityScorer(label)
    before = scorer.tubes(prediction)
    for piece in np.argsort(np.bincount(components.ravel()))[count // 2 : -1]:
        after = scorer.tubes(prediction & (components != piece))
        assert after.connected_recall <= before.connected_recall
        assert after.correct_routes <= before.correct_routes
    assert scorer.tubes(prediction) == before
    assert before[:3] == tubes(prediction, label)
    assert 0 < abs(tubes(prediction, label, seed=1)[1] - before.correct_routes) < 0.05


@pytest.mark.parametrize("spacing", [(1, 1), (3, 0.5)])
@pytest.mark.parametrize(
    "prediction",
    [
        HAIRPIN | drawn(np.s_[5:31, 10]),
        np.ones_like(HAIRPIN),
        HAIRPIN ^ drawn(np.s_[5:31, [2, 57]]),
    ],
    ids=["false join", "everything", "joined at the wrong end"],
)
def test_routes_are_those_of_scipy(prediction, spacing):
    label = skeleton(HAIRPIN, spacing)
    prediction = prediction | label if prediction[15, 57] else prediction | drawn(np.s_[[5, 30], 2])
    (points, true), (voxels, found) = (all_lengths(m, spacing, True) for m in (label, prediction))
    nearest = cdist(points * spacing, voxels * spacing).argmin(axis=1)
    reached = np.abs(points - voxels[nearest]).max(axis=1) <= 1
    far = cdist(points, points) > 20
    found = np.where(np.outer(reached, reached), found[np.ix_(nearest, nearest)], np.inf)
    ratios = found[far] / true[far]
    expected = np.mean(np.abs(ratios - 1) <= 0.1), np.mean(ratios < 0.9)
    assert expected[1] > 0.05
    assert tubes(prediction, label, spacing)[1:] == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize("spacing", [(1.0, 1.0), (0.4, 2.3), (5, 0.7, 0.9)])
def test_path_lengths_are_scipys(spacing, full):
    mask = np.random.default_rng(0).random((30, 30) if len(spacing) == 2 else (9, 10, 11)) < 0.6
    voxels, expected = all_lengths(mask, spacing, full)
    paths = Paths(np.asfortranarray(mask), np.array(spacing), full)
    for source in range(0, len(voxels), 40):
        ends = np.flatnonzero(np.isfinite(expected[source]))[: source + 1]
        found = paths.lengths(voxels[source], voxels[ends])
        assert found == pytest.approx(expected[source, ends], rel=1e-5)


def test_recall_weighs_by_length_and_heeds_connectivity():
    across, down = np.s_[2, :20], np.s_[10:30, 40]
    assert tubes(drawn(across), drawn(across, down), (3, 1))[0] == pytest.approx(20 / 80)
    stepped = drawn(np.s_[5, :30], np.s_[6, 30:])
    assert tubes(stepped, LINE)[:2] == (1, 1)
    assert tubes(stepped, LINE, connectivity="face")[0] == pytest.approx(31 / 60)


def test_voi_by_hand():
    one, two = drawn(np.s_[:, 20], shape=(9, 41)), drawn(np.s_[:, 20], np.s_[4, :20], shape=(9, 41))

    def sheets(prediction, label):
        return astuple(connectivity_scores(prediction, label))[3:6]

    assert sheets(ndimage.binary_dilation(two, iterations=2), one)[1] == 0
    assert sheets(ndimage.binary_dilation(one, iterations=5), one) == (0, 0, 0)
    for useless in (one & ~drawn(np.s_[4], shape=(9, 41)), 0 * one, np.ones_like(one)):
        assert sheets(useless, one) == pytest.approx((0, 1, 1))
    # Half of the voxels lie in a region that is cut 4 to 5.
    split = -(4 / 9 * np.log2(4 / 9) + 5 / 9 * np.log2(5 / 9)) / 2
    assert sheets(two, one) == pytest.approx((split, 0, split), abs=0.01)


@pytest.mark.parametrize("spacing", [(1, 2.37), (3.1, 1, 0.73)])
def test_voi_is_scikit_images_after_a_distance_transform(spacing):
    shape = (70, 80) if len(spacing) == 2 else (20, 24, 28)
    field, other = (
        ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
        for seed in (0, 1)
    )
    label, prediction = (np.abs(f) < 0.5 * f.std() for f in (field, field + 0.3 * other))
    distances, nearest = ndimage.distance_transform_edt(prediction, spacing, True, True)
    ours = _nearest_outside(prediction, np.flatnonzero(prediction), np.array(spacing))
    steps = np.transpose(np.unravel_index(ours, shape)) - np.argwhere(prediction)
    assert np.linalg.norm(steps * spacing, axis=1) == pytest.approx(distances[prediction])
    assert not prediction.flat[ours].any()
    # A voxel halfway between two regions may go to either.
    nearest[:, prediction] = np.unravel_index(ours, shape)
    regions = ndimage.label(~label)[0], ndimage.label(~prediction)[0][tuple(nearest)]
    expected = variation_of_information(*(side[~label] for side in regions))
    scores = connectivity_scores(prediction, label, spacing)
    assert (scores.voi_split, scores.voi_merge) == pytest.approx(tuple(expected))
    assert scores.voi_sum > 0.05


def test_undefined_scores_are_none():
    empty, dot = drawn(), drawn(np.s_[3:6, 3:6])
    assert astuple(connectivity_scores(LINE, empty)) == (None,) * 7
    assert astuple(connectivity_scores(dot, dot)) == (1, None, None, 0, 0, 0, 1)
    assert tubes(empty, LINE) == (0, 0, 0)
    assert connectivity_scores(LINE, ~empty).voi_sum is None


@pytest.mark.parametrize("spacing", [(1, 1, 1), (1, 0), (1, np.nan), "mm", 2])
def test_a_bad_spacing_is_refused(spacing):
    with pytest.raises(DMTError, match="2 positive numbers"):
        connectivity_scores(LINE, LINE, spacing)
