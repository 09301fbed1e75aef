import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special
from skimage.graph import MCP_Geometric

import network_maps
from nnunet_dmt import DMTError, betti_numbers, connectivity_scores, reconnect
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding import Decoding, LabelScheme, Searches, SparseMargins
from nnunet_dmt.decoding._chunks import find_chunks
from nnunet_dmt.decoding._paths import find_paths
from nnunet_dmt.decoding._reconnect import class_map_of
from nnunet_dmt.images import Grid
from nnunet_dmt.inference import CaseResult, Placement


def tube(shape, start, stop, radius, spacing=None):
    """The voxels near a segment, and how far along it each voxel lies. Lengths follow `spacing`."""
    points = np.moveaxis(np.indices(shape), 0, -1) * (spacing or 1) - np.array(start)
    axis = np.subtract(stop, start) / np.linalg.norm(np.subtract(stop, start))
    along = points @ axis
    nearest = along.clip(0, np.linalg.norm(np.subtract(stop, start)))[..., None] * axis
    return np.linalg.norm(points - nearest, axis=-1) <= radius, along


def kinds(result):
    return [edit.kind for edit in result.edits]


@pytest.mark.parametrize("faint", [0.2, 0.0])
@pytest.mark.parametrize(
    ("shape", "start", "stop", "radius", "spacing"),
    [
        ((40, 80), (20, 3), (20, 76), 4, None),
        ((70, 70), (5, 5), (64, 60), 2.5, None),
        ((24, 24, 60), (12, 12, 2), (12, 12, 57), 3.5, None),
        ((30, 40, 40), (3, 8, 8), (55, 30, 28), 4, (2.0, 1.0, 1.0)),
    ],
)
def test_a_bridge_is_as_thick_as_its_tube(shape, start, stop, radius, spacing, faint):
    whole, along = tube(shape, start, stop, radius, spacing)
    gap = whole & (np.abs(along - 28) < 3)
    result = reconnect(np.where(gap, faint, 0.9 * whole), "tubes", spacing)
    assert betti_numbers(result.mask, "face")[0] == 1
    assert result.mask[gap].mean() > 0.7
    assert (result.mask & ~whole).sum() < 0.15 * gap.sum()
    (edit,) = result.edits
    assert (edit.kind, edit.likelihood, gap[edit.voxel]) == ("bridge", faint, True)
    assert edit.length == pytest.approx(5.5, abs=1.6)
    assert edit.voxels == result.mask.sum() - (whole & ~gap).sum()


def test_a_bridge_follows_the_ridge_and_not_the_straight_line():
    likelihood = np.full((30, 60), 0.01)
    likelihood[20, :22] = likelihood[20, 38:] = 0.9
    likelihood[12:21, [22, 37]] = likelihood[12, 22:38] = 0.4
    added = reconnect(likelihood).mask & (likelihood < 0.5)
    assert added[12, 24:36].all()
    assert not added[14:, 25:35].any()


def test_a_twig_joins_a_trunk_at_its_own_thickness():
    likelihood = np.zeros((60, 60))
    likelihood[5:16], likelihood[16:20, 29:32], likelihood[20:, 29:32] = 0.9, 0.3, 0.9
    assert np.flatnonzero(reconnect(likelihood).mask[18]).tolist() == [29, 30, 31]


def test_a_gap_within_one_component_is_closed_but_a_narrow_fork_is_not():
    ring = np.abs(np.hypot(*np.ogrid[-40:41, -40:41]) - 30) < 2
    likelihood = 0.9 * ring
    likelihood[:20, 38:43] *= 0.3
    assert betti_numbers(reconnect(likelihood).mask) == (1, 1)

    fork = np.zeros((30, 100))
    fork[10:13, 5:] = fork[16:19, 5:] = fork[10:19, 5:8] = 0.9
    fork[13:16, 8:] = 0.1
    assert reconnect(fork).edits == []


def test_specks_go_and_far_pieces_stay_apart():
    likelihood = np.zeros((60, 120))
    likelihood[10:14, :40] = likelihood[10:14, 70:] = 0.9
    likelihood[45, 60:62] = 0.6, 0.8
    result = reconnect(likelihood)
    assert betti_numbers(result.mask) == (2, 0)
    (edit,) = result.edits
    assert (edit.kind, edit.voxel, edit.voxels, edit.likelihood) == ("removal", (45, 61), -2, 0.8)


def test_no_bridge_crosses_another_class_even_between_diagonal_pixels():
    likelihood = np.zeros((41, 41))
    likelihood[19:22] = 0.9
    likelihood[19:22, 16:25] = 0.3
    assert betti_numbers(reconnect(likelihood).mask)[0] == 1
    result = reconnect(likelihood, avoid=np.eye(41, dtype=bool))
    assert (betti_numbers(result.mask)[0], result.edits) == (2, [])
    beside = np.zeros((41, 41), bool)
    beside[:20, 20] = True
    mask = reconnect(likelihood, avoid=beside).mask
    assert (betti_numbers(mask)[0], (mask & beside).any()) == (1, False)


