"""What the loss marks in one class of one patch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Floats
from nnunet_dmt.morse._field import Field, Positions
from nnunet_dmt.morse._joins import Joins, joins_in
from nnunet_dmt.morse._mask import SIGNS, Structures, structure, without_flat_axes
from nnunet_dmt.morse._pairs import Pairs, false_pairs
from nnunet_dmt.morse._sweep import sweep

# A volume may be predicted a tenth larger than its label. What counts beyond is capped at the
# label's own size, so that a patch with little or no label cannot outweigh the joins of the rest.
_ALLOWED_VOLUME = 1.1
_NO_VOXELS, _NO_WEIGHTS = np.empty(0, np.int32), np.empty(0, np.float32)
_NO_PAIRS = Pairs(_NO_VOXELS, _NO_VOXELS)


@dataclass(frozen=True)
class Patch:
    """Log-odds and labels at the ascending flat `indices`. All else is true, sure background."""

    shape: tuple[int, ...]
    indices: Positions
    logits: NDArray[np.float32]
    labels: NDArray[np.bool_]

    @cached_property
    def laid_out(self) -> tuple[Field, Positions]:
        """Its field, and the positions of its label there."""
        shape = without_flat_axes(self.shape)
        if len(self.indices) == math.prod(shape):
            label = np.flatnonzero(np.pad(self.labels.reshape(shape), 1)).astype(np.int32)
            return Field.dense(self.logits.reshape(shape), in_logits=True), label
        field = Field.sparse(shape, self.indices, self.logits)
        assert field.land is not None
        return field, field.land[self.labels]


class Marks(NamedTuple):
    """`voxels` should move towards their label, and `pairs` close. All are flat indices."""

    voxels: Positions = _NO_VOXELS
    weights: Floats = _NO_WEIGHTS  # Of the voxels.
    pairs: Pairs = _NO_PAIRS


def morse_marks(
    patch: Patch,
    epsilon: float,
    structures: Structures,
    pair_threshold: float | None,
    threads: ThreadBudget,
) -> Marks:
    """The Morse mask, and the false pairs above `pair_threshold` unless that is None."""
    field, label = patch.laid_out

    def from_one_side(sign: int) -> tuple[Positions, Pairs]:
        swept, pairs = sweep(field, sign, threads), _NO_PAIRS
        if pair_threshold is not None:
            pairs = false_pairs(swept, label, pair_threshold, pair_threshold)
        return structure(swept, epsilon, threads), pairs

    masks, pairs = zip(*threads.map(from_one_side, SIGNS[structures]), strict=True)
    mask = _distinct(np.concatenate(masks), field.heights.size)
    return Marks(field.image_indices(mask), np.ones(len(mask), np.float32), _joined(pairs))


def false_features(
    patch: Patch,
    epsilon: float,
    structures: Structures,
    pair_threshold: float,
    threads: ThreadBudget,
) -> Marks:
    """The false pairs above `pair_threshold`.

    Islands of at most `epsilon` are left alone. In a volume they are many, and sinking them sinks
    faint branches too.
    """
    field, label = patch.laid_out
    pairs = threads.map(
        lambda sign: false_pairs(sweep(field, sign, threads), label, pair_threshold, epsilon),
        SIGNS[structures],
    )
    return Marks(pairs=_joined(pairs))


def weak_joins(patch: Patch, threads: ThreadBudget) -> Marks:
    """Where the prediction is weak on the paths that hold its label together.

    In a volume, they include the excess.
    """
    field, label = patch.laid_out
    joins = joins_in(field, label, threads)
    joins = joins._replace(positions=field.image_indices(joins.positions))
    return Marks(*(Joins.of_all(joins, _excess(patch)) if len(field.shape) == 3 else joins))


def _excess(patch: Patch) -> Joins:
    """The false voxels of a swollen prediction, which share the surplus as their weight.

    Joins only raise, and where labels are uneven a network obeys by thickening everything.
    """
    is_predicted, labelled = patch.logits > 0, np.count_nonzero(patch.labels)
    surplus = min(np.count_nonzero(is_predicted) - _ALLOWED_VOLUME * labelled, labelled)
    if surplus <= 0:
        return Joins(_NO_VOXELS, _NO_WEIGHTS)
    false = patch.indices[is_predicted & ~patch.labels]
    return Joins(false, np.full(len(false), surplus / len(false), np.float32))


def _joined(pairs: Sequence[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*pairs, strict=True)))


@kernel
def _distinct(positions: Positions, size: int) -> Positions:
    seen, kept = np.zeros(size // 8 + 1, np.uint8), np.empty(len(positions), np.int32)
    count = 0
    for position in positions:
        kept[count] = position
        count += not seen[position >> 3] >> (position & 7) & 1
        seen[position >> 3] |= 1 << (position & 7)
    return kept[:count]
