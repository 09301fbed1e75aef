"""PNG, JPEG, BMP, GIF and the PPM family, mostly through Pillow."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from numpy.typing import NDArray
from PIL import (
    BmpImagePlugin,
    ExifTags,
    GifImagePlugin,
    JpegImagePlugin,
    PngImagePlugin,
    PpmImagePlugin,
)

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._colours import UNLABELLED, palette_segments
from nnunet_dmt.images._grid import spacing_of
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import DEFLATE_RATIO, require_room, truncated, unsupported
from nnunet_dmt.images.formats._netpbm import read_netpbm

# Chosen by content, since pictures are often renamed. Going around `PIL.Image.open` also puts
# the memory check in place of its fixed pixel limit, which ordinary mosaics exceed.
_DECODERS: dict[bytes, Any] = {
    b"\x89PNG": PngImagePlugin.PngImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"GIF8": GifImagePlugin.GifImageFile,
    b"P1": PpmImagePlugin.PpmImageFile,
    b"P4": PpmImagePlugin.PpmImageFile,
}
_PNG_DEPTH, _PNG_COLOUR_TYPE = 24, 25  # Offsets in the file.


def read(path: Path, *, as_labels: bool) -> Image:
    with path.open("rb") as file:
        start = file.read(32)
    if re.match(rb"P[2356][\s#]", start):
        return _image(read_netpbm(path))
    decoder = next((d for magic, d in _DECODERS.items() if start.startswith(magic)), None)
    if decoder is None:
        raise DMTError(
            f"{path} is no PNG, JPEG, BMP, GIF or PPM, despite its ending. Export it again."
        )
    try:
        picture = decoder(path)
    except (SyntaxError, OSError) as error:  # How Pillow tells of a variant that it lacks.
        if re.fullmatch(r"cannot handle \d+-bit layers", str(error)):
            return _image(_deep_jpeg(path))
        if str(error).startswith(("cannot handle", "Unsupported")):
            raise unsupported(path, f"its coding ({error})", "Export it as PNG or TIFF") from None
        raise
    with picture:
        itemsize = 1 if picture.mode in ("1", "L") else 4
        # A PNG may pack eight pixels into a byte before it deflates them.
        capacity = path.stat().st_size * DEFLATE_RATIO * 8 * itemsize
        require_room(path, picture.size[::-1], itemsize, at_most=capacity)
        if (frames := getattr(picture, "n_frames", 1)) > 1:
            raise DMTError(f"{path} is an animation of {frames} frames. Save it as a TIFF stack.")
        palette = None
        if picture.format == "PNG" and start[_PNG_DEPTH] == 16 and start[_PNG_COLOUR_TYPE] != 0:
            from imagecodecs import png_decode  # Pillow would drop the lower eight bits.

            pixels = png_decode(path.read_bytes())
        elif as_labels and _has_clear_background(picture):
            pixels = np.array(picture.convert("RGBA"))
        elif as_labels and picture.mode == "P":
            pixels, palette = np.array(picture), picture.getpalette()
        else:
            pixels = _shown(picture)
        return _image(pixels, palette, picture.getexif().get(ExifTags.Base.Orientation, 1))


def _image(pixels: NDArray[Any], palette: list[int] | None = None, turn: int = 1) -> Image:
    pixels = np.moveaxis(np.atleast_3d(pixels), -1, 0)[:, None]
    note = "Its EXIF tag asks viewers to turn it; the pixels are used as stored."
    turned = turn in range(2, 9)
    return Image(
        pixels,
        spacing=spacing_of(1, 1, 1, is_plane=True),
        is_plane=True,
        spacing_source="assumed",
        notes=(note,) if turned else (),
        is_colour=True,
        has_alpha=len(pixels) in (2, 4),
        header=turn if turned else None,
        segments=palette_segments(np.reshape(palette, (-1, 3)), pixels) if palette else None,
        naming="palette" if palette else "names",
    )


def _deep_jpeg(path: Path) -> NDArray[Any]:
    from imagecodecs import jpeg_decode

    data = path.read_bytes()
    if data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda"):  # The decoder would fill in the rest.
        raise truncated(path, "it ends before its last pixel")
    return np.asarray(jpeg_decode(data))


def _has_clear_background(picture: PIL.Image.Image) -> bool:
    """Whether most of it is a transparent colour, or a transparent index that is not 0 anyway."""
    if picture.mode not in ("P", "RGB") or "transparency" not in picture.info:
        return False
    is_clear = np.asarray(picture.convert("RGBA"))[..., -1] == 0
    if picture.mode == "P":
        is_clear &= ~np.isin(np.asarray(picture), (0, UNLABELLED))
    return bool(is_clear.mean() > 0.5)


def _shown(picture: PIL.Image.Image) -> NDArray[Any]:
    if picture.mode == "1":
        return (np.asarray(picture.convert("L")) > 0).astype(np.uint8)
    if picture.mode == "P":
        picture = picture.convert("RGBA" if "transparency" in picture.info else "RGB")
    elif picture.mode in ("CMYK", "YCbCr"):
        picture = picture.convert("RGB")
    return np.array(picture)


def write(image: Image, path: Path, ending: str) -> None:
    pixels = np.moveaxis(image.array[:, 0], 0, -1)
    channels = pixels.shape[-1]
    deep = pixels.dtype == np.uint16 and channels == 1 and ending == ".png"
    colours = (1,) if ending == ".gif" else (1, 3)
    if image.shape[0] > 1 or channels not in colours or not (pixels.dtype == np.uint8 or deep):
        raise DMTError(
            f"A {ending} file cannot hold {image.shape[0]} slices of {channels} {pixels.dtype} "
            "channels. Write TIFF or NIfTI instead."
        )
    picture = PIL.Image.fromarray(pixels[..., 0] if channels == 1 else pixels)
    settings: dict[str, Any] = {"optimize": False}  # Else a GIF's indices are renumbered.
    if ending == ".png":
        settings["compress_level"] = 3
        if image.format == "picture" and image.header:
            settings["exif"] = PIL.Image.Exif()
            settings["exif"][ExifTags.Base.Orientation] = image.header
    picture.save(path, ending[1:], **settings)
