"""A Hypothesis strategy for pairs of masks that are rich in topology."""

import numpy as np
from hypothesis import strategies as st


@st.composite
def masks(draw, long_rows=False, largest=9, smallest=1):
    """Two masks of one shape, from equal to unrelated, sometimes with empty margins."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    ndim = draw(st.sampled_from([3, 2]))
    shape = rng.integers(smallest, largest * (4 - ndim) + 1, ndim)
    if long_rows and draw(st.booleans()):
        shape[-1] = rng.choice([63, 64, 65, 128, 130])
    density = rng.choice([0.1, 0.25, 0.4, 0.55, 0.7, 0.9])
    first = rng.random(shape) < density
    redrawn = rng.random(shape) < rng.choice([0.03, 0.1, 0.3, 1])
    second = np.where(redrawn, rng.random(shape) < density, first)
    margins = rng.integers(0, 4, (ndim, 2)) * draw(st.booleans())
    return np.pad(first, margins), np.pad(second, margins)
