"""Shapes on which thinning and pruning went wrong."""

from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import drawn_anatomy as anatomy
import drawn_tubes
from drawn_anatomy import Shape, ball, drawn, tube
from nnunet_dmt import DMTError, centrelines
from nnunet_dmt.morphometry import trace

CUBES = (1, 1, 1)
WAYS = [*product(permutations(range(3)), product((1, -1), repeat=3))]


def stored(mask, spacing, way):
    order, signs = way
    return mask.transpose(order)[tuple(slice(None, None, s) for s in signs)], np.take(
        spacing, order
    )


def facts(graph):
    rows = [
        (b.length, b.radius, b.least_radius, -1 if b.generation is None else b.generation)
        for b in graph.branches
    ]
    return np.reshape(rows, (-1, 4))


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(1, 24, 24), (14, 14, 14), (6, 15, 20)]),
    st.sampled_from([CUBES, (2.5, 1, 1)]),
    st.sampled_from(WAYS),
)
def test_how_a_mask_is_stored_changes_nothing(seed, shape, spacing, way):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 1.2)
    mask = field < np.quantile(field, 0.3)
    own, other = centrelines(mask, spacing), centrelines(*stored(mask, spacing, way))
    np.testing.assert_allclose(facts(other), facts(own), rtol=1e-9)
    order, signs = way
    last = (np.array(shape) - 1) * spacing
    moved = np.where(np.equal(signs, 1), own.nodes[:, order], (last - own.nodes)[:, order])
    np.testing.assert_allclose(other.nodes, moved, atol=1e-9)


def test_all_48_ways_to_store_a_symmetric_fork():
    mask = drawn_tubes.draw(drawn_tubes.fork(70, 14), 2.2, CUBES)[0]
    own = facts(centrelines(mask))
    assert len(own) == 3
    for way in WAYS:
        np.testing.assert_allclose(facts(centrelines(*stored(mask, CUBES, way))), own, rtol=1e-9)


@pytest.mark.parametrize("seed", [None, 4])
@pytest.mark.parametrize("name", anatomy.ANATOMY)
def test_trunks_forks_and_lumens_have_their_branches(name, seed):
    shape = anatomy.ANATOMY[name]
    graph = centrelines(drawn(shape, CUBES, seed)[0])
    lengths = sorted(branch.length for branch in graph.branches)
    assert lengths == pytest.approx(sorted(shape.lengths), rel=0.05, abs=1)
    assert graph.unexplained < 0.05


@pytest.mark.parametrize(("bend", "width"), [(4, 3), (6, 4), (3, 2)])
def test_a_winding_capillary_keeps_its_bends(bend, width):
    turn, angle = np.divmod(np.linspace(0, 8 * np.pi, 2400, endpoint=False), np.pi)
    curve = bend * np.stack([(-1) ** turn * np.sin(angle), 2 * turn + 1 - np.cos(angle)], 1)
    (branch,) = centrelines(drawn_tubes.draw([curve + 0.3], width / 2, (1, 1))[0]).branches
    assert branch.length == pytest.approx(8 * np.pi * bend, rel=0.05 if bend > 3 else 0.1)


@pytest.mark.parametrize("kind", [{}, {"span": 1}, {"is_eccentric": True}, {"taper": 0.3}])
@pytest.mark.parametrize(("percent", "radius"), [(30, 3), (50, 4), (70, 6)])
def test_a_stenosis_is_graded_and_placed(percent, radius, kind):
    mask, placed = drawn(anatomy.narrowed(percent, radius, **kind), CUBES, percent)
    (branch,) = centrelines(mask).branches
    assert branch.stenosis.percent == pytest.approx(percent, abs=5)
    assert branch.stenosis.reference_diameter == pytest.approx(2 * radius, rel=0.05)
    assert np.linalg.norm(branch.points[branch.stenosis.point] - placed(np.zeros(3))) < radius


@pytest.mark.parametrize("shape", [anatomy.narrowed(0, 4, taper=0.5), anatomy.swollen()])
def test_tapering_and_swelling_are_no_stenosis(shape):
    (branch,) = centrelines(drawn(shape, CUBES, 1)[0]).branches
    assert branch.stenosis.percent < 5


@pytest.mark.parametrize("slices", [2, 3, 4])
@pytest.mark.parametrize("offset", [0, 5])
def test_a_web_of_few_slices_is_not_smoothed_away(slices, offset):
    y, x = np.indices((20, 20)) - 9.5
    mask = np.tile(np.hypot(y, x) <= 8, (80, 1, 1))
    mask[40 : 40 + slices] = np.hypot(y - offset, x) <= 2
    (branch,) = centrelines(mask).branches
    assert branch.least_radius == pytest.approx(np.sqrt(mask[40].sum() / np.pi), rel=0.15)
    assert branch.length == pytest.approx(80, rel=0.05)


