import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nnunet_dmt import betti_numbers
from nnunet_dmt.morphometry import surface_of


def volume_of(surface):
    return np.linalg.det(surface.vertices[surface.triangles]).sum() / 6


@given(st.integers(0, 10**6), st.floats(0.03, 0.9), st.sampled_from([(1, 9, 9), (7, 6, 8)]))
def test_it_is_closed_and_has_the_masks_topology(seed, share, shape):
    mask = np.random.default_rng(seed).random(shape) < share
    vertices, triangles = surface = surface_of(mask)
    edges = [*zip(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), strict=True)]
    assert len(set(edges)) == len(edges)
    assert set(edges) == {(b, a) for a, b in edges}
    components, loops, voids = betti_numbers(mask)
    assert len(vertices) - len(edges) / 2 + len(triangles) == 2 * (components - loops + voids)
    if components:
        links = coo_array((np.ones(len(edges)), np.transpose(edges)))
        assert connected_components(links)[0] == components + voids
        assert volume_of(surface) > 0


def test_a_ball_is_smooth_and_keeps_its_size():
    centre = np.array([14.3, 14.6, 14.1])
    surface = surface_of(np.linalg.norm(np.indices((30,) * 3).T - centre, axis=-1).T <= 12)
    errors = np.linalg.norm(surface.vertices - centre, axis=1) - 12
    assert errors.std() < 0.1
    assert volume_of(surface) == pytest.approx(4 / 3 * np.pi * 12**3, rel=0.01)


def test_a_line_of_single_voxels_is_not_smoothed_to_a_thread():
    assert volume_of(surface_of(np.ones((1, 1, 40), bool))) > 0.45 * 40
