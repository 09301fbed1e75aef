"""The output folder's memory of what is finished, shared by all runs that write to it.

    OUTPUT/.dmt/<id>.json    a case's record, with what it was made from and the files it made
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

from pydantic import BaseModel, ValidationError

from nnunet_dmt._atomic import PARTIAL_PREFIX
from nnunet_dmt.images import Case
from nnunet_dmt.inference.batch._locks import try_lock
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
    """`recipe` is the digest of the model and the settings."""

    def __init__(self, folder: Path, recipe: str) -> None:
        self.folder, self.recipe, self.state = folder, recipe, folder / ".dmt"
        self.state.mkdir(parents=True, exist_ok=True)

    def claim(self, name: str) -> "Claim | None":
        """The sole right to work on a case, or None while another run has it."""
        stem = self.state / digest_of(name)[:24]
        lock = try_lock(stem.with_suffix(".lock"))
        return None if lock is None else Claim(self, stem, lock)

    def entries(self) -> Iterator[Entry]:
        """Those whose outputs are in place, whatever their recipe."""
        for path in sorted(self.state.glob("*.json")):
            if (entry := _read(path)) and self.intact(entry) == list(entry.outputs):
                yield entry

    def intact(self, entry: Entry) -> list[str]:
        """The entry's outputs that are still as they were written."""
        return [
            name
            for name, stamp in entry.outputs.items()
            if Path(name).name == name and _stamp(self.folder / name) == stamp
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
        self._previous = _read(self._path)

    def finished(self, inputs: str) -> Record | None:
        """The record, if these inputs and this recipe gave outputs that are still in place."""
        entry, ledger = self._previous, self._ledger
        if entry and entry.outputs and (entry.recipe, entry.inputs) == (ledger.recipe, inputs):
            return entry.record if ledger.intact(entry) == list(entry.outputs) else None
        return None

    def workspace(self) -> Path:
        """An empty folder for the case's outputs."""
        shutil.rmtree(self._workspace, ignore_errors=True)
        self._workspace.mkdir(exist_ok=True)
        return self._workspace

    def commit(self, record: Record, inputs: str, names: Iterable[str], spare: set[Path]) -> None:
        """Publish the named files of the workspace, in place of the case's earlier outputs.

        A case that now fails loses its earlier segmentation, which would pass for a current one.
        Files in `spare` are never removed.
        """
        ledger = self._ledger
        stamps = {name: _stamp(self._workspace / name) for name in names}
        entry = Entry(recipe=ledger.recipe, inputs=inputs, outputs=stamps, record=record)
        partial = self._path.with_suffix(".partial")
        partial.write_text(json.dumps(entry.model_dump()), encoding="ascii")
        for name in ledger.intact(self._previous) if self._previous else ():
            if name not in stamps and (ledger.folder / name).resolve() not in spare:
                (ledger.folder / name).unlink(missing_ok=True)
        partial.replace(self._path)
        for name in stamps:
            with (self._workspace / name).open("rb+") as written:
                os.fsync(written.fileno())
            (self._workspace / name).replace(ledger.folder / name)

    def release(self) -> None:
        """May be called again, and from another thread."""
        with suppress(IndexError):
            lock = self._lock.pop()
            shutil.rmtree(self._workspace, ignore_errors=True)
            os.close(lock)


def _read(path: Path) -> Entry | None:
    try:
        return Entry.model_validate(json.loads(path.read_bytes()))
    except (OSError, ValueError, ValidationError):
        return None


def _stamp(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError:
        return -1, -1
    return status.st_size, status.st_mtime_ns
