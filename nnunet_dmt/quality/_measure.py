"""The facts about one segmentation that reports show and checks judge."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Classes, GivenClasses
from nnunet_dmt.cases import (
    Legend,
    labels_on,
    only_case,
    read_image,
    read_labels,
    share_scale,
    unheeded,
)
from nnunet_dmt.images import Image, ReadOptions
from nnunet_dmt.metrics import (
    Connectivity,
    betti_with_and_without_specks,
    class_mask,
    describe_connectivity,
)
from nnunet_dmt.reports import ClassCounts, FileCounts, GridFacts, Intensities

SPECK_SIZE = 10
MAX_CLASSES = 1000
_INTENSITY_SAMPLES = 200_000


def spatial(volume: NDArray[Any], image: Image) -> NDArray[Any]:
    """A (Z, Y, X) array on the image's grid, less the first axis if the image is a plane."""
    return volume[0] if image.is_plane else volume


def spatial_spacing(image: Image) -> list[float]:
    return [float(step) for step in image.spacing[image.is_plane :]]


def classes_by_value(values: Sequence[int], source: object) -> dict[str, tuple[int, ...]]:
    if len(values) > MAX_CLASSES:
        raise DMTError(
            f"{source} holds {len(values)} different values, and the limit is {MAX_CLASSES} "
            "classes. If it really is a label image, choose classes with --class NAME=VALUE; "
            "cells are scored with `evaluate --instances`."
        )
    return {str(value): (value,) for value in values if value != 0}


def describe_grid(image: Image, connectivity: Connectivity) -> GridFacts:
    shape = image.shape[image.is_plane :]
    return GridFacts(
        shape=list(shape),
        spacing=spatial_spacing(image) if image.spacing_known else None,
        connectivity=describe_connectivity(connectivity, len(shape)),
    )


def measure_classes(
    labels: NDArray[Any], classes: Classes, connectivity: Connectivity, speck_size: int
) -> dict[str, ClassCounts]:
    measured = {}
    for name, values in classes.items():
        mask = class_mask(labels, values)
        raw, clean = betti_with_and_without_specks(mask, speck_size, connectivity)
        measured[name] = ClassCounts(
            betti=list(raw), betti_without_specks=list(clean), voxels=int(np.count_nonzero(mask))
        )
    return measured


def measure_intensities(image: Image, labels: NDArray[Any], classes: Classes) -> list[Intensities]:
    """Per channel, the range of the image and, from a regular sample, its median under `labels`."""
    step = math.ceil((labels.size / _INTENSITY_SAMPLES) ** (1 / labels.ndim))
    sample = (slice(None, None, step),) * labels.ndim
    inside = class_mask(labels[sample], {v for values in classes.values() for v in values})
    return [
        Intensities(
            min=float(channel.min()),
            max=float(channel.max()),
            foreground_median=(
                float(np.median(spatial(channel, image)[sample][inside])) if inside.any() else None
            ),
        )
        for channel in image.array
    ]


def measure_label_file(
    path: Path,
    *,
    classes: GivenClasses | None = None,
    image: Path | None = None,
    connectivity: Connectivity = "full",
    speck_size: int = SPECK_SIZE,
    options: ReadOptions | None = None,
) -> tuple[FileCounts, list[str]]:
    """Betti numbers per class of a label image, and notes.

    By default each named segment is a class, or else each value but 0. With `image`, the labels are
    first put on its grid.
    """
    options = options or ReadOptions()
    case = only_case(path, options)
    read = labels_on(read_image(image), case, options) if image else read_labels(case, options)
    legend = Legend.of(read)
    scale = share_scale([legend], classes, option="--class")
    values: Any = scale.classes or classes
    if values is None:
        values = classes_by_value(list(legend.counts), path) or {"foreground": (1,)}
    labels = spatial(scale.translated(0, read.array[0]), read)
    counts = FileCounts(
        file=str(path),
        **dict(describe_grid(read, connectivity)),
        speck_size=speck_size,
        classes=measure_classes(labels, values, connectivity, speck_size),
    )
    return counts, [*read.notes, *unheeded(read, case, options), *scale.notes]
