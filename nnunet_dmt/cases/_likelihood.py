"""A likelihood map, from an image file or from NumPy's formats."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.memory import available_memory, format_bytes
from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt.cases._read import read_image
from nnunet_dmt.images import Image, ReadOptions

_KEYS = ("probabilities", "likelihood", "logits")


def read_likelihood(path: Path, options: ReadOptions, *, logits: bool = False) -> Image:
    """One channel of values in [0, 1]. Unsigned 8 and 16 bits are taken to span that range."""
    if path.suffix.lower() in (".npy", ".npz"):
        image, named_logits = _from_numpy(path, options)
        logits |= named_logits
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
