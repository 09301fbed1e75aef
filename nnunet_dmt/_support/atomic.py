"""Outputs appear whole or not at all.

Each is made in a hidden folder beside its place, which its writer keeps locked. So what a killed
run leaves can be told from work in progress, and the next one to write there clears it away.
"""

import errno
import hashlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.locks import try_lock
from nnunet_dmt._support.trees import digest_of_folder, files_within

PARTIAL_PREFIX = ".partial-"
_LOCK, _DISPLACED = ".lock", ".displaced"
_STALE_WITHOUT_LOCKS = 24 * 3600  # Seconds.


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    _clear_once_a_second(parent, int(time.monotonic()))
    lock = None
    while lock is None:  # Another run's clearing may come between the two steps.
        (folder := parent / f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}").mkdir()
        with suppress(FileNotFoundError):
            lock = try_lock(folder / _LOCK)
    try:
        yield folder
    finally:
        _put_back(folder)
        lock.release()
        shutil.rmtree(folder, ignore_errors=True)


@lru_cache(maxsize=16)
def _clear_once_a_second(folder: Path, second: int) -> None:
    clear_leftovers(folder)


def clear_leftovers(folder: Path) -> None:
    """Remove the half-written outputs of runs that have died."""
    for path in folder.glob(f"{PARTIAL_PREFIX}{'[0-9a-f]' * 8}*"):
        with suppress(OSError):
            if path.is_symlink() or not path.is_dir():  # An earlier release's.
                path.unlink()
                continue
            is_stale = time.time() - path.stat().st_mtime > _STALE_WITHOUT_LOCKS
            if (lock := try_lock(path / _LOCK)) and (lock.is_locked or is_stale):
                _put_back(path)
                shutil.rmtree(path, ignore_errors=True)
                lock.release()


def _put_back(scratch: Path) -> None:
    """A folder that made way for one that never came."""
    for previous in (scratch / _DISPLACED).glob("*"):
        if not (place := scratch.parent / previous.name).exists():
            previous.rename(place)


@contextmanager
def atomic_file(target: Path) -> Iterator[Path]:
    """A path to write to, which replaces `target` once the block has ended without error."""
    with _scratch_folder(target.parent) as scratch:
        yield (partial := scratch / target.name)
        sync(partial)
        partial.replace(target)


@contextmanager
def atomic_folder(target: Path) -> Iterator[Path]:
    """A folder to fill, which replaces `target` once the block has ended without error.

    The caller decides beforehand whether an existing `target` may be replaced. One that appears
    meanwhile is another run's, and stays.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    may_replace = target.exists()
    with _scratch_folder(target.parent) as scratch:
        (partial := scratch / target.name).mkdir()
        yield partial
        if may_replace and target.exists():
            (scratch / _DISPLACED).mkdir()
            target.rename(scratch / _DISPLACED / target.name)
        try:
            partial.rename(target)
        except OSError as error:
            if not target.exists():
                raise
            raise DMTError(
                f"{target} was made by another run meanwhile, and was kept. Choose another name."
            ) from error


def sync(path: Path) -> None:
    """Some file systems tell only now that they are full."""
    for name in (name for name, _ in files_within(path)) if path.is_dir() else [""]:
        with (path / name).open("rb+") as file:
            os.fsync(file.fileno())


def failed_write(path: Path) -> OSError:
    """Why a library left `path` incomplete, as far as writing on at its end shows."""
    try:
        with path.open("ab") as file:
            file.write(bytes(2**20))
        sync(path)
    except OSError as error:
        return OSError(error.errno, error.strerror, path.name)
    return OSError(errno.EIO, "It does not read back as it was written", path.name)


def write_text(target: Path, text: str) -> None:
    content = text.encode("utf-8", "backslashreplace")
    with atomic_file(target) as partial:
        partial.write_bytes(content)
        if partial.stat().st_size != len(content):
            raise failed_write(partial)


def write_json(target: Path, content: object) -> None:
    """Keys keep their order, which carries meaning in nnU-Net's label tables."""
    write_text(target, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def digest_of_file(path: Path) -> str:
    if path.is_dir():
        return digest_of_folder(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
