"""Cells and tracings that are known exactly."""

import numpy as np
from scipy import ndimage

# A fork, as rows of x, y, z and parent, in a stack of `STACK`.
FORK = np.array([(5, 12, 3, -1), (30, 14, 5, 1), (55, 6, 8, 2), (50, 34, 4, 2)], float)
STACK = (12, 48, 64)


def voronoi(shape, count, seed=0, spacing=None):
    """Ids from 1."""
    seeds = np.zeros(shape, np.int32)
    places = np.random.default_rng(seed).choice(seeds.size, count, replace=False)
    seeds.flat[places] = np.arange(1, count + 1)
    return seeds[tuple(ndimage.distance_transform_edt(seeds == 0, spacing, False, True))]


def borders(ids, axes=None):
    """The voxels with a face towards another cell."""
    axes = tuple(range(ids.ndim)) if axes is None else axes
    faces = {"footprint": ndimage.generate_binary_structure(len(axes), 1), "axes": axes}
    return ndimage.maximum_filter(ids, **faces) != ndimage.minimum_filter(ids, **faces)


def likelihood_of(ids, seed=0, axes=None):
    """As a network gives it: a little noisy, and never quite sure."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=ids.shape), 1)
    odds = np.where(borders(ids, axes), 2.5, -4) + 0.5 * noise / noise.std()
    return (1 / (1 + np.exp(-odds))).astype(np.float32)


def swc_text(scale=(1, 1, 1), radius=0.0, samples=FORK):
    rows = [(n, 2, *row[:3] * scale, radius, int(row[3])) for n, row in enumerate(samples, 1)]
    return "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in rows)


def distance_to_fork(spacing=(1, 1, 1)):
    """Of each voxel of the stack, from the segments themselves."""
    voxels = np.moveaxis(np.indices(STACK), 0, -1) * np.array(spacing, float)
    distances = []
    for *point, parent in FORK[1:]:
        start, end = (np.multiply(p[::-1], spacing) for p in (FORK[int(parent) - 1, :3], point))
        share = ((voxels - start) @ (end - start) / np.sum((end - start) ** 2)).clip(0, 1)
        distances.append(np.linalg.norm(voxels - start - share[..., None] * (end - start), axis=-1))
    return np.min(distances, axis=0)


def stained_fork():
    noise = np.random.default_rng(0).normal(20, 3, STACK)
    return (noise + 150 * (distance_to_fork() < 1.6)).astype(np.uint8)
