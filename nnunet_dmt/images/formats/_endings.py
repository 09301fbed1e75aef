"""File endings, and the order and hygiene of file names."""

import os
import re
from pathlib import Path

from nnunet_dmt._support.atomic import PARTIAL_PREFIX
from nnunet_dmt.images._image import Format

# Each ending that is read: its format, and the ending of a segmentation made from it. Lossy and
# two-file formats get their lossless or single-file kin. Longer endings come first.
ENDINGS: dict[str, tuple[Format, str]] = {
    ".nii.gz": ("nifti", ".nii.gz"),
    ".nii": ("nifti", ".nii"),
    ".nrrd": ("itk", ".nrrd"),
    ".nhdr": ("itk", ".nrrd"),
    ".mha": ("itk", ".mha"),
    ".mhd": ("itk", ".mhd"),
    ".ome.tiff": ("tiff", ".ome.tiff"),
    ".ome.tif": ("tiff", ".ome.tif"),
    ".tiff": ("tiff", ".tiff"),
    ".tif": ("tiff", ".tif"),
    ".btf": ("tiff", ".tif"),
    ".png": ("picture", ".png"),
    ".jpeg": ("picture", ".png"),
    ".jpg": ("picture", ".png"),
    ".bmp": ("picture", ".bmp"),
    ".gif": ("picture", ".gif"),
    ".ppm": ("picture", ".png"),
    ".pgm": ("picture", ".png"),
    ".pbm": ("picture", ".png"),
    ".pnm": ("picture", ".png"),
    ".dcm": ("dicom", ".dcm"),
    ".dicom": ("dicom", ".dcm"),
    ".ima": ("dicom", ".dcm"),
    ".ome.zarr": ("zarr", ".ome.zarr"),
    ".zarr": ("zarr", ".ome.zarr"),
    ".n5": ("n5", ".ome.zarr"),
    ".h5": ("hdf5", ".ome.zarr"),
    ".hdf5": ("hdf5", ".ome.zarr"),
    ".hdf": ("hdf5", ".ome.zarr"),
}
OUTPUT_FORMATS = {"nifti": ".nii.gz", "tiff": ".tif", "nrrd": ".nrrd", "mha": ".mha", "png": ".png"}
OUTPUT_FORMATS["zarr"] = ".ome.zarr"
CONTAINERS: tuple[Format, ...] = ("zarr", "n5", "hdf5")
READABLE = "NIfTI, NRRD, MHA, MHD, TIFF, PNG, JPEG, BMP, GIF, PPM, DICOM, OME-Zarr, N5 or HDF5"

CHANNEL_SUFFIX = re.compile(r"(.+)_(\d{4})", re.DOTALL)
_CLUTTER = {"thumbs.db", "desktop.ini", "__macosx", "@eadir", "dicomdir"}
_CLUTTER |= {".ds_store"}
_DOCUMENTS = {".txt", ".md", ".json", ".toml", ".yaml", ".yml", ".xml", ".csv", ".tsv", ".log"}
_DOCUMENTS |= {".ome"}  # The metadata of OME-TIFFs.
_DOCUMENTS |= {".html", ".htm", ".pdf", ".doc", ".docx", ".xls", ".xlsx", ".ini", ".bval", ".bvec"}
_BARE_DOCUMENTS = {"readme", "license", "licence", "version", "lockfile"}


def ending_of(path: Path) -> str:
    """In lower case; empty when it is none of `ENDINGS`."""
    name = path.name.lower()
    return next((ending for ending in ENDINGS if name.endswith(ending)), "")


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(ending_of(path))]


def format_of(path: Path) -> Format | None:
    """A file with no known ending is opened, as it may be DICOM."""
    if ending := ending_of(path):
        return ENDINGS[ending][0]
    if path.is_dir():
        return _format_of_folder(path)
    with path.open("rb") as file:
        start = file.read(132)
    # Old exports lack the preamble and open with a low element of group 0002 or 0008.
    bare = len(start) == 132 and start[:2] in (b"\x02\0", b"\x08\0") and start[2:4] <= b"\x18\0"
    return "dicom" if start[128:] == b"DICM" or (bare and start[3] == 0) else None


def _format_of_folder(path: Path) -> Format | None:
    """It may be an image within a container."""
    if any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup")):  # noqa: PTH113
        return "zarr"
    return "n5" if ".n5" in map(ending_of, path.absolute().parents) else None


def is_container(path: Path) -> bool:
    ending = ending_of(path)
    return (
        ENDINGS[ending][0] if ending else path.is_dir() and _format_of_folder(path)
    ) in CONTAINERS


def is_folder(path: Path) -> bool:
    """One that holds images, unlike a Zarr or N5 folder, which is one."""
    return path.is_dir() and not is_container(path)


def is_clutter(name: str) -> bool:
    """What systems and programs leave in folders, which is never an image of the user's."""
    return name.startswith(("._", "~$", PARTIAL_PREFIX)) or name.lower() in _CLUTTER


def is_document(path: Path) -> bool:
    return path.suffix.lower() in _DOCUMENTS or path.name.lower() in _BARE_DOCUMENTS


def is_tracing(path: Path) -> bool:
    """It is no image, so it only ever counts as a label."""
    return path.suffix.lower() in (".swc", ".eswc")


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts slice2 before slice10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def listing(names: list[str], most: int = 5) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
