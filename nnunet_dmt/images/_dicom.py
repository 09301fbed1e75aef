"""One DICOM series, of single or enhanced multi-frame files, as one evenly spaced volume."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.pixels.processing import apply_color_lut

from nnunet_dmt._errors import DMTError
from nnunet_dmt.images._dicom_series import SEGMENTATIONS, without_warnings
from nnunet_dmt.images._image import LPS_TO_RAS, Image, spacing_of
from nnunet_dmt.images._limits import require_room, truncated

# Scanners round positions, some to a hundredth of a millimetre.
_STEP_TOLERANCE, _ROUNDING_MM = 0.02, 0.011
_MAX_TILT_DEGREES = 0.1
# pydicom decodes these only with plug-ins under the GPL; imagecodecs does it too.
_JPEG_BY_IMAGECODECS = (uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit)
VALUE_PREFIX = "Label value "  # In a segment's description: what it is in other formats.


@dataclass(frozen=True, eq=False)
class Frame:
    path: Path
    header: Any
    index: int

    def get(self, group: str, keyword: str) -> Any:
        """From the frame's own functional groups, else the shared ones, else the top level."""
        own = self.header.get("PerFrameFunctionalGroupsSequence") or ()
        shared = self.header.get("SharedFunctionalGroupsSequence") or ()
        for groups in (*own[self.index : self.index + 1], *shared[:1]):
            if groups.get(group) and keyword in groups.get(group)[0]:
                return groups.get(group)[0].get(keyword)
        return self.header.get(keyword)

    @property
    def position(self) -> Any:
        return self.get("PlanePositionSequence", "ImagePositionPatient")

    @property
    def orientation(self) -> Any:
        return self.get("PlaneOrientationSequence", "ImageOrientationPatient")

    @property
    def pixel_spacing(self) -> Any:
        sizes = self.get("PixelMeasuresSequence", "PixelSpacing")
        sizes = sizes or self.header.get("ImagerPixelSpacing")
        return sizes if sizes and min(sizes) > 0 else None

    @property
    def stated_step(self) -> float:
        return abs(float(self.get("PixelMeasuresSequence", "SpacingBetweenSlices") or 0))

    @property
    def rescale(self) -> tuple[float, float]:
        group = "PixelValueTransformationSequence"
        slope, intercept = self.get(group, "RescaleSlope"), self.get(group, "RescaleIntercept")
        return float(slope or 1), float(intercept or 0)


class _Stack(NamedTuple):
    slice_of: list[int]  # For each frame.
    spacing: tuple[float, float, float]
    affine: NDArray[np.float64] | None


def read(files: Sequence[Path], source: Path) -> Image:
    """The image's `header` is the list of its frames, in the order of z."""
    try:
        with without_warnings():
            return _read(files, source)
    except (DMTError, ImportError):
        raise
    except Exception as error:
        raise truncated(source, f"its DICOM header is not valid ({type(error).__name__})") from None


def _read(files: Sequence[Path], source: Path) -> Image:
    frames = [frame for path in files for frame in _frames(path)]
    first = frames[0]
    forms = {(f.header.Rows, f.header.Columns, f.header.PhotometricInterpretation) for f in frames}
    if len(forms) > 1:
        raise DMTError(f"{source} mixes slices of different sizes or kinds. Separate them.")
    rows, columns, photometric = forms.pop()
    if "MOSAIC" in (first.header.get("ImageType") or ()):
        raise DMTError(f"{source} is a Siemens mosaic. Unpack it to NIfTI first, as dcm2niix does.")

    is_segmentation = first.header.get("SOPClassUID") in SEGMENTATIONS
    stack = _stack(frames, source, sparse=is_segmentation)
    is_grey = photometric.startswith("MONOCHROME") or is_segmentation
    shape = (1 if is_grey else 3, max(stack.slice_of) + 1, rows, columns)
    dtype = np.dtype(np.int32 if is_segmentation else _value_type(frames))
    require_room(source, shape, dtype.itemsize)

    voxels = np.zeros(shape, dtype)
    decoded = (pixels for path in files for pixels in _decode(path))
    for frame, z, pixels in zip(frames, stack.slice_of, decoded, strict=True):
        if is_segmentation:
            _paint_segment(voxels[0, z], pixels, frame)
        elif is_grey:
            slope, intercept = frame.rescale
            voxels[0, z] = _white_is_high(pixels, frame.header) * slope + intercept
        else:
            if photometric == "PALETTE COLOR":
                pixels = apply_color_lut(pixels, frame.header)
            voxels[:, z] = np.moveaxis(pixels, -1, 0)
    if dtype == np.int32 and voxels.min() >= -(2**15) and voxels.max() < 2**15:
        voxels = voxels.astype(np.int16)

    is_plane = shape[1] == 1
    note = "It is MONOCHROME1; its values were inverted so that white is high."
    return Image(
        voxels,
        spacing_of(*stack.spacing, is_plane=is_plane),
        stack.affine,
        is_plane,
        "header" if first.pixel_spacing else "assumed",
        notes=(note,) if photometric == "MONOCHROME1" else (),
        is_colour=not is_grey,
        header=[frames[index] for index in np.argsort(stack.slice_of)],
    )


