"""A DICOM file as pydicom parses it, once it is known not to inflate beyond a limit."""

import zlib
from pathlib import Path
from typing import Any, BinaryIO

import pydicom
from pydicom.filereader import read_dataset, read_preamble

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._limits import DEFLATE_RATIO

MOST_INFLATED_BYTES = 512 * 2**20
_STEP_BYTES = 2**14


def read_dicom(path: Path, file: BinaryIO | None = None, **options: Any) -> Any:
    """`file` is `path`, already open. `options` are those of `pydicom.dcmread`."""
    if path.stat().st_size * DEFLATE_RATIO > MOST_INFLATED_BYTES:
        _require_bounded(path)
    return pydicom.dcmread(file or path, force=True, **options)


def _require_bounded(path: Path) -> None:
    """pydicom inflates a deflated file whole, even for one field of its header."""
    with path.open("rb") as file:
        read_preamble(file, force=True)
        meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
        if meta.get("TransferSyntaxUID") != pydicom.uid.DeflatedExplicitVRLittleEndian:
            return
        inflater, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while not inflater.eof and (data := file.read(_STEP_BYTES)):
            size += len(inflater.decompress(data))
            if size > MOST_INFLATED_BYTES:
                raise DMTError(
                    f"{path} is deflated, and inflates to over {MOST_INFLATED_BYTES >> 20} MiB. "
                    "If it is sound, export it uncompressed."
                )
