"""Images and segmentations to files, whole or not at all."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.atomic import atomic_file, atomic_folder, failed_write
from nnunet_dmt._support.errors import DMTError, PassingError
from nnunet_dmt._support.types import Classes
from nnunet_dmt.images._geometry import affine_or_default, is_sheared
from nnunet_dmt.images._grid import Grid
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._labels import compact
from nnunet_dmt.images._streaming import copy_to_ome_zarr
from nnunet_dmt.images._uneven import on_even_grid
from nnunet_dmt.images._volume import Volume
from nnunet_dmt.images.formats import ENDINGS, ending_of, read_file, write_file

SegmentValues = Mapping[str, int | Sequence[int]]

_WRITABLE = [ending for ending, (_, output) in ENDINGS.items() if ending == output]
_PLACING = ("nifti", "itk")  # These formats give every image an orientation.


class Provenance(NamedTuple):
    """How a DICOM SEG came about. `title` is what a PACS calls it."""

    title: str = "segmentation"
    algorithm: Literal["AUTOMATIC", "SEMIAUTOMATIC", "MANUAL"] = "AUTOMATIC"
    creator: str = ""
    predecessor: Path | None = None  # The SEG that it supersedes.


class NoValidSegError(DMTError):
    """The image allows no valid DICOM SEG. Its labels can still be written in another format."""

    @property
    def cause(self) -> str:
        return str(self).removesuffix(" Write NIfTI instead.")


def write_labels(
    labels: NDArray[Any],
    like: Image,
    path: Path | str,
    classes: SegmentValues | None = None,
    provenance: Provenance | None = None,
    *,
    is_draft: bool = False,
) -> list[str]:
    """Write (Z, Y, X) labels on the grid of `like`, in the format that the ending names.

    `classes` gives the label values of each name, for the segments of a DICOM SEG.
    A draft is moved into place by the caller, so it need not appear at once.
    Returns what the format could not keep as it was, in sentences for the user.
    """
    path = Path(path)
    if labels.shape != like.shape:
        raise DMTError(f"Labels of shape {labels.shape} do not fit {like.path}: {like.shape}.")
    _require_not_input(path, like)
    image = replace(
        like, array=compact(labels)[None], is_colour=False, has_alpha=False, is_labels=True
    )
    if ending_of(path) == ".dcm":
        from nnunet_dmt.images.formats.dicom import write_segmentation

        with atomic_file(path) as partial:
            return write_segmentation(image, partial, classes or {}, provenance or Provenance())
    values = {name: np.atleast_1d(own).tolist() for name, own in (classes or {}).items()}
    return _write(image, path, label_names(values), is_draft)


def label_names(classes: Classes) -> dict[int, str]:
    """By value. One that several regions share is named for the smallest."""
    largest_first = sorted(classes.items(), key=lambda item: -len(item[1]))
    return dict(sorted({v: name for name, values in largest_first for v in values}.items()))


def write_image(image: Image, path: Path | str) -> list[str]:
    """Write all channels with the image's present spacing and affine, in a fresh header.

    Returns notes, as `write_labels` does.
    """
    _require_not_input(Path(path), image)
    return _write(replace(image, header=None), Path(path))


def _require_not_input(path: Path, image: Image) -> None:
    if image.path and image.path.exists() and path.exists() and path.samefile(image.path):
        raise DMTError(f"{path} is an input. Choose another name or folder for the output.")


def writable_ending(path: Path) -> str:
    endings = [ending for ending in _WRITABLE if ending != ".dcm"]
    if (ending := ending_of(path)) not in endings:
        raise DMTError(f"{path} cannot be written. End its name in one of {', '.join(endings)}.")
    return ending


def _write(
    image: Image, path: Path, labels: Mapping[int, str] | None = None, is_draft: bool = False
) -> list[str]:
    ending = writable_ending(path)
    kind = ENDINGS[ending][0]
    even = on_even_grid(image)
    if kind == "zarr":
        with atomic_folder(path) as partial:
            copy_to_ome_zarr(Volume.of(even), partial, labels)
    else:
        with nullcontext(path) if is_draft else atomic_file(path) as partial:
            write_file(even, partial, ending)
            if not _holds(partial, even):
                raise failed_write(partial)

    notes = []
    if even is not image:
        notes.append(
            f"This format needs an even grid, so its {image.shape[0]} slices were resampled to "
            f"{even.shape[0]}, {even.spacing[0]:.3g} mm apart."
        )
    if image.is_labels and image.orientation and kind not in (*_PLACING, image.format):
        notes.append(
            "This format cannot record where the image lies, so a viewer shows it apart from the "
            "image, and from points and curves. NIfTI, NRRD and MHA can."
        )
    if image.spacing_source in ("option", "sidecar") and _keeps_header(image, kind):
        notes.append(
            "The labels keep their image's header, so that a viewer overlays them. Lengths, and "
            "positions in tables and SWC or VTP files, go by the voxel size that you gave."
        )
    if image.affine is not None and is_sheared(image.affine) and kind in ("tiff", "picture"):
        notes.append(
            "This format cannot record that the grid is sheared, so shapes in it are skewed. "
            "NIfTI, NRRD and MHA can."
        )
    return notes


def _holds(path: Path, image: Image) -> bool:
    """SimpleITK, for one, raises nothing when the disk is full."""
    try:
        found = read_file(path, None, image.is_labels, alone=True).array
    except PassingError:
        raise
    except DMTError:
        return False
    # A format may order the axes in its own way, but its values must all be there.
    return found.size == image.array.size and (
        np.array_equal(found, image.array, equal_nan=found.dtype.kind == "f")
        or np.array_equal(np.sort(found, None), np.sort(image.array, None))
    )


def grid_in_viewers(image: Image) -> Grid:
    """3D Slicer may read a NIfTI's header otherwise than we do."""
    if image.format != "nifti" or image.header is None:
        return image.grid
    from nnunet_dmt.images.formats import viewer_affine

    return replace(image.grid, viewer_affine=viewer_affine(image.header))


def grid_of_labels(like: Image, name: str) -> Grid:
    """The grid on which positions lie within the labels that `write_labels` writes as `name`."""
    kind = ENDINGS[ending_of(Path(name))][0]
    if _keeps_header(like, kind):
        return grid_in_viewers(like)
    affine = affine_or_default(like) if kind in _PLACING else like.affine
    return replace(like.grid, affine=affine, viewer_affine=None)


def _keeps_header(image: Image, kind: str) -> bool:
    """So that labels lie on their image in a viewer, even if its voxel size was overridden."""
    is_restated = kind == "itk" and image.unit != 1  # In millimetres, as ITK writes no unit.
    return (
        kind in _PLACING and kind == image.format and image.header is not None and not is_restated
    )
