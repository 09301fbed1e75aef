"""A first pass over all cases, so that every fault is known before anything is written."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases import Case, Legend, labels_on, looks_like_a_mask, read_case, read_ids
from nnunet_dmt.datasets._membranes import Instances, draw_membranes
from nnunet_dmt.images import (
    Grid,
    Image,
    ReadOptions,
    Spacing,
    distinct_values,
    even_grid,
    onto_grid,
    turn_to_ras,
)

# nnU-Net resamples every case to about the median spacing. A wrong unit is off by 1000 per axis.
MAX_SPACING_RATIO = 100
_FEW_CLASSES = 32
_AIR_IN_HOUNSFIELD = -1000


@dataclass(frozen=True)
class Surveyed:
    image: Case
    label: Case
    grid: Grid
    channels: int
    is_colour: bool
    fits_png: bool
    looks_like_ct: bool
    spacing: tuple[float, ...] | None  # On RAS axes, where there are any.
    looks_like_a_mask: bool
    legend: Legend
    cells: int
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Storage:
    """How the dataset is stored, so that one of nnU-Net's own readers gets all of it right."""

    ending: Literal[".png", ".tif", ".nrrd", ".nii.gz"]
    reader: str
    channels: int
    is_colour: bool
    median_spacing: tuple[float, float, float] | None


class Pair(NamedTuple):
    """`ids` are the cells whose membranes the label shows, if it was made from such."""

    image: Image
    label: Image
    ids: Image | None = None


def read_pair(
    image_case: Case, label_case: Case, options: ReadOptions, instances: Instances | None
) -> Pair:
    """--channel is the image's. A label follows it only if it has time points of its own."""
    image = read_case(image_case, options)
    if instances:
        ids = read_ids(label_case, replace(options, channel=None), instances.ignore)
        ids = onto_grid(ids, image, by_shape=bool(options.use_image_grid))
        on_image = replace(image, array=ids.array, path=ids.path, notes=ids.notes, is_labels=True)
        return Pair(image, *draw_membranes(replace(on_image, segments=None), instances.zero))
    if options.channel is not None:
        with suppress(DMTError):
            label = labels_on(image, label_case, replace(options, channel=None), is_scan=True)
            has_channels = any(name.startswith("channel ") for name in label.segments or ())
            if not (has_channels and str(options.channel).isdecimal()):
                return Pair(image, label)
    try:
        return Pair(image, labels_on(image, label_case, options, is_scan=True))
    except DMTError as fault:
        if label_case.kind == "tracings" or not looks_like_a_mask(image):
            raise
        raise _swapped(image_case, str(fault)) from None


def survey(
    image_case: Case, label_case: Case, options: ReadOptions, instances: Instances | None
) -> Surveyed:
    image, label, ids = read_pair(image_case, label_case, options, instances)
    is_mask, legend = looks_like_a_mask(image), Legend.of(label)
    if is_mask and len(legend.counts) > _FEW_CLASSES and not looks_like_a_mask(label):
        raise _swapped(image_case, f"{label_case.path} looks like a scan.")
    return Surveyed(
        image_case,
        label_case,
        grid=even_grid(image),
        channels=len(image.array),
        is_colour=image.is_colour,
        fits_png=image.array.dtype in (np.uint8, np.uint16),
        looks_like_ct=len(image.array) == 1 and float(image.array.min()) <= _AIR_IN_HOUNSFIELD,
        spacing=_spacing_in_ras(image) if image.spacing_known else None,
        looks_like_a_mask=is_mask,
        legend=legend,
        cells=len({*distinct_values(ids.array)} - {0}) if ids else 0,
        notes=(*image.notes, *label.notes, *_slice_notes(image_case, label_case)),
    )


def _swapped(image: Case, cause: str) -> DMTError:
    return DMTError(
        f"{image.path} looks like a mask, so check first that the images are given before the "
        f"labels. {cause}"
    )


def _slice_notes(image: Case, label: Case) -> list[str]:
    if image.kind != "slices" or label.kind != "slices" or len(image.files) < 2:
        return []
    if _first_slice(image) == _first_slice(label):
        return []
    return ["Its slices and its label's are numbered differently, and were matched in order."]


def _first_slice(stack: Case) -> int:
    """The number that counts the slices is the one in which the first two names differ."""
    first, second = (map(int, re.findall(r"\d+", file.name)) for file in stack.files[:2])
    return next(a for a, b in zip(first, second, strict=False) if a != b)


def choose_storage(cases: Sequence[Surveyed]) -> Storage:
    first = cases[0]
    if other := next((case for case in cases if case.grid.is_plane != first.grid.is_plane), None):
        plane, volume = (first, other) if first.grid.is_plane else (other, first)
        raise DMTError(
            f"{plane.image.path} is 2D and {volume.image.path} is 3D. Make a dataset of each kind."
        )
    channels, spacing = _channel_count(cases), _median_spacing(cases)
    ending: Literal[".png", ".tif", ".nrrd", ".nii.gz"]
    if first.grid.is_plane and spacing:
        ending, reader = ".nrrd", "SimpleITKIO"
    elif first.grid.is_plane:
        ending, reader = ".png" if all(c.fits_png for c in cases) else ".tif", "NaturalImage2DIO"
    elif any(case.grid.orientation or min(case.grid.shape) == 1 for case in cases):
        ending, reader = ".nii.gz", "NibabelIOWithReorient"
    else:
        ending, reader = ".tif", "Tiff3DIO"
    is_colour = channels == 3 and all(case.is_colour for case in cases)
    return Storage(ending, reader, channels, is_colour, spacing)


def _channel_count(cases: Sequence[Surveyed]) -> int:
    counts = Counter(case.channels for case in cases)
    if set(counts) == {1, 3} and all(case.is_colour for case in cases):
        return 3  # Grey pictures among coloured ones are repeated, as in prediction.
    usual = counts.most_common(1)[0][0]
    if odd := next((case for case in cases if case.channels != usual), None):
        raise DMTError(
            f"{odd.image.path} has {odd.channels} channel(s), and most cases have {usual}. "
            "Give every case the same channels, or pick one with --channel."
        )
    return usual


def _median_spacing(cases: Sequence[Surveyed]) -> tuple[float, float, float] | None:
    known = {case.image.path: case.spacing for case in cases if case.spacing}
    if not known:
        return None
    median = np.quantile(list(known.values()), 0.5, axis=0, method="lower")
    for path, spacing in known.items():
        ratios = np.divide(spacing, median)
        if (factor := max(ratios.max(), 1 / ratios.min())) > MAX_SPACING_RATIO:
            raise DMTError(
                f"The voxel size of {path} differs {factor:.0f}-fold from that of the other "
                "cases, which points to a wrong unit. Correct the file, or give all cases one "
                "size with --spacing."
            )
    return (float(median[0]), float(median[1]), float(median[2]))


def _spacing_in_ras(grid: Grid) -> Spacing:
    z, y, x = (even_grid(grid).spacing[axis] for axis in turn_to_ras(grid)[1])
    return z, y, x
