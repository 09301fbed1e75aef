"""Between likelihoods and their log-odds."""

import math
from typing import Any

import numpy as np


def sigmoid(odds: Any) -> Any:
    """Of a number or an array, in its own precision. SciPy's takes long to import."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-odds))


def log_odds(likelihood: float) -> float:
    return math.log(likelihood / (1 - likelihood))
