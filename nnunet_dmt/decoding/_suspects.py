"""Places where the topology of a thresholded likelihood hangs by a thread.

Logits are positive on the structure. A place is a suspect if a critical voxel lies near 0, and it
ranks by how near, and by the size of what would be joined, parted or lost.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse import (
    STEEPEST_SHIFT,
    Field,
    Levels,
    Positions,
    Sweep,
    components,
    lasting_loops,
    runs_of,
    sweep,
    without_flat_axes,
)

REACH = 3.0  # Logits further from 0 than this, likelihoods beyond 0.05 and 0.95, are sure.
_WEIGHTS = {"break": 1.0, "pinhole": 1.0, "island": 0.5}  # A speck is wrong, but matters little.
_LARGE = 10
_HALF_WEIGHT_SIZE = 30
_LOOP_PERSISTENCE = 0.15
_MOST_CLOSURES = 200_000  # A map with more is noise, and its loops would take long.
_MOST_LOOPS = _MOST_HOLES = 200
_ARM_VOXELS = 1000
_HOLE_RADIUS = 4
# A large volume is swept in overlapping slabs, which bounds the memory.
_SLAB_BYTES, _BYTES_PER_VOXEL, _BYTES_PER_LAND = 80 * 2**20, 20, 30
_THINNEST_SLAB, _SLAB_OVERLAP = 32, 6


class WeakPlace(NamedTuple):
    score: float
    kind: str
    voxel: int  # A flat index into the image.
    likelihood: float
    size: int | None  # Voxels of the island, or of the smaller side.


class _Found(NamedTuple):
    kind: str
    positions: Positions
    sizes: NDArray[np.int64] | None


def find_weak_places(
    shape: tuple[int, ...],
    indices: Positions,
    logits: NDArray[np.float32],
    most: int,
    threads: ThreadBudget,
) -> list[WeakPlace]:
    """The best first. `indices` ascend, and name the voxels whose `logits` are above -REACH."""
    plane = math.prod(shape[1:]) if len(shape) == 3 else math.prod(shape)
    first, last = (int(indices[end]) // plane for end in (0, -1)) if len(indices) else (0, 0)
    bytes_per_plane = _BYTES_PER_VOXEL * plane + _BYTES_PER_LAND * len(indices) / (last + 1 - first)
    depth = max(_THINNEST_SLAB, int(_SLAB_BYTES / bytes_per_plane))
    bounds = np.linspace(first, last + 1, math.ceil((last + 1 - first) / depth) + 1).astype(int)
    suspects: list[WeakPlace] = []
    for top, bottom in pairwise(bounds.tolist()):
        reach = plane * np.array([top - _SLAB_OVERLAP, bottom + _SLAB_OVERLAP])
        part = slice(*np.searchsorted(indices, reach.clip(0, 2**31 - 1).astype(np.int32)))
        core = range(top * plane, bottom * plane)
        suspects += _in_slab(shape, indices[part], logits[part], core, most, threads)
    return sorted(suspects, key=lambda suspect: -suspect.score)[:most]


def _in_slab(
    shape: tuple[int, ...],
    indices: Positions,
    logits: NDArray[np.float32],
    core: range,
    most: int,
    threads: ThreadBudget,
) -> Iterator[WeakPlace]:
    if not (logits > 0).any():
        return
    # Clipping flattens the sure interior, whose many summits would only cost time.
    field = Field.sparse(without_flat_axes(shape), indices, np.minimum(logits, 2 * REACH))
    for side in (_from_above, _from_below):
        for kind, positions, sizes in side(field, threads):
            levels, voxels = field.levels(positions), field.image_indices(positions)
            scores = _scores(kind, levels, sizes) * ((voxels >= core.start) & (voxels < core.stop))
            y, x = voxels // shape[-1] % shape[-2], voxels % shape[-1]
            # At the image's edge, a structure more often leaves the view than breaks.
            scores[(y == 0) | (x == 0) | (y == shape[-2] - 1) | (x == shape[-1] - 1)] /= 2
            for i in np.argsort(-scores, kind="stable")[: min(most, np.count_nonzero(scores))]:
                size = None if sizes is None else int(sizes[i])
                yield WeakPlace(float(scores[i]), kind, int(voxels[i]), float(levels[i]), size)


def _scores(kind: str, levels: Levels, sizes: NDArray[np.int64] | None) -> Levels:
    stake = 0.5 if sizes is None else sizes / (sizes + _HALF_WEIGHT_SIZE)
    return np.asarray(_WEIGHTS[kind] * (1 - 2 * np.abs(levels - 0.5)) * stake)


def _from_above(field: Field, threads: ThreadBudget) -> Iterator[_Found]:
    assert field.land is not None
    swept, heights = sweep(field, 1, threads), field.heights
    merges, inside = swept.merges, field.land[heights[field.land] > 0]
    smaller = _smaller_sides(swept, inside)
    runs = runs_of(inside)
    piece = components(field, runs, full=True)

    def piece_at(positions: Positions) -> Positions:
        return piece[np.searchsorted(runs[:, 0], positions, "right") - 1]

    height = heights[merges.saddle]
    broken = np.flatnonzero((height <= 0) & (smaller >= _LARGE))
    # Sides that touch at a corner are one component in the report, so they have no break.
    young, old = (piece_at(swept.summits[side[broken]]) for side in (merges.younger, merges.older))
    broken = broken[young != old]
    yield _Found("break", merges.saddle[broken], smaller[broken])

    summits = swept.summits[1:][heights[swept.summits[1:]] > 0]  # The highest come first.
    tops = summits[np.unique(piece_at(summits), return_index=True)[1]]
    faint = heights[tops] < REACH
    sizes = np.bincount(piece, runs[:, 1] - runs[:, 0]).astype(np.int64)
    yield _Found("island", tops[faint], sizes[faint])

    # In a plane, the sweep from below finds these loops, and their sizes too.
    if len(field.shape) == 3 and len(swept.closures.saddle) <= _MOST_CLOSURES:
        loops = lasting_loops(swept, _LOOP_PERSISTENCE)
        open_loops = np.flatnonzero(heights[loops.saddle] <= 0)[:_MOST_LOOPS]
        saddles, directions = loops.saddle[open_loops], loops.direction[open_loops]
        arms = _shorter_arms(heights, swept.cells, field.steps, saddles, directions)
        yield _Found("break", saddles[arms >= _LARGE], arms[arms >= _LARGE])
    yield _Found("pinhole", _small_holes(swept), None)


def _from_below(field: Field, threads: ThreadBudget) -> Iterator[_Found]:
    assert field.land is not None
    swept = sweep(field, -1, threads)
    smaller = _smaller_sides(swept, field.land[field.heights[field.land] <= 0])
    saddles = swept.merges.saddle
    height = field.heights[saddles]
    parting = (smaller >= _LARGE) & (swept.persistence > _LOOP_PERSISTENCE)
    leaks, plane = parting & (height <= 0), len(field.shape) == 2
    yield _Found("break" if plane else "pinhole", saddles[leaks], smaller[leaks])


def _smaller_sides(swept: Sweep, counted: Positions) -> NDArray[np.int64]:
    """For each merge, the `counted` voxels and the sea on whichever side has fewer."""
    volume = np.bincount(swept.basins_at(counted), minlength=len(swept.summits))
    np.add.at(
        volume, swept.basin[swept.sea_runs[:, 0]], swept.sea_runs[:, 1] - swept.sea_runs[:, 0]
    )
    return _accumulate(swept.merges.younger, swept.merges.older, volume)


@kernel
def _accumulate(
    younger: Positions, older: Positions, volume: NDArray[np.int64]
) -> NDArray[np.int64]:
    smaller = np.empty(len(younger), np.int64)
    for merge in range(len(younger)):
        smaller[merge] = min(volume[younger[merge]], volume[older[merge]])
        volume[older[merge]] += volume[younger[merge]]
    return smaller


@kernel
def _shorter_arms(
    heights: NDArray[np.floating],
    cells: NDArray[np.uint32],
    steps: NDArray[np.int64],
    saddles: Positions,
    directions: NDArray[np.uint8],
) -> NDArray[np.int64]:
    """The structure's voxels near each end of a closing edge, the fewer; or half the loop's."""
    arms = np.full(len(saddles), _ARM_VOXELS, np.int64)
    seen, queue = np.zeros(len(heights), np.bool_), np.empty(_ARM_VOXELS + 6, np.int64)
    for i, saddle in enumerate(saddles):
        ends = saddle + steps[cells[saddle] >> STEEPEST_SHIFT], saddle + steps[directions[i]]
        for side in range(2):
            queue[0], taken, count, inside = ends[side], 0, 1, 0
            seen[ends[side]] = True
            while taken < count < _ARM_VOXELS and not seen[ends[1 - side]]:
                inside += heights[queue[taken]] > 0
                for step in steps:
                    voxel = queue[taken] + step
                    tied = heights[voxel] == heights[saddle] and voxel > saddle
                    if (heights[voxel] > heights[saddle] or tied) and not seen[voxel]:
                        seen[voxel], queue[count] = True, voxel
                        count += 1
                taken += 1
            arms[i] = min(arms[i], inside // 2 if seen[ends[1 - side]] else inside)
            for voxel in queue[:count]:
                seen[voxel] = False
    return arms


def _small_holes(swept: Sweep) -> Positions:
    """Voxels just below 0 that fill a loop, and that the structure encloses in some axis plane."""
    field, rings = swept.field, swept.rings
    rings = rings[field.heights[rings] <= 0]
    rings = rings[_walled_in(field.heights, rings, field.steps)]
    return rings[field.sweep_order(rings, 1)[:_MOST_HOLES]]


@kernel
def _walled_in(
    heights: NDArray[np.floating], rings: Positions, steps: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Whether eight rays in one plane all meet the structure within a few voxels."""
    found = np.zeros(len(rings), np.bool_)
    for i, ring in enumerate(rings):
        for a in range(1, len(steps), 2):
            for b in range(a + 2, len(steps), 2):
                hits = 0
                for ray in range(9):
                    step, position = (
                        (ray // 3 - 1) * steps[a] + (ray % 3 - 1) * steps[b],
                        np.int64(ring),
                    )
                    for _ in range(_HOLE_RADIUS):
                        if heights[position] <= 0:  # Neither structure nor the border.
                            position += step
                    hits += heights[position] > 0
                found[i] |= hits == 8
    return found
