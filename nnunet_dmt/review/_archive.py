"""Storing SEGs in a PACS, by C-STORE or by DICOMweb's STOW-RS.

It speaks to the one address that it is given: through no proxy, and it follows no redirection.
"""

import http.client
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases import LEDGER_FOLDER
from nnunet_dmt.outputs import Entry
from nnunet_dmt.review._desk import Desk

AUTHORIZATION = "DMT_PACS_AUTHORIZATION"
_PATIENCE, _MOST_ANSWER = 60, 2**20  # Seconds and bytes.
_STORED, _FAILED, _REASON = "00081199", "00081198", "00081197"  # Tags of STOW-RS's answer.
_EXAMPLES = "dicom://TITLE@HOST:PORT, or https://HOST/dicom-web"


class Parcel(NamedTuple):
    """A file to send, unless there is an `objection`."""

    file: Path
    objection: str = ""


def segs_to_send(source: Path, only_reviewed: bool) -> Iterator[Parcel]:
    """A file, or the segmentation of each case in an output folder, as it was published."""
    if source.is_file():
        yield Parcel(source)
        return
    entries = (Entry.read(file) for file in (source / LEDGER_FOLDER).glob("*.json"))
    results = sorted((e for e in entries if e and e.result), key=lambda entry: entry.record.case)
    if not results:
        raise DMTError(f"{source} holds no results. Give the -o of `dmt-cli predict`, or a SEG.")
    desk = Desk(source) if any(entry.network for entry in results) else None
    for entry in results:
        record = entry.result
        assert record is not None
        file, objection = source / record.output, ""
        condition = entry.condition(source, record.output, trust_dates=False)
        is_pending = condition == "changed" or bool(desk and desk.standing(entry).is_pending)
        if only_reviewed and not is_pending and (not record.review or record.review.is_blank):
            continue
        if condition in ("missing", "superseded"):
            objection = "it is missing or unfinished. Run `dmt-cli predict` again."
        elif is_pending:
            objection = "it has changes that are not published. Run `dmt-cli review --publish`."
        yield Parcel(file, objection)


class Archive:
    def __init__(self, address: str, own_title: str) -> None:
        try:
            self._url = url = urlsplit(address)
            self._port = url.port
        except ValueError:
            raise DMTError(f"--to is no address. Write {_EXAMPLES}.") from None
        self._titles = own_title, unquote(url.username or "")
        if url.password or (url.username and url.scheme != "dicom"):
            raise DMTError(f"--to holds a password, which others could see. Set {AUTHORIZATION}.")
        is_dicom = url.scheme == "dicom" and url.username and url.port
        if not url.hostname or not (is_dicom or url.scheme in ("http", "https")):
            raise DMTError(f"--to is '{address}'. Write {_EXAMPLES}.")
        for title in self._titles if is_dicom else ():
            if (
                not (0 < len(title.strip()) <= 16 and title.isascii() and title.isprintable())
                or "\\" in title
            ):
                raise DMTError(f"'{title}' is no AE title. Give 1 to 16 plain characters.")
        self._name, self._host = address, url.hostname

    def store(self, file: Path) -> str | None:
        """Why it was refused, if it was. Raises `DMTError` if the archive cannot be reached."""
        from pydicom import dcmread

        from nnunet_dmt.images.formats.dicom import SEGMENTATIONS

        dataset = None
        with suppress(Exception):  # pydicom has many ways to tell of damage.
            dataset = dcmread(file)
        if (
            dataset is None
            or dataset.get("SOPClassUID") not in SEGMENTATIONS
            or "PixelData" not in dataset
        ):
            return "it is no DICOM SEG. `dmt-cli convert MASK SEG.dcm --series SCAN` makes one."
        try:
            return self._by_c_store(dataset) if self._url.scheme == "dicom" else self._by_stow(file)
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise DMTError(f"{self._name} cannot be reached: {cause}. Check the address.") from None

    def _by_c_store(self, dataset: Any) -> str | None:
        from pydicom.uid import ImplicitVRLittleEndian
        from pynetdicom import AE
        from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS

        own = AE(self._titles[0])
        own.connection_timeout = own.acse_timeout = own.dimse_timeout = _PATIENCE
        syntaxes = dict.fromkeys([dataset.file_meta.TransferSyntaxUID, ImplicitVRLittleEndian])
        own.add_requested_context(dataset.SOPClassUID, [*syntaxes])
        link = own.associate(self._host, self._port or 0, ae_title=self._titles[1])
        if link.is_rejected:
            raise DMTError(
                f"{self._name} rejects {self._titles[0]}. Check its title, and have it admit ours."
            )
        if not link.is_established:
            if link.rejected_contexts:
                return "the archive takes no SEGs."
            raise ConnectionError("it does not answer as a DICOM node")
        try:
            status = link.send_c_store(dataset).get("Status")
        finally:
            link.release()
        if status is None:
            return "the archive gave no answer, so it may or may not have it."
        kind, meaning = STORAGE_SERVICE_CLASS_STATUS.get(status, ("Failure", ""))
        return (
            None
            if kind in ("Success", "Warning")
            else f"status {status:04X} {meaning}".strip() + "."
        )

    def _by_stow(self, file: Path) -> str | None:
        url, boundary = self._url, uuid.uuid4().hex
        headers = {
            "Content-Type": f'multipart/related; type="application/dicom"; boundary={boundary}',
            "Accept": "application/dicom+json",
        }
        if secret := os.environ.get(AUTHORIZATION, "").strip():
            if not (secret.isascii() and secret.isprintable()):
                raise DMTError(f"{AUTHORIZATION} must be one line, such as 'Bearer TOKEN'.")
            headers["Authorization"] = secret
        head, tail = (
            f"--{boundary}\r\nContent-Type: application/dicom\r\n\r\n",
            f"\r\n--{boundary}--\r\n",
        )
        kind = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        with closing(kind(self._host, self._port, timeout=_PATIENCE)) as link:
            path = url.path.rstrip("/").removesuffix("/studies") + "/studies"
            link.request("POST", path, head.encode() + file.read_bytes() + tail.encode(), headers)
            answer = link.getresponse()
            content = answer.read(_MOST_ANSWER)
        said = f"HTTP {answer.status} {answer.reason}"
        if answer.status in (401, 403):
            raise DMTError(f"{self._name} answers {said}. Set {AUTHORIZATION}, as 'Bearer TOKEN'.")
        with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
            listed = json.loads(content)
            listed = listed[0] if isinstance(listed, list) else listed
            if failed := listed.get(_FAILED, {}).get("Value"):
                return f"{said}, reason {failed[0][_REASON]['Value'][0]:04X}."
            if answer.status in (200, 202) and listed[_STORED]["Value"]:
                return None
        # A login page answers with 200 too.
        return f"{said}, which does not confirm that it was stored."
