"""What the XML of an OME-TIFF says of its voxel size, its planes and its other files."""

import logging
import math
from collections import defaultdict
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree import ElementTree

from nnunet_dmt._support.documents import read_text
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._limits import naming_failures
from nnunet_dmt.images._options import millimetres_per
from nnunet_dmt.images.formats._endings import ENDINGS, ending_of

# tifffile logs damage and carries on; our reader raises instead.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

MOST_PLANES, _MOST_COMPANION_BYTES = 2**20, 2**26
_TIFF_ENDINGS = {ending for ending, (kind, _) in ENDINGS.items() if kind == "tiff"}


def open_tiff(path: Path, *, alone: bool = False) -> Any:
    """With its metadata, wherever that lies. With `alone`, its sibling files are not followed."""
    import tifffile

    if alone:
        return tifffile.TiffFile(path, is_ome=False)
    with ExitStack() as closer:
        tiff = closer.enter_context(tifffile.TiffFile(path))
        if (companion := companion_of(tiff)) and companion.is_file():
            return tifffile.TiffFile(path, omexml=ElementTree.tostring(_root_of(tiff), "unicode"))
        closer.pop_all()
        return tiff


def companion_of(tiff: Any) -> Path | None:
    """The file that holds its metadata, if it does not itself: XML, or another OME-TIFF."""
    first = tiff.pages.first
    link = ElementTree.fromstring(first.description).find("{*}BinaryOnly") if first.is_ome else None
    name = None if link is None else link.get("MetadataFile")
    return Path(tiff.filehandle.dirname, PureWindowsPath(name).name) if name else None


def pixels_of(tiff: Any) -> list[ElementTree.Element]:
    """One element for each image that it describes."""
    return _root_of(tiff).findall(".//{*}Pixels") if tiff.pages.first.is_ome else []


def _root_of(tiff: Any) -> ElementTree.Element:
    """Of a companion's images, only those that lie in this file."""
    if not ((companion := companion_of(tiff)) and companion.is_file()):
        return ElementTree.fromstring(tiff.pages.first.description)
    whole, images = _read_companion(companion, *_stamp_of(companion))
    if not (own := images.get(tiff.filehandle.name)):
        raise DMTError(
            f"{tiff.filehandle.path} has its metadata in {companion.name}, which does not list "
            "it. Give it back its name."
        )
    root = ElementTree.Element(whole.tag)
    root.extend([*own, *whole.findall("{*}StructuredAnnotations")])
    return root


@lru_cache(2)
def _read_companion(
    path: Path, *_stamp: int
) -> tuple[ElementTree.Element, dict[str, list[ElementTree.Element]]]:
    """Also the images that lie in each file, by its name."""
    import tifffile

    with naming_failures(path):
        if is_tiff(path):
            with tifffile.TiffFile(path) as tiff:
                root = ElementTree.fromstring(tiff.pages.first.description)
        else:
            root = ElementTree.fromstring(read_text(path, "latin-1", _MOST_COMPANION_BYTES))
    images = defaultdict(list)
    for image in root.findall("{*}Image"):
        for name in _names_in(image):
            images[name].append(image)
    return root, images


def _names_in(element: ElementTree.Element) -> list[str]:
    names = (own.get("FileName") for own in element.findall(".//{*}TiffData/{*}UUID"))
    return [*dict.fromkeys(filter(None, names))]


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
    for axis in _root_of(tiff).findall(".//{*}Modulo/*[@Start]") if declared else ():
        span = float(axis.get("End", 0)) - float(axis.get("Start", 0))
        listed = max(listed, int(abs(span / float(axis.get("Step", 1)))))
    if (count := max(declared, listed)) > MOST_PLANES:
        raise DMTError(
            f"{path} declares {count:,} planes, and the limit is {MOST_PLANES:,}. If its header "
            "is sound, export it in parts."
        )


def is_tiff(path: Path) -> bool:
    return ending_of(path) in _TIFF_ENDINGS


def files_of_image(path: Path) -> tuple[Path, ...]:
    """All the files of an OME-TIFF that lies in several, with `path` and any companion."""
    if is_tiff(path):  # The standard only recommends .ome.tif.
        with suppress(OSError):
            names, companion = _listed_files(path, *_stamp_of(path))
            if companion and companion.is_file():  # It may arrive later than they.
                names = _listed_files(path, *_stamp_of(path), *_stamp_of(companion))[0]
                names = (*dict.fromkeys([*names, companion.name]),)
            if path.name in names and len(names) > 1:
                return tuple(path.parent / name for name in names)
    return ()


def _stamp_of(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_ctime_ns


@lru_cache(2**16)
def _listed_files(path: Path, *_stamps: int) -> tuple[tuple[str, ...], Path | None]:
    """Their names, and its companion. A hot folder asks again with each look."""
    import tifffile

    names, companion = list[str](), None
    with suppress(Exception), tifffile.TiffFile(path) as tiff:  # Reading will name any damage.
        companion = companion_of(tiff)
        (pixels,) = pixels_of(tiff)
        names = _names_in(pixels)
    return tuple(names), companion
