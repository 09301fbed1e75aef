"""Runs of a field's positions. Its border ends every run with its row."""

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.runs import label_runs
from nnunet_dmt.morse._field import Field, Heights, Positions


def components(field: Field, runs: Positions, *, full: bool) -> Positions:
    """Each run's component, numbered from 0, under full or face connectivity."""
    return label_runs(runs, field.steps[3::2].tolist(), full=full)


def first_swept(field: Field, sign: int, runs: Positions, piece: Positions) -> Positions:
    """Each component's highest voxel (sign 1) or lowest (sign -1); of equals, the first."""
    signed, pieces = field.heights.dtype.type(sign), int(piece.max(initial=-1)) + 1
    return _extremes(field.heights, signed, runs, piece, pieces)


@kernel
def _extremes(
    heights: Heights, sign: np.floating, runs: Positions, piece: Positions, pieces: int
) -> Positions:
    best, records = np.zeros(pieces, np.int32), np.full(pieces, -np.inf, heights.dtype)
    for run in range(len(runs)):
        record, better = records[piece[run]], False
        if record == np.inf:  # Skipped voxels, which nothing can beat.
            continue
        start, stop = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for position in range(start, stop):  # This vectorises, and seldom finds any.
            better |= sign * heights[position] > record
        if better:
            for position in range(start, stop):
                if sign * heights[position] > record:
                    best[piece[run]], record = position, sign * heights[position]
            records[piece[run]] = record
    return best


def runs_between(field: Field, positions: Positions) -> Positions:
    """The runs of all voxels but the ascending `positions`."""
    width = field.shape[-1]
    rows = np.arange(field.heights.size // width).reshape(field.shape[:-1])
    inner_rows = rows[(slice(1, -1),) * rows.ndim].ravel()
    return _runs_between(positions, inner_rows * width + 1, width - 2)


@kernel
def paint(runs: Positions, values: Positions, canvas: Positions) -> None:
    for run in range(len(runs)):
        value = values[run]
        for position in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
            canvas[position] = value


@kernel
def _runs_between(positions: Positions, row_starts: NDArray[np.int64], width: int) -> Positions:
    runs = np.empty((len(positions) + len(row_starts), 2), np.int32)
    count = taken = 0
    for start in row_starts:
        end = start + width
        while start < end:
            stop = end
            if taken < len(positions) and positions[taken] < end:
                stop = positions[taken]
                taken += 1
            if stop > start:
                runs[count, 0], runs[count, 1] = start, stop
                count += 1
            start = stop + 1
    return runs[:count].copy()
