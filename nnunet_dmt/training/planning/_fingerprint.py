"""The shape of each class in the training labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from nnunet_dmt._support.types import Classes
from nnunet_dmt.decoding import Shape, form_of_shapes, measure_shape


def measure_classes(labels: NDArray[np.integer[Any]], classes: Classes) -> dict[str, Shape]:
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
            if shape := measure_shape(mask):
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
        "form": form_of_shapes(shapes).removesuffix("s"),
    }
