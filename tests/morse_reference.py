"""Slow, literal versions of the Morse structures, and GUDHI's persistence pairs."""

from itertools import combinations, product

import gudhi
import numpy as np


def gudhi_pairs(likelihood, dimension):
    """Rows of (birth, death) of the finite superlevel pairs, with voxels as vertices."""
    cubical = gudhi.CubicalComplex(vertices=-np.asarray(likelihood, np.float64))
    cubical.compute_persistence(homology_coeff_field=2)
    pairs = -cubical.persistence_intervals_in_dimension(dimension).reshape(-1, 2)
    return pairs[np.isfinite(pairs[:, 1])]


def _cells(shape, dimension):
    index = np.arange(np.prod(shape)).reshape(shape)
    for axes in combinations(range(len(shape)), dimension):
        for corner in product(*(range(n - (a in axes)) for a, n in enumerate(shape))):
            yield index[
                tuple(slice(c, c + 1 + (a in axes)) for a, c in enumerate(corner))
            ].squeeze()


def _filtration(values, shape, sign):
    """Each voxel's rank, and the edges in order. Later voxels win ties from above."""
    rank = np.empty(len(values), int)
    rank[np.argsort(values, kind="stable")[::-sign]] = np.arange(len(values))
    edges = [tuple(sorted(map(int, cell), key=lambda v: -rank[v])) for cell in _cells(shape, 1)]
    return rank, sorted(edges, key=lambda edge: (rank[edge[0]], rank[edge[1]]))


def _merge_persistence(values, rank, edges):
    leader = list(range(len(values)))
    persistence = {}
    for edge in edges:
        old, young = sorted((leader[v] for v in edge), key=rank.__getitem__)
        if old != young:
            persistence[edge] = abs(values[young] - values[edge[0]])
            leader = [old if v == young else v for v in leader]
    return persistence


def _loop_persistence(values, shape, rank, edges):
    number = {frozenset(edge): n for n, edge in enumerate(edges)}
    columns, persistence = {}, {}
    for square in sorted(_cells(shape, 2), key=lambda cell: rank[cell].max()):
        column = {number[frozenset(side.tolist())] for side in (*square, *square.T)}
        while column and max(column) in columns:
            column ^= columns[max(column)]
        if column:
            columns[max(column)] = column
            edge = edges[max(column)]
            persistence[edge] = values[edge[0]] - values[square].min()
    return persistence


def _rooted_forest(rank, edges):
    neighbours = {v: [] for v in range(len(rank))}
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    parent, root = {}, {}
    for top in map(int, np.argsort(rank)):
        queue = [] if top in root else [(top, None)]
        for voxel, above in queue:
            parent[voxel], root[voxel] = above, top
            queue += [(other, voxel) for other in neighbours[voxel] if other != above]
    return parent, root


def ridge_graph(likelihood, epsilon):
    """The edges of S1, as pairs of flat indices."""
    values = np.asarray(likelihood, np.float64).ravel()
    rank, edges = _filtration(values, likelihood.shape, 1)
    merges = _merge_persistence(values, rank, edges)
    loops = _loop_persistence(values, likelihood.shape, rank, edges)
    parent, _ = _rooted_forest(rank, [edge for edge, p in merges.items() if p <= epsilon])
    graph = {frozenset(edge) for edge, p in (merges | loops).items() if p > epsilon}
    for voxel in {v for edge in graph for v in edge}:
        while parent[voxel] is not None:
            graph.add(frozenset((voxel, parent[voxel])))
            voxel = parent[voxel]
    return graph


def ridge_mask(likelihood, epsilon):
    voxels = [v for edge in ridge_graph(likelihood, epsilon) for v in edge]
    return np.isin(np.arange(likelihood.size), voxels).reshape(likelihood.shape)


def wall_mask(likelihood, epsilon):
    values = np.asarray(likelihood, np.float64).ravel()
    rank, edges = _filtration(values, likelihood.shape, -1)
    merges = _merge_persistence(values, rank, edges)
    _, root = _rooted_forest(rank, [edge for edge, p in merges.items() if p <= epsilon])
    voxels = [high for high, low in edges if root[high] != root[low]]
    return np.isin(np.arange(likelihood.size), voxels).reshape(likelihood.shape)
