"""What the output folder remembers of one case, and whether its files are still as written."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel

from nnunet_dmt._support.atomic import digest_of_file
from nnunet_dmt.cases import UNEDITED_FOLDER, Case
from nnunet_dmt.outputs._centreline_files import CENTRELINES_FOLDER
from nnunet_dmt.outputs._request import MARKUPS_FOLDER
from nnunet_dmt.reports import CaseRecord, PredictedCase

Condition = Literal["intact", "missing", "superseded", "changed"]


class Fingerprint(NamedTuple):
    """Of a case's input. `whole` is by content, so a new date is no change; `stamp` is by date."""

    whole: str = ""
    stamp: str = ""

    @classmethod
    def of(cls, case: Case) -> "Fingerprint":
        stamp = input_stamp(case)
        return cls(digest_of([digest_of_file(path) for path in case.inputs]), stamp)


def input_stamp(case: Case) -> str:
    """Enough to tell, without reading it, that an input is not the one that a result is of."""
    with suppress(OSError):
        return digest_of([(s.st_size, s.st_mtime_ns) for s in map(os.stat, case.files)])[:16]
    return ""


class Entry(BaseModel):
    """The fields with defaults are absent from the entries of version 0.1.

    Attributes:
        recipe: The digest of the model and the settings.
        inputs, stamp: The input's `Fingerprint`.
        instances: Those of a DICOM series.
        outputs: The size and time of change of each file written, and `digests` its content.
        identity: The case's; see `Case.identity`.
        superseded: The digests of the files that these outputs were about to replace.
    """

    format: Literal[1] = 1
    recipe: str
    inputs: str
    outputs: dict[str, tuple[int, int]]
    record: CaseRecord
    identity: str | None = None
    stamp: str | None = None
    instances: tuple[str, ...] = ()
    digests: dict[str, str] = {}
    superseded: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path) -> "Entry | None":
        try:
            entry = cls.model_validate(json.loads(path.read_bytes()))
        except (OSError, ValueError):
            return None
        # An edited entry must not point us at files elsewhere.
        names = {name: Path(name).name for name in entry.outputs}
        folders = (
            "",
            *(f"{own}/" for own in (MARKUPS_FOLDER, UNEDITED_FOLDER, CENTRELINES_FOLDER)),
        )
        if any(name.removesuffix(last) not in folders for name, last in names.items()):
            return None
        return entry

    def write(self, path: Path) -> None:
        """Synced, since outputs that lost their entry would pass for someone else's."""
        partial = path.with_suffix(".partial")
        with partial.open("w", encoding="ascii") as file:
            file.write(json.dumps(self.model_dump(), allow_nan=False))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)

    @property
    def result(self) -> PredictedCase | None:
        return self.record if isinstance(self.record, PredictedCase) else None

    def conditions(self, folder: Path, *, trust_dates: bool = True) -> dict[str, Condition]:
        """Of each output in `folder`. Before replacing a file, do not trust its date."""
        return {name: self._condition(folder, name, trust_dates) for name in self.outputs}

    def _condition(self, folder: Path, name: str, trust_dates: bool) -> Condition:
        if (stamp := output_stamp(folder / name)) is None:
            return "missing"
        if stamp == self.outputs[name] and (trust_dates or name not in self.digests):
            return "intact"
        try:
            digest = digest_of_file(folder / name)
        except OSError:
            return "changed"
        if digest == self.digests.get(name):
            return "intact"
        return "superseded" if digest in self.superseded else "changed"


def digest_of(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def output_stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_size, status.st_mtime_ns
