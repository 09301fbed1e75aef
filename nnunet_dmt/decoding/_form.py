"""Whether a class is made of tubes, sheets or blobs, however its image is stored.

It goes by the shapefinders of Sahni, Sathyaprakash and Shandarin (1998). Volume over surface gives
a thickness. A blob's volume is a few times its cube. Of the rest, a tube's surface is curved as
tightly as it is thin, and a sheet's is not.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.metrics import Minkowski, component_runs

Form = Literal["tubes", "sheets", "blobs"]

_SLENDER = 45  # Volume over the thickness's cube: 4 for a ball, and up to 30 for a hippocampus.
_SLENDER_IN_A_PLANE = 20
_ELONGATED = 5.8  # Length over width, which tells a single tube; a hippocampus has up to 5.2.
_FLAT = 0.2  # Thickness times mean curvature: 1 for a ball, 0.75 for a tube, and 0 for a plate.
_LARGEST_REGION = 0.4  # Of a plane's background; with a larger one, the lines are no membrane.


def form_of(masks: Iterable[NDArray[np.bool_]], spacing: Sequence[float] = (1, 1, 1)) -> Form:
    """The commonest among some 2D or 3D masks of one class."""
    return commonest_form(_form(mask, spacing) for mask in masks if mask.any())


def commonest_form(forms: Iterable[Form]) -> Form:
    counts = Counter(forms)
    return max(("tubes", "sheets", "blobs"), key=counts.__getitem__) if counts else "blobs"


def _form(mask: NDArray[np.bool_], spacing: Sequence[float]) -> Form:
    steps = [step for step, size in zip(spacing[-mask.ndim :], mask.shape, strict=True) if size > 1]
    if len(steps) < 2:
        return "blobs"
    mask = mask.squeeze()
    volume, surface, curvature, eulers, length = Minkowski.of(mask, steps)
    if not length:
        return "blobs"
    thickness, section = mask.ndim * volume / surface, volume / length
    if mask.ndim == 2:
        is_thin = volume > _SLENDER_IN_A_PLANE * thickness**2 or length > _ELONGATED * section
        return "blobs" if not is_thin else "sheets" if _parts_the_plane(mask) else "tubes"
    if volume < _SLENDER * thickness**3:
        return "tubes" if length > _ELONGATED * math.sqrt(4 * section / math.pi) else "blobs"
    # Membranes in thick sections close nothing in 3D, but each section is a mesh.
    is_mesh = any(
        _most_sections_are_parted(mask, axis) for axis in np.flatnonzero(eulers < 0).tolist()
    )
    return "sheets" if is_mesh or thickness * curvature < _FLAT * surface else "tubes"


def _most_sections_are_parted(mask: NDArray[np.bool_], axis: int) -> bool:
    last = mask.shape[axis] - 1
    places = (last // 4, last // 2, last - last // 2, last - last // 4)
    return sum(_parts_the_plane(mask.take(place, axis)) for place in places) > 2


def _parts_the_plane(mask: NDArray[np.bool_]) -> bool:
    regions = component_runs(~mask, "face").sizes
    return bool(regions.max(initial=0) < _LARGEST_REGION * regions.sum())
