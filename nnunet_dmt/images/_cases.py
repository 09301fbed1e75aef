"""Which files of a folder make which cases."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from nnunet_dmt._errors import DMTError
from nnunet_dmt.images._formats import (
    CHANNEL_SUFFIX,
    READABLE,
    ending_of,
    format_of,
    is_clutter,
    listing,
    natural_key,
    stem_of,
)
from nnunet_dmt.images._itk import data_file
from nnunet_dmt.images._options import ReadOptions

MAX_FOLDER_DEPTH = 16
DEFAULTS = ReadOptions()


class NoCaseError(DMTError):
    pass


@dataclass(frozen=True)
class Case:
    """The files of one image.

    Attributes:
        kind: Whether `files` are channels (often just one), numbered slices, or a DICOM series.
        fault: Why the case cannot be read. Reading raises it, so that the case fails alone.
    """

    name: str
    files: tuple[Path, ...]
    kind: Literal["channels", "slices", "dicom"] = "channels"
    fault: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        """The file or folder to name in messages."""
        first = self.files[0]
        return first if self.kind == "channels" or len(self.files) == 1 else first.parent

    @property
    def sidecar(self) -> Path | None:
        first = self.files[0]
        if self.kind == "slices":
            folder = first.parent.absolute()
            candidates = [folder.parent / f"{folder.name}.json"]
        elif format_of(first) == "tiff":
            stems = (first.name, first.stem, stem_of(first), re.sub(r"_\d{4}$", "", stem_of(first)))
            candidates = [first.parent / (stem + e) for stem in stems for e in (".json", ".JSON")]
        else:
            return None
        return next((path for path in candidates if path.is_file()), None)

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Every file that reading depends on: sidecars and detached voxel data too."""
        headers = (f for f in self.files if ending_of(f) in (".mhd", ".nhdr") and f.is_file())
        extras = (self.sidecar, *map(data_file, headers))
        return (*self.files, *(path for path in extras if path and path.is_file()))


def find_cases(
    path: Path | str,
    channels: int | None = 1,
    options: ReadOptions = DEFAULTS,
    *,
    exclude: Path | None = None,
    lenient: bool = False,
) -> list[Case]:
    """The cases in a file or folder, in natural order.

    Args:
        channels: How many the model takes, which tells `a_0000`, `a_0001` as channels of one case
            from numbered cases. With None, files numbered from `_0000` are channels.
        exclude: A subfolder to pass over, such as the output folder.
        lenient: Files that would give one output make a faulty case, and not an error.
    """
    path = Path(path)
    cases = list_cases(path, options, exclude)
    if path.is_file() and channels != 1 and stem_of(path).endswith("_0000"):
        cases = _with_other_channels(cases[0], channels)
    return require_distinct(group_channels(cases, channels, lenient), lenient)


def list_cases(path: Path, options: ReadOptions, exclude: Path | None = None) -> list[Case]:
    """One case per file, stack or series, before channels are grouped."""
    if not path.exists():
        raise DMTError(f"{path} does not exist. Check the path.")
    if not path.is_dir():
        return [case_of_file(path)]

    folders = dict(_walk(path, exclude.resolve() if exclude else None, set(), 0))
    dicom_files, plain = [], defaultdict(list)
    for folder, files in folders.items():
        kinds = {file: format_of(file) for file in files}
        # A slice with no ending that was cut short is known only by its likeness to the others.
        slice_names = {_pattern(file) for file in files if kinds[file] == "dicom"}
        for file, kind in kinds.items():
            if _pattern(file) in slice_names:
                dicom_files.append(file)
            elif kind:
                plain[folder].append(file)

    top = plain.pop(path, [])
    if options.stack and top:
        cases = [Case(path.resolve().name, tuple(top), "slices")]
    else:
        cases = [Case(stem_of(file), (file,)) for file in top]
    for folder, files in plain.items():
        name = "_".join(folder.relative_to(path).parts)
        # Beside image files, subfolders mostly hold masks, previews or results.
        beside_its_like = top and (format_of(files[0]) != "tiff" or _is_plane(top[0]))
        if options.stack or (not beside_its_like and _are_slices(files)):
            cases.append(Case(name, tuple(files), "slices"))
        elif not top and not dicom_files:
            cases += [Case(f"{name}_{stem_of(file)}", (file,)) for file in files]
    if dicom_files:
        from nnunet_dmt.images._dicom_series import find_series

        cases += [
            Case(series.name, series.files, "dicom", series.fault)
            for series in find_series(path, dicom_files)
        ]
    if not cases:
        others = [file.name for files in folders.values() for file in files]
        found = f"only {listing(others)}" if others else "no files"
        raise NoCaseError(f"No case was found in {path}: it holds {found}. Expected {READABLE}.")
    return cases


