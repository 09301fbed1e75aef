"""A segmentation as a binary DICOM SEG, with a frame at each source slice's own position.

The geometry is the one that reading measured, and only mended values come from the source's header.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom import dcmread, uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag
from pydicom.valuerep import format_number_as_ds

from nnunet_dmt import __version__
from nnunet_dmt._support.atomic import failed_write
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._labels import distinct_values
from nnunet_dmt.images._write import NoValidSegError, Provenance
from nnunet_dmt.images.formats.dicom._frames import (
    NOMINAL_GRID,
    NOMINAL_POSITION,
    ON_EVERY_SLICE,
    SEGMENTATIONS,
    UNNAMED,
    VALUE_PREFIX,
    DicomFrame,
    without_warnings,
)
from nnunet_dmt.images.formats.dicom._identity import (
    Identity,
    identity_of,
    long_string,
    person_name,
)
from nnunet_dmt.images.formats.dicom._stack import plane_axes

_PRODUCT = "nnunet-dmt"
_MAX_BYTES_WITH_EMPTY_FRAMES = 256 * 2**20
_MAX_BYTES, _MAX_SEGMENTS = 2**32 - 2, 2**16 - 1
_UTF_8 = "ISO_IR 192"


class _Geometry(NamedTuple):
    positions: NDArray[np.float64]  # Of each slice.
    cosines: Sequence[float]
    pixel_spacing: Sequence[float]
    step: float
    thickness: float
    description: str


def write_segmentation(
    image: Image, path: Path, classes: Mapping[str, int | Sequence[int]], provenance: Provenance
) -> list[str]:
    """`image` holds the labels, with the header of the series that was read. Returns notes."""
    if image.format != "dicom" or not image.header:
        raise _refusal(image, "it is not DICOM")
    labels = image.array[0]
    names = _segment_names(distinct_values(labels), classes)
    if len(names) > _MAX_SEGMENTS:
        raise _refusal(image, f"it has over {_MAX_SEGMENTS:,} classes")
    stored = _stored_frames(labels, list(names))
    if len(stored) * labels[0].size > 8 * _MAX_BYTES:
        raise _refusal(image, "its frames would take over 4 GiB")

    with without_warnings():
        frames: list[DicomFrame] = image.header
        if frames[0].header.get("SOPClassUID") in SEGMENTATIONS:
            raise _refusal(image, "it is a segmentation itself")
        identity = identity_of(frames, is_placed=image.affine is not None)
        if image.affine is None and not identity.instances:
            raise _refusal(image, "it has neither a position nor valid UIDs to tie a SEG to")
        geometry = _nominal_geometry(image) if image.affine is None else _geometry(image)
        dataset = _dataset(
            **identity.elements,
            **_new_instance(provenance),
            **_pixel_module(frames, len(stored)),
            **_frame_modules(stored, frames, geometry, identity),
            ContentDescription=geometry.description,
            SegmentSequence=_segments(names, provenance),
        )
        _name_predecessor(dataset, provenance.predecessor)
        values = list(names)
        dataset.add_new("PixelData", "OB", _packed(labels[z] == values[s] for s, z in stored))
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.save_as(path, enforce_file_format=True)
        if not dcmread(path).get("PixelData", b"").startswith(dataset.PixelData):
            raise failed_write(path)
    return identity.notes


def _refusal(image: Image, cause: str) -> NoValidSegError:
    return NoValidSegError(
        f"No valid DICOM SEG can be made for {image.path}: {cause}. Write NIfTI instead."
    )


def _segment_names(
    present: list[int], classes: Mapping[str, int | Sequence[int]]
) -> dict[int, str]:
    """By label value. Where classes overlap, a value is named after the narrowest."""
    held = {name: np.atleast_1d(values).tolist() for name, values in classes.items()}
    held.pop("background", None)
    names = {v: n for n in sorted(held, key=lambda name: -len(held[name])) for v in held[n]}
    marked = [value for value in present if value] or [1]
    names = names or {value: UNNAMED.format(value) for value in marked}
    return dict(sorted(names.items()))


def _stored_frames(labels: NDArray[Any], values: list[int]) -> list[tuple[int, int]]:
    """The segment and slice of each frame, from 0. The first segment always spans the series."""
    frames = list(product(range(len(values)), range(len(labels))))
    if labels.size * len(values) // 8 <= _MAX_BYTES_WITH_EMPTY_FRAMES:
        return frames
    present = [set(distinct_values(plane)) for plane in labels]
    return [(segment, z) for segment, z in frames if not segment or values[segment] in present[z]]


def _packed(masks: Iterable[NDArray[np.bool_]]) -> bytes:
    """One bit a pixel. Frames follow each other without padding, also within a byte."""
    chunks, rest = [], np.empty(0, np.bool_)
    for mask in masks:
        bits = np.concatenate([rest, mask.ravel()])
        whole, rest = np.split(bits, [len(bits) // 16 * 16])
        chunks.append(np.packbits(whole, bitorder="little").tobytes())
    chunks.append(np.packbits(np.pad(rest, (0, -len(rest) % 16)), bitorder="little").tobytes())
    return b"".join(chunks)


def _geometry(image: Image) -> _Geometry:
    frames: list[DicomFrame] = image.header
    along_row, along_column, normal = plane_axes(frames[0])
    if abs(along_row @ along_column) > 1e-6:
        raise _refusal(image, "its rows and columns are not at right angles")
    positions = np.array([frame.position for frame in frames], float)
    steps = np.diff(positions @ normal)
    if not len(steps):
        step = frames[0].stated_step or frames[0].thickness or 1.0
    else:
        # Readers that build an even grid from this step must give each frame a plane of its own.
        step = steps.mean() if image.slice_offsets is None else steps.min()
    thicknesses = {frame.thickness for frame in frames}
    return _Geometry(
        positions,
        [*along_row, *along_column],
        frames[0].pixel_spacing or image.spacing[1:],
        step,
        (len(thicknesses) == 1 and thicknesses.pop()) or step,
        ON_EVERY_SLICE,
    )


def _nominal_geometry(image: Image) -> _Geometry:
    """dcmqi reads no SEG without a position, so a radiograph gets the one that ITK gives it."""
    sizes = image.header[0].pixel_spacing or image.spacing[1:]
    description = NOMINAL_POSITION if image.spacing_known else NOMINAL_GRID
    return _Geometry(np.zeros((1, 3)), (1, 0, 0, 0, 1, 0), sizes, 1.0, 1.0, description)


def _new_instance(provenance: Provenance) -> dict[str, Any]:
    date, time = datetime.now().strftime("%Y%m%d %H%M%S").split()
    return {
        "SpecificCharacterSet": _UTF_8,
        "SOPClassUID": uid.SegmentationStorage,
        "SOPInstanceUID": uid.generate_uid(None),
        "SeriesInstanceUID": uid.generate_uid(None),
        "Modality": "SEG",
        "SeriesNumber": 1000,
        "InstanceNumber": 1,
        "SeriesDescription": f"{_PRODUCT} {provenance.title}",
        "SeriesDate": date,
        "SeriesTime": time,
        "ContentDate": date,
        "ContentTime": time,
        "ContentLabel": "SEGMENTATION",
        "ContentCreatorName": person_name(provenance.creator),
        "Manufacturer": _PRODUCT,
        "ManufacturerModelName": _PRODUCT,
        "SoftwareVersions": __version__,
        "DeviceSerialNumber": "0",
    }


def _name_predecessor(dataset: Dataset, file: Path | None) -> None:
    if file is None:
        return
    with suppress(Exception):  # What is missing or no SEG has no UID to be named by.
        earlier = dcmread(file, stop_before_pixels=True)
        series, kind = earlier.SeriesInstanceUID, earlier.SOPClassUID
        if kind not in SEGMENTATIONS:
            return
        named = {"ReferencedSOPClassUID": kind, "ReferencedSOPInstanceUID": earlier.SOPInstanceUID}
        purpose = _code("128228", "Source segmentation")
        dataset.SeriesNumber = int(earlier.SeriesNumber) + 1
        dataset.SourceInstanceSequence = _item(**named, PurposeOfReferenceCodeSequence=purpose)
        # An archive may never have got the last one, so all before it are named too.
        dataset.SourceInstanceSequence.extend(earlier.get("SourceInstanceSequence") or ())
        if "ReferencedSeriesSequence" in dataset:  # Viewers take its first item for the scan.
            dataset.ReferencedSeriesSequence.append(
                _dataset(SeriesInstanceUID=series, ReferencedInstanceSequence=_item(**named))
            )
            dataset.ReferencedSeriesSequence.extend(earlier.ReferencedSeriesSequence[1:])


def _pixel_module(frames: list[DicomFrame], count: int) -> dict[str, Any]:
    is_lossy = any(frame.header.get("LossyImageCompression") == "01" for frame in frames)
    return {
        "ImageType": ["DERIVED", "PRIMARY"],
        "SegmentationType": "BINARY",
        "SegmentsOverlap": "NO",
        "NumberOfFrames": count,
        "Rows": frames[0].header.Rows,
        "Columns": frames[0].header.Columns,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "PixelRepresentation": 0,
        "BitsAllocated": 1,
        "BitsStored": 1,
        "HighBit": 0,
        "LossyImageCompression": "01" if is_lossy else "00",
    }


def _segments(names: dict[int, str], provenance: Provenance) -> list[Dataset]:
    import highdicom
    from pydicom.sr.coding import Code

    tissue = Code("85756007", "SCT", "Tissue")
    algorithm = highdicom.AlgorithmIdentificationSequence(
        name=_PRODUCT, version=__version__, family=Code("123110", "DCM", "Artificial Intelligence")
    )
    segments: list[Dataset] = []
    for number, (value, name) in enumerate(names.items(), 1):
        label = long_string(name) or UNNAMED.format(value)
        segment = highdicom.seg.SegmentDescription(
            number,
            label,
            tissue,
            tissue,
            provenance.algorithm,
            None if provenance.algorithm == "MANUAL" else algorithm,
        )
        segment.SegmentDescription = f"{VALUE_PREFIX}{value}"
        segments.append(segment)
    return segments


def _frame_modules(
    stored: list[tuple[int, int]], frames: list[DicomFrame], geometry: _Geometry, identity: Identity
) -> dict[str, Any]:
    """Where each frame lies, which segment it belongs to, and which image it was made from."""
    of_slice = [
        {"PlanePositionSequence": _item(ImagePositionPatient=_decimals(*position))}
        for position in geometry.positions
    ]
    for groups, frame, instance in zip(of_slice, frames, identity.instances, strict=False):
        groups["DerivationImageSequence"] = _derivation(frame, *instance)
    organization = uid.generate_uid(None)
    modules = {
        "SharedFunctionalGroupsSequence": _item(
            PlaneOrientationSequence=_item(ImageOrientationPatient=_decimals(*geometry.cosines)),
            PixelMeasuresSequence=_item(
                PixelSpacing=_decimals(*geometry.pixel_spacing),
                SliceThickness=_decimals(geometry.thickness),
                SpacingBetweenSlices=_decimals(geometry.step),
            ),
        ),
        "PerFrameFunctionalGroupsSequence": [
            _dataset(
                **of_slice[z],
                FrameContentSequence=_item(DimensionIndexValues=[segment + 1, z + 1]),
                SegmentIdentificationSequence=_item(ReferencedSegmentNumber=segment + 1),
            )
            for segment, z in stored
        ],
        "DimensionOrganizationSequence": _item(DimensionOrganizationUID=organization),
        "DimensionIndexSequence": [
            _dataset(
                DimensionOrganizationUID=organization,
                DimensionIndexPointer=Tag(keyword),
                FunctionalGroupPointer=Tag(group),
                DimensionDescriptionLabel=keyword,
            )
            for group, keyword in (
                ("SegmentIdentificationSequence", "ReferencedSegmentNumber"),
                ("PlanePositionSequence", "ImagePositionPatient"),
            )
        ],
    }
    if identity.instances:
        modules["ReferencedSeriesSequence"] = _item(
            SeriesInstanceUID=identity.series,
            ReferencedInstanceSequence=[
                _dataset(ReferencedSOPClassUID=kind, ReferencedSOPInstanceUID=instance)
                for kind, instance in dict.fromkeys(identity.instances)
            ],
        )
    return modules


def _derivation(frame: DicomFrame, kind: str, instance: str) -> list[Dataset]:
    source = _dataset(
        ReferencedSOPClassUID=kind,
        ReferencedSOPInstanceUID=instance,
        SpatialLocationsPreserved="YES",
        PurposeOfReferenceCodeSequence=_code(
            "121322", "Source image for image processing operation"
        ),
    )
    if int(frame.header.get("NumberOfFrames") or 1) > 1:
        source.ReferencedFrameNumber = frame.index + 1
    return _item(
        SourceImageSequence=[source], DerivationCodeSequence=_code("113076", "Segmentation")
    )


def _code(value: str, meaning: str) -> list[Dataset]:
    return _item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)


def _decimals(*numbers: float) -> list[str]:
    """A decimal string holds 16 characters, which many scanners' own exceed."""
    return [format_number_as_ds(round(float(number), 12) + 0.0) for number in numbers]


def _item(**elements: Any) -> list[Dataset]:
    return [_dataset(**elements)]


def _dataset(**elements: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    return dataset
