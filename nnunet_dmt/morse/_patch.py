"""All that the loss needs of one class in one patch, from one sweep in each direction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse._field import Field, Positions
from nnunet_dmt.morse._joins import Joins, weak_joins
from nnunet_dmt.morse._mask import SIGNS, Structures, structure, without_flat_axes
from nnunet_dmt.morse._pairs import Pairs, false_pairs
from nnunet_dmt.morse._sweep import sweep

# A volume may be predicted a tenth larger than its label. What counts beyond is capped at the
# label's own size, so that a patch with little or no label cannot outweigh the joins of the rest.
_ALLOWED_VOLUME = 1.1
_NO_JOINS = Joins(np.empty(0, np.int32), np.empty(0, np.float32))


@dataclass(frozen=True)
class Patch:
    """Log-odds and labels at the ascending flat `indices`. All else is true, sure background."""

    shape: tuple[int, ...]
    indices: Positions
    logits: NDArray[np.float32]
    labels: NDArray[np.bool_]


class Critical(NamedTuple):
    mask: Positions  # Flat indices, each once.
    pairs: Pairs
    joins: Joins = _NO_JOINS


def critical_voxels(
    patch: Patch,
    epsilon: float,
    structures: Structures,
    pair_threshold: float | None,
    threads: ThreadBudget,
) -> Critical:
    """The Morse mask, and the false pairs above `pair_threshold` unless that is None."""
    field, label = _laid_out(patch)
    nothing = np.empty(0, np.int32)

    def from_one_side(sign: int) -> tuple[Positions, Pairs]:
        swept = sweep(field, sign, threads)
        pairs = Pairs(nothing, nothing)
        if pair_threshold is not None:
            pairs = false_pairs(swept, label, pair_threshold, pair_threshold)
        return structure(swept, epsilon, threads), pairs

    masks, pairs = zip(*threads.map(from_one_side, SIGNS[structures]), strict=True)
    mask = _distinct(np.concatenate(masks), field.heights.size)
    return Critical(field.image_indices(mask), _joined(pairs))


def connecting_voxels(
    patch: Patch,
    epsilon: float,
    structures: Structures,
    pair_threshold: float,
    threads: ThreadBudget,
) -> Critical:
    """The false pairs and the weak joins, and no mask. In a volume the joins include the excess.

    Islands of at most `epsilon` are left alone. In a volume they are many, and sinking them sinks
    faint branches too.
    """
    field, label = _laid_out(patch)
    pairs, joins = threads.both(
        lambda: threads.map(
            lambda sign: false_pairs(sweep(field, sign, threads), label, pair_threshold, epsilon),
            SIGNS[structures],
        ),
        lambda: weak_joins(field, label, threads),
    )
    joins = joins._replace(positions=field.image_indices(joins.positions))
    if len(field.shape) == 3:
        joins = Joins.of_all(joins, _excess(patch))
    return Critical(np.empty(0, np.int32), _joined(pairs), joins)


def _excess(patch: Patch) -> Joins:
    """The false voxels of a swollen prediction, which share the surplus as their weight.

    Joins only raise, and where labels are uneven a network obeys by thickening everything.
    """
    is_predicted, labelled = patch.logits > 0, np.count_nonzero(patch.labels)
    surplus = min(np.count_nonzero(is_predicted) - _ALLOWED_VOLUME * labelled, labelled)
    if surplus <= 0:
        return _NO_JOINS
    false = patch.indices[is_predicted & ~patch.labels]
    return Joins(false, np.full(len(false), surplus / len(false), np.float32))


def _joined(pairs: Sequence[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*pairs, strict=True)))


def _laid_out(patch: Patch) -> tuple[Field, Positions]:
    """The patch's field, and the positions of its label there."""
    shape = without_flat_axes(patch.shape)
    if len(patch.indices) == math.prod(shape):
        field = Field.dense(patch.logits.reshape(shape), in_logits=True)
        label = np.flatnonzero(np.pad(patch.labels.reshape(shape), 1)).astype(np.int32)
    else:
        field = Field.sparse(shape, patch.indices, patch.logits)
        assert field.land is not None
        label = field.land[patch.labels]
    return field, label


@kernel
def _distinct(positions: Positions, size: int) -> Positions:
    seen, kept = np.zeros(size // 8 + 1, np.uint8), np.empty(len(positions), np.int32)
    count = 0
    for position in positions:
        kept[count] = position
        count += not seen[position >> 3] >> (position & 7) & 1
        seen[position >> 3] |= 1 << (position & 7)
    return kept[:count]
