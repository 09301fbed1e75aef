"""What `Predictor` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Floats
from nnunet_dmt.decoding import Edit


@dataclass(frozen=True, eq=False)
class Prediction:
    """A segmentation on the input's grid.

    Attributes:
        labels: (Z, Y, X), with the label values that the training files had.
        probabilities: (K, Z, Y, X) if asked for: background and then each label in rising order,
            or for a model of regions, each region.
        warnings: Doubts about this case, in sentences for the user.
        timings: Seconds spent on "preprocess", "network" and "resample".
        edits: By class, what reconnecting changed. Lengths are in millimetres, or in voxels
            if no voxel size was given.
        unedited: The labels before that, if any class was reconnected.
        cells: An id from 1 for each cell, if they were parted; 0 where the image is blank.
    """

    labels: NDArray[np.integer[Any]]
    probabilities: Floats | None
    warnings: tuple[str, ...]
    timings: dict[str, float]
    edits: dict[str, list[Edit]] = field(default_factory=dict)
    unedited: NDArray[np.integer[Any]] | None = None
    cells: NDArray[np.int32] | None = None
