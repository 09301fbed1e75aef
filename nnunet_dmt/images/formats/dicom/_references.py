"""Which scan a DICOM segmentation or structure set says that it was drawn on."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nnunet_dmt.images.formats.dicom._dataset import read_dicom
from nnunet_dmt.images.formats.dicom._frames import without_warnings

_TAGS = ["SeriesInstanceUID", "FrameOfReferenceUID", "ReferencedSeriesSequence"]
_TAGS += ["ReferencedFrameOfReferenceSequence"]


class Reference(NamedTuple):
    """UIDs; empty where the file gives none."""

    series: str = ""
    frames_of_reference: frozenset[str] = frozenset()
    source_series: frozenset[str] = frozenset()


def reference_of(path: Path) -> Reference:
    with without_warnings(), suppress(Exception):  # Reading the case will name any damage.
        header = read_dicom(path, stop_before_pixels=True, specific_tags=_TAGS)
        frames = list(header.get("ReferencedFrameOfReferenceSequence") or ())
        sources = list(header.get("ReferencedSeriesSequence") or ())
        for frame in frames:
            for study in frame.get("RTReferencedStudySequence") or ():
                sources += study.get("RTReferencedSeriesSequence") or ()
        return Reference(
            str(header.get("SeriesInstanceUID") or ""),
            _uids([header, *frames], "FrameOfReferenceUID"),
            _uids(sources, "SeriesInstanceUID"),
        )
    return Reference()


def _uids(items: list[Any], keyword: str) -> frozenset[str]:
    return frozenset(str(item.get(keyword)) for item in items if item.get(keyword))
