"""Chosen fields of a DICOM header, as text, by which a user joins results to a cohort."""

import difflib
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.multival import MultiValue

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images.formats.dicom._dataset import read_dicom

_NO_TEXT = ("SQ", "UN", "OB", "OD", "OF", "OL", "OV", "OW")


def field_keywords(given: Iterable[str]) -> tuple[str, ...]:
    """As the standard spells them. One text may hold several, parted by commas."""
    known = {keyword.casefold(): keyword for keyword in keyword_dict if keyword}
    keywords = []
    for text in (part for own in given for part in own.split(",")):
        plain = "".join(filter(str.isalnum, text[:100])).casefold()
        if plain not in known:
            near = difflib.get_close_matches(plain, known, 1)
            example = known[near[0]] if near else "AccessionNumber"
            raise DMTError(f"'{text[:60]}' is no DICOM field. Give a keyword such as {example}.")
        if any(kind in dictionary_VR(known[plain]) for kind in _NO_TEXT):
            raise DMTError(f"{known[plain]} holds no text, so it cannot be a column. Leave it out.")
        keywords.append(known[plain])
    return tuple(dict.fromkeys(keywords))


def read_fields(path: Path, keywords: Sequence[str]) -> dict[str, str]:
    """Of a file that has been read before. A field that is absent or malformed is empty."""
    header, fields = read_dicom(path, stop_before_pixels=True), {}
    for keyword in keywords:
        try:
            with warnings.catch_warnings(action="ignore"):
                value = header.get(keyword)
        except Exception:  # pydicom has many ways to tell of a malformed value.
            value = None
        values = value if isinstance(value, MultiValue | list) else [value]
        fields[keyword] = "\\".join(str(each) for each in values if each is not None)
    return fields
