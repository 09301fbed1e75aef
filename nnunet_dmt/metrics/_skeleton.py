"""Curve skeletons, by peeling a mask from each side in turn.

Only *simple* voxels go, one at a time, so components, loops and voids are kept. A voxel that has
once been an *isthmus*, whose neighbours fall apart without it, stays for good: that keeps the
branches, and grows fewer spurs than keeping every tip (after Bertrand and Couprie). Each voxel
that goes leaves a neighbour behind it, so one peel cannot run along a tube of even width.

A neighbourhood is 27 bits, in which voxel (z, y, x) of the cube is bit 9z + 3y + x.
"""

from itertools import cycle

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.kernels import kernel, leaf
from nnunet_dmt._support.types import Integers
from nnunet_dmt.metrics._masks import Mask, as_mask, as_spacing, surroundings
from nnunet_dmt.metrics._runs import Components

States = NDArray[np.uint8]

# The bits of a voxel's state.
_PRESENT, _LISTED, _CHOSEN = 1, 2, 4
# Fates in Lee's thinning: gone in one peel with all its neighbours; the last of its component.
_SWEPT, _LAST = 1, 2
_LOST_LENGTH = 5


def _bits(chosen: Mask) -> int:
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


_CUBE = np.indices((3, 3, 3)).reshape(3, -1) - 1
_STEPS_AWAY = np.abs(_CUBE).sum(axis=0)
_AROUND, _FACES = _bits(_STEPS_AWAY > 0), _bits(_STEPS_AWAY == 1)
_FACES_AND_EDGES = _FACES | _bits(_STEPS_AWAY == 2)
_HAS_NEXT_X, _HAS_LAST_X = _bits(_CUBE[2] < 1), _bits(_CUBE[2] > -1)
_HAS_NEXT_Y, _HAS_LAST_Y = _bits(_CUBE[1] < 1), _bits(_CUBE[1] > -1)


def skeleton(mask: ArrayLike, spacing: ArrayLike | None = None) -> Mask:
    """The centreline of a 2D or 3D mask, with its Betti numbers under full connectivity.

    All sides recede equally fast in the units of `spacing`. A tube loses about its radius at each
    end, a line of single voxels is its own skeleton, and a void keeps a shell around it.

    >>> int(skeleton(np.ones((2, 2, 30))).sum())
    28
    """
    foreground = as_mask(mask)
    centreline = np.zeros(foreground.shape, np.bool_)
    centreline[tuple(skeleton_points(foreground, as_spacing(spacing, foreground.ndim)).T)] = True
    return centreline


def skeleton_points(mask: Mask, spacing: NDArray[np.float64]) -> Integers:
    """The skeleton's voxels in C order, as indices of shape (voxels, axes)."""
    if not mask.any():
        return np.empty((0, mask.ndim), np.int64)
    box = surroundings(mask, 0)
    inner = mask[box] if mask.ndim == 3 else mask[box][np.newaxis]
    states = np.zeros(np.add(inner.shape, 2), np.uint8)
    states[1:-1, 1:-1, 1:-1] = inner
    strides, flat = np.array(states.strides), states.ravel()
    # Seen from above, all of a plane is surface. Such an axis is never peeled.
    axes = np.flatnonzero(np.array(inner.shape) > 1)
    steps = spacing[axes - (3 - mask.ndim)]
    around = strides @ _CUBE
    sides = np.concatenate([-strides[axes], strides[axes]])
    surface = np.flatnonzero(flat.view(np.bool_))  # With room for every voxel.
    listed = _list_surface(flat, surface, sides, around)

    depths, unsettled = steps / 2, np.ones(len(axes), np.bool_)
    while unsettled.any():
        turn = int(np.argmin(np.where(unsettled, depths, np.inf)))
        depths[turn] += steps[turn]
        unsettled[turn] = False
        for sign in (-1, 1):
            front, behind = sign * strides[axes[turn]], around[_CUBE[axes[turn]] == -sign]
            listed, removed = _peel(flat, surface, listed, front, behind, sides, around)
            unsettled |= removed > 0
    points = np.transpose(np.unravel_index(np.flatnonzero(flat != 0), states.shape))
    return np.asarray(points[:, 3 - mask.ndim :] + [side.start - 1 for side in box], np.int64)


def lee_points(mask: Mask) -> Integers:
    """The skeleton that clDice is defined on, of a 3D mask that is not empty, with its gaps mended.

    It is that of Lee, Kashyap and Chu (1994), voxel for voxel as scikit-image makes it. One peel
    of theirs can run along a whole tube of even width. Where that erased a component, or a
    stretch of `_LOST_LENGTH` voxels, the skeleton of what went is put back.
    """
    box = surroundings(mask, 0)
    states = np.pad(np.ascontiguousarray(mask[box]), 1).astype(np.uint8)
    strides, flat = np.array(states.strides), states.ravel()
    around, (z, y, x) = strides @ _CUBE, strides
    sides = np.array([-y, y, x, -x, z, -z][: 6 if len(mask) > 1 else 4])
    surface = np.flatnonzero(flat.view(np.bool_))
    listed = _list_surface(flat, surface, sides, around)
    fates, fronts, idle = np.zeros_like(flat), cycle(sides), 0
    while idle < len(sides):
        chosen = np.sort(_choose_after_lee(flat, surface[:listed], next(fronts), around))
        listed, removed = _peel_after_lee(flat, surface, listed, chosen, sides, around, fates)
        idle = 0 if removed else idle + 1

    kept, swept = states != 0, fates.reshape(states.shape) != 0
    if swept.any():
        stretches = Components.of(swept, True)
        core = np.ravel_multi_index(tuple(skeleton_points(swept, np.ones(3)).T), swept.shape)
        owner = stretches.at(np.asarray(core))
        lost = np.bincount(owner) >= _LOST_LENGTH
        lost[stretches.at(np.flatnonzero(fates >= _LAST))] = True
        kept.ravel()[core[lost[owner]]] = True
    points = np.transpose(np.unravel_index(np.flatnonzero(kept), kept.shape))
    return np.asarray(points + [side.start - 1 for side in box], np.int64)


