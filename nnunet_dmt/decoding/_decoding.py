"""How one class is decoded, or parts cells. Bundles store this."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, field_validator

from nnunet_dmt.decoding._chances import DEFAULT_WEIGHTS, Subject, Weights

Likelihood = Annotated[float, Field(ge=0.05, le=0.95)]
Cost = Annotated[float, Field(ge=0, le=200)]
LOOP_COST = 15.0  # Where loops are closed at all.


def _if_any() -> Any:
    """Left out when it is None, so that a decoding of release 0.2 keeps its digest."""
    return Field(None, exclude_if=lambda value: value is None)


class Decoding(BaseModel):
    """Lengths, and so costs and sizes, are in units of the finest voxel step that the network sees.

    Attributes:
        method: "filter" only thresholds and drops small pieces.
        threshold: The mask starts as all that is likelier than this.
        min_size: Smaller pieces that remain apart are dropped, unless they have a tenth of the
            largest one's size. For sheets, smaller holes are filled.
        bridge_cost: Tubes: the most that a bridge may cost, as its length times −log p.
        loop_cost: Tubes: the same for a gap within one piece.
        least_chance: Tubes: the chance, by the default weights, from which a bridge is built.
            Decodings of release 0.2 have None, and go by `gain`.
        gain: For those, the cost that each voxel of a piece can pay for its bridge.
        wall: Sheets: two regions stay apart if the wall between them is on average this likely.
        weights: For the chances that edits are given, as far as `fit` has learnt them.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    method: Literal["filter", "tubes", "sheets"]
    threshold: Likelihood = 0.5
    min_size: Annotated[float, Field(ge=0)] = 100
    bridge_cost: Cost = 90
    loop_cost: Cost = 15
    gain: Annotated[float, Field(ge=0)] = 1.0
    wall: Likelihood = 0.5
    least_chance: Annotated[float, Field(ge=0, le=1)] | None = _if_any()
    weights: dict[Subject, Weights] | None = _if_any()

    @field_validator("weights")
    @classmethod
    def _known_evidence(cls, weights: dict[Subject, Weights] | None) -> object:
        if any(
            own.keys() != DEFAULT_WEIGHTS[subject].keys()
            for subject, own in (weights or {}).items()
        ):
            raise ValueError("they must name the evidence that this version of nnunet-dmt weighs")
        return weights

    @property
    def goes_by_prizes(self) -> bool:
        return self.method == "tubes" and self.least_chance is None

    def within(self, longest_bridge: float) -> "Decoding":
        """A lower threshold would close gaps of any length."""
        is_free = longest_bridge == math.inf or self.threshold >= 0.5
        return self if is_free else self.model_copy(update={"threshold": 0.5})

    def weights_for(self, subject: Subject) -> Weights:
        return (self.weights or {}).get(subject, DEFAULT_WEIGHTS[subject])


class Parting(BaseModel):
    """How cells are parted.

    Attributes:
        membranes: The class that parts them.
        least_chance: From which two regions merge.
        min_size: The least room within a cell.
        across: The axis of thick sections, if the spacing is not to tell.
    """

    model_config = Decoding.model_config

    membranes: str = ""
    least_chance: Annotated[float, Field(ge=0.01, le=0.99)] = 0.3
    min_size: Annotated[float, Field(ge=0)] = 8
    across: Literal[0, 1, 2] | None = _if_any()


def too_small(sizes: NDArray[Any], min_size: float) -> NDArray[np.bool_]:
    return sizes < min(min_size, sizes.max(initial=0) / 10)


def default_decoding(form: Literal["tubes", "sheets"], shape: Sequence[int]) -> Decoding:
    """Tubes that cross in a plane make loops there. In a volume, only labels can show loops."""
    if form == "sheets":
        return Decoding(method="sheets", min_size=40)
    if sum(size > 1 for size in shape) < 3:
        return Decoding(method="tubes", least_chance=0.1, loop_cost=LOOP_COST)
    return Decoding(method="tubes", least_chance=0.2, loop_cost=0)
