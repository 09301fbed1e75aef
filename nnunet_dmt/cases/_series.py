"""Sorting DICOM files into series, and naming them.

Names and messages are built from paths, series numbers and a hash of the series' UID alone. What
pydicom and highdicom warn or raise can quote a header, patient's name included, so none of it is
passed on.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np
from pydicom import uid
from pydicom.multival import MultiValue

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Skipped, digest_of_text
from nnunet_dmt.images.formats import listing, stem_of
from nnunet_dmt.images.formats.dicom import SEGMENTATIONS, read_dicom, without_warnings

_TAGS = ["SOPClassUID", "SOPInstanceUID", "SeriesInstanceUID", "SeriesNumber", "ImageType", "Rows"]
_TAGS += [
    "ImagePositionPatient",
    "NumberOfFrames",
    "InstanceNumber",
    "StudyInstanceUID",
    "PatientID",
]
_OF_PATIENT = ["PatientID", "PatientName", "PatientBirthDate", "PatientSex"]
_OF_ACQUISITION = ["SOPClassUID", "SeriesNumber", "Rows", "Columns", "ImageType"]
_TAGS += [*_OF_PATIENT, *_OF_ACQUISITION]
_IMAGE_CLASS = re.compile(r"Image|\bVolume Storage|Parametric Map|^Segmentation Storage")
_SCREEN_TYPE = re.compile(r"SCREEN|DOSE|\bPROT\b|REPORT")
_TAG_DIGITS, _INSTANCE_DIGITS = 10, 12
_STEP_TOLERANCE = 0.1

Role = Literal["scan", "scout", "capture", "screenshot", "drawn", "dose", "no image", "damaged"]
Wanted = Literal["anything", "planes", "volumes", "labels"]

_REASONS: dict[Role, str] = {
    "scout": "It is a scout (localizer).",
    "capture": "It is a secondary capture with no position in space, such as a screenshot.",
    "screenshot": "It is a screenshot, such as a dose report.",
    "scan": "It is a scan among segmentations.",
    "drawn": "It is a segmentation or an RT structure set, and no scan.",
    "dose": "It is a dose map, and no scan.",
    "no image": "It is a DICOM object without an image, such as a report or a maker's own data.",
}


class Header(NamedTuple):
    """What sorting needs of a file.

    Attributes:
        study: A hash, which also tells patients apart.
        patient: A hash of all that names the patient.
        acquisition: A hash of what the slices of one series share, besides its UID.
        is_rejoined: `study` and `series` are made up, as its own differ from its neighbours'.
    """

    role: Role
    folder: Path
    kind: str = ""
    study: str = ""
    series: str = ""
    instance: str = ""
    number: str = ""
    slice_number: float | None = None
    position: tuple[float, ...] = ()
    is_slice: bool = False  # Radiographs, photographs and multi-frame volumes stand alone.
    trouble: str | None = None
    patient: str = ""
    acquisition: str = ""
    is_rejoined: bool = False


class Series(NamedTuple):
    """`identity` is the same whichever of the series' files have arrived."""

    name: str
    files: tuple[Path, ...]
    identity: str | None = None
    instances: tuple[str, ...] = ()
    fault: str | None = None
    notes: tuple[str, ...] = ()


Group = dict[Path, Header]


def read_header(path: Path) -> Header:
    """Raises OSError only if the system fails to read the file."""
    with path.open("rb") as file, without_warnings():
        try:
            return _header(path, file)
        except DMTError as error:
            return Header("damaged", path.parent, trouble=str(error))
        except Exception as error:  # pydicom tells of a file that is cut short with OSError too.
            if isinstance(error, OSError) and error.errno:
                raise
    return Header("damaged", path.parent)


