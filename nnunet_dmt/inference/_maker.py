"""From the network's logits to a `CaseResult`, for `Predictor`, batches and `fit` alike."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.types import Floats, Labels
from nnunet_dmt.decoding import LinearTaps, SparseMargins
from nnunet_dmt.inference._budget import require_memory
from nnunet_dmt.inference._case_result import CaseResult
from nnunet_dmt.inference._choice_kernel import choose_in_plane
from nnunet_dmt.inference._resampling import Resampler


class ResultMaker:
    """Takes logits (K, n, y, x) in slabs along z, and keeps the labels and the sparse likelihood.

    Both are at the image's resolution, where the logits themselves are never held.

    Args:
        blank: What is known of the result beforehand. Its `likelihood` names the classes to keep.
        keeps_logits: For `probabilities`.
    """

    def __init__(self, blank: CaseResult, resampler: Resampler, keeps_logits: bool = False) -> None:
        self.blank, self._resampler = blank, resampler
        self.needs_whole = keeps_logits or not resampler.is_local
        self._keeps_logits, self._labels = keeps_logits, np.zeros(resampler.new, np.uint16)
        self._regions = np.array(blank.scheme.region_labels or (), np.uint16)
        self._roles = {name: blank.scheme.roles(name) for name in blank.likelihood}
        self._parts: dict[str, list[SparseMargins]] = {name: [] for name in self._roles}
        self._received = self._written = 0
        self._last_plane: Floats = np.empty(0, np.float32)
        self._whole: Floats | None = None

    def feed(self, slab: Floats) -> None:
        """The slab may be overwritten afterwards, unless it is the only one."""
        if slab.shape[1] == self._resampler.old[0]:
            self._whole = slab  # Left to `finish`, so that the network's thread need not wait.
        else:
            self._take(slab)

    def finish(self) -> CaseResult:
        if self._whole is not None:
            self._take(self._whole)
            self._whole = self._whole if self._keeps_logits else None
        likelihood = {name: SparseMargins.joined(self._parts.pop(name)) for name in self._roles}
        return replace(self.blank, labels=self._labels, likelihood=likelihood)

    def probabilities(self) -> Floats:
        """(K, Z, Y, X) on the input's grid: a sigmoid for regions, else a softmax."""
        assert self._whole is not None
        placement, heads = self.blank.placement, len(self._whole)
        needed = 4 * (heads + 3) * math.prod(placement.view_shape)
        require_memory(needed, "keeping the probabilities", "Ask for labels only")
        maps = np.zeros((heads, *placement.view_shape), np.float32)
        maps[0] = not len(self._regions)
        in_box = maps[:, *placement.box]
        for head, target in zip(self._whole, in_box, strict=True):
            target[...] = self._resampler.values(head)
        for plane in in_box.swapaxes(0, 1):
            if len(self._regions):
                plane[...] = sigmoid(plane)
            else:
                plane -= plane.max(axis=0)
                np.exp(plane, out=plane)
                plane /= plane.sum(axis=0)
        return placement.from_view(maps)

    def _take(self, slab: Floats) -> None:
        start, self._received = self._received, self._received + slab.shape[1]
        resampler = self._resampler
        if resampler.is_local and not resampler.changes_nothing:
            self._interpolate(slab, start)
            return
        planes = slice(start, self._received) if resampler.is_local else slice(0, None)
        self._choose(map(resampler.values, slab), self._labels[planes])
        unchanged = Resampler(resampler.spec, resampler.new, resampler.new, None)
        taps = _linear_taps(unchanged, 1), _linear_taps(unchanged, 2)
        for name in self._roles:
            for z, odds in enumerate(resampler.values(self._odds(name, slab)), planes.start):
                self._keep(name, odds, taps, z)

    def _odds(self, name: str, logits: Floats) -> Floats:
        head = logits[self.blank.scheme.head(name)]
        return np.ascontiguousarray(head if len(self._regions) else head - logits[0])

    def _keep(self, name: str, odds: Floats, taps: tuple[LinearTaps, LinearTaps], z: int) -> None:
        labels = self._labels[z]
        part = SparseMargins.of_plane(odds, taps, labels, self._roles[name], z * labels.size)
        self._parts[name].append(part)

    def _choose(self, heads: Iterable[Floats], labels: Labels) -> None:
        if len(self._regions):
            for logits, label in zip(heads, self._regions, strict=True):
                labels[logits > 0] = label
            return
        best = np.full(labels.shape, -np.inf, np.float32)
        for label, logits in enumerate(heads):
            np.putmask(labels, logits > best, label)
            np.maximum(best, logits, out=best)

    def _interpolate(self, slab: Floats, start: int) -> None:
        (z_pairs, z_shares), along_y, along_x = (_linear_taps(self._resampler, n) for n in range(3))
        plane = np.empty(slab[:, 0].shape, np.float32)
        while self._written < len(z_pairs) and z_pairs[self._written, 1] < self._received:
            z = self._written
            near, far = (slab[:, i - start] if i >= start else self._last_plane for i in z_pairs[z])
            if z_shares[z]:
                np.subtract(far, near, out=plane)
                plane *= z_shares[z]
                plane += near
            else:
                plane[...] = near
            choose_in_plane(plane, along_y, along_x, self._regions, self._labels[z])
            for name in self._roles:
                self._keep(name, self._odds(name, plane), (along_y, along_x), z)
            self._written += 1
        self._last_plane = slab[:, -1].copy()


def _linear_taps(resampler: Resampler, axis: int) -> LinearTaps:
    indices, weights = resampler.taps(axis)
    return np.ascontiguousarray(indices[:, [0, -1]]), (1 - weights[:, 0]).astype(np.float32)
