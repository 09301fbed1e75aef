"""Whose a SEG is, and what it was made from: the source's values, mended where they are invalid.

Anonymisers delete elements, or fill them with placeholders and hashes that break DICOM's rules.
"""

import hashlib
import re
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from pydicom.multival import MultiValue
from pydicom.uid import RE_VALID_UID, generate_uid

from nnunet_dmt.images.formats.dicom._frames import DicomFrame

_SHORT, _LONG = 16, 64  # The most that DICOM's two kinds of string hold.


class Identity(NamedTuple):
    """`instances` has the class and instance UID of each frame, or none if any is unusable."""

    elements: dict[str, Any]
    series: str
    instances: list[tuple[str, str]]
    notes: list[str]


def identity_of(frames: list[DicomFrame], *, is_placed: bool) -> Identity:
    header = frames[0].header
    elements: dict[str, Any] = {key: mend(_text(header, key)) for key, mend in _REQUIRED.items()}
    elements |= {k: text for k, mend in _OPTIONAL.items() if (text := mend(_text(header, k)))}
    if _text(header, "PatientIdentityRemoved") == "YES":
        method = _text(header, "DeidentificationMethod") or "As in the source images"
        elements |= {"PatientIdentityRemoved": "YES", "DeidentificationMethod": long_string(method)}

    study, series, space = (
        _text(header, key)
        for key in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
    )
    patient = _text(header, "PatientID")
    faults = ["PatientID"] * (elements["PatientID"] != patient)
    if not _is_uid(study):
        faults.append("StudyInstanceUID")
        study = _stand_in("study", patient, study or series)
    if not is_placed:
        space = generate_uid(None)
    elif not _is_uid(space) or space == study:
        faults.append("FrameOfReferenceUID")
        space = _stand_in("space", study, series)
    elements |= {"StudyInstanceUID": study, "FrameOfReferenceUID": space}

    by_file = {
        frame.path: (_text(frame.header, "SOPClassUID"), _text(frame.header, "SOPInstanceUID"))
        for frame in frames
    }
    usable = {pair[1] for pair in by_file.values() if all(map(_is_uid, pair))}
    is_referable = _is_uid(series) and len(usable) == len(by_file)
    notes = []
    if faults:
        notes.append(
            f"It has no valid {' or '.join(faults)}, so the SEG got a stand-in. An archive or "
            "viewer may not show the two together."
        )
    if not is_referable:
        notes.append(
            "Its series or instance UIDs are missing, invalid or repeated, so the SEG matches its "
            "images by position only."
        )
    instances = [by_file[frame.path] for frame in frames] if is_referable else []
    return Identity(elements, series, instances, notes)


def _text(header: Any, keyword: str) -> str:
    try:
        value = header.get(keyword)
    except Exception:  # pydicom converts an element on first use, and fails in many ways.
        return ""
    if isinstance(value, bytes):
        value = value.decode("ascii", "replace")
    parts = value if isinstance(value, MultiValue) else [] if value is None else [value]
    return "\\".join(map(str, parts)).strip(" \0")


def _is_uid(text: str) -> bool:
    """Only the roots 1 and 2 are in use, and 2.999 is for examples."""
    is_assigned = text.startswith(("1.", "2.")) and not text.startswith("2.999")
    return is_assigned and len(text) <= _LONG and bool(RE_VALID_UID.fullmatch(text))


def _stand_in(*sources: str) -> str:
    """The same for the same sources, so that a study stays together; new if the last is empty."""
    if not sources[-1]:
        return str(generate_uid(None))
    return f"2.25.{int(_digest(repr(sources))[:32], 16)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()


def _printable(text: str) -> str:
    """A backslash would start a second value."""
    return re.sub(r"[\0-\x1f\x7f-\x9f\ud800-\udfff]", " ", text).replace("\\", "/").strip()


def _cut(text: str, most: int) -> str:
    """In bytes, which is how validators and many archives count."""
    return text.encode()[:most].decode(errors="ignore")


def long_string(text: str) -> str:
    return _cut(_printable(text), _LONG)


def _identifier(text: str, most: int) -> str:
    """Two that differ still do so once mended."""
    if (fitted := _cut(_printable(text), most)) == text:
        return text
    return f"{_cut(fitted, most - 9)}~{_digest(text)[:8]}"


def person_name(text: str) -> str:
    """Up to three spellings of five parts each."""
    spellings = ["^".join(group.split("^")[:5]) for group in _printable(text).split("=")[:3]]
    while len(spellings) > 1 and len("=".join(spellings).encode()) > _LONG:
        spellings.pop()
    return _cut("=".join(spellings), _LONG)


def _date(text: str) -> str:
    digits = re.sub(r"[-./]", "", text)
    try:
        datetime.strptime(digits, "%Y%m%d")
    except ValueError:
        return ""
    return _matching(r"[12]\d{7}", digits)


def _time(text: str) -> str:
    return _matching(r"([01]\d|2[0-3])([0-5]\d([0-5]\d(\.\d{1,6})?)?)?", text.replace(":", ""))


def _matching(pattern: str, text: str) -> str:
    return text if re.fullmatch(pattern, text, re.ASCII) else ""


# A SEG must repeat these, if only as empty elements.
_REQUIRED: dict[str, Callable[[str], str]] = {
    "PatientID": partial(_identifier, most=_LONG),
    "PatientName": person_name,
    "PatientBirthDate": _date,
    "PatientSex": partial(_matching, "[MFO]"),
    "AccessionNumber": partial(_identifier, most=_SHORT),
    "StudyID": partial(_identifier, most=_SHORT),
    "StudyDate": _date,
    "StudyTime": _time,
    "ReferringPhysicianName": person_name,
    "PositionReferenceIndicator": long_string,
}
_OPTIONAL: dict[str, Callable[[str], str]] = {
    "IssuerOfPatientID": partial(_identifier, most=_LONG),
    "StudyDescription": long_string,
    "PatientAge": partial(_matching, r"\d{3}[DWMY]"),
    "PatientSize": partial(_matching, r"[1-9]\d?(\.\d{1,12})?|0\.[1-9]\d{0,12}"),
    "PatientWeight": partial(_matching, r"[1-9]\d{0,2}(\.\d{1,12})?"),
}
