"""How likely each class is, wherever a decoder may need to know."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.runs import positions_in, runs_of
from nnunet_dmt._support.types import Classes, Floats, Integers, Labels
from nnunet_dmt.decoding._class_map import DECODING_REACH, FREE, OWN, TAKEN

_FIRST_SURE = np.float32(1e-6)
_HIGHEST_MARGIN = 20

LinearTaps = tuple[NDArray[np.intp], Floats]
"""For each new sample along an axis, the two old ones around it, and the second's share."""


@dataclass(frozen=True)
class LabelScheme:
    """The network's label values of each class and, for regions, the one that each paints."""

    classes: Classes
    region_labels: Sequence[int] | None

    def head(self, name: str) -> int:
        return self.classes[name][0] if self.region_labels is None else [*self.classes].index(name)

    def painted(self, name: str) -> int:
        head = self.head(name)
        return head if self.region_labels is None else self.region_labels[head]

    @cached_property
    def members(self) -> list[set[str]]:
        """By label value, the classes that it belongs to."""
        highest = max(*(self.region_labels or (0,)), *(max(v) for v in self.classes.values()))
        return [{n for n, v in self.classes.items() if label in v} for label in range(highest + 1)]

    def within(self, names: frozenset[str]) -> NDArray[np.bool_]:
        """By label value, whether it belongs to any of these classes."""
        return np.array([bool(members & names) for members in self.members])

    def roles(self, name: str, locked: frozenset[str] = frozenset()) -> NDArray[np.uint8]:
        """A class may grow over a label if no other class loses by it, and no locked one gains."""
        new = self.members[self.painted(name)]
        return np.array(
            [
                OWN if name in old else FREE if old <= new and not (new - old) & locked else TAKEN
                for old in self.members
            ],
            np.uint8,
        )


class SparseMargins(NamedTuple):
    """A class's log-odds against the background, where it lies and within its reach."""

    runs: Integers  # Rows of (start, stop), as ascending flat indices.
    margins: NDArray[np.float16]

    @classmethod
    def of_plane(
        cls,
        odds: Floats,
        taps: tuple[LinearTaps, LinearTaps],
        labels: Labels,
        roles: NDArray[np.uint8],
        first_voxel: int,
    ) -> "SparseMargins":
        """The `odds` (y, x) are resampled to the plane of `labels` on the way."""
        runs, margins = _within_reach(odds, *taps, labels, roles)
        return cls(runs + first_voxel, margins.astype(np.float16))

    @classmethod
    def joined(cls, parts: Sequence["SparseMargins"]) -> "SparseMargins":
        runs, margins = zip(*parts, strict=True)
        return cls(np.concatenate(runs), np.concatenate(margins))

    def agreeing_with(
        self, labels: Labels, roles: NDArray[np.uint8], gained: Integers
    ) -> tuple[Integers, Floats]:
        """As indices and margins. `labels` decide, whatever rounding or other edits have done.

        `gained` are voxels that another class's edits gave to this one. They are barely likely.
        """
        indices, margins = positions_in(self.runs), self.margins.astype(np.float32)
        if len(gained) and len(new := np.setdiff1d(gained, indices)):
            places = np.searchsorted(indices, new)
            indices, margins = np.insert(indices, places, new), np.insert(margins, places, 0)
        count = _agree(indices, margins, labels.reshape(-1), roles)
        return indices[:count], margins[:count]


@kernel
def _within_reach(
    odds: Floats, along_y: LinearTaps, along_x: LinearTaps, labels: Labels, roles: NDArray[np.uint8]
) -> tuple[Integers, Floats]:
    y_pairs, y_shares = along_y
    x_pairs, x_shares = along_x
    height, width = labels.shape
    voxels, margins = np.empty(labels.size, np.int64), np.empty(labels.size, np.float32)
    row, count = np.empty(odds.shape[1], np.float32), 0
    for y in range(height):
        above, below = odds[y_pairs[y, 0]], odds[y_pairs[y, 1]]
        for x in range(len(row)):
            row[x] = above[x] + y_shares[y] * (below[x] - above[x])
        for x in range(width):
            role = roles[labels[y, x]]
            if role != TAKEN:
                left, right = row[x_pairs[x, 0]], row[x_pairs[x, 1]]
                margin = left + x_shares[x] * (right - left)
                # An inner region's head paints voxels that the outer one's rejects.
                if margin > -DECODING_REACH or role == OWN:
                    voxels[count] = y * width + x
                    margins[count] = min(max(margin, -DECODING_REACH), _HIGHEST_MARGIN)
                    count += 1
    return runs_of(voxels[:count]), margins[:count]


@kernel
def _agree(indices: Integers, margins: Floats, labels: Labels, roles: NDArray[np.uint8]) -> int:
    """In place. Returns how many are left."""
    count = 0
    for voxel, margin in zip(indices, margins):  # noqa: B905  # Numba takes no `strict`.
        role = roles[labels[voxel]]
        if role != TAKEN:
            indices[count] = voxel
            margins[count] = max(margin, _FIRST_SURE) if role == OWN else min(margin, 0)
            count += 1
    return count
