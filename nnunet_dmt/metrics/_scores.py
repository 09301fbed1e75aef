"""Every score of one class in one case."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.metrics._betti import betti_numbers
from nnunet_dmt.metrics._connectivity import ConnectivityScorer
from nnunet_dmt.metrics._crops import Crop
from nnunet_dmt.metrics._masks import Connectivity, Mask, as_mask_pair, as_spacing, surroundings
from nnunet_dmt.metrics._matching import betti_matching_error
from nnunet_dmt.metrics._skeleton import lee_points

PATCH_SIZE = 64
PATCHES = 100


@dataclass(frozen=True)
class Scores:
    """Tuples hold one value per dimension. docs/metrics.md defines each score."""

    accuracy: float
    dice: float
    cldice: float
    adapted_rand: float | None
    voi: float | None
    betti: tuple[int, ...]
    betti_label: tuple[int, ...]
    betti_error: tuple[int, ...]
    patch_betti_error: tuple[float, ...]
    betti_matching_error: tuple[int, ...]
    connected_recall: float | None
    correct_routes: float | None
    shortcuts: float | None
    branches_detected: float | None
    voi_split: float | None
    voi_merge: float | None
    voi_sum: float | None
    centreline_precision: float | None


def score_masks(
    prediction: ArrayLike,
    label: ArrayLike,
    spacing: ArrayLike | None = None,
    *,
    connectivity: Connectivity = "full",
    ignore: ArrayLike | None = None,
    crop: Crop | None = None,
    patch_size: int = PATCH_SIZE,
    patches: int = PATCHES,
    seed: int = 0,
) -> Scores:
    """Score a 2D or 3D mask against its label.

    Voxels marked in `ignore` are background in both masks, and are left out of accuracy, adapted
    Rand and VOI. Patches depend only on the shape and `seed`, so rival predictions meet the same.
    Masks that are cut from a larger image, at `crop`, get the scores of the whole image.
    """
    predicted, true = as_mask_pair(prediction, label)
    if patch_size < 1 or patches < 1 or seed < 0:
        raise DMTError(
            "The patch size and the number of patches must be at least 1 and the seed at least 0, "
            f"but they are {patch_size}, {patches} and {seed}."
        )
    crop = crop or Crop.whole(true.shape)
    steps, voxels = as_spacing(spacing, true.ndim), math.prod(crop.shape)
    if ignore is not None:
        counted = ~as_mask_pair(ignore, true)[0]
        predicted, true = predicted & counted, true & counted
        voxels -= counted.size - int(np.count_nonzero(counted))
    whole = ConnectivityScorer(true, steps, connectivity=connectivity, seed=seed, ignore=ignore)
    sheets, overlaps = whole.region_scores(predicted, crop.beyond())
    has_regions = overlaps.parts_anything
    split, merge, both = sheets if has_regions else (None, None, None)

    # Only the regions reach beyond the box around both masks.
    union = predicted | true
    box = surroundings(union) if union.any() else (slice(0, 1),) * true.ndim
    predicted, true = np.ascontiguousarray(predicted[box]), np.ascontiguousarray(true[box])
    corners = _patch_corners(crop.shape, patch_size, patches, seed)
    corners -= [outer.start + inner.start for outer, inner in zip(crop.box, box, strict=True)]
    scorer = ConnectivityScorer(true, steps, connectivity=connectivity, seed=seed)

    wrong = int(np.count_nonzero(predicted ^ true))
    volumes = int(np.count_nonzero(predicted)) + int(np.count_nonzero(true))
    betti, betti_label = betti_numbers(predicted, connectivity), betti_numbers(true, connectivity)
    return Scores(
        accuracy=1 - wrong / voxels if voxels else 1.0,
        dice=1 - wrong / volumes if volumes else 1.0,
        cldice=_centreline_dice(predicted, true),
        adapted_rand=overlaps.rand_score() if has_regions else None,
        voi=sum(overlaps.split_and_merge()) if has_regions else None,
        betti=betti,
        betti_label=betti_label,
        betti_error=tuple(abs(a - b) for a, b in zip(betti, betti_label, strict=True)),
        patch_betti_error=_patch_error(predicted, true, connectivity, corners, patch_size),
        betti_matching_error=betti_matching_error(predicted, true, connectivity),
        **scorer.tubes(predicted)._asdict(),
        branches_detected=scorer.branches_detected(predicted),
        voi_split=split,
        voi_merge=merge,
        voi_sum=both,
    )


def _centreline_dice(predicted: Mask, true: Mask) -> float:
    """clDice, after Shit et al., CVPR 2021."""
    if not predicted.any() or not true.any():
        return float(predicted.any() == true.any())
    if true.ndim == 2:
        from skimage.morphology import skeletonize

        on_label, on_prediction = true[skeletonize(predicted)], predicted[skeletonize(true)]
    else:
        on_label = true[tuple(lee_points(predicted).T)]
        on_prediction = predicted[tuple(lee_points(true).T)]
    precision, recall = float(on_label.mean()), float(on_prediction.mean())
    return 2 * precision * recall / (precision + recall) if precision + recall else 0.0


def _patch_corners(shape: tuple[int, ...], size: int, count: int, seed: int) -> NDArray[np.int64]:
    # The legacy generator, whose stream NumPy promises never to change.
    room = np.maximum(np.subtract(shape, size), 0) + 1
    return np.random.RandomState(seed).randint(room, size=(count, len(shape)))


def _patch_error(
    predicted: Mask, true: Mask, connectivity: Connectivity, corners: NDArray[np.int64], size: int
) -> tuple[float, ...]:
    """Patches may reach beyond the masks, where all is background."""
    bounds = np.clip(np.stack([corners, corners + size], axis=1), 0, true.shape)
    bounds = bounds[(bounds[:, 0] < bounds[:, 1]).all(axis=1)]
    total = np.zeros(true.ndim)
    for ends, repeats in zip(*np.unique(bounds, axis=0, return_counts=True), strict=True):
        patch = tuple(map(slice, *ends))
        betti = [betti_numbers(mask[patch], connectivity) for mask in (predicted, true)]
        total += repeats * np.abs(np.subtract(betti[0], betti[1]))
    return tuple((total / len(corners)).tolist())
