"""Masks in which each class is a colour."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._image import Image

BLACK, WHITE = "black", "white"
_NAMES = {
    "#000000": BLACK, "#ffffff": WHITE, "#ff0000": "red", "#00ff00": "green", "#0000ff": "blue",
    "#ffff00": "yellow", "#00ffff": "cyan", "#ff00ff": "magenta",
}  # fmt: skip
_CODES = {name: code for code, name in _NAMES.items()}
_MOST_COLOURS, _FEW_COLOURS = 254, 8
UNLABELLED = 255  # The index that data sets keep for that, whatever its colour.


def colour_name(code: str) -> str:
    """`code` is like #ff8000, and stays so unless it has a plain name. Other text is unchanged."""
    return _NAMES.get(code.lower(), code)


def _name_of_rgb(colour: Any) -> str:
    return colour_name("#" + bytes(map(int, colour[:3])).hex())


def palette_segments(palette: NDArray[Any], indices: NDArray[Any]) -> dict[str, tuple[int, ...]]:
    """The indices that occur, by their colour in `palette` (N, 3)."""
    segments: dict[str, tuple[int, ...]] = {}
    for index in np.flatnonzero(np.bincount(indices.ravel())[: len(palette)]).tolist():
        name = _name_of_rgb(palette[index])
        segments[name] = (*segments.get(name, ()), index)
    return segments


def through_palette(image: Image) -> Image:
    """The colours that an image of `palette_segments` shows; one channel if all are grey."""
    palette = np.zeros((3, int(image.array.max()) + 1), np.uint8)
    for name, indices in (image.segments or {}).items():
        palette[:, list(indices)] = [[part] for part in bytes.fromhex(_CODES.get(name, name)[1:])]
    palette = palette[:1] if (palette == palette[0]).all() else palette
    return replace(
        image, array=palette[:, image.array[0]], is_colour=True, segments=None, naming="names"
    )


def has_stray_background(image: Image) -> bool:
    """Whether a palette image is mostly black, but not by index 0, as quantisers leave it."""
    black = (image.segments or {}).get(BLACK, ())
    if len(black) != 1 or black[0] in (0, UNLABELLED):
        return False
    return bool(2 * np.count_nonzero(image.array == black[0]) > image.array.size)


def by_colour(image: Image, lossy: bool) -> Image:
    """A segment for each colour of an RGB or grey image. Black is 0."""
    rgb = np.broadcast_to(image.array, (3, *image.shape))
    if rgb.dtype == np.uint16 and rgb.max() > 255:
        rgb = rgb >> 8
    if rgb.dtype.kind == "f" or rgb.min() < 0 or rgb.max() > 255:
        raise DMTError(f"{image.path} has colours of {rgb.dtype}. Save the mask with 8-bit ones.")
    packed = rgb[0].astype(np.int32) << 16 | rgb[1].astype(np.int32) << 8 | rgb[2]
    flat = packed.reshape(-1)
    colours = np.union1d([0, flat[0]], flat[1:][flat[1:] != flat[:-1]])
    if lossy or len(colours) > _MOST_COLOURS or _are_mostly_fringes(packed, len(colours)):
        raise DMTError(
            f"{image.path} has {len(colours):,} colours, like a photograph or an anti-aliased or "
            "JPEG mask. If it is a mask, export it as PNG without smoothing; if it has only one "
            "class, --threshold 128 also reads it. If each cell has a colour, give --instances."
        )
    names = (_name_of_rgb(int(colour).to_bytes(3)) for colour in colours)
    return replace(
        image,
        array=np.searchsorted(colours, packed).astype(np.uint8)[None],
        segments={name: (value,) for value, name in enumerate(names)},
        naming="colours",
        is_colour=False,
        has_alpha=False,
    )


def _are_mostly_fringes(packed: NDArray[np.int32], count: int) -> bool:
    """A class fills patches somewhere, and a blend of two only lines their border."""
    if count <= _FEW_COLOURS:
        return False
    corner = packed[:, :-1, :-1]
    level = (corner == packed[:, 1:, :-1]) & (corner == packed[:, :-1, 1:])
    return 2 * len(np.unique(corner[level & (corner == packed[:, 1:, 1:])])) < count
