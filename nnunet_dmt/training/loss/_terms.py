"""The terms that an objective is a list of. Each has its marks, its value and its calibration."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from torch import Tensor

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse import Marks, Patch, Structures, false_features, morse_marks, weak_joins

Objective = Literal["connect", "pairs", "paper"]

_PAIR_WEIGHT, _JOIN_WEIGHT = 10.0, 1 / 3
_WIDER_LIMITS = 10


class Search(NamedTuple):
    """How the marks are looked for."""

    epsilon: float
    structures: Structures
    threads: ThreadBudget

    @property
    def least_pair(self) -> float:
        """Of persistence. It is low, as most specks are born and die close to 0.5."""
        return 0.1 * self.epsilon


class Marked(NamedTuple):
    """What the network gave at a term's marks, with gradient, and averaged over the classes.

    Attributes:
        entropy_per_voxel: The weighted cross-entropy, over the number of all counted voxels.
        entropy_per_label: The same, over the number of its class's labelled voxels.
        persistence_per_label: That of the pairs, likewise.
        logits: The whole batch's, for a term that needs no marks.
    """

    entropy_per_voxel: Tensor
    entropy_per_label: Tensor
    persistence_per_label: Tensor
    logits: Tensor
    target: Tensor


class Shares(NamedTuple):
    """The gradient that a term is given, as a share of the pixel loss's."""

    tubes_in_planes: float
    sheets_in_planes: float
    in_volumes: float

    @classmethod
    def everywhere(cls, share: float) -> "Shares":
        return cls(share, share, share)

    def of(self, axes: int, sheets: bool) -> float:
        if axes == 3:
            return self.in_volumes
        return self.sheets_in_planes if sheets else self.tubes_in_planes


@dataclass(frozen=True)
class Weight:
    """The setting that scales a term. All but `beta` are relative to `beta`."""

    name: str
    limits: tuple[float, float]
    default: float  # Where no gradient can be measured.


@dataclass(frozen=True)
class Term:
    """`marks` runs on the CPU, for one class of one patch; `value` on the logits' device."""

    marks: Callable[[Patch, Search], Marks] | None
    value: Callable[[Marked], Tensor]
    weight: Weight
    shares: Shares
    share_setting: str = ""  # Where this setting is given, it is the share in volumes.
    title: str = ""  # Of the voxels that it gives extra cross-entropy, for the log.

    def under(self, settings: Mapping[str, Any]) -> "Term":
        """For a training in 3D."""
        if (share := settings.get(self.share_setting)) is None:
            return self
        least, most = self.weight.limits  # They were set for the term's own shares.
        limits = (least / _WIDER_LIMITS, most * _WIDER_LIMITS)
        return replace(
            self,
            weight=replace(self.weight, limits=limits),
            shares=self.shares._replace(in_volumes=share),
        )


BETA = Weight("beta", (0.1, 30.0), 3.0)
JOIN_WEIGHT = Weight("join_weight", (0.03, 100.0), 1.0)


# Named functions, since a loss that held a lambda could not be pickled.
def _mask(patch: Patch, how: Search) -> Marks:
    return morse_marks(patch, how.epsilon, how.structures, None, how.threads)


def _mask_and_pairs(patch: Patch, how: Search) -> Marks:
    return morse_marks(patch, how.epsilon, how.structures, how.least_pair, how.threads)


def _pairs(patch: Patch, how: Search) -> Marks:
    return false_features(patch, how.epsilon, how.structures, how.least_pair, how.threads)


def _joins(patch: Patch, how: Search) -> Marks:
    return weak_joins(patch, how.threads)


def _of_mask(at: Marked) -> Tensor:
    return at.entropy_per_voxel


def _of_pairs(at: Marked) -> Tensor:
    return _PAIR_WEIGHT * at.persistence_per_label


def _of_mask_and_pairs(at: Marked) -> Tensor:
    return _of_mask(at) + _of_pairs(at)


def _of_joins(at: Marked) -> Tensor:
    return _JOIN_WEIGHT * at.entropy_per_label


MASK = Term(_mask, _of_mask, BETA, Shares.everywhere(0.4), title="ridges and walls")
# One term, since both come from the same sweeps.
MASK_AND_PAIRS = replace(MASK, marks=_mask_and_pairs, value=_of_mask_and_pairs)
PAIRS = Term(_pairs, _of_pairs, BETA, Shares(0.6, 0.6, 0.4), share_setting="pair_share")
JOINS = Term(
    _joins,
    _of_joins,
    JOIN_WEIGHT,
    Shares(0.4, 2.5, 2.5),  # Joins cost most Dice in a plane's thin vessels.
    share_setting="join_share",
    title="weak joins",
)

OBJECTIVES: dict[str, tuple[Term, ...]] = {
    "connect": (PAIRS, JOINS),
    "pairs": (MASK_AND_PAIRS,),
    "paper": (MASK,),
}


def weights_of(objective: str) -> list[str]:
    """The names of the settings that scale its terms."""
    return [term.weight.name for term in OBJECTIVES[objective]]
