"""Generated likelihoods of membranes, from perfect to leaky and noisy, with their cells."""

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

SHAPES = {"plane": (1, 256, 256), "volume": (64, 80, 80), "sections": (14, 128, 128)}


def cell_field(setting, seed):
    """The likelihood, the ids and the spacing. Cells are Voronoi's, warped, some of them joined."""
    random, shape = np.random.default_rng(seed), SHAPES[setting]
    spacing = (random.uniform(3, 10) if setting == "sections" else 1, 1, 1)
    axes = (0, 1, 2) if setting == "volume" else (1, 2)

    def noise(grain):
        field = random.standard_normal(shape, np.float32)
        field = ndimage.gaussian_filter(field, np.divide(grain, spacing), mode="wrap")
        return (field - field.mean()) / field.std()

    width = random.uniform(11, 50) if setting == "volume" else random.uniform(12, 60)
    scale = np.divide(spacing, width) / (random.uniform(1, 3), 1, 1)
    places = np.stack(
        [
            (along * step + 0.12 * noise(width / 3))
            for along, step in zip(np.indices(shape), scale, strict=True)
        ],
        axis=-1,
    )
    extent = np.maximum(np.multiply(shape, scale), 0.5)
    centres = KDTree(random.uniform(0, extent, (max(round(np.prod(extent.clip(1))), 6), 3)))
    cell = np.arange(centres.n)
    for one, other in centres.query(centres.data, 2)[1][random.random(centres.n) < 0.2]:
        cell[cell == cell[one]] = cell[other]
    ids = (cell[centres.query(places)[1]] + 1).astype(np.int32)

    faces = ndimage.generate_binary_structure(len(axes), 1)
    walls = ndimage.maximum_filter(ids, footprint=faces, axes=axes) != ndimage.minimum_filter(
        ids, footprint=faces, axes=axes
    )
    if width > 24 and random.random() < 0.3:
        walls = ndimage.maximum_filter(walls, footprint=faces, axes=axes)
    if seed % 4 == 0:
        return walls.astype(np.float32), ids, spacing
    soft = ndimage.gaussian_filter(walls.astype(np.float32), random.uniform(0.4, 1), axes=axes)
    soft = (soft / np.median(soft[walls])).clip(max=1)
    floor, peak = random.uniform(-7, -2.2), random.uniform(0.7, 4)
    odds = floor + soft * (peak - floor + random.uniform(0, 1.2) * noise(4))
    odds[noise(2.5) > random.uniform(1, 2.5)] = floor  # Leaks that the network is sure of.
    if setting == "sections" and seed % 4 == 1:  # A section with a blank band.
        odds[random.integers(shape[0]), 50 : random.integers(60, 90)] = floor
    if seed % 4 == 2:  # Faint outlines within the cells, as of organelles.
        outlines = np.exp(-((noise(width / 5) - 0.7) ** 2) / (2 * (3 / width) ** 2))
        odds = np.maximum(odds, floor + outlines * (min(peak - 3, -0.7) - floor))
    odds += random.uniform(0, 0.25) * floor * noise(random.uniform(0.5, 2))
    return special.expit(odds), ids, spacing
