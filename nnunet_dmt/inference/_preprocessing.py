"""A network's input: normalise and resample the box, in nnU-Net's order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Floats, Labels
from nnunet_dmt.bundles import Normalization, Stage
from nnunet_dmt.inference._resampling import ResampledPart, Resampler
from nnunet_dmt.inference._view import Sampling

_SMALLEST_DIVISOR = 1e-8


class Spread(NamedTuple):
    """Of one channel over a whole box, for a part of which it stands in.

    Attributes:
        lows, highs: Along each axis, of each slice. Infinite where none of it counts.
        is_masked: Likewise, whether a mask leaves some of the slice out.
    """

    mean: float
    std: float
    lows: Sequence[Floats]
    highs: Sequence[Floats]
    is_masked: Sequence[NDArray[np.bool_]]


def is_masked(stage: Stage) -> bool:
    return any(spec.scheme == "masked_zscore" for spec in stage.normalization)


def network_input(
    cropped: NDArray[np.generic],
    stage: Stage,
    sampling: Sampling,
    previous: Labels | None,
    foreground_labels: list[int],
) -> Floats:
    """The channels on the network's grid; in a cascade, also the `previous` labels, one-hot."""
    needs_mask = is_masked(stage) or previous is not None
    inside = _filled(np.asarray(cropped.any(axis=0))) if needs_mask else None
    if previous is not None and inside is not None:
        inside |= previous > 0

    extra = [] if previous is None else foreground_labels
    data = np.empty((len(cropped) + len(extra), *sampling.network_shape), np.float32)
    resampler = sampling.to_network(stage.image_resampling)
    for index, spec in enumerate(stage.normalization):
        values = cropped[index].astype(np.float32, order="C")
        _normalize(values, spec, inside)
        data[index] = resampler.values(values)
    if previous is not None and inside is not None:
        to_network = sampling.to_network(stage.label_resampling)
        one_hot(data[len(cropped) :], previous, inside, to_network, extra)
    return data


def one_hot(
    target: Floats,
    previous: Labels,
    inside: NDArray[np.bool_],
    resampler: Resampler,
    foreground_labels: list[int],
) -> None:
    # What lies outside is a label of its own, which competes with the others.
    labels = resampler.labels(np.where(inside, previous, np.int32(-1)).astype(np.int32, copy=False))
    for channel, label in zip(target, foreground_labels, strict=True):
        channel[...] = labels == label


def part_of_a_channel(
    voxels: NDArray[np.generic],
    spec: Normalization,
    inside: NDArray[np.bool_] | None,
    spread: Spread,
    resampler: ResampledPart,
) -> Floats:
    """What `network_input` has in one box of the network's grid."""
    values, axis = voxels.astype(np.float32, order="C"), resampler.coarse_axis
    _normalize(values, spec, inside, spread)
    limits = []
    for profiles, pick in ((spread.lows, np.minimum), (spread.highs, np.maximum)):
        own = profiles[axis or 0].copy()
        _normalize(own, spec, np.isfinite(own), spread)
        own = np.where(spread.is_masked[axis or 0], pick(own, 0), own)
        own = pick.reduce(own, keepdims=True) if axis is None else own[resampler.source[axis]]
        limits.append(own.reshape(-1, *(1,) * (2 - (axis or 0))))
    return resampler.values(values, limits)


def _filled(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """`mask` with its cavities filled. One labelling pass is far quicker than binary_fill_holes."""
    if mask.all() or min(mask.shape) < 3:
        return mask
    from scipy import ndimage

    components, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return np.asarray(components[1:-1, 1:-1, 1:-1] != components[0, 0, 0])


def _normalize(
    values: Floats,
    spec: Normalization,
    inside: NDArray[np.bool_] | None,
    whole: Spread | None = None,
) -> None:
    if spec.scheme == "masked_zscore" and inside is not None:
        if inside.any():
            sample = values[inside]
            mean, std = whole[:2] if whole else (sample.mean(), sample.std())
            values[inside] = (sample - mean) / max(std, _SMALLEST_DIVISOR)
    elif spec.scheme == "zscore":
        mean, std = whole[:2] if whole else (values.mean(), values.std())
        values -= mean
        values /= max(std, _SMALLEST_DIVISOR)
    elif spec.scheme == "ct":
        np.clip(values, *spec.window, out=values)
        values -= spec.mean
        values /= max(spec.std, _SMALLEST_DIVISOR)
    elif spec.scheme == "rescale":
        low = (whole.lows[0] if whole else values).min()
        high = (whole.highs[0] if whole else values).max()
        values -= low
        values /= max(high - low, _SMALLEST_DIVISOR)
    elif spec.scheme == "rgb":
        if values.min() < 0 or values.max() > 255:
            raise DMTError(
                f"its values run from {values.min():g} to {values.max():g}, but the model was "
                "trained on colours from 0 to 255. Convert it to 8 bits per channel."
            )
        values /= 255
