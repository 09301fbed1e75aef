"""Cells as pictures of three planes, and as a table."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.colours import CELL_COLOURS
from nnunet_dmt._support.types import Box, Doubles, Integers
from nnunet_dmt.images import Grid, Image, shape_of, whole_box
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


class CellSums(NamedTuple):
    """Of the `cells` in a box: their voxels, volume and its moments (5, n), and who meets whom."""

    cells: Integers
    sums: Doubles
    at_border: NDArray[np.bool_]
    pairs: Integers  # (2, m).

    @classmethod
    def of(cls, ids: Ids, grid: Grid, box: Box | None = None) -> "CellSums":
        """`ids` (z, y, x) fill the box and, where the grid goes on, one more slice."""
        box, is_there = box or whole_box(ids.shape), np.zeros(int(ids.max()) + 1, np.bool_)
        for plane in ids:
            is_there[plane] = True
        cells, number = np.flatnonzero(is_there), is_there.cumsum() - 1
        count, (depth, height, width) = len(cells), shape_of(box)
        sums, at_border = np.zeros((5, count)), np.zeros(count, np.bool_)
        thickness = np.gradient(grid.offsets) if grid.shape[0] > 1 else np.ones(1)
        rows, columns = (along.ravel().astype(float) for along in np.mgrid[box[1:]])
        pairs, below = [np.empty(0, np.int64)], number[ids[0]]
        for z in range(depth):
            plane, below, at = below, number[ids[min(z + 1, len(ids) - 1)]], z + box[0].start
            own = plane[:height, :width].ravel()
            areas, ys, xs = (np.bincount(own, weights, count) for weights in (None, rows, columns))
            sums += [areas, *(thickness[at] * each for each in (areas, at * areas, ys, xs))]
            sides = [(plane[1:], plane[:-1]), (plane[:, 1:], plane[:, :-1]), (plane, below)]
            keys = [one[(meet := one != other)] * count + other[meet] for one, other in sides]
            pairs.append(np.unique(np.concatenate(keys)))
        for axis in range(grid.is_plane, 3):
            ends = [0] * (box[axis].start == 0) + [-1] * (box[axis].stop == grid.shape[axis])
            at_border[number[ids.take(np.array(ends, int), axis)]] = True
        meeting = np.array(np.divmod(np.unique(np.concatenate(pairs)), count))
        return cls(cells, sums, at_border, cells[meeting])


def cell_table(parts: Sequence[CellSums], grid: Grid) -> str:
    """CSV with each cell's size, centre and neighbours. Their ids count from 1."""
    owners, in_parts, are_at_border, pairs = (np.hstack(own) for own in zip(*parts, strict=True))
    sums = np.array([np.bincount(owners, row) for row in in_parts])
    at_border = np.bincount(owners, are_at_border) > 0
    one, other = np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)
    starts = one.searchsorted(np.arange(len(at_border) + 1))

    cells = np.flatnonzero(sums[0, 1:]) + 1
    centres = (sums[2:, cells] / sums[1, cells]).T
    sizes = sums[1] * grid.voxel_size
    unit = ("mm2" if grid.is_plane else "mm3") if grid.spacing_known else "voxels"

    def row(cell: int, centre: Doubles, position: Doubles) -> dict[str, object]:
        neighbours = other[starts[cell] : starts[cell + 1]].tolist()
        numbers = [float(f"{value:.7g}") + 0.0 for value in (*centre.round(2), *position)]
        known = (cell, int(sums[0, cell]), float(f"{sizes[cell]:.6g}"), unit, *numbers)
        return dict(zip(_COLUMNS, known, strict=True)) | {
            "at_border": int(at_border[cell] or 0 in neighbours),
            "neighbours": " ".join(map(str, filter(None, neighbours))),
        }

    rows = map(row, cells.tolist(), centres, grid.positions(centres))
    return as_csv([*_COLUMNS, "at_border", "neighbours"], rows)
