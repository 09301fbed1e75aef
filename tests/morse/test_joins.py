"""The marks of the objective "connect", on drawn cases and against SciPy's spanning tree."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse import Patch, weak_joins


def weights(odds, label, floor=-4.6, threads=1):
    odds, label = np.asarray(odds, np.float32), np.asarray(label, bool)
    kept = np.flatnonzero(label | (odds > floor)).astype(np.int32)
    patch = Patch(odds.shape, kept, odds.ravel()[kept], label.ravel()[kept])
    joins = weak_joins(patch, ThreadBudget(threads))
    return np.bincount(joins.voxels, joins.weights, odds.size).reshape(odds.shape)


def test_a_gap_weighs_by_its_smaller_side_and_a_lost_tip_in_a_plane_not_at_all():
    odds, label = np.full((3, 14), -9.0), np.zeros((3, 14))
    odds[1, 1:13], label[1, 1:13] = [5, 4, 4, 4, 0.5, -2, -1, 3, 2, 0, -1, -3], 1
    at_stake = 100 * weights(odds, label)[1, 1:13] ** 2
    np.testing.assert_allclose(at_stake, [0, 0, 0, 0, 5, 6, 6, 0, 0, 0, 0, 0], atol=1e-4)


def test_a_lost_tip_in_a_volume_weighs_by_what_hangs_behind_and_an_unseen_piece_not_at_all():
    odds, label = np.full((3, 3, 14), -9.0), np.zeros((3, 3, 14))
    odds[1, 1, 1:13], label[1, 1, 1:13] = [5, 4, 4, 4, 3, 0, -1, -3, -9, -2, -1, -2], 1
    label[1, 1, 9] = 0
    at_stake = 100 * weights(odds, label)[1, 1, 1:13] ** 2
    np.testing.assert_allclose(at_stake, [0, 0, 0, 0, 0, 3, 2, 1, 0, 0, 0, 0], atol=1e-4)


@pytest.mark.parametrize("floor", [-4.6, -np.inf])
@pytest.mark.parametrize(("false", "surplus"), [(0, 0), (2, 0), (3, 1), (12, 10), (60, 20)])
def test_a_swollen_volumes_false_voxels_share_its_surplus(false, surplus, floor):
    label = np.zeros((3, 5, 20), bool)
    label[0, 0] = True
    odds = np.where(label, 6.0, -9.0)
    odds.ravel()[20 : 20 + false] = 2
    expected = (odds == 2) * surplus / max(false, 1)
    np.testing.assert_allclose(weights(odds, label, floor), expected, atol=1e-6)
    assert not weights(odds[0], label[0], floor).any()  # A plane has no such marks,
    assert not weights(odds, np.zeros_like(label), floor).any()  # nor has a patch without label.


@pytest.mark.parametrize("shape", [(60, 50), (20, 24, 28)])
def test_threads_that_share_out_the_cells_find_the_same_marks(shape):
    random = np.random.default_rng(0)
    label = (np.indices(shape) % 9 == 4).any(axis=0)
    odds = 4 * label - 2 + random.normal(0, 2, shape)
    alone = weights(odds, label)
    assert alone[label].any()
    assert alone[~label & (odds < 0)].any()  # Only false walls are marked there.
    np.testing.assert_array_equal(weights(odds, label, threads=5), alone)


def test_a_gap_in_the_label_is_left_open():
    odds = np.array([[-9] * 9, [-9, 5, 5, 0, 0, 0, 5, 5, -9], [-9] * 9])
    assert not weights(odds, odds > 1).any()


def test_a_diagonal_of_single_voxels_is_joined():
    label, odds = np.zeros((9, 9, 9)), np.full((9, 9, 9), -9.0)
    label[np.diag_indices(9, 3)], odds[np.diag_indices(9, 3)] = 1, [5, 5, 5, -1, -2, 5, 5, 5, 5]
    assert np.argwhere(weights(odds, label)).tolist() == [[3, 3, 3], [4, 4, 4]]


@pytest.mark.parametrize("shape", [(21, 21), (9, 21, 21)])
def test_a_leak_in_a_wall_and_a_false_wall_are_marked(shape):
    label = np.zeros(shape, bool)
    label[..., 3:18, 3:18], label[..., 4:17, 4:17] = True, False
    odds, leak = np.where(label, 6.0, -6.0), (*[4] * (len(shape) - 2), 3, 10)
    odds[leak] = -2
    assert np.argwhere(weights(odds, label)).tolist() == [list(leak)]
    odds[leak], odds[..., 9, 4:17] = 6, 2
    marked = weights(odds, label)
    assert not marked[odds != 2].any()
    (door,) = np.argwhere(marked > marked[..., 9, 4:17].min())  # In a volume, all of it is surplus.
    assert (door[-2], label[tuple(door)]) == (9, False)


@pytest.mark.parametrize("shape", [(40, 50), (14, 20, 24)])
def test_cells_have_their_whole_size_however_much_background_is_skipped(shape):
    """Boxes: one afloat, one in a corner, and one that parts the patch. Each has a leak."""
    for box in (np.s_[3:10], np.s_[:7], np.s_[:]):
        inside = np.zeros(shape, bool)
        inside[(*[box] * (len(shape) - 1), slice(box.start, 11))] = True
        label = inside & ~ndimage.binary_erosion(inside, border_value=1)
        odds = np.where(label, 6.0, -9.0)
        odds[(*[4] * (len(shape) - 1), 10)] = -2
        odds[..., 7][inside[..., 7]] = 2  # And a false wall.
        swept_whole = weights(odds, label, floor=-np.inf)
        assert swept_whole.any()
        np.testing.assert_allclose(weights(odds, label), swept_whole)


@given(st.integers(0, 10**6), st.sampled_from([(4, 5), (3, 3, 4)]))
def test_marks_are_the_weak_voxels_between_peaks_on_the_maximum_spanning_tree(seed, shape):
    """Nothing is sure here, so every voxel is a node. Of equal edges, the steeper is taken."""
    odds = np.random.default_rng(seed).uniform(-2, 0.99, shape).astype(np.float32)
    rank, places = odds.ravel().argsort().argsort(), np.argwhere(np.ones(shape))
    touches = np.abs(places[:, None] - places).max(axis=2) == 1
    height = np.minimum.outer(rank, rank) * odds.size + np.maximum.outer(rank, rank)
    tree = minimum_spanning_tree(sparse.csr_array(touches * (odds.size**2 - height))).toarray() > 0
    peaks = ((odds == ndimage.maximum_filter(odds, 3)) & (odds > 0)).ravel()
    expected = np.zeros(odds.size, bool)
    for voxel in range(odds.size):
        others = np.arange(odds.size) != voxel
        sides = connected_components(tree[others][:, others], directed=False)[1]
        peaked_sides = len(set(sides[peaks[others]])) + peaks[voxel]
        expected[voxel] = peaked_sides > (1 if len(shape) == 2 else 0)
    expected[odds.argmax()] = False  # The root.
    np.testing.assert_array_equal(weights(odds, np.ones(shape)).ravel() > 0, expected)
