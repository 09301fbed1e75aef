"""From a label's files to one array of integers, with the names that the files give."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case
from nnunet_dmt.cases._finding import DEFAULTS
from nnunet_dmt.cases._read import only_case, read_voxels
from nnunet_dmt.cases._tracings import place_tracing
from nnunet_dmt.cases._tubes import draw_tubes
from nnunet_dmt.images import (
    BLACK,
    Image,
    ReadOptions,
    SegmentCanvas,
    compact,
    distinct_values,
    onto_grid,
    require_same_grid,
    segment_key,
    whole_labels,
)


def read_labels(source: Path | str | Case, options: ReadOptions = DEFAULTS) -> Image:
    """A label image on its own grid: one channel of integers, with the file's own values."""
    case = source if isinstance(source, Case) else only_case(Path(source), options)
    if case.kind == "tracings":
        raise DMTError(f"{case.path} is a tracing, which has no grid. Give it as a label.")
    if case.kind == "structures":
        return labels_on(read_labels(case.parts[0], options), case, options)
    return whole_labels(read_voxels(case, options, 1, as_labels=True), options.threshold)


def labels_on(
    grid: Image, source: Path | Case, options: ReadOptions, *, is_scan: bool = False
) -> Image:
    """As `read_labels`, but on the grid of an image, which outlines and cropped masks need.

    A tracing must follow what a `grid` shows that `is_scan`, unlike one that is a prediction.
    """
    case = source if isinstance(source, Case) else only_case(source, options)
    if options.roi and (case.kind == "tracings" or case.is_one_dicom_file):
        raise DMTError(
            f"{case.path} has no voxels of its own that --roi could count. Leave it out."
        )
    if case.kind == "structures":
        return _of_structures(grid, case, options, is_scan)
    if case.kind == "tracings":
        return _of_tracings(grid, case, options, is_scan)
    if is_outlines(case):
        from nnunet_dmt.images.formats.dicom import read_structure_set

        return whole_labels(read_structure_set(case.files[0], grid), options.threshold)
    labels = read_labels(case, options)
    if options.roi:  # On another grid, the same indices are another part.
        require_same_grid(grid, labels)
    return onto_grid(labels, grid, by_shape=bool(options.use_image_grid))


def is_outlines(case: Case) -> bool:
    """Whether it is an RT structure set or a tracing, which has no grid of its own."""
    if not case.is_one_dicom_file:
        return case.kind == "tracings" or any(map(is_outlines, case.parts))
    from nnunet_dmt.images.formats.dicom import is_structure_set

    return is_structure_set(case.files[0])


def _of_tracings(grid: Image, case: Case, options: ReadOptions, is_scan: bool) -> Image:
    mask, notes = np.zeros(grid.shape, np.uint8), []
    for file in case.files:
        tracing, own_notes = place_tracing(file, grid, options.swc, is_scan=is_scan)
        draw_tubes(mask, tracing, options.least_radius, file)
        notes += own_notes
    return Image(mask[None], **_placing(grid), path=case.path, is_labels=True).noting(*notes)


def _placing(grid: Image) -> dict[str, Any]:
    return {key: value for key, value in vars(grid.grid).items() if key != "shape"}


def _of_structures(grid: Image, case: Case, options: ReadOptions, is_scan: bool) -> Image:
    """One mask at a time is in memory. Each is named by its file, unless it has names itself."""
    canvas = SegmentCanvas(case.path, grid.shape, {})
    notes, unplaced = list[str](), list[str]()
    sources: dict[str, Path] = {}
    for part in case.parts:
        labels = labels_on(grid, part, options, is_scan=is_scan)
        notes += labels.notes
        unplaced += labels.unplaced
        for name, values in _segments_of(part, labels).items():
            if (other := sources.setdefault(segment_key(name), part.path)) != part.path:
                raise DMTError(
                    f"{other} and {part.path} both have '{name}' for one image. Move one away, "
                    "choose with --label-suffix, or list the pairs in a CSV file."
                )
            canvas.paint(canvas.add(name), np.isin(labels.array[0], values))
    merged = canvas.finished(replace(grid, path=case.path, notes=(), header=None, layers=()))
    merged = replace(merged, array=compact(merged.array), naming="names", unplaced=(*unplaced,))
    return merged.noting(*notes)


def _segments_of(part: Case, labels: Image) -> dict[str, tuple[int, ...]]:
    if labels.segments and labels.naming in ("names", "ours"):
        return dict(labels.segments)
    values = distinct_values(labels.array)
    blank = labels.segments.get(BLACK, (0,)) if labels.segments else (0,)
    if len(marked := tuple(value for value in values if value not in blank)) > 1:
        raise DMTError(
            f"{part.path} was taken for the mask of one structure, but has the values "
            f"{list(marked[:8])}. If it has all classes, choose it with --label-suffix; if they "
            "number cells, give --instances; for one class of all, --threshold 1."
        )
    return {part.name: marked}
