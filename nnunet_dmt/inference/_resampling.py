"""nnU-Net's resampling, one axis at a time.

Interpolation on a grid is separable: along each axis, an output sample is a weighted sum of a few
input samples. Those weights form a banded matrix, which BLAS applies block by block. A cubic
spline then costs three thin matrix products, where SciPy takes 64 samples for every voxel.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Box, Floats
from nnunet_dmt.bundles import Resampling
from nnunet_dmt.images import shape_of

_BLOCK = 64  # Output samples per matrix product.
_TIE = 1e-6  # Label scores this close differ by rounding alone.


class Taps(NamedTuple):
    """Output sample i is the sum of `weights[i] * input[indices[i]]`."""

    indices: NDArray[np.intp]
    weights: NDArray[np.float64]


@dataclass(frozen=True)
class Resampler:
    """The way from one (z, y, x) grid to another, both covering the same extent."""

    spec: Resampling
    old: tuple[int, ...]
    new: tuple[int, ...]
    coarse_axis: int | None
    """The axis that is sampled last and with `spec.order_z`, in anisotropic data."""

    @classmethod
    def between(
        cls,
        spec: Resampling,
        old: Sequence[int],
        new: Sequence[int],
        old_spacing: Sequence[float],
        new_spacing: Sequence[float],
    ) -> "Resampler":
        return cls(spec, tuple(old), tuple(new), _coarse_axis(spec, old_spacing, new_spacing))

    def order(self, axis: int) -> int:
        return self.spec.order_z if axis == self.coarse_axis else self.spec.order

    def keeps(self, axis: int) -> bool:
        return self.old[axis] == self.new[axis]

    @property
    def changes_nothing(self) -> bool:
        return all(map(self.keeps, range(3)))

    def part(self, box: Box) -> "ResampledPart":
        """For one box of the new grid, with the values that the whole would have there."""
        needed = (self.taps(axis).indices[side] for axis, side in enumerate(box))
        source = tuple(slice(int(own.min()), int(own.max()) + 1) for own in needed)
        sizes = shape_of(source), shape_of(box)
        return ResampledPart(self.spec, *sizes, self.coarse_axis, self, source, box)

    @property
    def is_local(self) -> bool:
        """Whether each output sample depends only on its direct neighbours."""
        return all(self.order(axis) <= 1 or self.keeps(axis) for axis in range(3))

    def taps(self, axis: int) -> Taps:
        old, new, order = self.old[axis], self.new[axis], self.order(axis)
        if order == 0 or old == new:
            return Taps(self._nearest(axis)[:, None], np.ones((new, 1)))
        return _spline_taps(old, new, order)

    def values(self, volume: Floats, limits: Sequence[Floats] = ()) -> Floats:
        """Resample intensities or logits. With equal shapes, `volume` itself is returned.

        For a part, `limits` are the whole's lowest and highest, by slice of any coarse axis.
        """
        if self.changes_nothing:
            return volume
        fine = self._fine_axes()
        result = self._along(volume, fine)
        if self.spec.order > 1 and result is not volume:
            # Splines overshoot. nnU-Net clips to the range of each piece that it resizes.
            low, high = limits or (volume.min(fine, keepdims=True), volume.max(fine, keepdims=True))
            np.clip(result, low, high, out=result)
        return result if self.coarse_axis is None else self._along(result, (self.coarse_axis,))

    def labels(self, volume: NDArray[np.int32]) -> NDArray[np.int32]:
        """Resample a label image by interpolating each label's indicator."""
        result = self._vote(volume, self._fine_axes(), self.spec.label_rule)
        if self.coarse_axis is None:
            return result
        rule = "majority" if self.spec.method == "spline" else self.spec.label_rule
        return self._vote(result, (self.coarse_axis,), rule)

    def _fine_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(3) if axis != self.coarse_axis)

    def _coordinates(self, axis: int) -> NDArray[np.float64]:
        return _source_coordinates(self.old[axis], self.new[axis])

    def _nearest(self, axis: int) -> NDArray[np.intp]:
        # Ties between two slices fall as the floating-point arithmetic of each library has them.
        old, new = self.old[axis], self.new[axis]
        if self.spec.method == "torch":
            scale = np.float32(old) / np.float32(new)
            position = ((np.arange(new) + 0.5) * float(scale)).astype(np.float32).astype(float)
        else:
            position = _source_coordinates(old, new) + 0.5
        return np.asarray(np.floor(position).clip(0, old - 1), np.intp)

    def _along(self, volume: NDArray[Any], axes: Sequence[int]) -> NDArray[Any]:
        # Shrinking first leaves less to do for the other axes.
        for axis in sorted(axes, key=lambda axis: self.new[axis] / self.old[axis]):
            if self.keeps(axis):
                continue
            if self.order(axis) == 0:
                volume = volume.take(self._nearest(axis), axis)
            else:
                volume = _apply(self.taps(axis), volume, axis)
        return volume

    def _vote(self, volume: NDArray[np.int32], axes: Sequence[int], rule: str) -> NDArray[np.int32]:
        stepwise = replace(self, spec=self.spec.model_copy(update={"order": 0, "order_z": 0}))
        nearest = stepwise._along(volume, axes)
        if nearest is volume or self.order(axes[0]) == 0:
            return nearest
        winner = np.zeros_like(nearest)
        best = np.full(nearest.shape, -1, np.float32)
        tied = np.zeros(nearest.shape, bool)
        present = np.unique(volume)
        for label in present:
            score = np.clip(self._along((volume == label).astype(np.float32), axes), 0, 1)
            if rule == "majority":
                wins = score > 0.5 + _TIE
            elif self.spec.method == "torch":
                score = (score * 1000).astype(np.float16).astype(np.float32)
                wins = score > best
            else:
                wins = score > best + _TIE
                tied = ~wins & (tied | (score > best - _TIE))
            winner[wins] = label
            np.maximum(best, score, out=best)
        if tied.any():
            winner[tied] = self._break_ties(volume, axes, present, np.nonzero(tied), nearest)
        return winner

    def _break_ties(
        self,
        volume: NDArray[np.int32],
        axes: Sequence[int],
        present: NDArray[np.int32],
        where: tuple[NDArray[np.intp], ...],
        nearest: NDArray[np.int32],
    ) -> NDArray[np.int32]:
        """In nnU-Net the last bit of SciPy's float64 decides, so these few voxels go to SciPy.

        Exact ties go to the nearest voxel's label if that is among them, and else to the lowest.
        """
        from scipy.ndimage import map_coordinates

        points = [
            self._coordinates(n)[indices] if n in axes else indices
            for n, indices in enumerate(where)
        ]
        closest = nearest[where]
        winner, best = np.zeros_like(closest), np.full(closest.shape, -1.0)
        for label in present:
            indicator = (volume == label).view(np.uint8)
            score = map_coordinates(indicator, points, float, self.spec.order, "nearest").clip(0, 1)
            winner[(score > best) | ((score == best) & (closest == label))] = label
            best = np.maximum(best, score)
        return winner


