import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import drawn_tubes as drawn
from nnunet_dmt import DMTError, betti_numbers, centrelines
from nnunet_dmt.metrics import ConnectivityScorer, Graph
from nnunet_dmt.metrics._branches import filled
from nnunet_dmt.metrics._skeleton import skeleton_points
from nnunet_dmt.morphometry import _tracing

STRAIGHT = [drawn.line((0, 0, 0), (0, 0, 120))]
SHAPES = {
    "tube": STRAIGHT,
    "helix": [drawn.helix(14, 30)],
    "fork": drawn.fork(),
    "ring": [drawn.ring()],
}


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1), (3, 1, 1), (1, 2, 1)])
@pytest.mark.parametrize("radius", [2, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_length_and_radius_of_drawn_tubes(shape, radius, spacing):
    curves = SHAPES["tube" if (shape, len(spacing)) == ("helix", 2) else shape]
    curves = drawn.turned(curves, radius + sum(spacing), len(spacing))
    mask, origin = drawn.draw(curves, radius, spacing)
    graph = centrelines(mask, np.multiply(spacing, 0.5))
    assert (len(graph.branches), graph.components) == (len(curves), 1)
    assert graph.loops == (shape == "ring")
    assert 2 * graph.length == pytest.approx(sum(map(drawn.length_of, curves)), rel=0.03)
    truth = np.concatenate(curves)[::3] - origin
    for branch in graph.branches:
        assert 2 * branch.radius == pytest.approx(radius, rel=0.1)
        np.testing.assert_array_equal(branch.points[[0, -1]], graph.nodes[list(branch.ends)])
        off = np.linalg.norm(2 * branch.points[:, None] - truth, axis=2).min(axis=1)
        assert np.median(off) < 0.5


@pytest.mark.parametrize("width", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("axes", [2, 3])
def test_no_thin_or_even_tube_is_lost(axes, width):
    bar = np.pad(np.ones((*[width] * (axes - 1), 40)), 2)
    for mask in (bar, bar.T):
        (branch,) = centrelines(mask).branches
        assert branch.length == pytest.approx(40, rel=0.03)
        assert branch.radius == pytest.approx(width / (2 if axes == 2 else np.pi**0.5), rel=0.1)
        assert branch.tortuosity == pytest.approx(1, abs=0.002)


def around_an_axis(shape, spacing, direction):
    """For each voxel, how far it lies along a line through the image's middle, and off it."""
    axis = direction / np.linalg.norm(direction)
    places = (np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2) * spacing
    along = places @ axis
    return along, np.linalg.norm(places - along[..., None] * axis, axis=-1)


@pytest.mark.parametrize("direction", [(0, 0, 1), (0, 1, 1), (1, 2, 3), (3, 1, 1)])
@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1), (3, 1, 1)])
@pytest.mark.parametrize("radius", [4, 6])
def test_a_short_tube_ends_on_its_face_or_at_its_cap_s_centre(radius, spacing, direction):
    shape = tuple(66 // step for step in spacing)
    along, off = around_an_axis(shape, spacing, direction[-len(spacing) :])
    past = (np.abs(along) - 24.5).clip(min=0)
    for mask in ((off <= radius) & (past == 0), np.hypot(off, past) <= radius):
        (branch,) = centrelines(mask, spacing).branches
        assert branch.length == pytest.approx(49, rel=0.03)


@pytest.mark.parametrize("direction", [(0, 0, 1), (0, 1, 1), (1, 1, 2)])
@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1), (3, 1, 1)])
@pytest.mark.parametrize("radius", [2, 3, 6])
def test_a_tube_that_leaves_the_image_is_measured_to_its_border(radius, spacing, direction):
    direction = np.array(direction[-len(spacing) :])
    shape = (*(66 // step for step in spacing[:-1]), 40)
    mask = around_an_axis(shape, spacing, direction)[1] <= radius
    (branch,) = centrelines(mask, spacing).branches
    assert branch.length == pytest.approx(40 * np.linalg.norm(direction) / direction[-1], rel=0.02)
    assert branch.least_radius > 0.8 * branch.radius


def test_neither_the_unit_nor_the_arrays_layout_matters():
    mask = drawn.draw(drawn.turned(drawn.fork(70, 20), 0), 3, (2, 1, 1))[0]
    length = centrelines(mask, (2, 1, 1)).length
    assert centrelines(mask, (2e-9, 1e-9, 1e-9)).length == pytest.approx(1e-9 * length, abs=1e-15)
    read_only = np.broadcast_to(mask, mask.shape)
    for other in (np.asfortranarray(mask), mask.astype(">i2"), mask.astype("f2"), read_only):
        assert centrelines(other, (2, 1, 1)).length == length


def test_a_diagonal_of_single_voxels():
    mask = np.zeros((60, 60, 60))
    mask[np.diag_indices(60, 3)] = 1
    assert centrelines(mask).length == pytest.approx(59 * 3**0.5, rel=0.03)


def test_a_narrowing_gives_the_least_radius():
    parts = [drawn.line((0, 0, a), (0, 0, b)) for a, b in ((0, 35), (35, 65), (65, 100))]
    (branch,) = centrelines(drawn.draw(drawn.turned(parts, 0), (5, 2, 5), (1, 1, 1))[0]).branches
    assert branch.least_radius == pytest.approx(2, rel=0.1)
    assert branch.radii.max() == pytest.approx(5, rel=0.1)


def tree():
    """A trunk, two children, and two grandchildren on the first."""
    trunk, left, right = drawn.fork(80, 40)
    twigs = [drawn.line(left[-1], left[-1] + step) for step in ((25, 10, 10), (-25, 10, 10))]
    return [trunk, left, right, *twigs], (5, 3.5, 3.5, 2, 2)


def test_generations_count_from_the_thickest_end():
    curves, radii = tree()
    graph = centrelines(drawn.draw(drawn.turned(curves, 1), radii, (1, 1, 1))[0])
    found = sorted((branch.generation, round(2 * branch.radius) / 2) for branch in graph.branches)
    assert found == [(0, 5), (1, 3.5), (1, 3.5), (2, 2), (2, 2)]
    assert sorted(graph.degrees) == [1, 1, 1, 1, 3, 3]
    for branch in graph.branches:
        true = [
            drawn.length_of(c)
            for c, r in zip(curves, radii, strict=True)
            if abs(r - branch.radius) < 0.3
        ]
        assert branch.length == pytest.approx(true[0], rel=0.05)


def test_a_loop_has_no_generation():
    mask, _ = drawn.draw([drawn.ring(), drawn.line((0, 0, 20), (0, 0, 60))], 3, (1, 1, 1))
    stick, loop = centrelines(mask).branches
    assert (stick.generation, loop.generation, loop.tortuosity) == (0, None, None)


def test_a_crossing_is_one_junction():
    curves = [drawn.line((0, -40, -15), (0, 40, 15)), drawn.line((0, 0, -40), (0, 0, 40))]
    assert sorted(centrelines(drawn.draw(curves, 4, (1, 1, 1))[0]).degrees) == [1, 1, 1, 1, 4]


@pytest.mark.parametrize("axes", [2, 3])
def test_bumps_specks_voids_and_pinholes_make_no_branch(axes):
    mask = np.pad(drawn.draw([STRAIGHT[0][:, -axes:]], 6, (1,) * axes)[0], 4)
    middle = (len(mask) // 2,) * (axes - 1)
    mask |= ndimage.binary_dilation(mask) & (np.random.default_rng(0).random(mask.shape) < 0.2)
    mask[(*middle, 30)] = mask[(slice(None),) * (axes - 2) + (middle[0], 70)] = False
    mask[(0,) * axes] = True
    graph = centrelines(mask)
    assert (len(graph.branches), graph.components, graph.loops) == (1, 1, 0)
    assert graph.length == pytest.approx(120, rel=0.05)


@given(st.integers(0, 10**6), st.sampled_from([(1, 30, 30), (12, 12, 12)]), st.floats(0.1, 0.6))
def test_the_skeletons_graph_has_its_components_and_loops(seed, shape, share):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 0.8)
    mask = filled(field < np.quantile(field, share))
    graph = Graph.of(skeleton_points(mask, np.ones(3)), np.ones(3))
    components, loops, _ = betti_numbers(mask)
    assert len(graph.nodes) - len(graph.paths) == components - loops
    found = centrelines(mask)
    sizes = np.bincount(ndimage.label(mask, np.ones((3, 3, 3)))[0].ravel())[1:]
    assert found.components == np.count_nonzero(sizes > 10)
    assert 0 <= found.loops <= loops
    for branch in found.branches:
        assert np.isfinite(branch.points).all()
        assert 0 < branch.least_radius <= branch.radius * (1 + 1e-9)


def test_a_sponge_of_crowded_junctions_keeps_its_loops(monkeypatch):
    field = ndimage.gaussian_filter(np.random.default_rng(0).random((10, 60, 60)), (0.6, 2, 2))
    mask = field < np.quantile(field, 0.55)
    merged = centrelines(mask, (5, 1, 1))

    def unmerged(skeleton, *_):
        return {branch: (path[0], path[-1]) for branch, path in skeleton.graph.paths.items()}

    monkeypatch.setattr(_tracing, "merge_junctions", unmerged)
    plain = centrelines(mask, (5, 1, 1))
    assert len(merged.nodes) < len(plain.nodes)
    assert (merged.components, merged.loops) == (plain.components, plain.loops)


def test_a_lattice_keeps_every_loop():
    mask = np.zeros((3, 63, 63), bool)
    for start in range(0, 63, 12):
        mask[:, start : start + 3] = mask[:, :, start : start + 3] = True
    assert centrelines(mask).loops == centrelines(mask[0]).loops == 25


@pytest.mark.parametrize("shape", [(0, 5), (1, 1), (9, 9), (1, 1, 20), (4, 4, 4)])
def test_empty_and_full_masks(shape):
    assert (centrelines(np.zeros(shape)).components, centrelines(np.zeros(shape)).length) == (0, 0)
    assert centrelines(np.ones(shape)).components == (np.prod(shape) > 10)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (0, 1), (np.nan, 1), 2, "ab", (1e6, 1)])
