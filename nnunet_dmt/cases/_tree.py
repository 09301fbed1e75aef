"""The files below a folder, and what a look inside each has shown.

A hot folder is listed again every second. Each listing takes over the `File` objects of the last
one that have not changed, so no file is opened twice.
"""

import os
import re
import stat
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from nnunet_dmt._support.atomic import PARTIAL_PREFIX
from nnunet_dmt._support.trees import size_and_date
from nnunet_dmt.cases._case import Skipped
from nnunet_dmt.images import Format
from nnunet_dmt.images.formats import (
    data_file,
    ending_of,
    files_of_image,
    format_of,
    is_clutter,
    is_container,
    is_tiff,
    natural_key,
)

if TYPE_CHECKING:
    from nnunet_dmt.cases._series import Header

MAX_FOLDER_DEPTH = 16
LEDGER_FOLDER, UNEDITED_FOLDER, CELLS_FOLDER = ".dmt", "unedited", "cells"
NAME_SUFFIX_DIGITS = 10  # Of the hash by which an output folder tells two inputs of one name.
_SYSTEM_FOLDERS = {"lost+found", "system volume information", "$recycle.bin"}
_SILENT_FOLDERS = {"__macosx", "@eadir"}  # Copies of metadata, and thumbnails.

Stamp = tuple[int, ...]


def stamp_of(path: Path, status: os.stat_result) -> Stamp:
    """The time of the last change of status also tells of new permissions, and of a forged date."""
    with suppress(OSError):  # Reading the case will say so.
        return *size_and_date(path, status), status.st_ctime_ns
    return ()


@dataclass(eq=False)
class File:
    """`trouble` is the message, once the system has refused to read it."""

    path: Path
    stamp: Stamp
    trouble: str | None = None

    @cached_property
    def format(self) -> Format | None:
        try:
            return format_of(self.path)
        except OSError as error:
            self.trouble = _refusal(self.path, error)
            return None

    @cached_property
    def pattern(self) -> str:
        """The same for the numbered slices of one volume."""
        return re.sub(r"\d+", "#", self.path.name.lower())

    @cached_property
    def order(self) -> tuple[list[str | int], str]:
        return natural_key(self.path.name)

    @cached_property
    def is_plane(self) -> bool:
        if self.format == "tiff":
            from nnunet_dmt.images.formats import is_single_plane

            return is_single_plane(self.path)
        return self.format == "picture"

    @cached_property
    def data_file(self) -> Path | None:
        with suppress(OSError):  # Reading the case will say so.
            return data_file(self.path) if ending_of(self.path) in (".mhd", ".nhdr") else None
        return None

    @cached_property
    def files_of_image(self) -> tuple[Path, ...]:
        """Those with its voxels, if they are several."""
        files = tuple(filter(is_tiff, files_of_image(self.path)))
        return files if files[1:] else ()

    @cached_property
    def dicom(self) -> "Header":
        from nnunet_dmt.cases._series import Header, read_header

        try:
            return read_header(self.path)
        except OSError as error:
            self.trouble = _refusal(self.path, error)
            return Header("damaged", self.path.parent, trouble=self.trouble)


@dataclass
class Tree:
    """Two trees are equal if nothing has changed between them.

    Attributes:
        folders: Each folder's files by name, in natural order.
        unlisted: Folders that may hold cases but could not be listed, each with the message.
    """

    root: Path
    folders: dict[Path, dict[str, File]] = field(default_factory=dict)
    unlisted: dict[Path, str] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)


def list_tree(root: Path, exclude: Path | None = None, earlier: Tree | None = None) -> Tree:
    """All below `root` but the subfolder `exclude`. Only trouble with `root` itself is raised."""
    tree = Tree(root)
    known = earlier.folders if earlier else {}
    seen = {root.resolve(): root}
    excluded = exclude.resolve() if exclude else None

    def visit(folder: Path, depth: int) -> None:
        tree.folders[folder], subfolders = _list_folder(folder, known.get(folder, {}))
        for subfolder in subfolders:
            if (real := subfolder.resolve()) == excluded:
                continue
            try:
                if reason := _reason_to_skip(subfolder, seen.setdefault(real, subfolder)):
                    tree.skipped.append(Skipped((subfolder,), reason))
                elif depth == MAX_FOLDER_DEPTH:
                    tree.unlisted[subfolder] = (
                        f"{subfolder} is over {depth} folders deep. Start nearer the images."
                    )
                else:
                    visit(subfolder, depth + 1)
            except FileNotFoundError:  # It has just been moved away.
                pass
            except OSError as error:
                tree.unlisted[subfolder] = (
                    f"{subfolder} cannot be listed: {error.strerror}. Any cases in it were not "
                    "read; check its permissions."
                )

    visit(root, 0)
    return tree


def _list_folder(folder: Path, known: dict[str, File]) -> tuple[dict[str, File], list[Path]]:
    files, subfolders = [], []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name == LEDGER_FOLDER or entry.name.startswith(PARTIAL_PREFIX):
                continue
            if is_clutter(entry.name) and (
                entry.name.lower() in _SILENT_FOLDERS or not entry.is_dir()
            ):
                continue
            try:
                status = entry.stat()
            except OSError as error:
                if entry.is_symlink():  # It fails as a case, and does not vanish from the batch.
                    link = folder / entry.name
                    files.append(File(link, (), _refusal(link, error)))
                elif not isinstance(error, FileNotFoundError):
                    raise
                continue
            if stat.S_ISDIR(status.st_mode) and not is_container(folder / entry.name):
                subfolders.append(entry.name)
            elif stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode):
                file, stamp = known.get(entry.name), stamp_of(folder / entry.name, status)
                if file is None or file.stamp != stamp or file.trouble:
                    file = File(folder / entry.name, stamp)
                files.append(file)
    files.sort(key=lambda file: file.order)
    subfolders.sort(key=natural_key)
    return {file.path.name: file for file in files}, [folder / name for name in subfolders]


def _refusal(path: Path, error: OSError) -> str:
    return f"{path} cannot be read: {error.strerror}. Check the file and its permissions."


def _reason_to_skip(folder: Path, first_seen_as: Path) -> str | None:
    if first_seen_as != folder:
        return f"It is the same folder as {first_seen_as}."
    if folder.name.startswith("."):
        return "It is a hidden folder."
    if folder.name.lower() in _SYSTEM_FOLDERS:
        return "It belongs to the file system."
    if _holds_predictions(output_folder_above(folder)):
        return "It holds the output of an earlier prediction."
    return None


def output_folder_above(folder: Path) -> Path:
    """If it is one of the subfolders in which an output folder has images; else itself."""
    is_ours = folder.name == CELLS_FOLDER and _holds_predictions(folder.parent)
    return folder.parent if is_ours or folder.name == UNEDITED_FOLDER else folder


def _holds_predictions(folder: Path) -> bool:
    has_entries = any((folder / LEDGER_FOLDER).glob("*.json"))
    return has_entries or is_prediction_report(folder / "report.json")


def is_prediction_report(path: Path) -> bool:
    """A patient's folder may hold a `report.json` too."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return b'"kind": "prediction"' in file.read(100)
    return False
