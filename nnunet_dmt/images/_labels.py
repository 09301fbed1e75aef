"""From a file's numbers to whole label values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._channels import add_up_to_one, describe_channels
from nnunet_dmt.images._colours import by_colour, has_stray_background, through_palette
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._segments import SegmentCanvas
from nnunet_dmt.images.formats import ending_of

# Labels saved as scaled integers come back up to half a step of the scale off.
_ROUNDING = 0.02
_SLOPED_SHARE_OF_FRINGES = 0.6


def whole_labels(image: Image, threshold: float | None) -> Image:
    """One channel of integers, whether the file has values, colours, layers or one-hot channels."""
    lossy = bool(image.path and ending_of(image.path)[:3] == ".jp")
    if image.naming == "palette" and image.segments and len(image.array) == 1:
        image = _heeding_palette(image, threshold)
    if threshold is not None and _has_stray_names(image):
        image = replace(image, layers=())
    if image.layers:
        image = _flattened(image, image.array, image.layers)
    elif len(image.array) > 1 and not image.is_colour:
        return _of_one_hot(image, threshold)
    elif len(image.array) > 1:
        if threshold is None:
            return by_colour(image, lossy)
        image = _brightness(image, threshold)
    if threshold is not None:
        return _thresholded(image, threshold)
    values = image.array
    if values.dtype.kind == "f":
        values = values.round()
        if np.abs(values - image.array).max() > _ROUNDING or np.abs(values).max() >= 2**31:
            raise _needs_threshold(image, "holds fractions, like a probability map")
    image = replace(image, array=compact(values))
    if not image.segments or image.naming == "palette":
        _require_sharp(image, lossy)
    return image


def _heeding_palette(image: Image, threshold: float | None) -> Image:
    """Indices are the labels, unless a program has chosen them and only the colours tell."""
    shown, is_stray = through_palette(image), has_stray_background(image)
    is_grey = len(shown.array) == 1
    if threshold is not None:
        is_brightness = threshold > 1 and (is_grey or image.array.max() > 1)
        return shown if is_stray or is_brightness else image
    if is_grey:
        _require_sharp(shown, lossy=False)
    if not is_stray:
        return image
    note = "It was read by its colours, as its black background is not index 0 of its palette."
    return by_colour(shown, lossy=False).noting(note)


def _has_stray_names(image: Image) -> bool:
    """As a soft mask has that was saved with the header of a segmentation."""
    return len(image.layers) == 1 and not set(distinct_values(image.array)) <= {0, *image.layers[0]}


def _brightness(image: Image, threshold: float) -> Image:
    """One channel in which every colour differs from the background, be that black or white."""
    rgb = image.array
    is_bright = rgb >= threshold
    if len(np.unique(np.packbits(is_bright, axis=0))) > 2:
        image = image.noting("--threshold made one class of its colours.")
    is_on_white = is_bright.all(axis=0).mean() > 0.5
    return replace(image, array=(rgb.min(axis=0) if is_on_white else rgb.max(axis=0))[None])


def _flattened(image: Image, layers: NDArray[Any], names: Sequence[Mapping[int, str]]) -> Image:
    parts = [
        (layer, value, own.get(value, f"value {value}"))
        for layer, own in zip(layers, names, strict=True)
        for value in sorted({*own, *distinct_values(layer)} - {0})
    ]
    image = replace(image, layers=())
    if len(layers) == 1:  # Nothing overlaps, and it keeps its numbers.
        canvas = SegmentCanvas(image.path, (), {value: name for _, value, name in parts})
        return replace(canvas.finished(image), array=layers)
    canvas = SegmentCanvas(image.path, image.shape, dict(enumerate((n for *_, n in parts), 1)))
    for number, (layer, value, _) in enumerate(parts, 1):
        canvas.paint(number, layer == value)
    return canvas.finished(image)


def _of_one_hot(image: Image, threshold: float | None) -> Image:
    """A segment for each channel, but for a first one that is just all the rest."""
    masks = image.array != 0 if threshold is None else image.array >= threshold
    levels = (channel[mask] for channel, mask in zip(image.array, masks, strict=True))
    if threshold is None and any(own.size and np.ptp(own) for own in levels):
        raise DMTError(
            f"{image.path} has {describe_channels(image)}, which are not one mask each. If "
            "they are probabilities, give --threshold 0.5. If they are time points or "
            f"raters, take one with --channel (0 to {len(masks) - 1}), or save each alone."
        )
    first = int(np.array_equal(masks[0], ~masks[1:].any(axis=0)) or add_up_to_one(image.array))
    if first and len(masks) > 2 and masks[-1].mean() > 0.5:
        image = image.noting(
            "Its first channel was taken for the background, though the last covers most of it. "
            "If that is the background, save it first."
        )
    names = [{1: f"channel {n}"} for n in range(first, len(masks))]
    image = _flattened(image, masks[first:].view(np.uint8), names)
    return replace(image, array=compact(image.array))


def _thresholded(image: Image, threshold: float) -> Image:
    """Foreground is white on the threshold's own scale, so thresholding twice changes nothing."""
    if image.format == "dicom":
        from nnunet_dmt.images.formats.dicom import cut_fractions

        if cut := cut_fractions(image, threshold):
            return replace(cut, array=compact(cut.array))
    values = image.array
    if image.segments and image.naming == "names":  # Their numbers are no measure of anything.
        values = (values != 0).view(np.uint8)
        image = image.noting("--threshold made one class of its named segments.")
    highest = values.max()
    is_binary = values.dtype.kind != "f" and highest == 1
    mask = values >= (min(threshold, 1) if is_binary else threshold)
    if highest > 0 and not mask.any():
        image = image.noting(f"--threshold leaves nothing of it, as its top value is {highest:g}.")
    return replace(image, array=mask * np.uint8(1 if threshold <= 1 else 255), segments=None)


