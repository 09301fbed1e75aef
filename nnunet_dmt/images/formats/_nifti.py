"""NIfTI-1 and NIfTI-2. nibabel interprets the header; the voxels stream through ISA-L's gzip."""

import html
import re
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Box
from nnunet_dmt.images._geometry import affine_or_default, is_sheared, is_usable_affine
from nnunet_dmt.images._grid import spacing_of
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import (
    DEFLATE_RATIO,
    naming_failures,
    require_held,
    require_room,
    truncated,
    unsupported,
)
from nnunet_dmt.images._segments import are_whole, printable_name
from nnunet_dmt.images._uneven import RESAMPLED
from nnunet_dmt.images._volume import Volume, blank, shape_of

_MILLIMETRES_BY_UNIT_CODE = {1: 1000.0, 3: 0.001}
_COLOUR_INTENTS = (2003, 2004)  # A vector of RGB, or of RGBA.
GRID_FIELDS = ["qform_code", "sform_code", "srow_x", "srow_y", "srow_z", "pixdim", "xyzt_units"]
GRID_FIELDS += ["quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"]
_CHUNK = _MOST_EXTENSION_BYTES = 2**24


def read(path: Path) -> Image:
    with _opened(path) as (stream, header, most_bytes):
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        require_room(path, shape, dtype.itemsize, at_most=most_bytes)
        start = _first_voxel(header)
        names = _label_table(stream.read(min(start - header.sizeof_hdr, _MOST_EXTENSION_BYTES)))
        voxels = _read_voxels(stream, start, shape[::-1], dtype, path)
        stream.read(1)  # Reaching the end makes gzip compare its checksum.

    voxels = voxels.reshape(_image_shape(shape, path))
    if dtype.names:
        voxels = np.concatenate([voxels[name] for name in dtype.names])
    else:
        voxels = _scaled(voxels, header, path)
    layers = (names,) if names and len(voxels) == 1 and are_whole(voxels) else ()
    return replace(_image(voxels, header), layers=layers)


def open_volume(path: Path) -> Volume | None:
    """A compressed file is quick only if its planes are read in order."""
    stream, header, most_bytes = (closer := ExitStack()).enter_context(_opened(path))
    dtype, start = header.get_data_dtype(), _first_voxel(header)
    require_held(path, header.get_data_shape(), dtype.itemsize, most_bytes)
    shape = _image_shape(header.get_data_shape(), path)
    plane_bytes = shape[2] * shape[3] * dtype.itemsize

    def read_part(channel: int, box: Box) -> NDArray[Any]:
        with naming_failures(path):
            first, rows = channel * shape[1] + box[0].start, range(box[0].stop - box[0].start)
            part = np.empty(shape_of(box), dtype)
            for row in rows:
                at = start + (first + row) * plane_bytes
                part[row] = _read_voxels(stream, at, shape[2:], dtype, path)[box[1:]]
            if first + len(rows) == shape[0] * shape[1]:
                stream.read(1)
            return np.asarray(_scaled(part[None], header, path)[0])

    if dtype.kind not in "buif" or header["intent_code"] in _COLOUR_INTENTS:
        closer.close()
        return None
    weakref.finalize(read_part, closer.close)
    outline = _image(blank(shape, _scaled(np.zeros((1, 1), dtype), header, path).dtype), header)
    return Volume(outline, tuple(partial(read_part, n) for n in range(shape[0])), (1, *shape[2:]))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any, int]]:
    """The stream after its header, that header, and the most bytes that the file can hold."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"  # Endings lie in both directions.
        file.seek(0)
        stream: Any = igzip.IGzipFile(fileobj=file) if zipped else file  # type: ignore[no-untyped-call]
        header = _read_header(stream, path)
        if not header.get_data_dtype().itemsize:
            raise unsupported(path, f"its data type {header['datatype']}", "Save it as float32")
        yield stream, header, path.stat().st_size * (DEFLATE_RATIO if zipped else 1)


def _first_voxel(header: Any) -> int:
    return int(max(int(header["vox_offset"]), header.single_vox_offset))


def _read_voxels(
    stream: Any, start: int, shape: Sequence[int], dtype: Any, path: Path
) -> NDArray[Any]:
    stream.seek(start)
    voxels = np.empty(shape, dtype)
    unfilled = voxels.reshape(-1).view(np.uint8).data
    while len(unfilled):
        if not (count := stream.readinto(unfilled[:_CHUNK])):
            raise truncated(path, "it ends before its last voxel")
        unfilled = unfilled[count:]
    return voxels


def _image_shape(shape: Sequence[int], path: Path) -> tuple[int, ...]:
    """(C, Z, Y, X), from the header's."""
    if len(shape) < 2 or sum(size > 1 for size in shape[3:]) > 1:
        raise DMTError(
            f"{path} has the shape {shape}. Expected two or three axes of space and at most one "
            "of channels or time. Split it into volumes."
        )
    return max(shape[3:], default=1), *(*shape, 1)[2::-1]