def _frames(path: Path) -> list[Frame]:
    try:
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    except OSError as error:
        raise truncated(path, error.strerror or "it ends inside its header") from None
    if "Rows" not in header:
        raise DMTError(f"{path} holds no image: it is empty, truncated, or a report. Check it.")
    count = int(header.get("NumberOfFrames") or 1)
    syntax = header.file_meta.get("TransferSyntaxUID")
    plain = not syntax or not (syntax.is_compressed or syntax.is_deflated)
    size, bits = path.stat().st_size, header.BitsAllocated
    capacity = size * (8 if bits == 1 else 1) if plain else None
    if count > size:
        raise truncated(path, f"it claims {count} frames")
    require_room(path, (count, header.Rows, header.Columns), max(bits // 8, 1), at_most=capacity)
    return [Frame(path, header, index) for index in range(count)]


def _stack(frames: list[Frame], source: Path, *, sparse: bool) -> _Stack:
    """Order frames by position. With `sparse`, slices may repeat or be left out, as in a SEG."""
    first = frames[0]
    y, x = map(float, first.pixel_spacing or (1, 1))
    if any(not frame.position or not frame.orientation for frame in frames):
        if len(frames) == 1 or (
            sparse and len({_segment_number(f) for f in frames}) == len(frames)
        ):
            return _Stack([0] * len(frames), (1.0, y, x), None)
        raise DMTError(
            f"{source} has {len(frames)} frames without positions in space, like a cine loop or "
            "screenshots. Export it as a volume, or each frame as a picture."
        )
    cosines = np.array([frame.orientation for frame in frames], float)
    sizes = np.array([frame.pixel_spacing or (1, 1) for frame in frames], float)
    if np.ptp(cosines, axis=0).max() > 1e-3 or not np.allclose(sizes, (y, x), rtol=1e-3, atol=0):
        raise DMTError(f"{source} mixes slice orientations or pixel sizes. Separate the stacks.")

    along_row, along_column = (v / np.linalg.norm(v) for v in cosines[0].reshape(2, 3))
    normal = np.cross(along_row, along_column)
    positions = np.array([frame.position for frame in frames], float)
    positions -= (origin := positions[np.argmin(positions @ normal)].copy())
    depths = positions @ normal
    gaps = np.diff(np.sort(depths))
    steps = gaps[gaps > 1e-4]
    if len(steps) < len(gaps) and not sparse:
        raise DMTError(
            f"{source} has {len(frames)} images at {len(steps) + 1} positions: several time "
            "points, echoes or b-values. Put one of them in a folder of its own."
        )
    step = first.stated_step or 1.0
    if len(steps):
        unit = (first.stated_step or steps.min()) if sparse else np.median(steps)
        count = max(1, round(depths.max() / unit)) if sparse else len(steps)
        step = depths.max() / count
    slice_of = np.round(depths / step).astype(int) if sparse else np.argsort(np.argsort(depths))

    faults = []
    sideways = np.linalg.norm(positions - np.outer(depths, normal), axis=1).max()
    tilt = np.degrees(np.arctan2(sideways, depths.max()))
    if tilt > _MAX_TILT_DEGREES and sideways > 0.1 * min(y, x):
        faults.append(f"a gantry tilt of {tilt:.1f}°")
    if np.abs(depths - slice_of * step).max() > min(
        _STEP_TOLERANCE * step + _ROUNDING_MM, step / 10
    ):
        faults.append(_describe_steps(steps))
    if faults:
        raise DMTError(
            f"{source} has {' and '.join(faults)}, so it is not an even grid. Export the whole "
            "series again, or resample it to NIfTI first, as dcm2niix does."
        )
    affine = np.eye(4)
    affine[:3] = np.column_stack([along_row * x, along_column * y, normal * step, origin])
    return _Stack(slice_of.tolist(), (float(step), y, x), LPS_TO_RAS @ affine)


def _describe_steps(steps: NDArray[np.float64]) -> str:
    multiples = steps / steps.min()
    sizes = ", ".join(f"{size:g}" for size in np.unique(steps.round(2))[:6])
    missing = int(multiples.round().sum()) - len(steps)
    if missing and np.allclose(multiples, multiples.round(), atol=0.05):
        return f"{missing} missing slice{'s' * (missing > 1)} (uneven steps of {sizes} mm)"
    return f"uneven slice steps ({sizes} mm)"


def _value_type(frames: list[Frame]) -> Any:
    header, rescales = frames[0].header, {frame.rescale for frame in frames}
    if header.PhotometricInterpretation == "PALETTE COLOR":
        return np.uint16
    if header.BitsAllocated > 16 or any(s != 1 or not i.is_integer() for s, i in rescales):
        return np.float32
    if rescales != {(1, 0)}:
        return np.int32
    return f"{'i' if header.get('PixelRepresentation') else 'u'}{max(header.BitsAllocated // 8, 1)}"


def _white_is_high(pixels: NDArray[Any], header: Any) -> NDArray[Any]:
    if header.PhotometricInterpretation != "MONOCHROME1":
        return pixels
    top = -1 if header.PixelRepresentation else 2**header.BitsStored - 1
    return int(top) - pixels.astype(np.int64)


def _decode(path: Path) -> Iterator[NDArray[Any]]:
    """The file's frames as stored, colour as RGB."""
    dataset = pydicom.dcmread(path, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        assumed = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = assumed
    syntax, count = dataset.file_meta.TransferSyntaxUID, int(dataset.get("NumberOfFrames") or 1)
    try:
        if syntax in _JPEG_BY_IMAGECODECS and dataset.SamplesPerPixel == 1:
            encoded = generate_frames(dataset.PixelData, number_of_frames=count)
            pixels = np.stack([_decode_jpeg(frame, dataset) for frame in encoded])
        else:
            pixels = dataset.pixel_array
        pixels = pixels.reshape(count, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    except Exception:
        coding = "a private coding" if syntax.is_private else syntax.name
        raise DMTError(
            f"The pixels of {path} ({coding}) are truncated or cannot be decoded. Copy the file "
            "again, or export it uncompressed."
        ) from None
    yield from pixels[..., 0] if dataset.SamplesPerPixel == 1 else pixels


def _decode_jpeg(data: bytes, header: Any) -> NDArray[Any]:
    from imagecodecs import jpeg_decode

    if b"\xff\xd9" not in data[-8:]:  # The decoder would fill in the rest.
        raise EOFError
    pixels: NDArray[Any] = jpeg_decode(data)
    if not header.PixelRepresentation:
        return pixels
    unused = 32 - int(header.BitsStored)
    return pixels.astype(np.int32) << unused >> unused  # JPEG knows no sign.


def _segment_number(frame: Frame) -> int:
    return int(frame.get("SegmentIdentificationSequence", "ReferencedSegmentNumber") or 0)


def _paint_segment(canvas: NDArray[Any], pixels: NDArray[Any], frame: Frame) -> None:
    kind = frame.header.SegmentationType
    if kind == "LABELMAP":
        canvas[:] = pixels
        return
    inside = pixels > (frame.header.MaximumFractionalValue / 2 if kind == "FRACTIONAL" else 0)
    if canvas[inside].any():
        raise DMTError(f"The segments of {frame.path} overlap. Export each as a mask of its own.")
    value = _segment_number(frame)
    segment = next(s for s in frame.header.SegmentSequence if s.SegmentNumber == value)
    stated = re.fullmatch(rf"{VALUE_PREFIX}(\d+)", str(segment.get("SegmentDescription")))
    canvas[inside] = int(stated[1]) if stated else value
