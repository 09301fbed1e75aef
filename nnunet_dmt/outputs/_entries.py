"""What the output folder remembers of one case, and whether its files are still as written."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict

from nnunet_dmt._support.atomic import digest_of_file, sync
from nnunet_dmt._support.trees import digest_of_folder, remove, size_and_date
from nnunet_dmt.cases import Case
from nnunet_dmt.images.formats import is_container
from nnunet_dmt.outputs._folder import SUBFOLDERS, digest_of
from nnunet_dmt.reports import CaseRecord, PredictedCase

_MOST_HASHED, _MOST_HASHED_OF_A_CONTAINER = 2**33, 2**28  # Bytes.
_OWN_LABELS = "labels"  # Users add these to an OME-Zarr image, which stays the same.

Condition = Literal["intact", "missing", "superseded", "changed"]


class Fingerprint(NamedTuple):
    """Of a case's input.

    Attributes:
        whole: By content, so a new date is no change. Empty if the input cannot be read.
        stamp: By size and date.
        instances: One for each slice of a series, or of a folder of slices.
    """

    whole: str = ""
    stamp: str = ""
    instances: tuple[str, ...] = ()

    @classmethod
    def of(cls, case: Case) -> "Fingerprint":
        stamp, digests = input_stamp(case), _digests_of(case.inputs)
        named = zip(case.files, digests, strict=False) if case.kind == "slices" else ()
        slices = tuple(digest_of([file.name, digest])[:12] for file, digest in named)
        return cls(digest_of(digests), stamp, case.instances or slices)


def _digests_of(files: Sequence[Path]) -> list[str]:
    """Of an input too large to read for this, the names, sizes and dates of its files count."""
    sizes_and_dates = [size_and_date(file, file.stat(), _OWN_LABELS) for file in files]
    most = _MOST_HASHED_OF_A_CONTAINER if is_container(files[0]) else _MOST_HASHED
    is_small = sum(size for size, _ in sizes_and_dates) <= most

    def digest(file: Path, own: tuple[int, int]) -> str:
        if file.is_dir():
            return digest_of_folder(file, _OWN_LABELS, by_content=is_small)
        return digest_of_file(file) if is_small else digest_of(own)

    return list(map(digest, files, sizes_and_dates))


def input_stamp(case: Case) -> str:
    """Enough to tell, without reading it, that an input is not the one that a result is of."""
    with suppress(OSError):
        return digest_of([size_and_date(f, f.stat(), _OWN_LABELS) for f in case.files])[:16]
    return ""


class Published(BaseModel):
    """The files that were written for one input.

    Attributes:
        inputs: Its `Fingerprint.whole`.
        outputs: The size and time of change of each file, and `digests` its content.
        superseded: The digests of the files that these were about to replace.
        obsolete: Earlier files, with their digests, that go once these are in place.
        withheld: Files that were not written, as someone else's were in their way.
    """

    model_config = ConfigDict(defer_build=True)

    format: Literal[1] = 1
    inputs: str
    outputs: dict[str, tuple[int, int]]
    digests: dict[str, str] = {}
    superseded: tuple[str, ...] = ()
    obsolete: dict[str, str] = {}
    withheld: tuple[str, ...] = ()

    @classmethod
    def read(cls, path: Path) -> Self | None:
        try:
            entry = cls.model_validate(json.loads(path.read_bytes()))
        except (OSError, ValueError, RecursionError):
            return None
        # An edited entry must not point us at files elsewhere.
        places = (name.rpartition("/") for name in (*entry.outputs, *entry.obsolete))
        is_plain = all(
            (folder in SUBFOLDERS or not slash)
            and file == Path(file).name
            and file not in ("", "..")
            for folder, slash, file in places
        )
        return entry if is_plain and re.fullmatch(r"\w*", entry.inputs) else None

    def write(self, path: Path) -> None:
        """Synced, since outputs that lost their entry would pass for someone else's."""
        partial = path.with_name(f"{path.stem}.partial")
        partial.write_text(json.dumps(self.model_dump(), allow_nan=False), "ascii")
        sync(partial)
        partial.replace(path)

    def take_over(self, earlier: "Published", name: str) -> None:
        self.outputs[name] = earlier.outputs[name]
        if name in earlier.digests:
            self.digests[name] = earlier.digests[name]

    def is_obsolete(self, folder: Path, name: str) -> bool:
        with suppress(OSError):
            return name in self.obsolete and digest_of_file(folder / name) == self.obsolete[name]
        return False

    def remove_obsolete(self, folder: Path) -> None:
        for name in self.obsolete:
            if self.is_obsolete(folder, name):
                with suppress(OSError):
                    remove(folder / name)

    def lacks_files(self, folder: Path) -> bool:
        has_room_now = any(output_stamp(folder / name) is None for name in self.withheld)
        return has_room_now or bool({"missing", "superseded"} & {*self.conditions(folder).values()})

    def conditions(self, folder: Path) -> dict[str, Condition]:
        return {name: self.condition(folder, name) for name in self.outputs}

    def condition(self, folder: Path, name: str, *, trust_dates: bool = True) -> Condition:
        """Before replacing a file, do not trust its date."""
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


class Entry(Published):
    """A predicted case's. The fields with defaults are absent from those of earlier releases.

    Attributes:
        recipe, network, labels: The digests of its `Recipe`.
        identity: The case's; see `Case.identity`.
        stamp, instances: Of the input's `Fingerprint`.
        input_folder: Where its first file lay, wherever the run was started.
        edited_after: The steps of its review that the result in `<id>.edited` was published with.
    """

    recipe: str
    record: CaseRecord
    network: str | None = None
    labels: str | None = None
    identity: str | None = None
    stamp: str | None = None
    instances: tuple[str, ...] = ()
    input_folder: str | None = None
    edited_after: int | None = None

    @property
    def result(self) -> PredictedCase | None:
        return self.record if isinstance(self.record, PredictedCase) else None


def with_corrections_noted(
    record: PredictedCase, conditions: Mapping[str, Condition]
) -> PredictedCase:
    changed = [name for name, condition in conditions.items() if condition == "changed"]
    notes = [
        f"{name} was changed after it was predicted, and was kept; --overwrite replaces it. The "
        "report describes the prediction"
        + (", until `dmt-cli review --publish` takes it in." if name == record.output else ".")
        for name in changed
    ]
    return record.model_copy(
        update={"corrected": changed or None, "warnings": [*record.warnings, *notes]}
    )


def output_stamp(path: Path) -> tuple[int, int] | None:
    try:
        return size_and_date(path, path.lstat())
    except (FileNotFoundError, NotADirectoryError):
        return None
