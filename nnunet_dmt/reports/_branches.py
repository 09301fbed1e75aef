"""A case's centrelines in the world's coordinates: their table, totals and pictures."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.documents import read_text
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.images import Grid, Image
from nnunet_dmt.morphometry import Centrelines, centrelines
from nnunet_dmt.reports._pictures import draw_views
from nnunet_dmt.reports._records import CentrelineTotals, Picture
from nnunet_dmt.reports._tables import as_cell, as_csv

BRANCHES_FILE = "branches.csv"
RADIUS_COLOURS = (
    "#5b3ea8",
    "#3b6fc4",
    "#2a9fc2",
    "#22b99a",
    "#6ccd5a",
    "#c2df23",
    "#fde725",
    "#ffffff",
)
_MASK_COLOUR = "#3a3a3a"
_LARGE_VIEW = 300  # Pixels. In a larger one, lines are drawn twice as wide.
_FIRST_COLUMNS = (
    "case", "class", "branch", "start_node", "end_node", "start_kind", "end_kind",
    "start_x", "start_y", "start_z", "end_x", "end_y", "end_z",
    "length", "radius", "least_radius", "tortuosity", "generation", "weakest_likelihood", "bridge",
)  # fmt: skip
_COLUMNS = (*_FIRST_COLUMNS, "unit")  # Tables of release 0.2 have only the first.
_KINDS = {1: "end", 2: "ring"}


class Evidence(NamedTuple):
    """What a predicted branch rests on."""

    weakest_likelihood: float
    has_bridge: bool


@dataclass(frozen=True, eq=False)
class TracedClass:
    """`to_voxels` takes the graph's positions to coordinates (z, y, x) on `grid`."""

    name: str
    value: int
    grid: Grid
    graph: Centrelines
    to_voxels: Callable[[Doubles], Doubles]
    evidence: Sequence[Evidence] = ()  # By branch.

    @classmethod
    def of(
        cls,
        name: str,
        value: int,
        mask: NDArray[np.bool_],
        grid: Grid,
        mask_to_grid: Callable[[Doubles], Doubles] = np.asarray,
    ) -> "TracedClass":
        """`mask` (Z, Y, X) may lie on another grid, whose coordinates `mask_to_grid` converts."""
        origin, *neighbours = grid.positions(mask_to_grid(np.eye(4, 3, -1)))
        spacing = np.linalg.norm(np.subtract(neighbours, origin), axis=1)
        spacing = np.where(np.equal(mask.shape, 1), 1.0, spacing)
        graph = centrelines(mask, spacing.tolist())
        return cls(name, value, grid, graph, lambda at: mask_to_grid(at / spacing))

    @cached_property
    def in_world(self) -> Centrelines:
        """In RAS. Lengths are then right on a sheared grid too."""

        def placed(points: Doubles) -> Doubles:
            return self.grid.positions(self.to_voxels(points))

        branches = [replace(each, points=placed(each.points)) for each in self.graph.branches]
        return replace(self.graph, nodes=placed(self.graph.nodes), branches=branches)

    def totals(self) -> CentrelineTotals:
        graph, degrees = self.in_world, self.graph.degrees
        return CentrelineTotals(
            length=round(graph.length, 3),
            branches=len(graph.branches),
            ends=int(np.count_nonzero(degrees == 1)),
            junctions=int(np.count_nonzero(degrees > 2)),
            components=graph.components,
            loops=graph.loops,
        )


def branch_table(case: str, classes: Sequence[TracedClass]) -> str:
    return as_csv(_COLUMNS, (row for own in classes for row in _rows(case, own)))


def _rows(case: str, traced: TracedClass) -> Iterator[dict[str, object]]:
    degrees = traced.graph.degrees.tolist()
    for number, branch in enumerate(traced.in_world.branches):
        likelihood, has_bridge = traced.evidence[number] if traced.evidence else (None, None)
        numbers = (
            *branch.points[0],
            *branch.points[-1],
            branch.length,
            branch.radius,
            branch.least_radius,
            branch.tortuosity,
        )
        cells = (
            case,
            traced.name,
            number,
            *branch.ends,
            *(_KINDS.get(degrees[node], "junction") for node in branch.ends),
            *(None if value is None else float(f"{value:.6g}") for value in numbers),
            branch.generation,
            None if likelihood is None else round(likelihood, 3),
            None if has_bridge is None else str(has_bridge).lower(),
            traced.grid.length_unit,
        )
        yield dict(zip(_COLUMNS, cells, strict=True))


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
        has_decimal_comma = separator != "," and column not in ("case", "class")
        return row.get(column, "").replace(",", ".") if has_decimal_comma else row.get(column, "")

    return [{column: cell(row, column) for column in _COLUMNS} for row in rows if row["case"]]


def write_branch_rows(rows: Iterable[Mapping[str, str]], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.DictWriter(file, _COLUMNS)
        writer.writeheader()
        writer.writerows({key: as_cell(text) for key, text in row.items()} for row in rows)


def radius_pictures(
    image: Image, mask: NDArray[Any], classes: Sequence[TracedClass], backdrop: Image | None
) -> list[Picture]:
    """The centrelines over the mask's shadow, thicker ones in front, on a scale of equal ratios."""
    branches = [(own, branch) for own in classes for branch in own.graph.branches]
    if not branches:
        return []
    points = np.concatenate([own.to_voxels(branch.points) for own, branch in branches])
    voxels = points.round().clip(0, np.subtract(mask.shape, 1)).astype(np.intp)
    radii = np.concatenate([branch.radii for _, branch in branches])
    low, high = np.percentile(radii, (1, 99.5))
    steps = np.geomspace(low, high, len(RADIUS_COLOURS) + 1)[1:-1]
    codes, views = 2 + np.searchsorted(steps, radii), []  # 0 is the background, and 1 the mask.
    for axis in range(1 if image.is_plane else 3):
        view, places = np.array(mask.any(axis), np.int64), np.delete(voxels, axis, 1)
        width = 2 if max(view.shape) > _LARGE_VIEW else 1
        for shift in np.ndindex(width, width):
            pixels = np.minimum(places + shift, np.subtract(view.shape, 1))
            np.maximum.at(view, tuple(pixels.T), codes)
        views.append(view)
    pictures = draw_views(image, views, (_MASK_COLOUR, *RADIUS_COLOURS), backdrop)
    scale = (
        f"Radius from {low:.2g} (violet) through green to {high:.2g} {image.length_unit} (white)."
    )
    pictures[0].caption = f"{scale} {pictures[0].caption}".strip()
    return pictures