def test_a_stenosis_is_graded_at_the_border_and_at_an_ostium():
    def bump(x, centre):
        return np.cos(np.pi / 2 * ((x - centre) / 5).clip(-1, 1)) ** 2

    z, y, x = np.indices((15, 15, 60))
    near_the_border = np.hypot(z - 7, y - 7) <= 5 - 2.5 * bump(x, 9)
    y, x = np.indices((60, 120))
    ostial = (abs(x - 20) <= 8) | ((abs(y - 30) <= 6.5 - 3 * bump(x, 29)) & (x > 20))
    for mask in (near_the_border, ostial):
        worst = max(branch.stenosis.percent for branch in centrelines(mask).branches)
        assert worst == pytest.approx(48, abs=6)


def test_an_arch_reaches_its_flat_ends():
    def holds(at):
        return (np.hypot(np.hypot(at[:, 1], at[:, 2]) - 30, at[:, 0]) <= 12) & (at[:, 2] > 0)

    arch = drawn(Shape(holds, ((-12, -42, 0), (12, 42, 42)), ()), CUBES, 1)[0]
    assert centrelines(arch).length == pytest.approx(30 * np.pi, rel=0.05)


def test_a_short_piece_within_one_thick_slice_has_its_length():
    piece = np.pad(np.ones((1, 3, 12)), 1)
    assert centrelines(piece, (5, 0.8, 0.8)).length == pytest.approx(9.6, rel=0.1)


def test_radii_and_lengths_are_right_on_a_sheared_grid():
    steps = np.array([[1.2, 0.7, 0], [0, 1, 0], [0, 0, 1]])
    for seed in range(3):
        (branch,) = trace(drawn(anatomy.narrowed(0, 4), steps, seed)[0], steps).branches
        assert (branch.radius, branch.length) == pytest.approx((4, 80), rel=0.03)


def neuron(*angles):
    def holds(at):
        tips = (40 * np.array([0, np.sin(angle), np.cos(angle)]) for angle in angles)
        return ball(at, 0, 9) | np.any([tube(at, np.zeros(3), tip, 1.6) for tip in tips], axis=0)

    return Shape(holds, ((-9, -42, -42), (9, 42, 42)), ())


@pytest.mark.parametrize("angles", [(0,), (0, 2.5), (0, 2.1, 4), (0, 0.9, 2, 3.3, 5)])
def test_a_neuron_is_rooted_in_its_soma(angles):
    mask, placed = drawn(neuron(*angles), CUBES, len(angles))
    graph = centrelines(mask)
    assert graph.somas == {0: pytest.approx(9, rel=0.12)}
    assert np.linalg.norm(graph.nodes[0] - placed(np.zeros(3))) < 2
    assert [(b.generation, b.length) for b in graph.branches] == [
        (0, pytest.approx(40, rel=0.08))
    ] * len(angles)


@pytest.mark.parametrize(
    ("centre", "radius"), [((0, 11, 50), 7), ((0, 8, 50), 8), ((0, 0, 50), 8), ((0, 0, 90), 8)]
)
def test_an_artery_is_not_rooted_in_its_aneurysm(centre, radius):
    def holds(at):
        artery = tube(at, (0, 0, 0), (0, 0, 30), 3.5) | tube(at, (0, 0, 0), (0, 0, 90), 3)
        return artery | ball(at, centre, radius) | tube(at, (0, 0.01, centre[2]), centre, 2)

    mask, placed = drawn(Shape(holds, ((-8, -8, 0), (8, 18, 98)), ()), CUBES, 2)
    graph = centrelines(mask)
    assert not graph.somas
    assert np.linalg.norm(graph.nodes[0] - placed(np.zeros(3))) < 4


def test_the_root_is_where_it_is_asked_for():
    mask, origin = drawn_tubes.draw(curves := drawn_tubes.fork(70, 25), (3, 2, 2), CUBES)
    stem, upper, lower = (curve[-1] - origin for curve in curves)
    for root, tip in ((None, stem), ("y-max", upper), ("y-min", lower), (upper + 3, upper)):
        graph = centrelines(mask, root=root)
        assert np.linalg.norm(graph.nodes[0] - tip) < 2
        assert [branch.generation for branch in graph.branches] == [0, 1, 1]
    for root in ("left", "z-min", (1, 2, 3), (np.nan, 1), 4):
        with pytest.raises(DMTError, match="root"):
            centrelines(mask[3], root=root)


def test_a_wall_or_a_sheet_is_told_from_tubes():
    wall = anatomy.lumen(lambda z, y, _: np.abs(np.hypot(z, y) - 6) <= 1, 7)
    assert centrelines(drawn(wall, CUBES, 1)[0]).unexplained > 0.1
    assert centrelines(np.pad(np.ones((2, 60, 60)), 2)).unexplained > 0.1