def _header(path: Path, file: BinaryIO) -> Header:
    header = read_dicom(path, file, stop_before_pixels=True, specific_tags=_TAGS)
    kind = uid.UID(
        header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID") or ""
    )
    position = tuple(_numbers(header, "ImagePositionPatient"))
    instance = str(header.get("SOPInstanceUID") or "")
    return Header(
        _role(header, kind, has_more=bool(file.read(1))),
        path.parent,
        str(kind),
        digest_of_text(f"{header.get('StudyInstanceUID')}\n{header.get('PatientID')}"),
        str(header.get("SeriesInstanceUID") or ""),
        # An anonymiser may have given all slices one UID, so their positions count too.
        digest_of_text(f"{instance}{position}")[:_INSTANCE_DIGITS],
        "".join(f"{number:.0f}" for number in _numbers(header, "SeriesNumber")),
        next(iter(_numbers(header, "InstanceNumber")), None),
        position,
        bool(position) and (header.get("NumberOfFrames") or 1) == 1,
        patient=_digest_of_fields(header, _OF_PATIENT),
        acquisition=_digest_of_fields(header, _OF_ACQUISITION),
    )


def _digest_of_fields(header: Any, keywords: list[str]) -> str:
    with suppress(TypeError, ValueError, LookupError):  # A malformed one tells nothing.
        return digest_of_text(ascii([str(header.get(keyword) or "") for keyword in keywords]))
    return ""


def _numbers(header: Any, keyword: str) -> list[float]:
    with suppress(TypeError, ValueError):
        value = header.get(keyword)
        return [float(part) for part in (value if isinstance(value, MultiValue) else [value])]
    return []


def _role(header: Any, kind: uid.UID, *, has_more: bool) -> Role:
    is_listed = kind.name != kind
    if kind == uid.RTDoseStorage:
        return "dose" if "Rows" in header else "no image"
    if kind == uid.RTStructureSetStorage:
        return "drawn"
    if is_listed and kind not in SEGMENTATIONS and not _IMAGE_CLASS.search(kind.name):
        return "no image"
    if not is_listed and kind and not has_more and "SOPInstanceUID" in header:
        return "no image"  # A private class, or a newer one than pydicom knows.
    if "Rows" not in header:
        return "damaged"
    if kind in SEGMENTATIONS:
        return "drawn"
    types = str(header.get("ImageType") or "")
    if "LOCALIZER" in types:
        return "scout"
    if "SCREEN" in types and not header.get("ImagePositionPatient"):
        return "screenshot"
    if "Secondary Capture" in kind.name:
        if _SCREEN_TYPE.search(types):
            return "screenshot"
        if not header.get("ImagePositionPatient") and (header.get("NumberOfFrames") or 1) == 1:
            return "capture"
    return "scan"


def series_identity(path: Path, header: Header) -> str | None:
    own = "" if header.is_slice else f"{header.instance} {path.name}"
    return digest_of_text(f"{header.study}\n{header.series}\n{own}") if header.series else None


def find_series(
    root: Path, headers: Mapping[Path, Header], wanted: Wanted = "anything", is_inbox: bool = False
) -> tuple[list[Series], list[Skipped]]:
    """The series that make cases, and the files that make none.

    With `is_inbox`, any patient's files may yet arrive directly in `root`.
    """
    passed_over = _roles_passed_over(headers, wanted)
    image_classes = {header.kind for header in headers.values() if header.role == "scan"}
    scans, damaged, others = {}, {}, defaultdict(list)
    for path, header in headers.items():
        if header.role == "damaged" or (header.role == "no image" and header.kind in image_classes):
            damaged[path] = header
        elif header.role in passed_over:
            others[header.folder, _REASONS[header.role]].append(path)
        else:
            scans[path] = header
    scans |= _rejoined(scans)
    groups, copies = _group(scans)
    for path in copies:
        others[path.parent, "It is a second copy of an image that was read."].append(path)
    found = _named(root, groups, is_inbox)
    found = _blamed(root, found, scans, damaged, is_inbox)
    return found, [Skipped(tuple(paths), reason) for (_, reason), paths in others.items()]


