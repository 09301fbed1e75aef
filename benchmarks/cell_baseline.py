"""The usual way to cells: a seeded watershed, whose fragments merge while their wall is weak."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import graph, measure, morphology, segmentation

from nnunet_dmt.decoding._regions import RegionGraph

WALLS = np.arange(1, 18) / 20


class Seeding(NamedTuple):
    """Seeds are the maxima of the distance to all that is likelier than `level`."""

    level: float = 0.3
    blur: float = 1.0
    by_slice: bool = False


def seedings(is_thick):
    return [Seeding(*own) for own in product((0.1, 0.3, 0.5), (0.5, 1.5), {False, is_thick})]


def fragments(likelihood, spacing, seeding):
    if seeding.by_slice:
        planes = [
            fragments(own, spacing[1:], seeding._replace(by_slice=False)) for own in likelihood
        ]
        offsets = np.cumsum([0, *(plane.max() for plane in planes[:-1])], dtype=np.int32)
        return np.stack(planes) + offsets[:, None, None]
    steps = np.divide(spacing, min(spacing))
    distance = ndimage.distance_transform_edt(likelihood <= seeding.level, steps)
    peaks = morphology.local_maxima(ndimage.gaussian_filter(distance, seeding.blur / steps))
    smooth = ndimage.gaussian_filter(likelihood, seeding.blur / steps)
    return segmentation.watershed(smooth, measure.label(peaks).astype(np.int32))


def agglomerations(likelihood, pieces, walls=WALLS):
    """The cells for each of the ascending `walls`. It is much quicker than `on_scikit_image`."""
    sides, levels = [], []
    for axis in range(pieces.ndim):
        ids, values = np.moveaxis(pieces, axis, 0), np.moveaxis(likelihood, axis, 0)
        meet = ids[1:] != ids[:-1]
        sides.append(np.stack([ids[1:][meet], ids[:-1][meet]], axis=1))
        levels.append(np.maximum(values[1:][meet], values[:-1][meet]))
    levels = np.concatenate(levels).astype(float)
    regions = RegionGraph(
        np.concatenate(sides), np.ones_like(levels), levels, np.ones(pieces.max() + 1)
    )
    for wall in walls:
        regions.merge_weaker_than(wall)
        yield regions.regions()[pieces]


def on_scikit_image(likelihood, spacing, wall=0.5):
    def mean_wall(regions, source, target, neighbour):
        walls = [regions[own].get(neighbour, {"count": 0, "weight": 0}) for own in (source, target)]
        count = sum(own["count"] for own in walls)
        return {
            "count": count,
            "weight": sum(own["count"] * own["weight"] for own in walls) / count,
        }

    pieces = fragments(likelihood, spacing, Seeding())
    regions = graph.rag_boundary(pieces, likelihood, connectivity=1)
    return graph.merge_hierarchical(pieces, regions, wall, False, True, lambda *_: None, mean_wall)
