"""A network's input: normalise and resample the box, in nnU-Net's order."""

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Floats, Labels
from nnunet_dmt.bundles import Normalization, Stage
from nnunet_dmt.inference._view import Sampling

_SMALLEST_DIVISOR = 1e-8


def network_input(
    cropped: NDArray[np.generic],
    stage: Stage,
    sampling: Sampling,
    previous: Labels | None,
    foreground_labels: list[int],
) -> Floats:
    """The channels on the network's grid; in a cascade, also the `previous` labels, one-hot."""
    masked = any(spec.scheme == "masked_zscore" for spec in stage.normalization)
    inside = _filled(np.asarray(cropped.any(axis=0))) if masked or previous is not None else None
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
        # What lies outside is a label of its own, which competes with the others.
        labels = np.where(inside, previous, np.int32(-1)).astype(np.int32, copy=False)
        labels = sampling.to_network(stage.label_resampling).labels(labels)
        for index, label in enumerate(extra, start=len(cropped)):
            data[index] = labels == label
    return data


def _filled(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """`mask` with its cavities filled. One labelling pass is far quicker than binary_fill_holes."""
    if mask.all() or min(mask.shape) < 3:
        return mask
    from scipy import ndimage

    components, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return np.asarray(components[1:-1, 1:-1, 1:-1] != components[0, 0, 0])


def _normalize(values: Floats, spec: Normalization, inside: NDArray[np.bool_] | None) -> None:
    if spec.scheme == "masked_zscore" and inside is not None:
        if inside.any():
            sample = values[inside]
            values[inside] = (sample - sample.mean()) / max(sample.std(), _SMALLEST_DIVISOR)
    elif spec.scheme == "zscore":
        mean, std = values.mean(), values.std()
        values -= mean
        values /= max(std, _SMALLEST_DIVISOR)
    elif spec.scheme == "ct":
        np.clip(values, *spec.window, out=values)
        values -= spec.mean
        values /= max(spec.std, _SMALLEST_DIVISOR)
    elif spec.scheme == "rescale":
        values -= values.min()
        values /= max(values.max(), _SMALLEST_DIVISOR)
    elif spec.scheme == "rgb":
        if values.min() < 0 or values.max() > 255:
            raise DMTError(
                f"its values run from {values.min():g} to {values.max():g}, but the model was "
                "trained on colours from 0 to 255. Convert it to 8 bits per channel."
            )
        values /= 255
