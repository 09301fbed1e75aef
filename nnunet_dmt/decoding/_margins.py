"""How narrowly each class wins or loses each voxel, kept without keeping the logits."""

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Floats
from nnunet_dmt.decoding._suspects import REACH

_UNITS = 4096  # Margins are stored as 16-bit multiples of 1 / _UNITS.
_LARGEST = 2 * REACH
_BLOCK = 4096

Land = tuple[NDArray[np.int32], Floats]


class Margins:
    """A class's margin is its logit less the best other one; a region's is its logit.

    Of a softmax only the winner and the runner-up count, so memory does not grow with the classes.
    """

    needs_whole = False

    def __init__(self, regions: bool) -> None:
        self._regions = regions
        self.restart()

    def restart(self) -> None:
        self._pieces: dict[int, list[tuple[NDArray[np.int32], NDArray[np.int16]]]] = {}
        self._voxels = 0
        self.shape: tuple[int, ...] = (0, 0, 0)

    def feed(self, slab: Floats) -> None:
        """Take the next planes (K, n, y, x)."""
        self.shape = (self.shape[0] + slab.shape[1], *slab.shape[2:])
        step = max(1, 2**18 // slab[0, 0].size)
        for z in range(0, slab.shape[1], step):
            logits = np.ascontiguousarray(slab[:, z : z + step]).reshape(len(slab), -1)
            heads, voxels, margins = (_of_regions if self._regions else _of_softmax)(logits)
            order = np.argsort(heads, kind="stable")
            bounds = np.searchsorted(heads[order], np.arange(len(slab) + 1))
            for head in np.flatnonzero(np.diff(bounds)):
                part = order[bounds[head] : bounds[head + 1]]
                piece = voxels[part] + np.int32(self._voxels), margins[part]
                self._pieces.setdefault(int(head), []).append(piece)
            self._voxels += logits.shape[1]

    def take(self, head: int) -> Land | None:
        """The ascending flat indices at which a head is above -REACH, and its margins there."""
        if head not in self._pieces:
            return None
        voxels, margins = map(np.concatenate, zip(*self._pieces.pop(head), strict=True))
        return voxels, margins / np.float32(_UNITS)


_Entries = tuple[NDArray[np.uint16], NDArray[np.int32], NDArray[np.int16]]


def _of_regions(logits: Floats) -> _Entries:
    heads, voxels = np.nonzero(logits > -REACH)
    margins = np.ceil(np.minimum(logits[heads, voxels], _LARGEST) * _UNITS)
    return heads.astype(np.uint16), voxels.astype(np.int32), margins.astype(np.int16)


@kernel
def _of_softmax(logits: Floats) -> _Entries:
    size = logits.shape[1]
    heads, voxels = np.empty(2 * size, np.uint16), np.empty(2 * size, np.int32)
    margins = np.empty(2 * size, np.int16)
    best, second = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    winner, runner = np.empty(_BLOCK, np.int32), np.empty(_BLOCK, np.int32)
    count = 0
    for start in range(0, size, _BLOCK):
        best[:], second[:], winner[:], runner[:] = -np.inf, -np.inf, 0, 0
        for head in range(len(logits)):
            block = logits[head, start : start + _BLOCK]
            for i in range(len(block)):
                value, top, leader = block[i], best[i], winner[i]
                runner[i] = leader if value > top else (head if value > second[i] else runner[i])
                second[i] = max(second[i], min(value, top))
                winner[i], best[i] = head if value > top else leader, max(value, top)
        for i in range(min(_BLOCK, size - start)):
            lead = min(best[i] - second[i], _LARGEST)
            stored = int(lead * _UNITS)
            if winner[i]:
                heads[count], voxels[count], margins[count] = winner[i], start + i, stored + 1
                count += 1
            if runner[i] and lead < REACH:
                heads[count], voxels[count], margins[count] = runner[i], start + i, -stored
                count += 1
    return heads[:count], voxels[:count], margins[:count]
