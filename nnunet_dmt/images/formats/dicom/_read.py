"""One DICOM series, of single or enhanced multi-frame files, as one volume."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.pixels.processing import apply_color_lut, apply_modality_lut

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._grid import spacing_of
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import require_room, truncated, unsupported
from nnunet_dmt.images.formats.dicom._dataset import read_dicom
from nnunet_dmt.images.formats.dicom._frames import (
    SEGMENTATIONS,
    DicomFrame,
    without_warnings,
)
from nnunet_dmt.images.formats.dicom._pixels import decode_frames
from nnunet_dmt.images.formats.dicom._segments import CUT_AT_HALF, painted
from nnunet_dmt.images.formats.dicom._stack import measure_stack

_COLOUR_SPACES = ("MONOCHROME", "PALETTE COLOR", "RGB", "YBR_FULL", "YBR_ICT", "YBR_RCT", "XYB")


def read_series(files: Sequence[Path], source: Path, threshold: float | None = None) -> Image:
    """The image's `header` is the list of its frames, in the order of z."""
    try:
        with without_warnings():
            return _read(files, source, threshold)
    except (DMTError, ImportError):
        raise
    except Exception as error:
        raise truncated(source, f"its DICOM header is not valid ({type(error).__name__})") from None


def cut_fractions(image: Image, threshold: float) -> Image | None:
    """A SEG of probabilities or occupancies at another `threshold`; None for any other image."""
    if not image.header or image.header[0].header.get("SegmentationType") != "FRACTIONAL":
        return None
    files = list(dict.fromkeys(frame.path for frame in image.header))
    cut = read_series(files, files[0], threshold)
    notes = tuple(note for note in image.notes if note != CUT_AT_HALF)
    return replace(image, array=cut.array, segments=cut.segments, notes=notes)


def _read(files: Sequence[Path], source: Path, threshold: float | None) -> Image:
    frames = [frame for path in files for frame in _frames(path)]
    first = frames[0]
    forms = {(f.header.Rows, f.header.Columns, f.header.PhotometricInterpretation) for f in frames}
    if len(forms) > 1:
        raise DMTError(f"{source} mixes slices of different sizes or kinds. Separate them.")
    rows, columns, photometric = forms.pop()
    if not photometric.startswith(_COLOUR_SPACES):
        raise unsupported(source, "its colour space", "Export it as RGB")
    if "MOSAIC" in (first.header.get("ImageType") or ()):
        raise DMTError(f"{source} is a Siemens mosaic. Unpack it to NIfTI first, as dcm2niix does.")

    is_segmentation = first.header.get("SOPClassUID") in SEGMENTATIONS
    stack = measure_stack(frames, source, is_segmentation=is_segmentation)
    is_grey = photometric.startswith("MONOCHROME") or is_segmentation
    shape = (1 if is_grey else 3, max(stack.slice_of) + 1, rows, columns)
    dtype = np.dtype(np.int32 if is_segmentation else _value_type(frames))
    require_room(source, shape, dtype.itemsize)

    is_plane, notes = shape[1] == 1, list(stack.notes)
    if photometric == "MONOCHROME1":
        notes.append("It is MONOCHROME1; its values were inverted so that white is high.")
    if not first.pixel_spacing and len(set(first.header.get("PixelAspectRatio") or ())) > 1:
        notes.append("Its pixels are not square, but were taken to be. Set them with --spacing.")
    if first.is_sized_at_detector and first.magnification == 1:
        notes.append(
            "Its pixel size is the detector's, and it states no magnification, so sizes in the "
            "patient are smaller. Set them with --spacing."
        )
    elif first.is_sized_at_detector:
        notes.append(
            f"Its pixel size is the detector's over the magnification of {first.magnification:.3g} "
            "that it states. That holds at one depth only."
        )
    grid = Image(
        np.broadcast_to(dtype.type(0), shape),
        spacing=spacing_of(*stack.spacing, is_plane=is_plane),
        affine=stack.affine,
        is_plane=is_plane,
        spacing_source="header" if first.pixel_spacing else "assumed",
        path=source,
        notes=tuple(notes),
        is_colour=not is_grey,
        header=[frames[index] for index in np.argsort(stack.slice_of)],
        slice_offsets=stack.slice_offsets,
    )
    if is_segmentation:
        image = painted(frames, stack.slice_of, _decoded(frames), grid, threshold)
    else:
        image = _scan(frames, stack.slice_of, grid)
    if dtype == np.int32 and image.array.min() >= -(2**15) and image.array.max() < 2**15:
        return replace(image, array=image.array.astype(np.int16))
    return image