def _roles_passed_over(headers: Mapping[Path, Header], wanted: Wanted) -> set[Role]:
    """Labels are SEGs, and some 2D models are made for scouts or for captured pictures."""
    scans = [header for header in headers.values() if header.role == "scan"]
    if wanted == "labels" and any(header.role == "drawn" for header in headers.values()):
        return set(_REASONS) - {"drawn"}
    roles: set[Role] = {"no image"}
    if scans or wanted in ("planes", "volumes"):
        roles |= {"drawn", "dose", "screenshot"}
    if scans or wanted == "volumes":
        roles.add("scout")
    if wanted == "volumes" or any(header.position for header in scans):
        roles.add("capture")
    return roles


def _rejoined(scans: Group) -> Group:
    """New headers for the slices to which an anonymiser gave a study or a series each.

    Those of one volume lie in one folder and along one line, and were acquired alike. Their steps
    must be even too, unless each is alone in its study, and they share their series and patient;
    or unless they are one patient's, and numbered one by one.
    """
    slices = {path: header for path, header in scans.items() if header.is_slice}
    sizes = Counter((header.study, header.series) for header in slices.values())
    alone = {path: own for path, own in slices.items() if sizes[own.study, own.series] == 1}
    rejoined: Group = {}
    for shared, among in (("series patient", slices), ("series", alone), ("patient", alone)):
        candidates: dict[tuple[Path, str], Group] = defaultdict(dict)
        for path, header in among.items():
            if path not in rejoined and all(values := [getattr(header, k) for k in shared.split()]):
                candidates[header.folder, "".join([*values, header.acquisition])][path] = header
        for (folder, key), group in candidates.items():
            is_parted = len({(own.study, own.series) for own in group.values()}) > 1
            evenly = among is alone or not group.keys() <= alone.keys()
            evenly &= "patient" not in shared or not _count_up(group)
            if is_parted and _lie_in_line([own.position for own in group.values()], evenly=evenly):
                for path, own in group.items():
                    series = own.series if "series" in shared else digest_of_text(folder.name)
                    study = digest_of_text(key)
                    rejoined[path] = own._replace(study=study, series=series, is_rejoined=True)
    return rejoined


def _count_up(group: Group) -> bool:
    ordered = sorted(group.values(), key=lambda own: own.position)
    steps = np.diff(np.array([own.slice_number for own in ordered], float))
    return {*steps.tolist()} in ({1}, {-1})


