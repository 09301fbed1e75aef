"""The tables of centrelines: by branch, by point along each, and by case and class."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from nnunet_dmt._support.documents import read_text
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.reports._records import CentrelineTotals
from nnunet_dmt.reports._tables import as_cell, as_csv
from nnunet_dmt.reports._traced import TracedClass, significant

BRANCHES_FILE, MEASUREMENTS_FILE = "branches.csv", "measurements.csv"
_FIRST_COLUMNS = (
    "case", "class", "branch", "start_node", "end_node", "start_kind", "end_kind",
    "start_x", "start_y", "start_z", "end_x", "end_y", "end_z",
    "length", "radius", "least_radius", "tortuosity", "generation", "weakest_likelihood", "bridge",
)  # fmt: skip
# Tables of release 0.2 have only the first.
_COLUMNS = (
    *_FIRST_COLUMNS, "unit", "stenosis", "narrowest_diameter", "reference_diameter",
    "narrowest_at", "narrowest_x", "narrowest_y", "narrowest_z", "stenosis_note",
)  # fmt: skip
_TEXT_COLUMNS = ("case", "class", "stenosis_note")
_PROFILE_COLUMNS = ("case", "class", "branch", "distance", "radius", "x", "y", "z", "unit")
_KINDS = {1: "end", 2: "ring"}
_POSITION_DIGITS = 9  # A microscope's stage may lie a million voxels from the origin.


def branch_table(case: str, classes: Sequence[TracedClass]) -> str:
    return as_csv(_COLUMNS, (row for own in classes for row in _rows(case, own)))


def _rows(case: str, traced: TracedClass) -> Iterator[dict[str, object]]:
    graph = traced.in_world
    kinds = [_KINDS.get(degree, "junction") for degree in graph.degrees.tolist()]
    for node in graph.somas:
        kinds[node] = "soma"
    for number, (branch, grade) in enumerate(zip(graph.branches, traced.grades, strict=True)):
        likelihood, has_bridge = traced.evidence[number] if traced.evidence else (None, None)
        numbers = branch.length, branch.radius, branch.least_radius, branch.tortuosity
        narrowest: list[float | None] = [None] * 6
        if own := branch.stenosis:
            sizes = own.diameter, own.reference_diameter, branch.distances[own.point]
            narrowest = [*map(significant, sizes), *_position(branch.points[own.point])]
        cells = (
            case,
            traced.name,
            traced.first_branch + number,
            *branch.ends,
            *(kinds[node] for node in branch.ends),
            *_position(branch.points[0]),
            *_position(branch.points[-1]),
            *(value and significant(value) for value in numbers),
            branch.generation,
            None if likelihood is None else round(likelihood, 3),
            None if has_bridge is None else str(has_bridge).lower(),
            traced.grid.length_unit,
            grade.percent and round(grade.percent, 1),
            *narrowest,
            grade.doubt,
        )
        yield dict(zip(_COLUMNS, cells, strict=True))


def _position(point: Iterable[float]) -> list[float]:
    return [significant(value, _POSITION_DIGITS) for value in point]


def profile_table(case: str, classes: Sequence[TracedClass]) -> str:
    rows = (
        (
            case,
            own.name,
            number,
            significant(way),
            significant(radius),
            *_position(point),
            own.grid.length_unit,
        )
        for own in classes
        for number, branch in enumerate(own.in_world.branches)
        for way, radius, point in zip(
            branch.distances.tolist(), branch.radii.tolist(), branch.points.tolist(), strict=True
        )
    )
    return as_csv(_PROFILE_COLUMNS, (dict(zip(_PROFILE_COLUMNS, row, strict=True)) for row in rows))


def measurement_rows(
    case: str, unit: str, totals: Mapping[str, CentrelineTotals], fields: Mapping[str, str] | None
) -> Iterator[dict[str, object]]:
    for name, own in totals.items():
        yield {"case": case, "class": name, **dict(own), "unit": unit, **(fields or {})}


def write_measurements(rows: Iterable[Mapping[str, object]], path: Path) -> None:
    rows = list(rows)
    own = ["case", "class", *CentrelineTotals.model_fields, "unit"]
    text = as_csv(dict.fromkeys([*own, *(key for row in rows for key in row)]), rows)
    path.write_text(text, "utf-8", "backslashreplace", newline="")


def read_branch_rows(path: Path, *, strict: bool = False) -> list[dict[str, str]] | None:
    """Our columns of a table of branches, by their names; None if the file is no such table.

    A spreadsheet may have saved it again, with other separators or, unless `strict`, more columns.
    """
    try:
        text = read_text(path, "cp1252")
        separator = max(",;\t", key=text.partition("\n")[0].count)
        table = csv.DictReader(io.StringIO(text), delimiter=separator, restval="")
        rows, found = list(table), set(table.fieldnames or ())
    except (DMTError, csv.Error):
        return None
    if not found >= set(_FIRST_COLUMNS) or (strict and not found <= set(_COLUMNS)):
        return None

    def cell(row: dict[str, str], column: str) -> str:
        has_decimal_comma = separator != "," and column not in _TEXT_COLUMNS
        return row.get(column, "").replace(",", ".") if has_decimal_comma else row.get(column, "")

    return [{column: cell(row, column) for column in _COLUMNS} for row in rows if row["case"]]


def write_branch_rows(rows: Iterable[Mapping[str, str]], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.DictWriter(file, _COLUMNS)
        writer.writeheader()
        writer.writerows({key: as_cell(text) for key, text in row.items()} for row in rows)
