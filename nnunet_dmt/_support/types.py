"""Types of arguments that several rooms take."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

PathLike = str | os.PathLike[str]
Progress = Callable[[int, int], None]  # Called with the steps done, and their total.
Classes = Mapping[str, Sequence[int]]  # The label values of each class.
GivenClasses = Mapping[str, int | str | Sequence[int | str]]  # By value, or by a segment's name.
Box = tuple[slice, ...]  # Each with its start and its stop.
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.int32]
Integers = NDArray[np.int64]
Labels = NDArray[np.uint16]  # A network's own label values.
JSONObject = dict[str, Any]  # As public functions return it.
