"""Which files of a folder make which cases, and why the others make none."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case, Skipped
from nnunet_dmt.cases._names import distinct_cases
from nnunet_dmt.cases._tree import File, Tree, list_tree
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.images.formats import READABLE, format_of, is_document, is_folder, listing, stem_of

if TYPE_CHECKING:
    from nnunet_dmt.cases._series import Wanted

DEFAULTS = ReadOptions()
BESIDE_DICOM = "It lies in a subfolder beside DICOM. To use it, list the pairs in a CSV file."
_FILES_OF_A_SERIES = 3


class NothingFoundError(DMTError):
    """A file or folder holds nothing of what was looked for."""


class Contents(NamedTuple):
    """Each file that may be an image is in a case, or skipped. Cases are in natural order."""

    cases: list[Case]
    skipped: list[Skipped]


def find_cases(
    path: Path | str,
    channels: int | Sequence[str] | None = 1,
    options: ReadOptions = DEFAULTS,
    *,
    exclude: Path | None = None,
) -> list[Case]:
    """The cases in a file or folder, in natural order. Two of one name are an error.

    Args:
        channels: How many the model takes, which tells `a_0000`, `a_0001` as channels of one case
            from numbered cases. With None, files numbered from `_0000` are channels. With their
            names, so are `a_t1`, `a_t2`.
        exclude: A subfolder to pass over, such as the output folder.
    """
    cases = list_contents(Path(path), options, exclude).cases
    return distinct_cases(Path(path), cases, channels, lenient=False)


def find_contents(
    source: Path | Tree,
    channels: int | Sequence[str] | None = 1,
    options: ReadOptions = DEFAULTS,
    *,
    exclude: Path | None = None,
    wanted: "Wanted" = "anything",
) -> Contents:
    """As `find_cases`, for a batch: two files of one name make a case that fails alone.

    A `Tree` is a hot folder's, which may be empty, and to which more may come.
    """
    if isinstance(source, Tree):
        path, (cases, skipped) = source.root, _sort_files(source, options, wanted, is_inbox=True)
    else:
        path, (cases, skipped) = source, _require_contents(source, options, exclude, wanted)
    return Contents(distinct_cases(path, cases, channels, lenient=True), skipped)


def list_contents(
    path: Path,
    options: ReadOptions,
    exclude: Path | None = None,
    *,
    wanted: "Wanted" = "anything",
    beside_dicom: bool = False,
) -> Contents:
    """One case per file, stack or series, before channels are grouped.

    Images in the folders around DICOM are mostly copies or masks, and would pair with nothing, so
    they count only with `beside_dicom`.
    """
    cases, skipped = _require_contents(path, options, exclude, wanted)
    for case in cases:
        if case.kind == "unreadable" and case.path.exists():  # A dangling link hides nothing.
            raise DMTError(case.fault)
    cases = [case for case in cases if case.kind != "unreadable"]
    if beside_dicom or not any(case.kind == "dicom" for case in cases):
        return Contents(cases, skipped)
    nested = {c for c in cases if c.kind == "channels" and path not in (c.path, c.path.parent)}
    skipped += [Skipped(case.files, BESIDE_DICOM) for case in cases if case in nested]
    return Contents([case for case in cases if case not in nested], skipped)


def _require_contents(
    path: Path, options: ReadOptions, exclude: Path | None, wanted: "Wanted"
) -> Contents:
    if not path.exists():
        raise DMTError(f"{path} does not exist. Check the path.")
    try:
        if not is_folder(path):
            return Contents([_case_of_file(path)], [])
        tree = list_tree(path, exclude)
    except OSError as error:
        raise DMTError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None
    contents = _sort_files(tree, options, wanted, is_inbox=False)
    if not contents.cases:
        others = [name for files in tree.folders.values() for name in files]
        found = f"only {listing(others)}" if others else "no files"
        why = [f" {skip.paths[0].name}: {skip.reason}" for skip in contents.skipped[:3]]
        raise NothingFoundError(
            f"No case was found in {path}: it holds {found}. Expected {READABLE}.{''.join(why)}"
        )
    return contents


def _sort_files(tree: Tree, options: ReadOptions, wanted: "Wanted", *, is_inbox: bool) -> Contents:
    root, skipped = tree.root, list(tree.skipped)
    cases = [_unreadable(root, folder, fault) for folder, fault in tree.unlisted.items()]
    dicom: list[File] = []
    plain: dict[Path, list[File]] = {}

    def skip(files: list[File], reason: str) -> None:
        skipped.extend([Skipped(tuple(file.path for file in files), reason)] if files else [])

    voxel_files = {file.data_file for files in tree.folders.values() for file in files.values()}
    for folder, by_name in tree.folders.items():
        skip([f for name, f in by_name.items() if name[0] == "." and f.format], "It is hidden.")
        files = [file for name, file in by_name.items() if name[0] != "."]
        # A slice with no ending that was cut short is known only by its likeness to the others.
        slice_names = {file.pattern for file in files if file.format == "dicom"}
        unknown = []
        for file in files:
            if file.pattern in slice_names:
                dicom.append(file)
            elif file.format:
                plain.setdefault(folder, []).append(file)
            elif not is_document(file.path) and file.path not in voxel_files:
                unknown.append(file)
        # Without an ending they are likely the slices of one series, and fail as one.
        if refused := [file for file in unknown if file.trouble]:
            place = folder if folder != root and len(refused) == len(files) else refused[0].path
            more = f" So it is with {len(refused) - 1} more there." if refused[1:] else ""
            cases.append(_unreadable(root, place, f"{refused[0].trouble}{more}"))
        skip([f for f in unknown if not f.trouble], f"Its format is none of {READABLE}.")

    for folder, files in () if options.stack else list(plain.items()):
        spread, plain[folder] = _images_in_many_files(files, folder.relative_to(root).parts)
        cases += spread
    plain = {folder: files for folder, files in plain.items() if files}

    top, dicom_folders = plain.pop(root, []), {file.path.parent for file in dicom}

    def stack(name: str, files: list[File]) -> None:
        strays = _strays_among(files)
        cases.append(Case(name, _paths([f for f in files if f not in strays]), "slices"))
        if options.stack or top:
            skip(strays, "Its name is unlike those of the slices beside it.")
        else:
            cases.extend(Case(f"{name}_{stem_of(path)}", (path,)) for path in _paths(strays))

    if options.stack and top:
        stack(root.resolve().name, top)
    else:
        cases += [Case(stem_of(file.path), (file.path,)) for file in top]
    for folder, files in plain.items():
        name = "_".join(folder.relative_to(root).parts)
        # Beside image files, subfolders mostly hold masks, previews or results.
        slices = _numbered_planes(files)
        beside_its_like = top and slices and (slices[0].format != "tiff" or top[0].is_plane)
        if options.stack or (slices and not beside_its_like):
            stack(name, files)
        elif top:
            skip(files, f"{root} has images of its own. To read this folder, give it as the input.")
        elif folder in dicom_folders:
            skip(files, "It lies among DICOM files. To read it, give it as the input.")
        else:
            previews = [file for file in files if dicom and wanted != "planes" and file.is_plane]
            skip(previews, "It is a 2D picture beside DICOM. To read it, give it as the input.")
            rest = _paths([file for file in files if file not in previews] if previews else files)
            cases += [Case(f"{name}_{stem_of(path)}", (path,)) for path in rest]
    if dicom:
        from nnunet_dmt.cases._series import find_series

        found, others = find_series(root, {f.path: f.dicom for f in dicom}, wanted, is_inbox)
        skipped += others
        cases += [
            Case(s.name, s.files, "dicom", s.fault, s.notes, s.identity, s.instances) for s in found
        ]
    return Contents(cases, skipped)


def _case_of_file(path: Path) -> Case:
    kind = format_of(path) if path.is_file() or path.is_dir() else None
    if kind is None:
        raise NothingFoundError(f"{path} is not a file of a known format. Expected {READABLE}.")
    if kind == "dicom":
        from nnunet_dmt.cases._series import read_header, series_identity

        return Case(
            stem_of(path), (path,), "dicom", series=series_identity(path, read_header(path))
        )
    return Case(stem_of(path), (path,))


def _unreadable(root: Path, path: Path, fault: str) -> Case:
    return Case("_".join(path.relative_to(root).parts), (path,), "unreadable", fault)


def _paths(files: list[File]) -> tuple[Path, ...]:
    return tuple(file.path for file in files)


def _images_in_many_files(
    files: list[File], place: tuple[str, ...]
) -> tuple[list[Case], list[File]]:
    """The OME-TIFFs that lie in several files, each read through its first; and the other files."""
    firsts, taken = [], set[Path]()
    for file in files:
        if file.path not in taken and file.files_of_image:
            firsts.append(file)
            taken.update(file.files_of_image)
    others = [file for file in files if file.path not in taken]

    def name(first: File) -> str:
        if place and len(firsts) == 1 and not others:
            return "_".join(place)
        stems = [stem_of(path) for path in first.files_of_image]
        shared = os.path.commonprefix(stems)  # noqa: RUF071
        own = re.sub(r"[-_. ]+[a-zA-Z]?\d*$", "", shared) or stem_of(first.path)
        return "_".join((*place, own))

    return [Case(name(first), (first.path,)) for first in firsts], others


def _numbered_planes(files: list[File]) -> list[File]:
    """Those that far outnumber the other files, unless the others hold a numbered series too."""
    (pattern, count), *others = Counter(file.pattern for file in files).most_common()
    if count <= max(1, 2 * (len(files) - count)) or any(n >= _FILES_OF_A_SERIES for _, n in others):
        return []
    planes = [file for file in files if file.pattern == pattern]
    return planes if planes[0].is_plane else []


def _strays_among(files: list[File]) -> list[File]:
    """The files beside numbered slices that are no slice, such as a projection or a second copy.

    A lost first or last slice leaves no gap. So `z9_fixed` after `z8`, or `z` before `z1`, stays
    among the slices, whose reading then refuses it.
    """
    if not (slices := _numbered_planes(files)):
        return []
    stems = {file: stem_of(file.path).lower() for file in files}
    start = os.path.commonprefix([stems[file] for file in slices]).rstrip("-0123456789")  # noqa: RUF071

    def number(file: File) -> int | None:
        found = re.match(re.escape(start) + r"(-?\d+)", stems[file])
        return int(found[1]) if found else None

    taken = {None, *map(number, slices)}

    def may_be_slice(file: File) -> bool:
        return (number(file) not in taken or stems[file] == start.rstrip("_. (")) and file.is_plane

    return [f for f in files if f.pattern != slices[0].pattern and not may_be_slice(f)]
