"""The chance that an edit is right, as a logistic function of its evidence."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.decoding._evidence import Evidence

Weights = dict[str, float]
"""Of each measurement in some `Evidence`, and of the "constant"."""

Subject = Literal["piece", "bridge", "wall"]

# From benchmarks/chances.py. Decodings with a `least_chance` decide by these, so they must stay.
DEFAULT_WEIGHTS: dict[Subject, Weights] = {
    "piece": {"constant": -1.34, "elongation": 1.05, "certainty": 0.22, "clutter": -0.48},
    "bridge": {
        "constant": -0.87,
        "cost": -1.35,
        "length": 0.54,
        "surroundings": -0.38,
        "best_alignment": 0.69,
        "worst_alignment": 1.2,
        "width": -1.32,
        "loop": -1.59,
        "piece_length": 0.26,
        "piece_elongation": 0.63,
        "piece_lag": 0.54,
        "piece_clutter": -0.73,
    },
    "wall": {"constant": -0.67, "wall": 1.4, "depth": 0.37, "size": -0.11},
}

MOSTLY = 0.75  # An addition is right if this share of it lies within a voxel of the label.
FEWEST_EXAMPLES = 30
_TRUST_IN_THE_DEFAULTS = 3.0  # The penalty on the square of each weight's change.
_NEWTON_STEPS = 25


class Examples(BaseModel):
    """Edits that were weighed on a labelled case, and whether the label bears each out."""

    evidence: dict[str, list[float]] = {}
    is_right: list[bool] = []

    @classmethod
    def of(cls, evidence: Evidence, is_right: NDArray[np.bool_], most: int = 300) -> "Examples":
        rows = np.unique(np.linspace(0, len(is_right) - 1, min(most, len(is_right))).astype(int))
        columns = {name: values[rows].round(3).tolist() for name, values in evidence.items()}
        return cls(evidence=columns, is_right=is_right[rows].tolist())


def chance_of(evidence: Evidence, weights: Weights) -> Doubles:
    odds = sum(weights.get(name, 0) * values for name, values in evidence.items())
    return np.asarray(sigmoid(weights["constant"] + odds))


def learn_weights(
    examples: Sequence[Examples],
    prior: Weights,
    importance: Sequence[float] | None = None,
    trust: float = _TRUST_IN_THE_DEFAULTS,
) -> Weights | None:
    """By a logistic regression that is drawn towards the `prior`; None from too few examples."""
    examples_of = [len(case.is_right) for case in examples]
    if sum(examples_of) < FEWEST_EXAMPLES:
        return None
    is_right = np.concatenate([case.is_right for case in examples])
    columns = [
        np.concatenate([case.evidence.get(name, [1] * len(case.is_right)) for case in examples])
        for name in prior
    ]
    design, counts = (
        np.transpose(columns),
        np.repeat(importance or [1] * len(examples), examples_of),
    )
    weights = start = np.array([*prior.values()], float)
    for _ in range(_NEWTON_STEPS):
        chances = sigmoid(design @ weights)
        slope = design.T @ (counts * (is_right - chances)) - trust * (weights - start)
        # A floor under the curvature keeps the steps short where the prior is sure, and wrong.
        spread = counts * np.maximum(chances * (1 - chances), 0.05)
        weights = weights + np.linalg.solve(
            (design.T * spread) @ design + trust * np.eye(len(prior)), slope
        )
    return dict(zip(prior, weights.round(3).tolist(), strict=True))
