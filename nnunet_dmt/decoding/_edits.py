"""The changes that decoders make to a mask, or only propose."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Integers

MOST_SUSPECTS = 20
_HALF_STAKE_SIZE = 30
NO_VOXELS = np.empty(0, np.int64)

EditKind = Literal["bridge", "wall", "filling", "removal", "threshold", "merge"]


@dataclass(frozen=True)
class Edit:
    """One change to a thresholded mask, or one that was weighed and left open.

    Attributes:
        kind: A "bridge" joins tubes, and a "wall" closes a leak in a sheet. A "filling" closes a
            small hole, and a "removal" drops a small piece. A "threshold" stands for all that
            another threshold than 0.5 changed. A "merge" makes one cell of two regions.
        voxel: Its place, as indices: the weakest voxel of an addition, else the strongest.
        length: In the unit of the spacing: along a bridge, else across the box around it.
        likelihood: At `voxel`.
        voxels: How many were added, or if negative, removed; 0 if it was left open.
        chance: From 0 to 1, that it is right. Thresholds and fillings have none.
        id: The same for the same change of the same voxels, in any run.
        rests_on: The ids of the edits that it depends on, such as the bridge that leads to it.
    """

    kind: EditKind
    voxel: tuple[int, ...]
    length: float
    likelihood: float
    voxels: int
    _: KW_ONLY
    chance: float | None = None
    id: str = ""
    rests_on: tuple[str, ...] = ()
    # The rest is internal, so not listed above.
    class_name: str = field(default="", repr=False)
    indices: Integers = field(default_factory=NO_VOXELS.copy, repr=False, compare=False)
    is_applied: bool = field(default=True, repr=False)
    score: float = field(default=0.0, repr=False)  # Of a suspect: how much it deserves a look.
    size: int | None = field(default=None, repr=False)  # Of a suspect: the voxels at stake.

    @property
    def removes(self) -> bool:
        return self.kind == "removal" or self.voxels < 0

    @property
    def joins(self) -> bool:
        return self.kind in ("bridge", "wall")

    def left_open(self, score: float, size: int | None = None) -> "Edit":
        return replace(self, voxels=0, is_applied=False, score=score, size=size)


def in_order_of_application(edits: Iterable[Edit]) -> list[Edit]:
    """Those that are applied, with removals first, since a bridge may overlap one."""
    return sorted((edit for edit in edits if edit.is_applied), key=lambda edit: not edit.removes)


def best_suspects(edits: Iterable[Edit]) -> list[Edit]:
    suspects = (edit for edit in edits if not edit.is_applied)
    return sorted(suspects, key=lambda edit: -edit.score)[:MOST_SUSPECTS]


def stake_of(sizes: NDArray[Any]) -> Doubles:
    """From 0 to 1, how much it matters whether pieces of so many voxels are right."""
    return np.asarray(sizes / (sizes + _HALF_STAKE_SIZE))
