"""What the XML of an OME-TIFF says of its voxel size, its planes and its other files."""

import logging
import math
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._options import millimetres_per
from nnunet_dmt.images.formats._endings import ENDINGS, ending_of

# tifffile logs damage and carries on; our reader raises instead.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

MOST_PLANES = 2**20
_TIFF_ENDINGS = {ending for ending, (kind, _) in ENDINGS.items() if kind == "tiff"}


def pixels_of(tiff: Any) -> list[ElementTree.Element]:
    """One element for each image that it describes."""
    first = tiff.pages.first
    return ElementTree.fromstring(first.description).findall(".//{*}Pixels") if first.is_ome else []


def companion_of(tiff: Any) -> str | None:
    """The name of the file that holds its metadata, if it does not itself."""
    first = tiff.pages.first
    link = ElementTree.fromstring(first.description).find("{*}BinaryOnly") if first.is_ome else None
    return None if link is None else link.get("MetadataFile")


def stated_sizes(pixels: ElementTree.Element) -> dict[str, float]:
    """In millimetres; 0 where there is none."""
    return {
        axis.lower(): float(pixels.get(f"PhysicalSize{axis}", 0))
        * (millimetres_per(pixels.get(f"PhysicalSize{axis}Unit", "um")) or 0)
        for axis in "XYZ"
    }


def require_few_planes(tiff: Any, path: Path) -> None:
    """tifffile makes room for every plane that is declared before it looks for any."""
    declared = listed = 0
    for pixels in pixels_of(tiff):
        declared += math.prod(abs(int(pixels.get(f"Size{axis}", 1))) for axis in "ZCT")
        for data in pixels.findall("{*}TiffData"):
            listed += abs(int(data.get("PlaneCount") or data.get("NumPlanes") or 1))
    if (count := max(declared, listed)) > MOST_PLANES:
        raise DMTError(
            f"{path} declares {count:,} planes, and the limit is {MOST_PLANES:,}. If its header "
            "is sound, export it in parts."
        )


def files_of_image(path: Path) -> tuple[Path, ...]:
    """All the files of an OME-TIFF that lies in several, `path` among them; else none."""
    if ending_of(path) in _TIFF_ENDINGS:  # The standard only recommends .ome.tif.
        with suppress(OSError):
            status = path.stat()
            return _listed_files(path, status.st_ino, status.st_size, status.st_ctime_ns)
    return ()


@lru_cache(2**16)
def _listed_files(path: Path, *_stamp: int) -> tuple[Path, ...]:
    """A hot folder asks again with each look."""
    import tifffile

    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # Reading will name any damage.
        (pixels,) = pixels_of(tiff)
        names = dict.fromkeys(own.get("FileName") for own in pixels.findall("{*}TiffData/{*}UUID"))
        if path.name in names and len(names) > 1:
            return tuple(path.parent / name for name in names if name)
    return ()
