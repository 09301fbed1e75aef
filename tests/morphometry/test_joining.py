"""Two boxes that part at x = 100, and have traced their tubes differently."""

import numpy as np
import pytest

from nnunet_dmt.morphometry import Branch, Centrelines, JoinedGraph, stretches_within


def box(low, high, y, radius, piece):
    """With one straight tube along x, from 0 to 200."""
    points = np.linspace((0, y, 0), (0, y, 200), 201)
    voxels = points.astype(int)
    branch = Branch((0, 1), points, np.full(201, radius), radius, radius, 0, voxels)
    graph, sides = Centrelines(points[[0, -1]], [branch], 1), ([-9, -9, low], [9, 999, high])
    return stretches_within(graph, np.full(2, piece), np.eye(3), (0, 0, 0), *map(np.array, sides))


def components(*boxes):
    parts, points = zip(*boxes, strict=True)
    graph = JoinedGraph(parts, points.__getitem__, 1, None)
    return graph.excerpt([branch for branch, _ in graph.branches()]).components


@pytest.mark.parametrize(("apart", "radius"), [(1, 2.0), (40, 2.0), (70, 30.0)])
def test_the_mask_decides_whether_tubes_are_one(apart, radius):
    left = box(-np.inf, 100.5, 0, radius, piece=0)
    assert components(left, box(100.5, np.inf, apart, radius, piece=0)) == 1
    assert components(left, box(100.5, np.inf, apart, radius, piece=1)) == 2
