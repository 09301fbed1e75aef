"""Generated likelihoods: one winding vessel with faint places, in a field of noise."""

import numpy as np
from scipy import ndimage, special


def vessel_in_noise(seed):
    """The likelihood and the label; in a plane for every third seed."""
    random = np.random.default_rng(seed)
    shape = (48, 64, 160) if seed % 3 else (200, 300)
    grain = random.uniform(0.6, 2)
    noise = ndimage.gaussian_filter(random.normal(size=shape), grain)
    noise /= noise.std()
    *across, along = np.indices(shape).astype(float)
    radius, squares = random.uniform(1.3, 3), 0
    for places, size in zip(across, shape, strict=False):
        winding = np.sin(along / random.uniform(15, 40) + random.uniform(0, 6))
        squares = squares + (places - size / 2 - size / 8 * winding) ** 2
    label, spread = np.sqrt(squares) <= radius, random.uniform(0.8, 2)
    background = -spread * random.uniform(1.7, 2.8)
    vessel = np.full(shape, random.uniform(2.5, 5))
    for gap in np.arange(25, shape[-1] - 15, 35) + random.integers(-6, 6):
        depth = random.uniform(max(background, -2.5), -0.3)
        vessel[np.abs(along - gap) < random.uniform(1, 4)] = depth
    return special.expit(np.where(label, vessel + 0.4 * noise, background + spread * noise)), label
