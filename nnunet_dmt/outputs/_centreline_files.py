"""Centrelines for a folder of label images."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import GivenClasses
from nnunet_dmt.cases import Case, Legend, Skipped, find_contents, read_labels, unheeded
from nnunet_dmt.images import ReadOptions, on_even_grid
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.quality._classes import settle_classes
from nnunet_dmt.reports import (
    BRANCHES_FILE,
    CENTRELINE_ENDINGS,
    CentrelineTotals,
    TracedClass,
    join_branch_tables,
    radius_pictures,
    save_side_by_side,
    write_centrelines,
)

CENTRELINES_FOLDER = "centrelines"
_PICTURE_ENDING = ".png"

Outcome = tuple[dict[str, CentrelineTotals], list[str]] | DMTError | Skipped


def trace_label_files(
    labels: Path, output: Path, classes: GivenClasses | None, options: ReadOptions
) -> Iterator[tuple[str, Outcome]]:
    """Each case's totals by class and its notes, or why it has none. A bad case fails alone.

    The joint table has all cases in `output`, so runs on different labels add up.
    """
    folder, endings = output / CENTRELINES_FOLDER, (*CENTRELINE_ENDINGS, _PICTURE_ENDING)
    results = folder if output.resolve() == labels.resolve() else output
    cases, skipped = find_contents(labels, 1, options, exclude=results, wanted="labels")
    if output.exists() and not output.is_dir():
        raise DMTError(f"{output} is a file, but the output must be a folder. Choose one with -o.")
    targets = {(folder / f"{case.name}{ending}").resolve() for case in cases for ending in endings}
    if clash := [file for case in cases for file in case.files if file.resolve() in targets]:
        raise DMTError(f"Writing into {folder} would replace {clash[0]}. Choose another with -o.")
    yield from ((skip.paths[0].name, skip) for skip in skipped)
    for case in cases:
        try:
            outcome: Outcome = _trace(case, folder, classes, options)
        except DMTError as error:
            outcome = error
        except MemoryError:
            outcome = DMTError(f"{case.path}: the memory ran out. Crop it, or allow more memory.")
        if isinstance(outcome, DMTError) and (folder / f"{case.name}.csv").is_file():
            outcome = DMTError(f"{outcome} {BRANCHES_FILE} keeps an earlier run's rows for it.")
        yield case.name, outcome
    if tables := sorted(folder.glob("*.csv")):  # Earlier runs' too.
        join_branch_tables(tables, output / BRANCHES_FILE)


def _trace(
    case: Case, folder: Path, given: GivenClasses | None, options: ReadOptions
) -> tuple[dict[str, CentrelineTotals], list[str]]:
    image = read_labels(case, options)
    scale = settle_classes(case.files[0], [Legend.of(image)], given, None)
    image = replace(image, array=scale.translated(0, image.array[0])[None], is_labels=True)
    image, classes = on_even_grid(image), scale.classes or {}
    labels = image.array[0]
    traced = [
        TracedClass.of(n, own[0], class_mask(labels, own), image) for n, own in classes.items()
    ]
    table = folder / f"{case.name}.csv"
    earlier = table.read_bytes() if table.is_file() else None
    write_centrelines(folder, case.name, traced)
    shown = class_mask(labels, {value for own in classes.values() for value in own})
    picture = folder / f"{case.name}{_PICTURE_ENDING}"
    save_side_by_side(radius_pictures(image, shown, traced, None), picture)
    notes = [*image.notes, *unheeded(image, case, options), *scale.notes]
    if not image.spacing_known:
        notes.append("It gives no voxel size, so lengths are in voxels. Set it with --spacing.")
    if earlier is not None and earlier != table.read_bytes():
        notes.append(
            "It replaced other results of the same name. To keep both, rename one input or "
            "choose another folder with -o."
        )
    return {own.name: own.totals() for own in traced}, notes
