"""How unusually unsure and fragmented the network's output is, told without a label."""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.types import Integers
from nnunet_dmt.decoding._class_map import DOUBTFUL_MARGIN, ClassMap
from nnunet_dmt.decoding._edits import Edit

# Chosen on validation cases of retinas and membranes, clean and degraded.
_DOUBT_WEIGHT, _APART_WEIGHT, _SHARE_WEIGHT = 3.3, 0.5, 0.7


class Signs(BaseModel):
    """Of one class, in the network's own output.

    Attributes:
        doubt: The sum of min(p, 1 − p) over that of p: the Dice that the network expects to lose.
        apart: The chance that two of the class's voxels lie in different components.
        share: The class's part of all voxels.
    """

    doubt: float
    apart: float
    share: float

    @classmethod
    def of(cls, class_map: ClassMap) -> "Signs | None":
        """None if the class is nowhere near."""
        sizes = np.bincount(class_map.own_pieces)
        return cls.of_sums(*doubt_and_likelihood(class_map), sizes, class_map.labels.size)

    @classmethod
    def of_sums(
        cls, doubt: float, likelihood: float, sizes: Integers, voxels: int
    ) -> "Signs | None":
        """`sizes` are those of its components."""
        if not likelihood:
            return None
        return cls(
            doubt=round(doubt / likelihood, 5),
            apart=round(1 - float(((sizes / max(int(sizes.sum()), 1)) ** 2).sum()), 5),
            share=int(sizes.sum()) / voxels,
        )

    def risk(self, usual: "Signs | None" = None) -> float:
        """From 0 to 1, and 0.5 for a case like the `usual` one. It is no probability."""
        odds = _SHARE_WEIGHT * abs(_log_ratio(self.share, usual.share, 1e-6)) if usual else 0.0
        usual = usual or Signs(doubt=0.2, apart=0.2, share=0)
        odds += _DOUBT_WEIGHT * _log_ratio(self.doubt, usual.doubt, 0.01)
        odds += _APART_WEIGHT * _log_ratio(self.apart, usual.apart, 0.1)
        return float(sigmoid(odds))


def doubt_and_likelihood(class_map: ClassMap) -> tuple[float, float]:
    """Their sums over the voxels that are not surely background."""
    likelihood = sigmoid(class_map.margins[class_map.margins > -DOUBTFUL_MARGIN])
    return float(np.minimum(likelihood, 1 - likelihood).sum()), float(likelihood.sum())


class Mending(BaseModel):
    """How much a decoder did to one class.

    Attributes:
        joins: Bridges and walls.
        voxels: All that they and the other edits added or removed, a new threshold aside.
        size: The class's voxels before.
    """

    joins: int
    voxels: int
    size: int

    @classmethod
    def of(cls, edits: Sequence[Edit], size: int) -> "Mending":
        return cls(
            joins=sum(edit.joins for edit in edits if edit.is_applied),
            voxels=sum(abs(edit.voxels) for edit in edits if edit.kind != "threshold"),
            size=size,
        )

    @property
    def join_rate(self) -> float:
        return self.joins / max(self.size, 1)

    @property
    def share(self) -> float:
        return self.voxels / max(self.size, 1)


def _log_ratio(value: float, reference: float, floor: float) -> float:
    return math.log((value + floor) / (reference + floor))
