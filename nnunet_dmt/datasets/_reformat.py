"""The same image in another format."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_dmt._support.atomic import atomic_folder
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses, Progress
from nnunet_dmt.cases import (
    DEFAULTS,
    Case,
    Legend,
    Skipped,
    find_cases,
    find_contents,
    labels_on,
    only_case,
    open_case,
    output_name,
    read_case,
    read_labels,
    share_scale,
    unheeded,
)
from nnunet_dmt.images import (
    Image,
    Provenance,
    ReadOptions,
    compact,
    copy_to_ome_zarr,
    distinct_values,
    segment_key,
    whole_labels,
    writable_ending,
    write_image,
    write_labels,
)
from nnunet_dmt.images.formats import ENDINGS, ending_of, is_folder, listing


def convert_file(
    source: Path | str,
    target: Path | str,
    options: ReadOptions = DEFAULTS,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Image:
    """Rewrite a file, DICOM series or folder of slices as one file; return what was read."""
    source = Path(source)
    if is_folder(source) and all(case.kind == "channels" for case in find_cases(source)):
        options = replace(options, stack=True)
    case = only_case(source, options)
    return _convert(
        case, Path(target), options, overwrite, {f.resolve() for f in case.inputs}, {}, progress
    )


def convert_folder(
    source: Path,
    folder: Path,
    output_format: str,
    options: ReadOptions = DEFAULTS,
    overwrite: bool = False,
) -> Iterator[tuple[Path, Image | DMTError | Skipped]]:
    """Rewrite each case of `source` into `folder`, yielding each target and how it went.

    What makes no case is yielded first, with its own path.
    """
    cases, skipped = find_contents(source, 1, options, exclude=folder)
    yield from ((skip.paths[0], skip) for skip in skipped)
    inputs = {file.resolve() for case in cases for file in case.inputs}
    numbers: dict[frozenset[str], int] = {}
    for case in cases:
        target = folder / output_name(case, output_format)
        try:
            yield target, _convert(case, target, options, overwrite, inputs, numbers)
        except DMTError as fault:
            yield target, fault


def convert_to_seg(
    mask: Path,
    series: Path,
    target: Path,
    classes: GivenClasses,
    provenance: Provenance,
    options: ReadOptions,
    overwrite: bool,
) -> list[str]:
    """Write a mask as a DICOM SEG on its scan. Returns notes."""
    if ending_of(target) != ".dcm":
        raise DMTError(f"--series makes a DICOM SEG. End the name {target} in .dcm.")
    scan, masked = only_case(series, ReadOptions()), only_case(mask, options)
    _require_free(target, {file.resolve() for file in (*scan.inputs, *masked.inputs)}, overwrite)
    image = read_case(scan)
    labels = labels_on(image, masked, options)
    scale = share_scale([Legend.of(labels)], classes or None)
    values = scale.translated(0, labels.array[0])
    named: Any = {
        name: own for name, own in (scale.classes or classes).items() if name != "background"
    }
    known = {value for own in named.values() for value in np.atleast_1d(own).tolist()}
    if named and (unnamed := sorted(set(distinct_values(values)) - known - {0})):
        raise DMTError(
            f"{mask} also holds the values {listing([*map(str, unnamed)])}. Name them in --labels."
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    if masked.is_one_dicom_file:
        provenance = provenance._replace(predecessor=masked.files[0])
    return [*labels.notes, *scale.notes, *write_labels(values, image, target, named, provenance)]


def _require_free(target: Path, inputs: set[Path], overwrite: bool) -> None:
    real = target.resolve()
    if any(real.is_relative_to(file) or file.is_relative_to(real) for file in inputs):
        raise DMTError(f"{target} is an input. Choose another name for the output.")
    if target.exists() and not overwrite:
        raise DMTError(f"{target} exists. Choose another name, or replace it with --overwrite.")


def _convert(
    case: Case,
    target: Path,
    options: ReadOptions,
    overwrite: bool,
    inputs: set[Path],
    numbers: dict[frozenset[str], int],
    progress: Progress | None = None,
) -> Image:
    if ending_of(target) == ".dcm":
        raise DMTError(
            f"{target} cannot be written. To make a mask a SEG, give its scan with --series."
        )
    kind = ENDINGS[writable_ending(target)][0]
    _require_free(target, inputs, overwrite)
    case = replace(case, notes=())
    if kind == "zarr" and options.threshold is None and (volume := open_case(case, options)):
        with atomic_folder(target) as partial:
            copy_to_ome_zarr(volume, partial, None, progress)
        return volume.outline
    if options.threshold is None:
        image = read_case(case, options)
    else:
        image = read_labels(case, options)
        image = image.noting(*unheeded(image, case, options))
    if image.segments or image.layers:
        image = _numbered_alike(whole_labels(image, None), numbers)
    target.parent.mkdir(parents=True, exist_ok=True)
    image = image.noting(*write_image(image, target))
    if image.orientation and kind in ("tiff", "picture"):
        image = image.noting(f"This format cannot record the orientation, {image.orientation}.")
    if image.spacing_known and kind == "picture":
        image = image.noting("This format cannot record the spacing.")
    return image


def _numbered_alike(labels: Image, numbers: dict[frozenset[str], int]) -> Image:
    """The written file has no names, so a segment keeps the number that it had in earlier files."""
    array, legend = np.zeros(labels.array.shape, np.int32), []
    for value in distinct_values(labels.array):
        if names := [name for name, own in (labels.segments or {}).items() if value in own]:
            is_free = value not in numbers.values()
            key = frozenset(map(segment_key, names))
            number = numbers.setdefault(key, value if is_free else max(numbers.values()) + 1)
            array[labels.array == value] = number
            legend.append(f"{number} is {' and '.join(names)}")
    notes = [f"This format keeps no names: {', '.join(legend)}."] if legend else []
    return replace(labels, array=compact(array)).noting(*notes)