def _lie_in_line(positions: list[tuple[float, ...]], *, evenly: bool) -> bool:
    # Any two points do, so they tell nothing.
    if len(positions) < 3 or set(map(len, positions)) != {3}:
        return False
    points = np.array(positions)
    if not np.isfinite(points).all():
        return False
    steps = np.diff(points[points[:, np.ptp(points, axis=0).argmax()].argsort()], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    if lengths.min() == 0:
        return False
    alike = steps / (lengths.mean() if evenly else lengths[:, None])
    return bool(np.ptp(alike, axis=0).max() < _STEP_TOLERANCE)


def _group(scans: Group) -> tuple[list[Group], list[Path]]:
    """The files of each image, and the second copies."""
    by_series: dict[object, dict[Path, Group]] = defaultdict(lambda: defaultdict(dict))
    seen, copies = set(), []
    for path, header in scans.items():
        folder = header.folder
        # Only their folder holds rejoined slices together. Another may be another patient's.
        within = folder if header.is_rejoined or not header.series else None
        key = (header.study, header.series, within) if header.is_slice else path
        if (instance := (key, folder, header.instance)) in seen:
            copies.append(path)
        else:
            seen.add(instance)
            by_series[key][folder][path] = header

    groups = []
    for folders in by_series.values():
        parts = list(folders.values())
        if len(parts) > 1 and _are_one_stack(parts):
            parts = [{path: header for part in parts for path, header in part.items()}]
        groups += parts
    return groups, copies


def _are_one_stack(parts: list[Group]) -> bool:
    """Whether folders share a series. If not they are copies, or patients with the same UIDs."""
    headers = [header for part in parts for header in part.values()]
    if len({header.position for header in headers}) < len(headers):
        return False
    if None not in (numbers := {header.slice_number for header in headers}):
        return len(numbers) == len(headers)
    axis = max(range(3), key=lambda a: len({header.position[a : a + 1] for header in headers}))
    spans = sorted(
        (min(own), max(own))
        for own in ([h.position[axis:] for h in part.values()] for part in parts)
    )
    return all(before[1] < after[0] for before, after in pairwise(spans))


def _named(root: Path, groups: list[Group], is_inbox: bool) -> list[Series]:
    """By the folder; where that holds several, also by the number or a hash. Never by the order."""
    places = [{header.folder for header in group.values()} for group in groups]
    folders = [Path(os.path.commonpath(own)) if len(own) > 1 else min(own) for own in places]
    firsts = [next(iter(group.items())) for group in groups]
    neighbours = defaultdict(list)
    for folder, (_, header) in zip(folders, firsts, strict=True):
        neighbours[folder].append(header)
    numbers_suffice = {
        folder: len({h.study for h in headers}) == 1
        and len({h.number for h in headers}) == len(headers)
        for folder, headers in neighbours.items()
    }

    found = []
    for group, folder, (path, header) in zip(groups, folders, firsts, strict=True):
        parts = folder.relative_to(root).parts
        is_open, is_shared = is_inbox and not parts, len(neighbours[folder]) > 1
        name = "_".join(parts) or root.resolve().name
        if len(group) == 1 and (is_shared or not parts) and not (is_open and header.is_slice):
            name = "_".join((*parts, stem_of(path)))
        elif is_open or not numbers_suffice[folder]:
            name += f"_series{header.number}_{digest_of_text(header.series)[:_TAG_DIGITS]}"
        elif is_shared:
            name += f"_series{header.number}"
        own = tuple(member.instance for member in group.values())
        found.append(Series(name, tuple(group), series_identity(path, header), own))
        if len(spread := sorted({member.folder for member in group.values()})) > 1:
            note = f"Its slices come from several folders: {listing(list(map(str, spread)))}."
            found[-1] = found[-1]._replace(notes=(note,))
        elif header.is_rejoined:
            note = "Its slices differ in their study or series, and were joined by their positions."
            found[-1] = found[-1]._replace(notes=(note,))

    # Patients who share even their series' UID.
    uses = Counter(series.name for series in found)
    return [
        series._replace(name=f"{series.name}_{header.study[:_TAG_DIGITS]}")
        if uses[series.name] > 1
        else series
        for series, (_, header) in zip(found, firsts, strict=True)
    ]


def _blamed(
    root: Path, found: list[Series], scans: Group, damaged: Group, is_inbox: bool
) -> list[Series]:
    """A lost first or last slice leaves no gap, so a damaged file fails the series it belongs to.

    If that cannot be told, it fails alone, and the series beside it get a warning.
    """
    stacks = defaultdict(list)
    for index, series in enumerate(found):
        if scans[series.files[0]].is_slice:
            for folder in {file.parent for file in series.files} if damaged else ():
                stacks[folder].append(index)
    for path, header in damaged.items():
        fault = f"{path} is empty, truncated or not DICOM. Copy it again, or move it away."
        fault = header.trouble or fault
        beside = stacks[path.parent]
        owners = [i for i in beside if scans[found[i].files[0]].series == header.series != ""]
        # A UID that was cut short still begins like its own.
        is_anothers = beside and not scans[found[beside[0]].files[0]].series.startswith(
            header.series
        )
        if len(beside) == 1 and not (is_inbox and path.parent == root) and not is_anothers:
            owners = beside
        for index in owners:
            found[index] = found[index]._replace(fault=found[index].fault or fault)
        if not owners:
            note = f"{path} cannot be read. If it belongs to this series, a slice is missing."
            for index in beside:
                found[index] = found[index]._replace(notes=(*found[index].notes[:1], note))
            name = "_".join((*path.parent.relative_to(root).parts, stem_of(path)))
            found.append(Series(name, (path,), fault=fault))
    return found