def _scan(frames: list[DicomFrame], slice_of: list[int], grid: Image) -> Image:
    voxels = np.zeros(grid.array.shape, grid.array.dtype)
    for frame, z, pixels in zip(frames, slice_of, _decoded(frames), strict=True):
        if not grid.is_colour:
            voxels[0, z] = _intensities(pixels, frame)
            continue
        if frame.header.PhotometricInterpretation == "PALETTE COLOR":
            pixels = apply_color_lut(pixels, frame.header)
        voxels[:, z] = np.moveaxis(pixels, -1, 0)
    return replace(grid, array=voxels)


def _frames(path: Path) -> list[DicomFrame]:
    try:
        header = read_dicom(path, stop_before_pixels=True)
    except OSError as error:
        raise truncated(path, error.strerror or "it ends inside its header") from None
    if header.get("SOPClassUID") == uid.RTStructureSetStorage:
        raise DMTError(
            f"{path} is an RT structure set, which has outlines but no grid. Give it as the label "
            "of its image; to `betti`, name that with --image."
        )
    if "Rows" not in header:
        raise DMTError(f"{path} holds no image: it is empty, truncated, or a report. Check it.")
    count = int(header.get("NumberOfFrames") or 1)
    syntax = header.file_meta.get("TransferSyntaxUID")
    plain = not syntax or (syntax in uid.UncompressedTransferSyntaxes and not syntax.is_deflated)
    size, bits = path.stat().st_size, header.BitsAllocated
    capacity = size * (8 if bits == 1 else 1) if plain else None
    if count > size:
        raise truncated(path, f"it claims {count} frames")
    require_room(path, (count, header.Rows, header.Columns), max(bits // 8, 1), at_most=capacity)
    return [DicomFrame(path, header, index) for index in range(count)]


def _value_type(frames: list[DicomFrame]) -> Any:
    """One that holds the values of all frames, which need not be stored alike."""
    headers = {frame.path: frame.header for frame in frames}.values()
    rescales = {frame.rescale for frame in frames}
    if frames[0].header.PhotometricInterpretation == "PALETTE COLOR":
        return np.result_type(*{apply_color_lut(np.zeros(1, np.uint8), h).dtype for h in headers})
    if all(header.get("ModalityLUTSequence") for header in headers):
        return np.uint16
    are_shifts = all(slope == 1 and intercept.is_integer() for slope, intercept in rescales)
    if not are_shifts or any(header.BitsAllocated > 16 for header in headers):
        return np.float32
    if rescales != {(1, 0)}:
        return np.int32
    return np.result_type(*set(map(_stored_type, headers)))


def _stored_type(header: Any) -> str:
    return f"{'i' if header.get('PixelRepresentation') else 'u'}{max(header.BitsAllocated // 8, 1)}"


def _intensities(pixels: NDArray[Any], frame: DicomFrame) -> NDArray[Any]:
    """Through the modality's table or line, and with white high."""
    header = frame.header
    is_inverted = header.PhotometricInterpretation == "MONOCHROME1"
    if tables := header.get("ModalityLUTSequence"):
        values: NDArray[Any] = apply_modality_lut(pixels, header).astype(np.int64)
        return (1 << int(tables[0].LUTDescriptor[2])) - 1 - values if is_inverted else values
    if is_inverted:
        top = -1 if header.PixelRepresentation else 2**header.BitsStored - 1
        pixels = int(top) - pixels.astype(np.int64)
    slope, intercept = frame.rescale
    return np.asarray(pixels * slope + intercept)


def _decoded(frames: list[DicomFrame]) -> Iterator[NDArray[Any]]:
    for path in dict.fromkeys(frame.path for frame in frames):
        yield from decode_frames(path)
