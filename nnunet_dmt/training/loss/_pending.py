"""The terms of one batch: their marks are found on the CPU, and evaluated on the logits' device."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from nnunet_dmt.morse import NO_SADDLE, Marks, Patch
from nnunet_dmt.training.loss._targets import OneVersusRest
from nnunet_dmt.training.loss._terms import Marked, Search, Term
from nnunet_dmt.training.loss._transfer import FLOOR, Transfer

# A class that is rare or absent in a batch is weighted as if it had this share of the voxels.
_LEAST_FOREGROUND = 0.01


class Columns(NamedTuple):
    """Where one term's marks stand in a selection."""

    voxels: slice
    high_ends: slice
    low_ends: slice


class Selection(NamedTuple):
    """The marks of all terms as columns of (plane, voxel), each with a weight.

    One tensor makes one copy to the device, and one gather from the logits.
    """

    places: Tensor
    weights: Tensor
    terms: list[Columns]

    @classmethod
    def of(cls, planes: list[int], terms: list[list[Marks]]) -> "Selection":
        """Each term has marks for each of the `planes`."""
        parts = [
            (plane, *_groups(own)[group])
            for marks in terms
            for group in range(len(Columns._fields))
            for plane, own in zip(planes, marks, strict=True)
        ]
        plane, voxels, weights = zip((0, *Marks()[:2]), *parts, strict=True)
        sizes = list(map(len, voxels))
        places = np.repeat(plane, sizes), np.concatenate(voxels)
        totals = np.reshape(sizes[1:], (len(terms) * len(Columns._fields), len(planes))).sum(1)
        spans = [slice(*span) for span in pairwise(accumulate(map(int, totals), initial=0))]
        return cls(
            torch.from_numpy(np.array(places, np.int32)),
            torch.from_numpy(np.concatenate(weights, dtype=np.float32)),
            [Columns(*spans[start : start + 3]) for start in range(0, len(spans), 3)],
        )


def _groups(marks: Marks) -> list[tuple[NDArray[np.int32], NDArray[Any]]]:
    """Voxels and weights, as in `Columns`. An island's peak stands in for its low end."""
    high, low = marks.pairs
    has_end = low != NO_SADDLE
    return [marks[:2], (high, np.ones(len(high))), (np.where(has_end, low, high), has_end)]


class PendingTerms:
    """On a GPU the sweeps start at once in a thread, and the caller may queue work meanwhile."""

    def __init__(
        self, batch: OneVersusRest, terms: Sequence[Term], search: Search, exact: bool
    ) -> None:
        self._batch, self._terms, self._search = batch, terms, search
        self._transfer = Transfer.start(batch, None if exact else FLOOR)
        self._selection = self._select
        if self._transfer.arrival is not None:
            pool = ThreadPoolExecutor(1, initializer=_use, initargs=(batch.logits.device,))
            self._selection = pool.submit(self._select).result
            pool.shutdown(wait=False)

    def values(self) -> tuple[list[Tensor], float]:
        """Each term's, unweighted; and the share of the voxels that get extra cross-entropy."""
        batch, selection = self._batch, self._selection()
        if selection is None:  # NaN logits: a gradient scaler skips the step, as it would anyway.
            return [batch.logits.sum(dtype=torch.float32)] * len(self._terms), 0.0
        classes, counted = len(batch.channels), batch.counted_voxels()
        plane, voxel = selection.places.to(batch.logits.device, non_blocking=True).long()
        odds, label, counts = batch.at(plane, voxel)
        weights = selection.weights.to(odds.device, non_blocking=True).to(odds.dtype) / classes
        foreground = self._transfer.foreground.to(odds.dtype).clamp(min=_LEAST_FOREGROUND * counted)
        labelled = foreground[plane % classes]
        whole = [each.unflatten(2, batch.shape) for each in (batch.logits, batch.target)]

        def marked(own: slice, high: slice, low: slice) -> Marked:
            entropy = binary_cross_entropy_with_logits(odds[own], label[own], reduction="none")
            entropy = entropy * weights[own] * counts[own]
            spans = odds[high].sigmoid() * weights[high] - odds[low].sigmoid() * weights[low]
            persistence = (spans * (counts[high] & counts[low]) / labelled[high]).sum()
            per_label = (entropy / labelled[own]).sum()
            return Marked(entropy.sum() / counted, per_label, persistence, *whole)

        own_columns = zip(self._terms, selection.terms, strict=True)
        values = [term.value(marked(*columns)) for term, columns in own_columns]
        marks = sum(columns.voxels.stop - columns.voxels.start for columns in selection.terms)
        return values, marks / self._transfer.planes / batch.logits.shape[2]

    def _select(self) -> Selection | None:
        search, patches = self._search, self._transfer.patches()
        if patches is None:
            return None

        def marks_of(patch: Patch) -> list[Marks]:
            if any(term.marks for term in self._terms):
                patch.laid_out  # noqa: B018  # Once, before the terms' threads share it.
            return search.threads.map(
                lambda term: term.marks(patch, search) if term.marks else Marks(), self._terms
            )

        found = search.threads.map(marks_of, list(patches.values()))
        by_term = [[own[number] for own in found] for number in range(len(self._terms))]
        return Selection.of(list(patches), by_term)


def _use(device: torch.device) -> None:
    """A new thread starts on GPU 0, and would open a context there."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