def test_a_bad_spacing_is_refused(spacing):
    with pytest.raises(DMTError, match="spacing"):
        centrelines(np.ones((5, 5)), spacing)


def test_a_branch_is_detected_only_if_it_is_whole_and_attached():
    curves, radii = tree()
    label, origin = drawn.draw(curves, radii, (1, 1, 1))
    scorer = ConnectivityScorer(label)
    assert (scorer.branches_detected(label), scorer.branches_detected(label & False)) == (1, 0)

    def cut(curve, part):
        centre = curve[int(part * (len(curve) - 1))] - origin
        return label & (np.linalg.norm(np.indices(label.shape).T - centre, axis=-1).T > 5)

    assert scorer.branches_detected(cut(curves[3], 0.5)) == 4 / 5
    assert scorer.branches_detected(cut(curves[1], 0.5)) == 2 / 5


@pytest.mark.parametrize(("spacing", "seed"), [((1, 1), 4), ((3, 1), 0), ((3, 1), 2)])
def test_the_corners_of_a_flat_end_make_no_fork(spacing, seed):
    tube = drawn.turned([drawn.line((0, 0, 0), (0, 0, 100))], seed, 2)
    (branch,) = centrelines(drawn.draw(tube, 5, spacing, True)[0], spacing).branches
    assert branch.length == pytest.approx(100, rel=0.05)
