"""A branch's worst narrowing, graded as in quantitative angiography.

The reference is the diameter that the tube would have there if it were healthy. It is interpolated
between the stretches on either side, so a tube that only tapers has no stenosis.
"""

import math
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles

LEAST_LUMEN = 3  # Voxels across.
_RECOVERED = 0.95  # Of the lower of both sides' radii.
_HEALTHY_RADII = 6  # The length of each side that gives the reference.
_MOST_TAPER = 1.25  # One side over the other. What is wider still is a funnel or a swelling.
_CLEAR = 1.15  # Both sides over the narrowest place, beyond what voxels alone can do.
_LEAST_SECTIONS = 5


class Narrowest(NamedTuple):
    row: int
    reference: float  # A radius.


def narrowest_of(radii: Doubles, beyond: tuple[float, float]) -> Narrowest | None:
    """`beyond` has the radius of the thickest other branch at each end, or 0 at a free end."""
    if len(radii) < _LEAST_SECTIONS:
        return None
    # A side counts only as far as it stays that wide for about a radius.
    span = min(math.ceil(radii.mean()) + 1, len(radii) // 2)
    lasting = np.lib.stride_tricks.sliding_window_view(radii, span).min(axis=1)
    beyond = beyond[0] or radii[0], beyond[1] or radii[-1]
    before = np.maximum.accumulate(np.concatenate([np.full(span - 1, beyond[0]), lasting]))
    after = np.maximum.accumulate(np.concatenate([np.full(span - 1, beyond[1]), lasting[::-1]]))
    levels = np.minimum(np.minimum(before, after[::-1]), lasting.max())
    row = int((levels / radii).argmax())
    if (level := levels[row]) <= radii[row]:
        return Narrowest(int(radii.argmin()), float(radii.min()))
    recovered, sides = max(_RECOVERED * level, (level + radii[row]) / 2), []
    for side in (-1, 1):
        onwards = radii[row::side]
        if len(wide := np.flatnonzero(onwards >= recovered)):
            stretch = onwards[wide[0] : wide[0] + math.ceil(_HEALTHY_RADII * level)]
            sides.append((side * (wide[0] + len(stretch) / 2), np.median(stretch), len(stretch)))
    whole = [side for side in sides if side[2] > span]
    if len(whole) == 1 and level > _CLEAR * radii[row]:  # The other ends before it has recovered.
        return Narrowest(row, float(whole[0][1]))
    places, healthy, _ = np.transpose(sides)
    reference = np.interp(0, places, healthy.clip(max=_MOST_TAPER * level))
    return Narrowest(row, float(max(reference, radii[row])))
