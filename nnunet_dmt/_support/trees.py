"""Folders that count as one file, as a Zarr or N5 image does."""

import hashlib
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path


def files_within(folder: Path, skipping: str = "") -> Iterator[tuple[str, os.stat_result]]:
    """Each with its relative path, in a fixed order. `skipping` names one of its own entries."""
    pending = [""]
    while pending:
        prefix = pending.pop()
        with os.scandir(folder / prefix) as listed:
            entries = sorted(listed, key=lambda entry: entry.name)
        for entry in entries:
            if entry.name.startswith(("._", ".DS_Store")) or prefix + entry.name == skipping:
                continue
            if entry.is_dir(follow_symlinks=False):
                pending.append(f"{prefix}{entry.name}/")
            elif entry.is_file():
                yield prefix + entry.name, entry.stat()


def size_and_date(path: Path, status: os.stat_result, skipping: str = "") -> tuple[int, int]:
    """Of a folder, the sum of its files' sizes and the latest of their dates."""
    if not stat.S_ISDIR(status.st_mode):
        return status.st_size, status.st_mtime_ns
    size = date = 0
    for _, own in files_within(path, skipping):
        size, date = size + own.st_size, max(date, own.st_mtime_ns)
    return size, date


def digest_of_folder(folder: Path, skipping: str = "", *, by_content: bool = True) -> str:
    digest = hashlib.sha256()
    for name, status in files_within(folder, skipping):
        digest.update(os.fsencode(f"{name}\0{status.st_size}\0"))
        if by_content:
            with (folder / name).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        else:
            digest.update(str(status.st_mtime_ns).encode())
    return digest.hexdigest()


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()
