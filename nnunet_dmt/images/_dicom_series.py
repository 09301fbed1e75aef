"""Sorting a tree of DICOM files into series.

Names and messages are built from paths and series numbers alone. What pydicom and highdicom warn
or raise can quote a header, patient's name included, so none of it is passed on.
"""

import os
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pydicom
from pydicom import uid

from nnunet_dmt.images._formats import stem_of

_WARNING_FILTERS = threading.RLock()  # They are global, and cases are read in threads.
_TAGS = ["SOPClassUID", "SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "ImageType", "Rows"]
_TAGS += ["ImagePositionPatient", "NumberOfFrames"]
SEGMENTATIONS = (uid.SegmentationStorage, "1.2.840.10008.5.1.4.1.1.66.7")  # Masks, label maps.
_EXTRAS = (*SEGMENTATIONS, uid.RTDoseStorage)


class Series(NamedTuple):
    name: str
    files: tuple[Path, ...]
    fault: str | None = None


class _Member(NamedTuple):
    path: Path
    number: str
    is_extra: bool


@contextmanager
def without_warnings() -> Iterator[None]:
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def find_series(root: Path, files: list[Path]) -> list[Series]:
    """Each series is named by its folder below `root`, or by its file if it is one of several."""
    with without_warnings():
        groups, damaged = _group(files)
    # Scouts, dose maps and segmentations are passed over where there is anything else.
    groups = [kept for group in groups if (kept := [m for m in group if not m.is_extra])] or groups
    folders = [Path(os.path.commonpath([m.path.parent for m in group])) for group in groups]
    shared = Counter(folders)

    found, names = [], Counter[str]()
    for group, folder in zip(groups, folders, strict=True):
        paths = tuple(member.path for member in group)
        parts = folder.relative_to(root).parts
        if len(paths) == 1 and (shared[folder] > 1 or not parts):
            name = "_".join((*parts, stem_of(paths[0])))
        else:
            name = "_".join(parts) or root.resolve().name
            name += f"_series{group[0].number}" if shared[folder] > 1 else ""
        names[name] += 1
        name += f"-{names[name]}" if names[name] > 1 else ""
        # A lost first or last slice leaves no gap by which to notice it.
        suspects = [path for path in damaged if path.parent == folder and len(paths) > 1]
        found.append(Series(name, paths, _fault(suspects[0]) if suspects else None))

    blamed = {series.files[0].parent for series in found if series.fault}
    for path in damaged:
        if path.parent not in blamed:
            name = "_".join((*path.parent.relative_to(root).parts, stem_of(path)))
            found.append(Series(name, (path,), _fault(path)))
    return found


def _fault(path: Path) -> str:
    return f"{path} is empty, truncated or not DICOM. Copy it again, or move it away."


def _group(files: list[Path]) -> tuple[list[list[_Member]], list[Path]]:
    groups: dict[object, dict[object, _Member]] = defaultdict(dict)
    damaged = []
    for path in files:
        try:
            header = pydicom.dcmread(path, stop_before_pixels=True, force=True, specific_tags=_TAGS)
            kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
            if "Rows" not in header:
                # Reports, plans and indexes have no pixels; an image without them was cut short.
                if not kind or "Image" in kind.name or kind.name == kind:
                    damaged.append(path)
                continue
            number = header.get("SeriesNumber")
            extra = "LOCALIZER" in (header.get("ImageType") or ()) or kind in _EXTRAS
            member = _Member(path, str(int(number)) if number else "", extra)
            # Radiographs, photographs and multi-frame volumes stand alone, whatever their series.
            is_slice = "ImagePositionPatient" in header and (header.get("NumberOfFrames") or 1) == 1
            series = (header.get("SeriesInstanceUID") or path.parent) if is_slice else path
            # A second copy of an instance is dropped, unless an anonymiser gave all one UID.
            instance = (header.get("SOPInstanceUID"), str(header.get("ImagePositionPatient")))
            groups[series].setdefault(instance, member)
        except Exception:
            damaged.append(path)
    return [list(group.values()) for group in groups.values()], damaged