def case_of_file(path: Path) -> Case:
    kind = format_of(path) if path.is_file() else None
    if kind is None:
        raise DMTError(f"{path} is not a file of a known format. Expected {READABLE}.")
    return Case(stem_of(path), (path,), "dicom" if kind == "dicom" else "channels")


def _walk(
    folder: Path, exclude: Path | None, seen: set[Path], depth: int
) -> Iterator[tuple[Path, list[Path]]]:
    if depth > MAX_FOLDER_DEPTH:
        raise DMTError(
            f"{folder} is over {MAX_FOLDER_DEPTH} folders deep. Start nearer the images."
        )
    seen.add(folder.resolve())
    entries = sorted(folder.iterdir(), key=lambda entry: natural_key(entry.name))
    entries = [entry for entry in entries if not is_clutter(entry)]
    # A dangling link stays in, to fail as a case and not vanish from the batch.
    yield folder, [entry for entry in entries if entry.is_file() or not entry.exists()]
    for entry in entries:
        if entry.is_dir() and entry.resolve() not in seen and entry.resolve() != exclude:
            try:
                holds_results = (entry / "report.json").exists()
            except PermissionError:  # Such as lost+found.
                continue
            if not holds_results:
                yield from _walk(entry, exclude, seen, depth + 1)


def _is_plane(file: Path) -> bool:
    if format_of(file) == "tiff":
        from nnunet_dmt.images._tiff import is_single_plane

        return is_single_plane(file)
    return format_of(file) == "picture"


def _are_slices(files: list[Path]) -> bool:
    return len(files) > 1 and len(set(map(_pattern, files))) == 1 and _is_plane(files[0])


def _pattern(file: Path) -> str:
    return re.sub(r"\d+", "#", file.name.lower())


def _with_other_channels(first: Case, channels: int | None) -> list[Case]:
    (file,) = first.files
    stem, ending = first.name[:-5], file.name[len(first.name) :]
    names = [f"{stem}_{index:04d}" for index in range(channels or 100)]
    cases = [replace(first, name=n, files=(file.with_name(n + ending),)) for n in names]
    return [case for case in cases if case.files[0].exists()]


def group_channels(cases: list[Case], channels: int | None, lenient: bool = False) -> list[Case]:
    result = []
    numbered: dict[str, list[tuple[int, Case]]] = defaultdict(list)
    for case in require_distinct(cases, lenient):
        if case.kind == "channels" and (match := CHANNEL_SUFFIX.fullmatch(case.name)):
            numbered[match[1]].append((int(match[2]), case))
        else:
            result.append(case)

    for name, members in numbered.items():
        numbers, parts = [n for n, _ in members], [case for _, case in members]
        if numbers[0] != 0:
            result += parts
        elif channels is not None and numbers[-1] >= channels:
            note = (
                f"The files {name}_0000 to {name}_{numbers[-1]:04d} were read as separate cases, "
                f"as the model takes {channels} channel{'s' * (channels > 1)}."
            )
            result += [replace(case, notes=(note,)) for case in parts]
        else:
            missing = [f"{name}_{n:04d}" for n in range(numbers[-1]) if n not in numbers]
            fault = f"The case {name} lacks the channel {listing(missing)}. Add the file."
            files = tuple(case.files[0] for case in parts)
            result.append(
                Case(
                    name,
                    files,
                    fault=fault if missing else next((c.fault for c in parts if c.fault), None),
                )
            )
    return result


def name_key(name: str) -> str:
    """Equal for names that macOS or Windows would take for the same file."""
    return unicodedata.normalize("NFC", name).casefold()


def require_distinct(cases: list[Case], lenient: bool = False) -> list[Case]:
    """The cases in natural order, if no two share a name."""
    by_name: dict[str, Case] = {}
    for case in cases:
        if (other := by_name.setdefault(name_key(case.name), case)) is not case:
            fault = (
                f"{other.path} and {case.path} would both be the case '{case.name}' and give the "
                "same output. Rename or move one."
            )
            if not lenient:
                raise DMTError(fault)
            by_name[name_key(case.name)] = replace(other, fault=fault)
    return sorted(by_name.values(), key=lambda case: natural_key(case.name))
