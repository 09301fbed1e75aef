"""Fast prediction: few passes for each tile, dealt so that its neighbours make the others.

A pass is one fold on one mirror image. Up to eight tiles cover a voxel, and their numbers differ in
being odd or even along the axes. That parity chooses a tile's first mirror, and its first fold:

    tile       0        1        2        3
    pass 1     A        B flip   C        D flip       A to E are folds
    pass 2     C flip   D        E flip   A

A tile that is surely empty stops at one pass. The others get two, and more while they are in doubt.
What a tile gets depends on nothing but its own logits, so batches and threads change nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Floats
from nnunet_dmt.inference.backends import Array, Arrays
from nnunet_dmt.inference.window._tiles import Mirror, SlidingWindow, Tile

_SURELY_EMPTY = 2.0  # Log-odds by which the background leads everywhere.
_DOUBTFUL = 1.0  # Log-odds below which a label may still change.
_MOST_CHANGED = 0.03  # As a share of the foreground, by the last pass.
_MOST_THIN_VOXELS = 2.0  # In doubt, and beside no sure foreground.
_MOST_PASSES, _MOST_PASSES_OF_ONE_FOLD = 5, 3
_FEW_HEADS = 8  # With more, only the doubt against the background is worth its download.
# Each mirror is followed by its opposite.
_MIRROR_ORDERS = {1: (0,), 2: (0, 1), 4: (0, 3, 1, 2), 8: (0, 7, 3, 4, 5, 2, 6, 1)}


class Glance(NamedTuple):
    """A tile's labels (z, y, x) so far, and the log-odds by which each leads."""

    labels: NDArray[np.integer]
    lead: Floats


class Dealer:
    """The schedule of passes, for the host and for a device."""

    def __init__(self, window: SlidingWindow, folds: int, heads: int, regions: bool) -> None:
        self._window, self._folds, self._heads, self._regions = window, folds, heads, regions
        most = _MOST_PASSES if folds > 1 else _MOST_PASSES_OF_ONE_FOLD
        self.most_passes = min(most, folds * len(window.mirrors))

    def pass_of(self, tile: Tile, number: int) -> tuple[int, Mirror]:
        """The fold and the mirror. No tile gets one pair twice."""
        mirrors, tile = self._window.mirrors, tuple(np.add(tile, self._window.first).tolist())
        # The slices of a 2D model do not overlap, so other passes would make them flicker.
        tile = tile if len(self._window.patch) == 3 else (0, *tile[1:])
        parity = sum(place % 2 << axis for axis, place in enumerate(reversed(tile)))
        turn = number + number // math.lcm(self._folds, len(mirrors))
        mirror = parity % len(mirrors) ^ _MIRROR_ORDERS[len(mirrors)][turn % len(mirrors)]
        z, y, x = tile
        stride = 2 if self._folds % 2 else 1
        along_z, along_y = (step if step % self._folds else 1 for step in (4, 3))
        first = along_z * z + along_y * y + x
        return (first + stride * number) % self._folds, mirrors[mirror]

    def glance(self, arrays: Arrays, total: Array, passes: int) -> Glance:
        """From the sum (1, K, *patch) of so many `passes`. Little of it leaves the device."""
        if self._regions:
            odds = arrays.download(total)
            labels, lead = (odds > 0).sum(1, keepdims=True), np.abs(odds).min(1, keepdims=True)
        elif 2 < self._heads <= _FEW_HEADS:
            logits = arrays.download(total)
            second, best = np.split(np.sort(logits, axis=1)[:, -2:], 2, axis=1)
            labels, lead = logits.argmax(1, keepdims=True), best - second
        else:
            others = arrays.cut(total, 1, 1, self._heads)
            top, head = arrays.highest(others) if self._heads > 2 else (arrays.download(others), 0)
            odds = top - arrays.download(arrays.cut(total, 1, 0, 1))
            labels, lead = np.where(odds > 0, head + 1, 0), np.abs(odds)
        inside = self._window.inside
        return Glance(inside(labels)[0], inside(lead)[0] / np.float32(passes))

    def is_settled(self, tile: Tile, now: Glance, before: Glance | None) -> bool:
        """Each voxel counts by the tile's share in it."""
        if before is None:
            return bool(not now.labels.any() and now.lead.min() > _SURELY_EMPTY)

        def counted(voxels: tuple[NDArray[np.intp], ...]) -> float:
            axes = zip(self._window.axes, tile, voxels, strict=True)
            return float(np.prod([axis.weights[own][at] for axis, own, at in axes], 0).sum())

        changed = counted(np.nonzero(now.labels != before.labels))
        ground = int(np.bincount(now.labels.ravel()[::7]).argmax())  # The background, or an organ.
        if changed > _MOST_CHANGED * counted(np.nonzero(now.labels != ground)):
            return False
        return counted(_thin_and_doubtful(now, ground)) <= _MOST_THIN_VOXELS


def _thin_and_doubtful(glance: Glance, ground: int) -> tuple[NDArray[np.intp], ...]:
    """The rim of a thick structure is in doubt too, but nothing hangs on it."""
    voxels = np.array(np.nonzero(glance.lead < _DOUBTFUL))
    last = np.array(glance.lead.shape)[:, None] - 1
    for step in (*np.eye(3, dtype=int), *-np.eye(3, dtype=int)):
        beside = tuple((voxels + step[:, None]).clip(0, last))
        voxels = voxels[:, (glance.labels[beside] == ground) | (glance.lead[beside] < _DOUBTFUL)]
    return tuple(voxels)
