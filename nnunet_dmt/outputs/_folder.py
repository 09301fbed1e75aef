"""An output folder, and the memory that all runs which write to it share.

OUTPUT/.dmt/<id>.json      the entry of the predicted case of one name; <id> is its digest
            <id>.result    its `CaseResult`
            <id>.blocks/   its labels, likelihood and edits, if it is predicted in blocks
            <id>.edited    the result that its mask showed, if someone changed that before a rerun
            <id>.branches  its rows of branches.csv, if it has centrelines
            <id>.review/   what people decided about it; <id>.deciding is held while that is written
            <id>.failed    an entry without outputs, if the last attempt failed or was skipped
            <id>.lock      held while a run works on the case
            <id>.begun     there while it does, and so after a death
            <id>.work/     where its outputs are written, before they are moved into OUTPUT
            setup          what the report was made with
            traced/        the entries and rows of `dmt-cli centrelines`
            outdated/      results of inputs that have changed since
"""

import hashlib
import json
import shutil
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from nnunet_dmt._support.atomic import clear_leftovers
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.locks import try_lock
from nnunet_dmt.cases import CELLS_FOLDER, LEDGER_FOLDER, UNEDITED_FOLDER, Case

SECONDS_BETWEEN_ATTEMPTS = 0.1
MARKUPS_FOLDER, CENTRELINES_FOLDER = "suspects", "centrelines"
PROFILES_FOLDER, MESHES_FOLDER = "profiles", "meshes"
SUBFOLDERS = (
    MARKUPS_FOLDER,
    CENTRELINES_FOLDER,
    PROFILES_FOLDER,
    MESHES_FOLDER,
    UNEDITED_FOLDER,
    CELLS_FOLDER,
)
RESULT, BRANCHES, REVIEW, EDITED = ".result", ".branches", ".review", ".edited"
BLOCKS, FINISHED = ".blocks", "finished"  # The latter marks a run's folder within the former.


@dataclass
class OutputFolder:
    """Files in `inputs`, which are resolved, are never moved or removed."""

    path: Path
    overwrite: bool = False
    inputs: Collection[Path] = ()

    def __post_init__(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise DMTError(
                f"{self.path} is a file, but the output must be a folder. Choose one with -o."
            )

    @property
    def state(self) -> Path:
        return self.path / LEDGER_FOLDER

    def stem(self, name: str) -> Path:
        """Of the files that are kept on the case of that name."""
        return self.state / digest_of(name)[:24]

    def protect(self, cases: Sequence[Case], names: Iterable[str]) -> None:
        """Refuse to go on if writing any of these names would overwrite an input of `cases`."""
        files = [file for case in cases for file in case.files]
        for case in cases:
            with suppress(OSError, DMTError):  # An unreadable header fails its own case, later.
                files += case.inputs[len(case.files) :]
        self.inputs = {file.resolve() for file in files}
        if within := self.inputs & {self.path.resolve(), *self.path.resolve().parents}:
            raise DMTError(f"{self.path} lies in the input {min(within)}. Choose another with -o.")
        if existing := _by_inode(self.path / name for name in names):
            for inode, file in _by_inode(files).items():
                if inode in existing:
                    raise DMTError(
                        f"Writing {existing[inode]} would overwrite the input {file}. "
                        "Choose another output folder with -o."
                    )

    @contextmanager
    def summing_up(self) -> Iterator[None]:
        """Runs take turns to write what covers all cases, so that the last one holds it all."""
        with locked(self.state / "report.lock"):
            self._clear_up()
            yield

    def _clear_up(self) -> None:
        """After runs that were killed."""
        for folder in (self.path, self.state, *(self.path / name for name in SUBFOLDERS)):
            clear_leftovers(folder)
        for workspace in self.state.glob("*.work"):
            if (lock := try_lock(workspace.with_suffix(".lock"))) and lock.is_locked:
                shutil.rmtree(workspace, ignore_errors=True)
                lock.release()

    def unwritable(self, error: OSError) -> DMTError:
        return DMTError(
            f"{self.path} cannot be written: {error.strerror}. The finished cases are kept; make "
            "room and run the same command again."
        )


@contextmanager
def locked(path: Path) -> Iterator[None]:
    while (lock := try_lock(path)) is None:
        time.sleep(SECONDS_BETWEEN_ATTEMPTS)
    try:
        yield
    finally:
        lock.release()


def digest_of(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _by_inode(paths: Iterable[Path]) -> dict[tuple[int, int], Path]:
    """That sees through links, bind mounts and file systems that ignore case."""
    found = {}
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            found[status.st_dev, status.st_ino] = path
    return found
