"""Cells as pictures of three planes, and as a table."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.colours import CELL_COLOURS
from nnunet_dmt.images import Grid, Image
from nnunet_dmt.metrics import commonest_partners, overlaps_of
from nnunet_dmt.reports._pictures import draw_views
from nnunet_dmt.reports._records import Picture
from nnunet_dmt.reports._tables import as_csv

CELL_ERROR_COLOURS = {"right": "#777777", "split off": "#0072b2", "merged": "#e69f00"}
_COLUMNS = ("id", "voxels", "size", "unit", "z", "y", "x", "ras_x", "ras_y", "ras_z")

Ids = NDArray[np.integer[Any]]


def cell_pictures(image: Image, ids: Ids) -> list[Picture]:
    def codes(plane: Callable[[Ids], Ids]) -> Ids:
        own = plane(ids).astype(np.int64)
        return np.where(own, own % len(CELL_COLOURS) + 1, 0)

    return _middle_planes(image, codes, CELL_COLOURS, image)


def cell_error_pictures(
    grid: Image, predicted: Ids, true: Ids, backdrop: Image | None
) -> list[Picture]:
    """Merged is what lies in a predicted cell that is mostly another. Borders are the label's."""
    overlaps = overlaps_of(predicted, true)
    main_part = commonest_partners(overlaps.true, overlaps.predicted, overlaps.size)
    main_cell = commonest_partners(overlaps.predicted, overlaps.true, overlaps.size)

    def codes(plane: Callable[[Ids], Ids]) -> Ids:
        ours, theirs = plane(predicted), plane(true)
        shown = np.where(main_part[theirs] == ours, 1, 2)
        shown[main_cell.take(ours, mode="clip") != theirs] = 3
        shown[theirs == 0] = 0
        shown[1:][theirs[1:] != theirs[:-1]] = shown[:, 1:][theirs[:, 1:] != theirs[:, :-1]] = 0
        return shown

    return _middle_planes(grid, codes, [*CELL_ERROR_COLOURS.values()], backdrop)


def _middle_planes(
    grid: Image,
    codes: Callable[[Callable[[Ids], Ids]], Ids],
    colours: Sequence[str],
    backdrop: Image | None,
) -> list[Picture]:
    """A projection through cells would show nothing."""
    middles = [size // 2 for size in grid.shape]
    views = [
        codes(lambda ids, axis=axis: ids.take(middles[axis], axis))  # type: ignore[misc]
        for axis in range(1 if grid.is_plane else 3)
    ]
    return draw_views(grid, views, colours, backdrop, middles)


def cell_table(ids: Ids, grid: Grid) -> str:
    """CSV with each cell's size, centre and neighbours, from (Z, Y, X) ids that count from 1."""
    count = int(ids.max()) + 1
    sums, at_border = np.zeros((5, count)), np.zeros(count, np.bool_)
    thickness = np.gradient(grid.offsets) if len(ids) > 1 else np.ones(1)
    rows, columns = (along.ravel().astype(float) for along in np.indices(ids.shape[1:]))
    pairs = [np.empty(0, np.int64)]
    for z, plane in enumerate(ids):
        own = plane.ravel()
        areas, ys, xs = (np.bincount(own, weights, count) for weights in (None, rows, columns))
        sums += [areas, *(thickness[z] * each for each in (areas, z * areas, ys, xs))]
        sides = [
            (plane[1:], plane[:-1]),
            (plane[:, 1:], plane[:, :-1]),
            (plane, ids[max(z - 1, 0)]),
        ]
        keys = [
            one[(meet := one != other)].astype(np.int64) * count + other[meet]
            for one, other in sides
        ]
        pairs.append(np.unique(np.concatenate(keys)))
    for axis in range(grid.is_plane, 3):
        at_border[ids.take([0, -1], axis)] = True
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for pair in np.unique(np.concatenate(pairs)).tolist():
        one, other = divmod(pair, count)
        neighbours[one].add(other)
        neighbours[other].add(one)

    cells = np.flatnonzero(sums[0, 1:]) + 1
    centres = (sums[2:, cells] / sums[1, cells]).T
    sizes = sums[1] * grid.voxel_size
    unit = ("mm2" if grid.is_plane else "mm3") if grid.spacing_known else "voxels"
    table = []
    for cell, centre, position in zip(cells, centres, grid.positions(centres), strict=True):
        numbers = [float(f"{value:.7g}") + 0.0 for value in (*centre.round(2), *position)]
        known = (cell, int(sums[0, cell]), float(f"{sizes[cell]:.6g}"), unit, *numbers)
        table.append(
            dict(zip(_COLUMNS, known, strict=True))
            | {
                "at_border": int(at_border[cell] or 0 in neighbours[cell]),
                "neighbours": " ".join(map(str, sorted(neighbours[cell] - {0}))),
            }
        )
    return as_csv([*_COLUMNS, "at_border", "neighbours"], table)