def _image(voxels: NDArray[Any], header: Any) -> Image:
    is_plane = len(header.get_data_shape()) == 2
    is_colour = bool(header.get_data_dtype().names) or header["intent_code"] in _COLOUR_INTENTS
    is_colour = is_colour and len(voxels) in (3, 4)
    sizes, affine, notes = _geometry(header, is_plane)
    x, y, z = (1.0, 1.0, 1.0) if sizes is None else sizes
    return Image(
        voxels,
        spacing=spacing_of(z, y, x, is_plane=is_plane),
        affine=affine,
        is_plane=is_plane,
        spacing_source="assumed" if sizes is None else "header",
        notes=tuple(notes),
        is_colour=is_colour,
        has_alpha=is_colour and len(voxels) == 4,
        header=header,
        unit=unit_of(header),
    )


def _label_table(extensions: bytes) -> dict[int, str]:
    """The names that Connectome Workbench and TotalSegmentator keep in an extension."""
    entries = re.findall(
        rb'<Label\s[^<>]*?Key="(\d{1,9})"[^<>]*>(.{0,300}?)</Label>', extensions, re.S
    )
    names = {}
    for key, text in entries:
        name = text.decode(errors="replace").strip().removeprefix("<![CDATA[").removesuffix("]]>")
        names[int(key)] = printable_name(html.unescape(name), int(key))
    return {value: name for value, name in names.items() if value}


def _read_header(stream: Any, path: Path) -> Any:
    start = stream.read(4)
    kinds: tuple[Any, ...] = (Nifti1Header, Nifti2Header)
    for kind in kinds:
        for order, code in (("little", "<"), ("big", ">")):
            if start == kind.sizeof_hdr.to_bytes(4, order):
                block = start + stream.read(kind.sizeof_hdr - 4)
                if len(block) < kind.sizeof_hdr:
                    raise truncated(path, "it ends inside its header")
                return kind(block, endianness=code, check=False)
    raise DMTError(f"{path} is not a NIfTI file, despite its ending. Export it again.")


def _scaled(voxels: NDArray[Any], header: Any, path: Path) -> NDArray[Any]:
    # What is not finite counts as 0, as in the format's own library, and a slope of 0 is none.
    stated = (float(header[name]) for name in ("scl_slope", "scl_inter"))
    slope, intercept = (value if np.isfinite(value) else 0.0 for value in stated)
    if not slope or (slope, intercept) == (1, 0) or voxels.dtype.kind == "c":
        return voxels
    require_room(path, voxels.shape, 4)
    # In double precision and rounded once, like nnU-Net's reader, but a slice at a time.
    scaled = np.empty(voxels.shape, np.float32)
    for index in np.ndindex(voxels.shape[:2]):
        scaled[index] = voxels[index].astype(np.float64) * slope + intercept
    return scaled