def _needs_threshold(image: Image, cause: str) -> DMTError:
    low, high = float(image.array.min()), float(image.array.max())
    return DMTError(
        f"{image.path} {cause}, with values from {low:g} to {high:g}. If it is a mask, say where "
        f"its foreground starts, as in --threshold {(low + high) / 2:.3g}. If it has an id for "
        "each cell, give --instances."
    )


def _require_sharp(image: Image, lossy: bool) -> None:
    if _is_smoothed(image.array[0], lossy):
        raise _needs_threshold(image, "has grey edges, like an anti-aliased or JPEG mask")


def _is_smoothed(labels: NDArray[Any], lossy: bool) -> bool:
    """Whether the values between black and white are fringes and not regions."""
    if labels.max() < 128:
        return False
    values = distinct_values(labels)
    if lossy:
        return len(values) > 2
    if len(values) < (5 if values[-1] >= 250 else 16):
        return False
    inner = labels[:, 1:-1, 1:-1]
    sides = (labels[:, :-2, 1:-1], labels[:, 2:, 1:-1], labels[:, 1:-1, :-2], labels[:, 1:-1, 2:])
    between = (inner != values[0]) & (inner != values[-1])
    # A fringe is a slope. A region is level inside, and a thin line has nothing brighter by it.
    on_slope = between & (reduce(np.maximum, sides) > inner) & (reduce(np.minimum, sides) < inner)
    return bool(np.count_nonzero(on_slope) > _SLOPED_SHARE_OF_FRINGES * np.count_nonzero(between))


def compact(labels: NDArray[Any]) -> NDArray[Any]:
    """In the narrowest of the integer types that viewers commonly open."""
    low, high = int(labels.min()), int(labels.max())
    types = (np.uint8, np.uint16, np.int16, np.int32)
    fitting = (t for t in types if np.iinfo(t).min <= low and high <= np.iinfo(t).max)
    return labels.astype(next(fitting, np.int64), copy=False)


def distinct_values(labels: NDArray[Any]) -> list[int]:
    """Ascending. Labels come in long runs, so only the start of each is looked at."""
    flat = labels.reshape(-1)
    return sorted({int(flat[0]), *map(int, np.unique(flat[1:][flat[1:] != flat[:-1]]))})
