"""Which files are the images and which the labels, also where one folder holds both."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._by_name import label_extends_image
from nnunet_dmt.cases._by_place import Side
from nnunet_dmt.cases._case import Case, Skipped
from nnunet_dmt.cases._finding import BESIDE_DICOM, NothingFoundError, list_contents
from nnunet_dmt.cases._names import name_key
from nnunet_dmt.cases._read import read_case
from nnunet_dmt.cases._tree import list_tree
from nnunet_dmt.cases._words import says_label
from nnunet_dmt.images import Image, ReadOptions
from nnunet_dmt.images.formats import (
    ENDINGS,
    ending_of,
    is_container,
    is_folder,
    is_tracing,
    stem_of,
)

_RUNS_SAMPLED = 2**20
# The more values a mask has, the longer its runs of one value must be on average.
_FEW_VALUES, _RUN_OF_FEW = 32, 2
_MOST_VALUES, _RUN_OF_MANY = 256, 10


def looks_like_a_mask(image: Image) -> bool:
    """It has two values, or is flat nearly everywhere that it is not background."""
    if image.segments or image.layers:
        return True
    flat = image.array.reshape(-1)
    runs = flat[np.append(True, flat[1:] != flat[:-1])]
    values = len(np.unique(runs[:_RUNS_SAMPLED]))
    if values <= 2:
        return len(np.unique(runs)) <= 2
    if values > _MOST_VALUES:
        return False
    least_run = _RUN_OF_FEW if values <= _FEW_VALUES else _RUN_OF_MANY
    return bool(np.count_nonzero(flat) > least_run * np.count_nonzero(runs))


def has_suffix(case: Case, suffix: str) -> bool:
    """The suffix may take in the file ending, which tells a.png from a.jpg."""
    return any(name_key(name).endswith(name_key(suffix)) for name in (case.name, case.path.name))


def list_sides(
    image_root: Path, label_root: Path, suffix: str | None, options: ReadOptions
) -> tuple[Side, Side, list[Skipped]]:
    """The images; all labels, whether or not they have the `suffix`; and what was skipped."""
    try:
        if not (suffix and is_tracing(Path(f"any{suffix}"))):
            return _images_and_masks(image_root, label_root, suffix, options)
    except NothingFoundError:
        if not _tracings_in(label_root):
            raise
    scans = list_contents(image_root, options, exclude=label_root)
    traced = _as_cases(label_root, _tracings_in(label_root), scans.cases)
    skipped = [skip for skip in scans.skipped if not all(map(is_tracing, skip.paths))]
    return Side(image_root, scans.cases), Side(label_root, traced), skipped


def _tracings_in(root: Path) -> list[Path]:
    """The SWC files, which count as labels where there are no masks."""
    if not is_folder(root):
        return [root] if is_tracing(root) and root.exists() else []
    files = (file.path for own in list_tree(root).folders.values() for file in own.values())
    return [file for file in files if is_tracing(file) and file.name[0] != "."]


def _as_cases(root: Path, files: list[Path], images: list[Case]) -> list[Case]:
    """Files in a folder of their image's name are one label, as are SNT's a-000, a-001."""
    known = {name_key(image.name).removesuffix("_0000") for image in images}
    groups: dict[str, list[Path]] = {}
    for file in files:
        folders = () if file == root else file.parent.relative_to(root).parts
        name = "_".join((*folders, stem_of(Path(file.stem))))  # Vaa3D writes a.tif.swc.
        names = (name, re.sub(r"-\d{3}$", "", name), "_".join(folders))
        groups.setdefault(next((n for n in names if name_key(n) in known), name), []).append(file)
    return [Case(name, tuple(own), "tracings") for name, own in groups.items()]


def _images_and_masks(
    image_root: Path, label_root: Path, suffix: str | None, options: ReadOptions
) -> tuple[Side, Side, list[Skipped]]:
    is_one_folder = is_folder(image_root) and image_root.resolve() == label_root.resolve()
    if is_one_folder and not options.label_array:
        return _separate(image_root, suffix, options)
    scans = list_contents(image_root, options, exclude=label_root)
    drawn = list_contents(label_root, options, exclude=image_root, wanted="labels")
    images, labels = Side(image_root, scans.cases), Side(label_root, drawn.cases)
    # One case may have a single file, and the next a folder of structures.
    more = _for_unlabelled(_passed_over(label_root, drawn.skipped), images, labels)
    return images, Side(label_root, labels.cases + more), scans.skipped + drawn.skipped


def _separate(
    folder: Path, suffix: str | None, options: ReadOptions
) -> tuple[Side, Side, list[Skipped]]:
    cases, skipped = list_contents(folder, options, beside_dicom=True)
    both, scans = Side(folder, cases), [case for case in cases if case.kind == "dicom"]
    if labels := _drawn_in_dicom(folder, scans, options):
        named = Side(folder, _named_as_labels(both.without(scans)))
        labels += _for_unlabelled(named, Side(folder, scans), Side(folder, labels))
    else:
        labels = (
            _labels_among(both, suffix, options)
            or _named_as_labels(_passed_over(folder, skipped))
            or _masks(cases, options)
        )
    images = both.without(labels).cases
    if not labels or not images:
        raise NothingFoundError(
            f"The names in {folder} do not tell labels from images. Give the labels' ending, as in "
            "--label-suffix _mask, keep them in a second folder, or list the pairs in a CSV file."
            + " For labels within the images' own files, give --label-array."
            * any(is_container(file) for case in cases for file in case.files[:1])
        )
    if series := [case for case in images if case.kind == "dicom"]:  # The rest are mostly copies.
        skipped += [Skipped(case.files, BESIDE_DICOM) for case in images if case.kind != "dicom"]
    return Side(folder, series or images), Side(folder, labels), skipped


def _drawn_in_dicom(folder: Path, scans: list[Case], options: ReadOptions) -> list[Case]:
    if not scans:
        return []
    cases = list_contents(folder, options, wanted="labels", beside_dicom=True).cases
    known = set(scans)
    return [case for case in cases if case.kind == "dicom" and case not in known]


def _labels_among(both: Side, suffix: str | None, options: ReadOptions) -> list[Case]:
    cases, named = both.cases, _named_as_labels(both)
    if len(named) == len(cases):
        named = []
    labels = {*named, *(case for case in cases if suffix and has_suffix(case, suffix))}
    others = both.without(labels).cases
    # p1_drawn is a label of p1, unless it has a label itself, as p1_contrast may.
    labelled = {image for image, _ in label_extends_image(others, named)}
    labels |= {label for _, label in label_extends_image(others, others)} - labelled
    if not labels and any(case.kind == "dicom" for case in cases):
        labels = {case for case in cases if case.kind != "dicom"}
    if not named and (suffix or not labels):
        # In a folder for each case, names such as ct, aorta and vein leave it to the content.
        nested = [case for case in both.without(labels).cases if both.folders_of(case)]
        labels.update(_masks(nested, options))
    return [case for case in cases if case in labels]


def _named_as_labels(side: Side) -> list[Case]:
    return [c for c in side.cases if any(map(says_label, (*side.folders_of(c), c.stem)))]


def _passed_over(folder: Path, skipped: list[Skipped]) -> Side:
    """The image files, but for DICOM, that were skipped only for where they lie."""
    cases = [
        Case("_".join((*path.parent.relative_to(folder).parts, stem_of(path))), (path,))
        for skip in skipped
        for path in skip.paths
        if ending_of(path) and ENDINGS[ending_of(path)][0] != "dicom" and path.name[0] != "."
    ]
    return Side(folder, cases)


def _for_unlabelled(spare: Side, images: Side, labels: Side) -> list[Case]:
    """Those in the folder of an image that has no label there."""
    tops = set(map(images.top_of, images.cases)) - set(map(labels.top_of, labels.cases))
    return [case for case in spare.cases if spare.top_of(case) in tops]


def _masks(cases: list[Case], options: ReadOptions) -> list[Case]:
    masks = []
    for case in cases:
        with suppress(DMTError):  # It will fail again when it is read for good.
            if looks_like_a_mask(read_case(case, options)):
                masks.append(case)
    return masks