@pytest.mark.parametrize("threshold", [0.5, 0.2])
def test_a_gap_beyond_the_cap_is_left_open_and_listed(threshold):
    likelihood = np.zeros((9, 100))
    likelihood[3:6] = 0.9
    likelihood[3:6, 30:33] = likelihood[3:6, 60:68] = 0.3
    free = reconnect(likelihood, spacing=(0.5, 0.5), threshold=threshold)
    assert sorted(edit.length for edit in free.edits if edit.kind == "bridge") == [1.5, 4]
    capped = reconnect(likelihood, spacing=(0.5, 0.5), threshold=threshold, longest_bridge=2)
    assert [[e.length for e in own] for own in (capped.edits, capped.left_open)] == [[1.5], [4]]
    assert betti_numbers(capped.mask)[0] == 2


def test_spacing_decides_which_gap_is_shorter():
    likelihood = np.full((60, 40), 0.02)
    likelihood[10:30, 10], likelihood[10, 15:35], likelihood[35:, 10] = 0.9, 0.9, 0.9
    for spacing, joined in (((1, 4), (32, 10)), ((4, 1), (10, 12))):
        mask = reconnect(likelihood, spacing=spacing, longest_bridge=6, bridge_cost=200).mask
        assert [mask[at] for at in ((32, 10), (10, 12))] == [
            at == joined for at in ((32, 10), (10, 12))
        ]


@pytest.mark.parametrize("shape", [(40, 50), (12, 14, 16)])
def test_path_costs_equal_scikit_images(shape):
    likelihood = np.random.default_rng(1).uniform(0.05, 0.45, shape)
    spacing, first, last = (2.0, 1.0, 0.5)[-len(shape) :], (1,) * len(shape), (9,) * len(shape)
    likelihood[first] = likelihood[last] = 0.9
    class_map = class_map_of(likelihood, spacing, None)
    paths = find_paths(class_map, find_chunks(class_map, class_map.margins > 0), 200)
    reference = MCP_Geometric(-np.log(likelihood), sampling=tuple(np.divide(spacing, 0.5)))
    assert paths.cost.tolist() == [pytest.approx(reference.find_costs([first])[0][last], rel=1e-4)]


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_leak_in_a_sheet_is_closed_and_nothing_is_trimmed(ndim):
    distance = np.linalg.norm(np.indices((41,) * ndim) - 20, axis=0)
    shell = np.abs(distance - 14) < 3
    likelihood = np.where(shell, 0.9, 0.01)
    likelihood[(slice(12), *[slice(18, 23)] * (ndim - 1))] *= 0.3
    assert betti_numbers(likelihood > 0.5)[-1] == 0
    result = reconnect(likelihood, "sheets", (2, 1, 1)[-ndim:])
    assert betti_numbers(result.mask) == (1, *[0] * (ndim - 2), 1)
    assert result.mask[likelihood > 0.5].all()
    assert not result.mask[~shell].any()
    assert kinds(result) == ["wall"]
    assert result.edits[0].likelihood == pytest.approx(0.27)
    capped = reconnect(likelihood, "sheets", longest_bridge=1)
    assert (capped.edits, [edit.voxels for edit in capped.left_open]) == ([], [0])


def test_a_faint_wall_is_not_raised_and_a_pinhole_is_filled():
    likelihood = np.full((50, 90), 0.9)
    likelihood[5:45, 5:85], likelihood[5:45, 44], likelihood[2, 20] = 0.02, 0.35, 0.1
    result = reconnect(likelihood, "sheets")
    assert (betti_numbers(result.mask), kinds(result)) == ((1, 1), ["filling"])
    assert [edit.likelihood for edit in result.left_open] == [0.35]
    assert betti_numbers(reconnect(likelihood, "sheets", wall=0.3).mask) == (1, 2)


@settings(max_examples=60)
@given(
    st.sampled_from([(1, 1), (1, 30), (25, 31), (1, 20, 20), (14, 1, 15), (9, 12, 14)]),
    st.sampled_from(["tubes", "sheets"]),
    st.sampled_from([0.3, 0.5, 0.7]),
    st.sampled_from([-20, -3, 0, 20]),
    st.integers(0, 99),
)
def test_any_map_is_changed_only_where_an_edit_says_so(shape, structure, threshold, offset, seed):
    random = np.random.default_rng(seed)
    likelihood = special.expit(12 * ndimage.gaussian_filter(random.normal(size=shape), 1) + offset)
    avoid = random.random(shape) < 0.03
    given_map = np.asfortranarray(likelihood)
    result = reconnect(given_map, structure, avoid=avoid, threshold=threshold)
    np.testing.assert_array_equal(given_map, likelihood)
    assert not (result.mask & avoid).any()
    before = (likelihood > 0.5) & ~avoid
    assert bool(result.edits) == (result.mask != before).any()
    if threshold == 0.5:
        added, removed = (result.mask & ~before).sum(), (before & ~result.mask).sum()
        assert added <= sum(edit.voxels for edit in result.edits if edit.voxels > 0)
        assert removed <= -sum(edit.voxels for edit in result.edits if edit.voxels < 0)
        assert all(result.mask[e.voxel] for e in result.edits if e.kind != "removal")
        assert betti_numbers(result.mask)[0] <= betti_numbers(before)[0]


