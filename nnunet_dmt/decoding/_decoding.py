"""How one class is decoded. Bundles store this."""

from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

Likelihood = Annotated[float, Field(ge=0.05, le=0.95)]
Cost = Annotated[float, Field(ge=0, le=200)]


class Decoding(BaseModel):
    """Lengths, and so costs and sizes, are in units of the finest voxel step that the network sees.

    Attributes:
        method: "filter" only thresholds and drops small pieces.
        threshold: The mask starts as all that is likelier than this.
        min_size: Smaller pieces that remain apart are dropped, unless they have a tenth of the
            largest one's size. For sheets, smaller holes are filled.
        bridge_cost: Tubes: the most that a bridge may cost, as its length times −log p.
        loop_cost: Tubes: the same for a gap within one piece.
        gain: Tubes: the cost that each voxel of a piece can pay for its bridge.
        wall: Sheets: two regions stay apart if the wall between them is on average this likely.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    method: Literal["filter", "tubes", "sheets"]
    threshold: Likelihood = 0.5
    min_size: Annotated[float, Field(ge=0)] = 100
    bridge_cost: Cost = 90
    loop_cost: Cost = 15
    gain: Annotated[float, Field(ge=0)] = 1.0
    wall: Likelihood = 0.5


def too_small(sizes: NDArray[Any], min_size: float) -> NDArray[np.bool_]:
    return sizes < min(min_size, sizes.max(initial=0) / 10)


DEFAULT_DECODINGS: dict[str, Decoding] = {
    "tubes": Decoding(method="tubes"),
    "sheets": Decoding(method="sheets", min_size=40),
}
