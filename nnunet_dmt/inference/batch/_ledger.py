"""The output folder's memory of what is finished, shared by all runs that write to it.

    OUTPUT/.dmt/<id>.json    a case's record, with what it was made from and the files it made
                <id>.failed  the record of its last attempt, if that failed
                <id>.lock    held while a run works on the case
                <id>.work/   where its outputs are written, before they are moved into OUTPUT

An entry is written before its outputs are moved, and counts only while they match it. So whenever
a run dies, each case is either finished or will be done again.
"""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from nnunet_dmt._atomic import PARTIAL_PREFIX
from nnunet_dmt.images import Case
from nnunet_dmt.inference.batch._locks import try_lock
from nnunet_dmt.inference.batch._order import MARKUPS_FOLDER
from nnunet_dmt.reports import Record

SECONDS_BETWEEN_ATTEMPTS = 0.1


class Entry(BaseModel):
    format: Literal[1] = 1
    recipe: str
    inputs: str
    outputs: dict[str, tuple[int, int]]  # Size and time of change.
    record: Record


def digest_of(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def digest_of_inputs(case: Case) -> str:
    """By content: a copy with a new date is no change, and an edit under the old date is one."""
    digests = []
    for path in case.inputs:
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digest_of(digests)


class Ledger:
    """`recipe` is the digest of the model and the settings. Files in `spare` are never removed."""

    def __init__(self, folder: Path, recipe: str, spare: Iterable[Path] = ()) -> None:
        self.spare = {path.resolve() for path in spare}
        self.folder, self.recipe, self.state = folder, recipe, folder / ".dmt"
        self.state.mkdir(parents=True, exist_ok=True)

    def claim(self, name: str) -> "Claim | None":
        """The sole right to work on a case, or None while another run has it."""
        stem = self.state / digest_of(name)[:24]
        lock = try_lock(stem.with_suffix(".lock"))
        return None if lock is None else Claim(self, stem, lock)

    def entries(self) -> Iterator[Entry]:
        """Those whose outputs are in place, latest first, and then the failures; of any recipe."""
        finished = sorted(self.state.glob("*.json"), key=lambda path: -_stamp(path)[1])
        for path in [*finished, *self.state.glob("*.failed")]:
            if (entry := _read(path)) and self.intact(entry) == list(entry.outputs):
                yield entry

    def intact(self, entry: Entry) -> list[str]:
        """The entry's outputs that are still as they were written."""
        return [
            name
            for name, stamp in entry.outputs.items()
            if _is_ours(name) and _stamp(self.folder / name) == stamp
        ]

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Runs take turns to gather and write the report, so that the last one holds it all."""
        while (lock := try_lock(self.state / "report.lock")) is None:
            time.sleep(SECONDS_BETWEEN_ATTEMPTS)
        try:
            for leftover in self.folder.glob(f"{PARTIAL_PREFIX}????????-report.*"):
                leftover.unlink(missing_ok=True)
            yield
        finally:
            os.close(lock)


class Claim:
    def __init__(self, ledger: Ledger, stem: Path, lock: int) -> None:
        self._ledger, self._lock = ledger, [lock]
        self._path, self._workspace = stem.with_suffix(".json"), stem.with_suffix(".work")
        self._previous, self._failure = _read(self._path), stem.with_suffix(".failed")
        self._failure.unlink(missing_ok=True)

    def finished(self, inputs: str) -> Record | None:
        """The record, if these inputs and this recipe gave outputs that are still in place."""
        entry, ledger = self._previous, self._ledger
        if entry and (entry.recipe, entry.inputs) == (ledger.recipe, inputs):
            return entry.record if ledger.intact(entry) == list(entry.outputs) else None
        return None

    def workspace(self) -> Path:
        """An empty folder for the case's outputs."""
        shutil.rmtree(self._workspace, ignore_errors=True)
        self._workspace.mkdir(exist_ok=True)
        return self._workspace

    def commit(self, record: Record, inputs: str, names: Iterable[str]) -> None:
        """Publish the named files of the workspace, in place of the case's earlier outputs."""
        stamps = {name: _stamp(self._workspace / name) for name in names}
        for path in self._earlier_outputs():
            if path.relative_to(self._ledger.folder).as_posix() not in stamps:
                path.unlink(missing_ok=True)
        self._write(self._path, record, inputs, stamps)
        for name in stamps:
            with (self._workspace / name).open("rb+") as written:
                os.fsync(written.fileno())
            (self._ledger.folder / name).parent.mkdir(exist_ok=True)
            (self._workspace / name).replace(self._ledger.folder / name)

    def fail(self, record: Record, inputs: str) -> None:
        """Earlier outputs survive, since a mistyped option fails every case.

        Those of an input that has changed since would pass for current, and are set aside.
        """
        if self._previous and inputs and inputs != self._previous.inputs:
            aside = self._ledger.state / "outdated"
            for path in self._earlier_outputs():
                aside.mkdir(exist_ok=True)
                path.replace(aside / path.name)
        self._write(self._failure, record, inputs, {})

    def _earlier_outputs(self) -> list[Path]:
        ledger = self._ledger
        names = ledger.intact(self._previous) if self._previous else []
        return [
            ledger.folder / n for n in names if (ledger.folder / n).resolve() not in ledger.spare
        ]

    def _write(
        self, path: Path, record: Record, inputs: str, outputs: dict[str, tuple[int, int]]
    ) -> None:
        # Not synced to disk: an entry that a power cut damages only has its case done again.
        entry = Entry(recipe=self._ledger.recipe, inputs=inputs, outputs=outputs, record=record)
        partial = self._path.with_suffix(".partial")
        partial.write_text(json.dumps(entry.model_dump(), allow_nan=False), encoding="ascii")
        partial.replace(path)

    def release(self) -> None:
        """May be called again, and from another thread."""
        with suppress(IndexError):
            lock = self._lock.pop()
            shutil.rmtree(self._workspace, ignore_errors=True)
            os.close(lock)


def _is_ours(name: str) -> bool:
    """An edited entry must not point us at files elsewhere."""
    return name in (Path(name).name, f"{MARKUPS_FOLDER}/{Path(name).name}")


def _read(path: Path) -> Entry | None:
    try:
        return Entry.model_validate(json.loads(path.read_bytes()))
    except (OSError, ValueError):
        return None


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError:
        return -1, -1
    return status.st_size, status.st_mtime_ns