@leaf
def _neighbourhood(states: States, voxel: int, around: Integers) -> int:
    bits = 0
    for bit in range(27):
        bits |= (states[np.uint64(voxel + around[bit])] & _PRESENT) << bit
    return bits & _AROUND


@leaf
def _is_one_piece(bits: int) -> bool:
    piece, grown = 0, bits & -bits
    while grown != piece and grown != bits:
        piece = grown
        grown |= (grown & _HAS_NEXT_X) << 1 | (grown & _HAS_LAST_X) >> 1
        grown |= (grown & _HAS_NEXT_Y) << 3 | (grown & _HAS_LAST_Y) >> 3
        grown = (grown | grown << 9 | grown >> 9) & bits
    return bits != 0 and grown == bits


@leaf
def _has_one_outside(bits: int) -> bool:
    """Whether the background at the faces is joined, through faces and edges."""
    free, faces = ~bits & _FACES_AND_EDGES, ~bits & _FACES
    piece, grown = 0, faces & -faces
    while grown != piece and faces & ~grown:
        piece = grown
        grown |= (piece & _HAS_NEXT_X) << 1 | (piece & _HAS_LAST_X) >> 1
        grown |= (piece & _HAS_NEXT_Y) << 3 | (piece & _HAS_LAST_Y) >> 3
        grown = (grown | piece << 9 | piece >> 9) & free
    return faces != 0 and not faces & ~grown


@leaf
def is_simple(bits: int) -> bool:
    """Whether the topology stays if a voxel with this neighbourhood goes."""
    return _is_one_piece(bits & _AROUND) and _has_one_outside(bits & _AROUND)


@kernel
def _list_surface(states: States, voxels: Integers, sides: Integers, around: Integers) -> int:
    """Move the surface to the start of `voxels`, and count it. The tips of lines are left out."""
    listed = 0
    for voxel in voxels:
        for side in sides:
            if not states[voxel + side]:
                states[voxel] |= _LISTED
                bits = _neighbourhood(states, voxel, around)
                if bits & (bits - 1):
                    voxels[listed] = voxel
                    listed += 1
                break
    return listed


@kernel
def _peel(
    states: States,
    surface: Integers,
    listed: int,
    front: int,
    behind: Integers,
    sides: Integers,
    around: Integers,
) -> tuple[int, int]:
    """Remove a layer from the side `front`. Returns the new length of the list, and how many went.

    No voxel is listed twice, so one that leaves the list stays in the skeleton.
    """
    chosen = np.empty(listed, np.int64)
    kept, count, removed = 0, 0, 0
    for voxel in surface[:listed]:
        if not states[voxel + front]:
            bits = _neighbourhood(states, voxel, around)
            if not _is_one_piece(bits):
                continue
            if _has_one_outside(bits):
                states[voxel] |= _CHOSEN
                chosen[count] = voxel
                count += 1
                continue
        surface[kept] = voxel
        kept += 1

    for voxel in chosen[:count]:
        heir = voxel - front
        if not states[heir]:
            for offset in behind:
                if states[voxel + offset] and (not states[heir] or states[heir] & _CHOSEN):
                    heir = voxel + offset
        bits = _neighbourhood(states, voxel, around)
        goes = states[voxel] & _CHOSEN and states[heir]
        if goes and is_simple(bits):
            states[voxel] = 0
            states[heir] &= _PRESENT | _LISTED
            removed += 1
            for side in sides:
                if states[voxel + side] == _PRESENT:
                    states[voxel + side] |= _LISTED
                    surface[kept] = voxel + side
                    kept += 1
        else:
            states[voxel] &= _PRESENT | _LISTED
            surface[kept] = voxel
            kept += 1
    return kept, removed


@kernel
def _choose_after_lee(states: States, surface: Integers, front: int, around: Integers) -> Integers:
    """The simple voxels on the side `front`, but for tips."""
    chosen, count = np.empty(len(surface), np.int64), 0
    for voxel in surface:
        if not states[voxel + front]:
            bits = _neighbourhood(states, voxel, around)
            if bits & (bits - 1) and is_simple(bits):
                chosen[count] = voxel
                count += 1
    return chosen[:count]


@kernel
def _peel_after_lee(
    states: States,
    surface: Integers,
    listed: int,
    chosen: Integers,
    sides: Integers,
    around: Integers,
    fates: States,
) -> tuple[int, int]:
    """Remove the chosen in turn, unless they have become an isthmus. Returns as `_peel` does."""
    removed = 0
    for voxel in chosen:
        bits = _neighbourhood(states, voxel, around)
        if bits == 0:
            fates[voxel] = _LAST
        if bits == 0 or _is_one_piece(bits):
            states[voxel] = 0
            removed += 1
    kept = 0
    for voxel in surface[:listed]:
        surface[kept] = voxel
        kept += states[voxel] != 0
    for voxel in chosen:
        if not states[voxel]:
            touching = 0
            for side in sides:
                touching |= states[voxel + side]
                if states[voxel + side] == _PRESENT:
                    states[voxel + side] |= _LISTED
                    surface[kept] = voxel + side
                    kept += 1
            if not touching and not _neighbourhood(states, voxel, around):
                fates[voxel] |= _SWEPT
    return kept, removed
