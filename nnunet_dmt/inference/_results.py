"""What the three stages of a prediction hand on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt.images import Image
from nnunet_dmt.inference._decoding import Labels
from nnunet_dmt.inference._geometry import Box, Frame, Grid
from nnunet_dmt.inference._resampling import Floats

if TYPE_CHECKING:
    from nnunet_dmt.inference._margins import Margins


@dataclass(frozen=True, eq=False)
class Prepared:
    """A case that is ready for the first network.

    Attributes:
        array: (C, z, y, x), normalised, on the network's grid.
        memory: An estimate of the most that the case will take at once, in bytes.
    """

    array: Floats
    memory: int
    warnings: tuple[str, ...]
    timings: dict[str, float]
    _frame: Frame
    _box: Box
    _grids: tuple[Grid, ...]

    @property
    def image(self) -> Image:
        return self._frame.image


@dataclass(frozen=True, eq=False)
class Logits:
    """The last network's output, averaged over folds, mirrors and tiles."""

    prepared: Prepared
    timings: dict[str, float]
    _get_array: Callable[[], Floats] = field(repr=False)
    _labels: Labels | None = field(repr=False)
    margins: "Margins | None" = field(default=None, repr=False)

    @cached_property
    def array(self) -> Floats:
        """(K, z, y, x) on the network's grid. Unless `is_kept`, this runs the network again."""
        return self._get_array()

    @property
    def is_kept(self) -> bool:
        """False for large logits that were turned into labels as they came, to save memory."""
        return self._labels is None

    def to_input_indices(self, points_zyx: ArrayLike) -> NDArray[np.float64]:
        """The input's voxel coordinates (..., 3), not rounded, of points on the network's grid."""
        grid, box = self.prepared._grids[-1], self.prepared._box
        scale = np.divide(grid.shape, grid.network_shape)
        in_box = (np.asarray(points_zyx, float) + 0.5) * scale - 0.5
        return self.prepared._frame.to_input_indices(in_box + [span.start for span in box])


@dataclass(frozen=True, eq=False)
class Prediction:
    """A segmentation on the input's grid.

    Attributes:
        labels: (Z, Y, X), with the label values that the training files had.
        probabilities: (K, Z, Y, X) if asked for: background and then each label in rising order,
            or for a model of regions, each region.
        warnings: Doubts about this case, in sentences for the user.
        timings: Seconds spent on "preprocess", "network" and "resample".
    """

    labels: NDArray[np.integer[Any]]
    probabilities: Floats | None
    warnings: tuple[str, ...]
    timings: dict[str, float]