def _geometry(header: Any, is_plane: bool) -> tuple[Any, NDArray[np.float64] | None, list[str]]:
    """Voxel sizes (x, y, z) and affine in millimetres, each None if unstated, and notes."""
    notes = []
    used = slice(2 if is_plane else 3)
    sizes = np.abs(header["pixdim"][1:4]).astype(np.float64)
    usable, scale = stated_forms(header), unit_of(header)
    if not usable:
        if not is_plane:
            notes.append("The header gives no orientation, so the axes are used as stored.")
        stated = np.isfinite(sizes[used]).all() and sizes[used].all()
        return sizes * scale if stated else None, None, notes

    affine = usable[0].astype(np.float64)
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    ends = [(0, size - 1) for size in (*header.get_data_shape(), 1)[:3]]
    corners = np.transpose(list(product(*ends, [1])))
    apart = np.linalg.norm((usable[-1] - affine) @ corners, axis=0).max()
    mirrored = np.linalg.det(affine) * np.linalg.det(usable[-1]) < 0
    if mirrored or apart > lengths[used].min() / 10:
        fault = "mirror each other" if mirrored else f"differ by up to {apart * scale:.3g} mm"
        notes.append(
            f"The header's sform and qform {fault}; the sform was used. Viewers such as 3D Slicer "
            "may use the qform."
        )
    if not np.allclose(sizes[used], lengths[used], rtol=1e-3, atol=0):
        notes.append("The header's voxel sizes disagree with its affine; the affine's were used.")
        sizes = lengths
    affine[:3] *= scale
    return sizes * scale, affine, notes


def stated_forms(header: Any) -> list[NDArray[np.float64]]:
    """The sform and then the qform, in the file's unit, as far as they are set and usable."""
    sform = header.get_sform() if header["sform_code"] > 0 else None
    qform = _qform(header) if header["qform_code"] > 0 else None
    return [form for form in (sform, qform) if form is not None and is_usable_affine(form)]


def unit_of(header: Any) -> float:
    return _MILLIMETRES_BY_UNIT_CODE.get(int(header["xyzt_units"]) & 7, 1.0)


def _qform(header: Any) -> Any:
    repaired = header.copy()
    sizes = np.abs(repaired["pixdim"][1:4])
    repaired["pixdim"][:4] = (-1 if header["pixdim"][0] < 0 else 1, *np.where(sizes, sizes, 1))
    try:
        return repaired.get_qform()
    except ValueError:  # The quaternion is no rotation.
        return None


def write(image: Image, path: Path, ending: str) -> None:
    voxels = image.array
    shape = image.shape[::-1]
    if len(voxels) > 1:
        shape = (*shape, len(voxels))
    elif image.is_plane:
        shape = shape[:2]

    source = image.header if image.format == "nifti" else None
    wide = isinstance(source, Nifti2Header) or max(shape) >= 2**15
    header = Nifti2Header() if wide else Nifti1Header()
    header.set_data_dtype(voxels.dtype)
    header.set_data_shape(shape)
    header.set_data_offset(header.single_vox_offset)
    if source is not None:
        # Only the grid is carried over: descriptions and extensions can name the patient.
        for name in GRID_FIELDS:
            header[name] = source[name]
    else:
        affine = affine_or_default(image)
        header.set_qform(affine, code=0 if is_sheared(affine) else 1)
        header.set_sform(affine, code=1)
        header.set_xyzt_units("mm")
    if RESAMPLED in image.notes:
        header["descrip"] = RESAMPLED

    with path.open("wb") as file:
        zipped = ending.endswith(".gz")
        stream: Any = igzip.IGzipFile("", "wb", 2, file, mtime=0) if zipped else file  # type: ignore[no-untyped-call]
        with stream:
            stream.write(header.binaryblock + bytes(4))
            for index in np.ndindex(voxels.shape[:2]):
                stream.write(voxels[index].tobytes())
