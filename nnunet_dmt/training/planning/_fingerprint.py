"""The shape of each class in the training labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nnunet_dmt._support.types import Classes
from nnunet_dmt.decoding import Form, commonest_form, form_of
from nnunet_dmt.metrics import betti_numbers


@dataclass(frozen=True)
class Shape:
    """One class in one case. Its thickness is in voxels, since the loss works on the voxel grid."""

    betti: tuple[int, ...]
    share: float
    thickness: float
    form: Form


def measure_shape(mask: NDArray[np.bool_], spacing: Sequence[float] = (1, 1, 1)) -> Shape | None:
    """None for an empty mask."""
    if not (boxes := ndimage.find_objects(mask.view(np.uint8))):
        return None
    # A margin of background where the image has any: its edge is no surface of the structure.
    crop = mask[tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in boxes[0])]
    depth = ndimage.distance_transform_cdt(crop, "taxicab") if not crop.all() else crop * 1
    thickness = 2 * float(np.median(depth[crop & (depth == ndimage.maximum_filter(depth, 3))])) - 1
    form = form_of([mask if mask.ndim == 2 else crop], spacing)
    return Shape(betti_numbers(crop), float(mask.mean()), thickness, form)


def measure_classes(
    labels: NDArray[np.integer[Any]], classes: Classes, spacing: Sequence[float] = (1, 1, 1)
) -> dict[str, Shape]:
    """The classes that `labels` has. One pass finds their boxes, as there may be over a hundred."""
    boxes = dict(enumerate(ndimage.find_objects(labels), 1))
    boxes[0] = tuple(slice(0, size) for size in labels.shape)  # A region may take in background.
    shapes = {}
    for name, values in classes.items():
        if found := [boxes[value] for value in values if boxes.get(value)]:
            box = tuple(
                slice(max(min(s.start for s in sides) - 1, 0), max(s.stop for s in sides) + 1)
                for sides in zip(*found, strict=True)
            )
            mask = np.isin(labels if labels.ndim == 2 else labels[box], values)
            if shape := measure_shape(mask, spacing):
                shapes[name] = replace(shape, share=int(mask.sum()) / labels.size)
    return shapes


def summarise_shapes(shapes: Sequence[Shape]) -> dict[str, object]:
    """One class over the cases that have it."""
    if not shapes:
        return {"cases": 0}
    dimensions = max(len(shape.betti) for shape in shapes)
    betti = np.array([(*shape.betti, 0)[:dimensions] for shape in shapes])
    return {
        "cases": len(shapes),
        "betti_median": np.median(betti, axis=0).tolist(),
        "betti_min": betti.min(axis=0).tolist(),
        "betti_max": betti.max(axis=0).tolist(),
        "share": float(np.mean([shape.share for shape in shapes])),
        "thickness_voxels": float(np.median([shape.thickness for shape in shapes])),
        "form": commonest_form(shape.form for shape in shapes).removesuffix("s"),
    }