@pytest.mark.parametrize("shape", [(192, 192), (64, 64, 64)])
def test_a_networks_map_gains_routes_at_equal_dice(shape):
    field = network_maps.generate(shape)
    likelihood, label = special.expit(field["logits"] - 3.5), field["label"]
    masks = likelihood > 0.5, reconnect(likelihood).mask
    before, after = (connectivity_scores(mask, label).correct_routes for mask in masks)
    dice = [2 * (mask & label).sum() / (mask.sum() + label.sum()) for mask in masks]
    assert after > before + 0.05
    assert np.diff([connectivity_scores(m, label).centreline_precision for m in masks]) > -0.03
    assert dice[1] > dice[0] - 0.005


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"likelihood": np.full((4, 4), -2.0)}, "sigmoid"),
        ({"likelihood": np.full((4, 4), 255, np.uint8)}, "255"),
        ({"likelihood": np.full((4, 4), np.nan)}, "must lie in"),
        ({"likelihood": np.zeros((2, 4, 4, 4))}, "one class"),
        ({"structure": "blobs"}, "'tubes' or 'sheets'"),
        ({"spacing": (1, 1, 1)}, "spacing"),
        ({"spacing": (1, (1, 1))}, "spacing"),
        ({"wall": 0.3}, "no effect on tubes"),
        ({"structure": "sheets", "bridge_cost": 9}, "no effect on sheets"),
        ({"avoid": np.zeros((3, 3))}, "shape"),
        ({"threshold": 1.5}, "threshold"),
        ({"longest_bridge": -1}, "longest_bridge"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(DMTError, match=cause):
        reconnect(**{"likelihood": np.zeros((4, 4))} | arguments)


def test_gaps_between_dropped_specks_are_not_listed_as_left_open():
    likelihood = np.zeros((120, 300))
    likelihood[5:12], likelihood[100:103, 20:40], likelihood[100:103, 29:31] = 0.9, 0.9, 0.4
    result = reconnect(likelihood)
    assert (kinds(result), result.left_open) == (["removal"] * 2, [])


def test_specks_in_a_gap_do_not_get_round_the_cap():
    likelihood = np.zeros((9, 200))
    likelihood[3:6], likelihood[3:6, 80:110], likelihood[3:6, 86:110:7] = 0.9, 0.3, 0.6
    counts = [betti_numbers(reconnect(likelihood, longest_bridge=cap).mask)[0] for cap in (7, 30)]
    assert counts == [2, 1]


@pytest.mark.parametrize("options", [{"spacing": "ab"}, {"longest_bridge": "3"}])
def test_words_are_no_lengths(options):
    with pytest.raises(DMTError, match=next(iter(options))):
        reconnect(np.zeros((4, 4)), **options)


def test_a_bridge_rests_on_those_that_lead_to_it_from_the_largest_piece():
    likelihood = np.zeros((9, 200))
    likelihood[3:6] = 0.9
    likelihood[3:6, 30:33] = likelihood[3:6, 60:63] = likelihood[3:6, 170:173] = 0.3
    outer, inner, other = sorted(reconnect(likelihood).edits, key=lambda edit: edit.voxel[1])
    assert (outer.rests_on, inner.rests_on, other.rests_on) == ((inner.id,), (), ())


def test_a_gap_beyond_voxel_2_to_the_31_is_bridged_in_its_place():
    """The zeros are never touched, and so take no memory."""
    shape = (2100, 1024, 1024)
    row = np.ravel_multi_index((2090, 500, 0), shape) + np.arange(100, 200)
    odds, labels = np.where(np.abs(np.arange(100) - 50) < 2, -1, 4), np.zeros(shape, np.uint16)
    labels[2090, 500, 100:200] = odds > 0
    scheme, taps = (
        LabelScheme({"a": (1,)}, None),
        (np.arange(1024).repeat(2).reshape(-1, 2), np.zeros(1024, "f")),
    )
    plane = np.full(shape[1:], -9, np.float32)
    plane[500, 100:200] = odds
    kept = SparseMargins.of_plane(plane, (taps, taps), labels[2090], scheme.roles("a"), 2090 << 20)
    placement = Placement(Grid(shape), tuple(slice(0, size) for size in shape))
    result = CaseResult(placement, scheme, (0, 1), labels, {"a": kept}, (1, 1, 1), 1)
    (bridge,) = Searches(result.class_map("a"), ThreadBudget(1)).edits(Decoding(method="tubes"))
    assert (bridge.voxel, bridge.indices.tolist()) == ((2090, 500, 150), row[49:52].tolist())
