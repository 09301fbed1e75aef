"""A segmentation as a DICOM SEG that references its source series, through highdicom."""

import copy
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydicom.uid import ExplicitVRLittleEndian, generate_uid
from pydicom.valuerep import DA, TM

from nnunet_dmt import __version__
from nnunet_dmt._errors import DMTError
from nnunet_dmt.images._dicom import VALUE_PREFIX, Frame
from nnunet_dmt.images._dicom_series import without_warnings
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._labels import distinct_values

_PRODUCT = "nnunet-dmt"
_MAX_BYTES_WITH_EMPTY_FRAMES = 256 * 2**20
_UTF_8 = "ISO_IR 192"
# A SEG must repeat these, if only as empty elements. Anonymisers delete them or fill in
# placeholders, on which each one's check raises ValueError.
_REPEATED: dict[str, Callable[[Any], object]] = {
    "PatientID": str,
    "PatientName": str,
    "PatientBirthDate": DA,
    "PatientSex": ("M", "F", "O").index,
    "AccessionNumber": str,
    "StudyID": str,
    "StudyDate": DA,
    "StudyTime": TM,
    "ReferringPhysicianName": str,
}


def write_segmentation(
    image: Image, path: Path, classes: Mapping[str, int | Sequence[int]]
) -> None:
    """`image` holds the labels, on the grid and with the header of the series that was read."""
    if image.format != "dicom" or not image.header:
        raise DMTError(f"A DICOM SEG needs a DICOM source, and {image.path} is none. Write NIfTI.")
    names = _segment_names(distinct_values(image.array), classes)
    numbers = np.zeros(image.shape, np.uint8 if len(names) < 256 else np.uint16)
    for number, value in enumerate(names, 1):
        numbers[image.array[0] == value] = number
    with without_warnings():
        try:
            segmentation = _build(image.header, numbers, names, image.spacing[0])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise DMTError(
                f"The headers of {image.path} lack something that a DICOM SEG needs "
                f"({type(error).__name__}). Ask for NIfTI output instead."
            ) from None
        segmentation.save_as(path)


def _segment_names(
    present: list[int], classes: Mapping[str, int | Sequence[int]]
) -> dict[int, str]:
    """By label value. Where classes overlap, a value is named after the narrowest."""
    held = {name: np.atleast_1d(values).tolist() for name, values in classes.items()}
    held.pop("background", None)
    names = {v: n for n in sorted(held, key=lambda name: -len(held[name])) for v in held[n]}
    names = names or {value: f"label {value}" for value in present if value} or {1: "label 1"}
    return dict(sorted(names.items()))


def _build(frames: list[Frame], numbers: Any, names: dict[int, str], step: float) -> Any:
    import highdicom
    from pydicom.sr.coding import Code

    tissue = Code("85756007", "SCT", "Tissue")
    algorithm = highdicom.AlgorithmIdentificationSequence(
        name=_PRODUCT, version=__version__, family=Code("123110", "DCM", "Artificial Intelligence")
    )
    segments = []
    for number, (value, name) in enumerate(names.items(), 1):
        label = name.replace("\\", "/")[:64]  # DICOM's separator of values, and its longest label.
        segment = highdicom.seg.SegmentDescription(
            number, label, tissue, tissue, "AUTOMATIC", algorithm
        )
        segment.SegmentDescription = f"{VALUE_PREFIX}{value}"
        segments.append(segment)

    sources = _completed(frames)
    if len(sources) < len(frames):  # highdicom wants a multi-frame file's own order.
        numbers = numbers[np.argsort([frame.index for frame in frames])]
    measures = None
    if frames[0].position and frames[0].pixel_spacing and len(frames) > 1:
        thickness = frames[0].get("PixelMeasuresSequence", "SliceThickness") or step
        measures = highdicom.PixelMeasuresSequence(frames[0].pixel_spacing, thickness, step)
    segmentation = highdicom.seg.Segmentation(
        source_images=sources,
        pixel_array=numbers,
        segmentation_type="BINARY",
        segment_descriptions=segments,
        series_instance_uid=highdicom.UID(),
        series_number=1000,
        sop_instance_uid=highdicom.UID(),
        instance_number=1,
        manufacturer=_PRODUCT,
        manufacturer_model_name=_PRODUCT,
        software_versions=__version__,
        device_serial_number="0",
        series_description=f"{_PRODUCT} segmentation",
        pixel_measures=measures,
        # With its empty frames the file spans the source's grid, at one bit per voxel and class.
        omit_empty_frames=numbers.size * len(names) // 8 > _MAX_BYTES_WITH_EMPTY_FRAMES,
    )
    segmentation.SpecificCharacterSet = _UTF_8
    return segmentation


def _completed(frames: list[Frame]) -> list[Any]:
    """Copies of the source headers, made whole and made to agree to the last digit."""
    sources = [copy.deepcopy(header) for header in {f.path: f.header for f in frames}.values()]
    first = sources[0]
    space = first.get("FrameOfReferenceUID") or generate_uid(entropy_srcs=[first.SeriesInstanceUID])
    for source in sources:
        source.decode()  # Text is read in the source's character set, and written in ours.
        source.SpecificCharacterSet = _UTF_8
        source.setdefault("Modality", "OT")
        source.pop("SeriesNumber", None)
        for keyword, check in _REPEATED.items():
            try:
                check(source[keyword].value)
            except (KeyError, ValueError):
                source.pop(keyword, None)
                setattr(source, keyword, None)
        if "TransferSyntaxUID" not in source.file_meta:
            source.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        if frames[0].position:
            source.FrameOfReferenceUID = space
        if "ImagePositionPatient" in source:
            source.setdefault("SliceThickness", None)
            source.ImageOrientationPatient = first.ImageOrientationPatient
            source.PixelSpacing = first.PixelSpacing
    return sources