@dataclass(frozen=True)
class ResampledPart(Resampler):
    """From the box `source` of the `whole`'s old grid to the box `target` of its new one."""

    whole: Resampler
    source: Box
    target: Box

    def keeps(self, axis: int) -> bool:
        return self.whole.keeps(axis)

    def taps(self, axis: int) -> Taps:
        (indices, weights), rows = self.whole.taps(axis), self.target[axis]
        return Taps(indices[rows] - self.source[axis].start, weights[rows])

    def _coordinates(self, axis: int) -> NDArray[np.float64]:
        return np.asarray(
            self.whole._coordinates(axis)[self.target[axis]] - self.source[axis].start
        )

    def _nearest(self, axis: int) -> NDArray[np.intp]:
        return np.asarray(self.whole._nearest(axis)[self.target[axis]] - self.source[axis].start)


def _coarse_axis(
    spec: Resampling, old_spacing: Sequence[float], new_spacing: Sequence[float]
) -> int | None:
    if spec.separate_z is None:
        candidates = [s for s in (old_spacing, new_spacing) if max(s) / min(s) > spec.anisotropy]
    else:
        candidates = [old_spacing] if spec.separate_z else []
    if not candidates:
        return None
    spacing = list(candidates[0])
    return spacing.index(max(spacing)) if spacing.count(max(spacing)) == 1 else None


def _source_coordinates(old: int, new: int) -> NDArray[np.float64]:
    return (np.arange(new) + 0.5) * (old / new) - 0.5


def _b_spline(x: NDArray[Any], order: int) -> NDArray[np.float64]:
    """The centred B-spline, as a sum of truncated powers."""
    inward = (order + 1) / 2 - np.abs(x)
    terms = [
        (-1) ** k * math.comb(order + 1, k) * np.maximum(inward - k, 0) ** order
        for k in range(order + 1)
    ]
    return np.asarray(np.sum(terms, axis=0) / math.factorial(order))


@cache
def _prefilter(order: int) -> NDArray[np.float64]:
    """The filter that turns samples into spline coefficients, cut where float32 cannot see it."""
    sampled = _b_spline(np.fft.fftfreq(128, 1 / 128), order)
    response = np.fft.fftshift(np.fft.ifft(1 / np.fft.fft(sampled)).real)
    return np.asarray(response[np.abs(response) > 1e-8])


@lru_cache(12)
def _spline_taps(old: int, new: int, order: int) -> Taps:
    """Interpolation by a spline through samples that repeat beyond both ends."""
    position = _source_coordinates(old, new)
    first = np.floor(position - (order - 1) / 2).astype(np.intp)
    basis = _b_spline(position[:, None] - (first[:, None] + np.arange(order + 1)), order)
    prefilter = _prefilter(order)
    weights = np.zeros((new, order + len(prefilter)))
    for knot in range(order + 1):
        weights[:, knot : knot + len(prefilter)] += basis[:, knot, None] * prefilter
    indices = first[:, None] + np.arange(weights.shape[1]) - len(prefilter) // 2
    return Taps(np.clip(indices, 0, old - 1), weights)


def _apply(taps: Taps, volume: Floats, axis: int) -> Floats:
    count = len(taps.indices)
    before, after = volume.shape[:axis], volume.shape[axis + 1 :]
    source = np.ascontiguousarray(volume).reshape(math.prod(before), -1, math.prod(after))
    result = np.empty((source.shape[0], count, source.shape[2]), np.float32)
    for start in range(0, count, _BLOCK):
        block = slice(start, start + _BLOCK)
        indices = taps.indices[block]
        band = slice(indices.min(), indices.max() + 1)
        matrix = np.zeros((len(indices), band.stop - band.start), np.float32)
        rows = np.arange(len(indices))[:, None]
        np.add.at(matrix, (rows, indices - band.start), taps.weights[block].astype(np.float32))
        if source.shape[2] == 1:
            np.matmul(source[:, band, 0], matrix.T, out=result[:, block, 0])
        else:
            np.matmul(matrix, source[:, band], out=result[:, block])
    return result.reshape(*before, count, *after)
