"""Labels in which each cell has a number of its own."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case
from nnunet_dmt.cases._labels import read_labels
from nnunet_dmt.cases._legends import Legend
from nnunet_dmt.cases._read import read_voxels
from nnunet_dmt.images import Image, ReadOptions, distinct_values
from nnunet_dmt.images.formats import ending_of

UNLABELLED_ID = -1
MANY_VALUES = 12  # More than most sets have classes.
_HIGHEST_KEPT = 2**24 - 2  # nnU-Net's readers hold labels as float32.


def read_ids(case: Case, options: ReadOptions, ignore: int | None = None) -> Image:
    """As int32, with `UNLABELLED_ID` for `ignore`.

    0 stays 0. If any id is negative or too large, all are numbered anew, in their order.
    """
    if options.threshold is not None:
        raise DMTError("--threshold would make one id of all. Leave it out, or else --instances.")
    if case.kind == "tracings":
        raise DMTError(f"{case.path} is a tracing, and has no cells. Leave out --instances.")
    if case.files and ending_of(case.files[0]).startswith(".jp"):
        raise DMTError(f"{case.path} is a JPEG, which does not keep ids. Export it as PNG or TIFF.")
    image = None if case.kind == "structures" else read_voxels(case, options, 1, as_labels=True)
    if image and image.is_colour and len(image.array) == 3 and image.array.dtype.kind == "u":
        red, green, blue = image.array
        bits = min(8 * red.itemsize, 16)
        values = (red.astype(np.int64) << bits | green.astype(np.int64)) << bits | blue.astype(
            np.int64
        )
    elif image and len(image.array) == 1 and not image.layers:
        values = _whole(image)
    else:
        image = read_labels(case, options)
        values = image.array[0]
    ignored = None if ignore is None else values == ignore
    for marker in (marker for marker in (-1, 2**64 - 1) if marker != ignore):
        if marker in (int(values.min()), int(values.max())):
            image = image.noting(
                f"{marker} was taken for a cell. If it marks unlabelled voxels, ignore it."
            )
    ids = _narrowed(values if ignored is None else np.where(ignored, 0, values))
    if ignored is not None:
        ids[ignored] = UNLABELLED_ID
    plain: dict[str, Any] = {"is_colour": False, "has_alpha": False, "segments": None}
    return replace(image, array=ids[None], is_labels=True, **plain)


def _whole(image: Image) -> NDArray[Any]:
    values: NDArray[Any] = image.array[0]
    if values.dtype.kind != "f":
        return values
    if (values != values.round()).any():
        raise DMTError(f"{image.path} holds fractions, so no ids. Export it without interpolation.")
    if np.abs(values).max() > 2 ** (np.finfo(values.dtype).nmant + 1):
        raise DMTError(
            f"{image.path} has ids too large for {values.dtype}, in which some may have become "
            "one. Export them as integers."
        )
    return values.astype(np.int64)


def _narrowed(values: NDArray[Any]) -> NDArray[np.int32]:
    if values.min() >= 0 and values.max() <= _HIGHEST_KEPT:
        return values.astype(np.int32, order="C")
    known = np.array([value for value in distinct_values(values) if value], values.dtype)
    ids = np.empty(values.shape, np.int32)
    for plane, target in zip(values, ids, strict=True):
        target[...] = (np.searchsorted(known, plane) + 1) * (plane != 0)
    return ids


def unnamed_values(legends: Sequence[Legend]) -> Counter[int]:
    """In how many of the files that name nothing each value but 0 occurs."""
    plain = (own for own in legends if not own.segments or own.naming in ("colours", "palette"))
    return Counter(value for own in plain for value in own.counts if value)
