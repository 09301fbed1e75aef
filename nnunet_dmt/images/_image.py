"""An image in memory, whatever file it came from."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from numpy.typing import NDArray

from nnunet_dmt.images._grid import Grid

Format = Literal["nifti", "itk", "tiff", "picture", "dicom", "zarr", "n5", "hdf5"]
Naming = Literal["names", "colours", "palette", "ours"]
# The start of a note that no longer holds once the label lies on its image.
STEP_IS_GUESSED = "It does not tell whether it leaves out slices, so an even slice step was assumed"


@dataclass(frozen=True, eq=False)
class Image(Grid):
    """A grid with its voxels, and what their file said of them.

    Attributes:
        array: (C, Z, Y, X) in the file's axis order and number type.
        notes: What had to be assumed, in sentences for the user.
        is_colour: The channels are red, green and blue, or one grey.
        has_alpha: The last channel is opacity.
        header: What the format's writer needs to put a result on the same grid.
        is_labels: The values are classes, which must not be interpolated.
        segments: The values of each name, if the file names its labels. See `_segments`.
        naming: What those names are. A palette's colours only stand beside its indices, and the
            names in our own SEGs beside the values that they state.
        layers: For a file of several layers of labels, each one's names by value.
        unplaced: The names of structures that it has, but that lie on none of its slices.
    """

    shape: tuple[int, ...] = field(init=False)
    array: NDArray[Any]
    _: KW_ONLY
    path: Path | None = None
    notes: tuple[str, ...] = ()
    format: Format | None = None
    is_colour: bool = False
    has_alpha: bool = False
    header: Any = field(default=None, repr=False)  # A DICOM header names the patient.
    is_labels: bool = False
    segments: Mapping[str, tuple[int, ...]] | None = None
    naming: Naming = "names"
    layers: tuple[Mapping[int, str], ...] = ()
    unplaced: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(self.array.shape[1:]))

    def noting(self, *notes: str) -> "Image":
        return replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))
