"""One frame of a DICOM file, and what its header says of it."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import uid

_WARNING_FILTERS = threading.RLock()  # They are global, and cases are read in threads.
SEGMENTATIONS = (uid.SegmentationStorage, "1.2.840.10008.5.1.4.1.1.66.7")  # Masks, label maps.
_FROM_PROJECTIONS = (
    uid.XRay3DAngiographicImageStorage,
    uid.XRay3DCraniofacialImageStorage,
    uid.BreastTomosynthesisImageStorage,
)
# What our own SEGs say of themselves, in words that viewers show and that we read back.
VALUE_PREFIX = "Label value "  # In a segment's description: what it is in other formats.
UNNAMED = "label {}"  # For a value that was given no name.
ON_EVERY_SLICE = "Has a frame on every source slice"
NOMINAL_POSITION = "The position is nominal; the source has none"
NOMINAL_GRID = "Position and pixel size are nominal; the source has none"


@dataclass(frozen=True, eq=False)
class DicomFrame:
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
        if self.header.get("ContentDescription") in (NOMINAL_POSITION, NOMINAL_GRID):
            return None
        first = self.get("PlanePositionSequence", "ImagePositionPatient")
        first = first or self._tomogram.get("ImagePositionPatient")
        if not (first and self.index and self.orientation and (depth := self._depth)):
            return first
        normal = np.cross(*np.array(self.orientation, float).reshape(2, 3))
        return (np.array(first, float) + depth * normal).tolist()

    @property
    def orientation(self) -> Any:
        cosines = self.get("PlaneOrientationSequence", "ImageOrientationPatient")
        return cosines or self._tomogram.get("ImageOrientationPatient")

    @property
    def pixel_spacing(self) -> Any:
        if self.header.get("ContentDescription") == NOMINAL_GRID:
            return None
        sizes = self.get("PixelMeasuresSequence", "PixelSpacing") or self._detector_spacing
        sizes = sizes or self.header.get("NominalScannedPixelSpacing") or self._ultrasound_spacing()
        if not sizes or min(sizes) <= 0:
            return None
        return sizes if self.magnification == 1 else [size / self.magnification for size in sizes]

    @property
    def is_sized_at_detector(self) -> bool:
        """A PixelSpacing that only repeats the detector's has not been calibrated (PS3.3 10.7)."""
        if not self._detector_spacing or self.header.get("PixelSpacingCalibrationType"):
            return False
        if not (stated := self.get("PixelMeasuresSequence", "PixelSpacing")):
            return True
        is_repeated = np.allclose(stated, self._detector_spacing, rtol=1e-3, atol=0)
        return bool(is_repeated) and not self._is_reconstructed

    @property
    def magnification(self) -> float:
        """How many times larger things are on the detector than in the patient; 1 if unknown."""
        if not self.is_sized_at_detector:
            return 1.0

        def stated(*keywords: str) -> float:
            return next(filter(None, (self._hint("XRayGeometrySequence", k) for k in keywords)), 0)

        to_detector = stated("DistanceSourceToDetector", "RTImageSID")
        to_patient = stated(
            "DistanceSourceToPatient", "DistanceSourceToIsocenter", "RadiationMachineSAD"
        )
        factor = stated("EstimatedRadiographicMagnificationFactor")
        return max(1.0, factor or (to_detector / to_patient if to_patient else 1))

    @property
    def stated_step(self) -> float:
        return self._hint("PixelMeasuresSequence", "SpacingBetweenSlices")

    @property
    def thickness(self) -> float:
        return self._hint("PixelMeasuresSequence", "SliceThickness")

    @property
    def number(self) -> float:
        """As the scanner counted its slices."""
        in_stack = self._hint("FrameContentSequence", "InStackPositionNumber")
        return in_stack or self._hint("FrameContentSequence", "InstanceNumber")

    @property
    def segment_number(self) -> int:
        return int(self.get("SegmentIdentificationSequence", "ReferencedSegmentNumber") or 0)

    @property
    def rescale(self) -> tuple[float, float]:
        group = "PixelValueTransformationSequence"
        slope, intercept = self.get(group, "RescaleSlope"), self.get(group, "RescaleIntercept")
        return float(slope or self.header.get("DoseGridScaling") or 1), float(intercept or 0)

    @property
    def _is_reconstructed(self) -> bool:
        """Its PixelSpacing is then in the patient, whatever it says of the scanner's geometry."""
        is_tomography = self.header.get("Modality") in ("CT", "MR", "PT", "NM") and self.position
        return bool(is_tomography) or self.header.get("SOPClassUID") in _FROM_PROJECTIONS

    @property
    def _detector_spacing(self) -> Any:
        sizes = self.get("FramePixelDataPropertiesSequence", "ImagerPixelSpacing")
        return sizes or self.header.get("ImagePlanePixelSpacing")

    @property
    def _tomogram(self) -> Any:
        """A SPECT volume keeps the place of its first slice with its detector."""
        detectors = self.header.get("DetectorInformationSequence")
        is_volume = detectors and "RECON TOMO" in (self.header.get("ImageType") or ())
        return detectors[0] if is_volume else {}

    @property
    def _depth(self) -> float:
        """Behind the first frame, in dose maps and SPECT volumes, which place only that one."""
        if offsets := self.header.get("GridFrameOffsetVector"):
            return float(offsets[self.index] - offsets[0])
        step = self.header.get("SpacingBetweenSlices") if self._tomogram else None
        return self.index * float(step or 0)

    def _ultrasound_spacing(self) -> list[float] | None:
        """If all regions that are calibrated in centimetres agree."""
        sizes = {
            (abs(10 * region.get("PhysicalDeltaY", 0)), abs(10 * region.get("PhysicalDeltaX", 0)))
            for region in self.header.get("SequenceOfUltrasoundRegions") or ()
            if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == 3
        }
        return list(sizes.pop()) if len(sizes) == 1 else None

    def _hint(self, group: str, keyword: str) -> float:
        """A magnitude that reading can do without: 0 if it is missing or ill-formed."""
        try:
            value = abs(float(self.get(group, keyword)))
        except (OverflowError, TypeError, ValueError):
            return 0.0
        return value if math.isfinite(value) else 0.0


@contextmanager
def without_warnings() -> Iterator[None]:
    """pydicom's warnings can quote a header, the patient's name included."""
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
