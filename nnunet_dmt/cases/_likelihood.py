"""A likelihood map, from an image file or from NumPy's formats."""

import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.memory import available_memory, format_bytes
from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt.cases._read import read_image
from nnunet_dmt.images import Image, ReadOptions, turn_to_ras

_KEYS = ("probabilities", "likelihood", "logits")
_REORIENTED = (b"WithReorient", b"reoriented_affine", b"original_orientation")
_SEARCHED_BYTES = 2**22


def read_likelihood(
    path: Path, options: ReadOptions, *, logits: bool = False, scan: Image | None = None
) -> Image:
    """One channel of values in [0, 1]. Unsigned 8 and 16 bits are taken to span that range.

    Probabilities that nnU-Net left in RAS are turned back to the axes of their `scan`.
    """
    if path.suffix.lower() in (".npy", ".npz"):
        image, named_logits = _from_numpy(path, options)
        logits |= named_logits
        image = _turned_back(image, scan) if _is_left_in_ras(path) else image
    else:
        image = read_image(path, options)
    if len(image.array) != 1:
        raise DMTError(f"{path} has {len(image.array)} channels. Pick the class's with --channel.")
    values = image.array
    if logits:
        values = sigmoid(values.astype(np.float64))
    elif values.dtype.kind == "u" and values.dtype.itemsize <= 2 and values.max() > 1:
        top = np.iinfo(values.dtype).max
        image, values = image.noting(f"0 to {top} was read as 0 to 1."), values / np.float32(top)
    if not (values.min() >= 0 and values.max() <= 1):
        raise DMTError(
            f"{path} spans {values.min():.4g} to {values.max():.4g}, so it is no likelihood. "
            "For logits add --logits; for an image to segment, give a bundle with -m."
        )
    return replace(image, array=values)


def _is_left_in_ras(path: Path) -> bool:
    """nnU-Net names its reader in the files beside it. A pickle is only searched, never loaded."""
    for file in (path.with_suffix(".pkl"), path.with_name("plans.json")):
        with suppress(OSError), file.open("rb") as opened:
            start = opened.read(_SEARCHED_BYTES)
            return any(sign in start for sign in _REORIENTED)
    return False


def _turned_back(image: Image, scan: Image | None) -> Image:
    if scan is None:
        return image.noting(
            "nnU-Net left it in RAS orientation, which may not be its scan's. Give that with "
            "--image to turn it back."
        )
    flips, order = turn_to_ras(scan)
    array = image.array.transpose(0, *(1 + np.argsort(order)))
    return replace(image, array=np.flip(array, tuple(1 + axis for axis in flips)))


def _from_numpy(path: Path, options: ReadOptions) -> tuple[Image, bool]:
    try:
        key, array = _load(path)
    except DMTError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        raise DMTError(
            f"{path} cannot be read as a NumPy array ({error}). Save it again."
        ) from None
    if array.ndim not in (2, 3, 4) or array.dtype.kind not in "biuf" or not array.size:
        raise DMTError(
            f"{path} holds {array.dtype} of shape {array.shape}. Give (Y, X), (Z, Y, X) or (C, Z, "
            "Y, X) numbers."
        )
    array = array.reshape((1,) * (4 - array.ndim) + array.shape)
    # Saved probabilities of one class hold its background first.
    channel = str(1 if options.channel is None and len(array) == 2 else options.channel)
    if channel.isdecimal() and int(channel) < len(array):
        array = array[int(channel), None]
    elif options.channel is not None:
        raise DMTError(f"{path} has no channel {channel}. Choose from 0 to {len(array) - 1}.")
    image = Image(array, is_plane=array.shape[1] == 1, spacing_source="assumed", path=path)
    return image, key == "logits"


def _load(path: Path) -> tuple[str, NDArray[Any]]:
    if path.suffix.lower() == ".npy":
        return "", np.load(path, mmap_mode="r")
    with np.load(path) as archive:
        keys = [key for key in _KEYS if key in archive.files] or archive.files
        if not keys or (len(keys) > 1 and keys[0] not in _KEYS):
            raise DMTError(
                f"{path} holds the arrays {archive.files}. Name the one to use 'likelihood' or "
                "'logits'."
            )
        if (size := archive.zip.getinfo(f"{keys[0]}.npy").file_size) > available_memory():
            raise DMTError(
                f"{path} unpacks to {format_bytes(size)}, more than the free memory. Crop it."
            )
        return keys[0], archive[keys[0]]
