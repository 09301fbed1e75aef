"""One file, through its format's module."""

import re
from dataclasses import replace
from pathlib import Path

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._image import Format, Image
from nnunet_dmt.images._limits import naming_failures
from nnunet_dmt.images._volume import Volume
from nnunet_dmt.images.formats._endings import CONTAINERS, ENDINGS, READABLE, format_of

_PICTURES = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8|BM....\0{4}", re.DOTALL)
_TIFFS = re.compile(rb"II[*+]\0|MM\0[*+]")
# What a file may be in place of what its ending says, by how it starts.
_OTHER_CONTENTS = {
    rb"RIFF....WEBP": "a WebP picture",
    rb"....ftyp": "a HEIF or AVIF picture, or a video",
    rb"....jP  ": "a JPEG 2000 picture",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"PK\x03\x04": "a ZIP archive",
    rb"\x1f\x8b": "a gzip archive",
    rb"BZh": "a bzip2 archive",
    rb"version https://git-lfs": "only a Git LFS pointer to the real file",
    rb"(?i)\s*<(!doctype|html)": "a web page",
}


def _format_by_content(path: Path) -> Format | None:
    """Pictures are often renamed, and downloads fail in silence."""
    with path.open("rb") as file:
        start = file.read(32)
    if not start:
        raise DMTError(f"{path} is empty (0 bytes). Copy or export it again.")
    kind = format_of(path)
    for pattern, content in _OTHER_CONTENTS.items() if kind != "hdf5" else ():
        if re.match(pattern, start, re.DOTALL) and not (kind == "nifti" and "gzip" in content):
            raise DMTError(
                f"{path} is {content}, despite its ending. Give the image as {READABLE}."
            )
    if _PICTURES.match(start):
        return "picture"
    return "tiff" if _TIFFS.match(start) else kind


def read_file(path: Path, axes: str | None, as_labels: bool, *, alone: bool = False) -> Image:
    with naming_failures(path):
        kind = _format_by_content(path)
        if kind == "nifti":
            from nnunet_dmt.images.formats import _nifti

            image = _nifti.read(path)
        elif kind == "itk":
            from nnunet_dmt.images.formats import _itk

            image = _itk.read(path)
        elif kind == "tiff":
            from nnunet_dmt.images.formats import _tiff

            image = _tiff.read(path, axes, as_labels=as_labels, alone=alone)
        else:
            from nnunet_dmt.images.formats import _picture

            image = _picture.read(path, as_labels=as_labels)
    return replace(image, path=path, format=kind)


def open_file(path: Path, name: str | None, axes: str | None, *, as_labels: bool) -> list[Volume]:
    """The levels of its pyramid, or its one volume. Empty if it can only be read whole."""
    with naming_failures(path):
        kind = "" if path.is_dir() else _format_by_content(path)
        if (container := format_of(path)) in CONTAINERS:
            from nnunet_dmt.images.formats.containers import open_container

            return open_container(path, container, name, axes, as_labels=as_labels)
        if kind == "nifti":
            from nnunet_dmt.images.formats import _nifti

            volume = _nifti.open_volume(path)
        elif kind == "tiff":
            from nnunet_dmt.images.formats import _tiff

            volume = _tiff.open_volume(path, axes, as_labels=as_labels)
        else:
            return []
    if volume is None:
        return []
    return [replace(volume, outline=replace(volume.outline, path=path, format=kind))]


def write_file(image: Image, path: Path, ending: str) -> None:
    kind = ENDINGS[ending][0]
    if kind == "nifti":
        from nnunet_dmt.images.formats import _nifti

        _nifti.write(image, path, ending)
    elif kind == "itk":
        from nnunet_dmt.images.formats import _itk

        _itk.write(image, path, ending)
    elif kind == "tiff":
        from nnunet_dmt.images.formats import _tiff

        _tiff.write(image, path, ending)
    else:
        from nnunet_dmt.images.formats import _picture

        _picture.write(image, path, ending)
