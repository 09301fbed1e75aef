"""From a case's measurements to a verdict, with no reference label.

Measuring needs the arrays and judging only the record, so that a change of rules can be applied to
finished cases without predicting them again.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from nnunet_dmt._support.types import Classes
from nnunet_dmt.decoding import Fit
from nnunet_dmt.images import Image
from nnunet_dmt.metrics import Connectivity
from nnunet_dmt.quality._distrust import risk_of, unusual_mending, unusual_risk
from nnunet_dmt.quality._expectations import ClassRanges, Expectations, SpacingRange
from nnunet_dmt.quality._measure import describe_grid, measure_classes, measure_intensities, spatial
from nnunet_dmt.quality._rules import ClassRules, Rules
from nnunet_dmt.reports import (
    CaseRecord,
    ClassCounts,
    Intensities,
    Measurements,
    ModelSpacing,
    UnfinishedCase,
    counted,
    feature_names,
    millimetres,
    span,
)

# How far beyond the training data's range, or from its median where only that is known.
_SPACING_FACTOR_FROM_RANGE, _SPACING_FACTOR_FROM_MEDIAN = 2, 4
_FLAT_IMAGE_FACTOR = 20


@dataclass(frozen=True)
class Checks:
    """`median_spacing` and `intensities` are nnU-Net's statistics of the training data.

    For a 2D model, `slice_axis` is the axis of `median_spacing` that it ignores. `model_spacing`
    gives an image's steps that the model heeds, in millimetres, and the millimetres per unit in
    which it takes them.
    """

    classes: Classes
    expectations: Expectations = field(default_factory=Expectations)
    rules: Rules = field(default_factory=Rules)
    connectivity: Connectivity = "full"
    median_spacing: Sequence[float] | None = None
    intensities: Sequence[Mapping[str, float]] = ()
    slice_axis: int | None = None
    model_spacing: Callable[[Image], tuple[list[float], float]] | None = None
    fit: Fit | None = None

    @property
    def speck_size(self) -> int:
        chosen = self.rules.speck_size
        return self.expectations.speck_size if chosen is None else chosen

    def measure(
        self, image: Image, segmentation: NDArray[Any], unedited: NDArray[Any] | None = None
    ) -> Measurements:
        """The part of a case's record that `judge` reads. `segmentation` is (Z, Y, X)."""
        labels = spatial(segmentation, image)

        def count(is_edited: bool, speck_size: int) -> dict[str, ClassCounts]:
            own = labels if is_edited or unedited is None else spatial(unedited, image)
            return measure_classes(own, self.classes, self.connectivity, speck_size)

        intensities = measure_intensities(image, labels, self.classes)
        return self.measured_by(count, image, intensities, has_edits=unedited is not None)

    def measured_by(
        self,
        count: Callable[[bool, int], dict[str, ClassCounts]],
        image: Image,
        intensities: list[Intensities],
        *,
        has_edits: bool,
    ) -> Measurements:
        """`count` is given whether the edits are in, and a speck's size. No voxel is read."""
        classes = count(True, self.speck_size)
        for name, own in count(False, self.speck_size).items() if has_edits else ():
            classes[name].unedited_betti = own.betti
            classes[name].unedited_betti_without_specks = own.betti_without_specks
        if self.expectations.classes and self.speck_size != self.expectations.speck_size:
            for name, own in count(True, self.expectations.speck_size).items():
                classes[name].betti_at_bundle_speck_size = own.betti_without_specks
        grid = dict(describe_grid(image, self.connectivity))
        measured = Measurements(**grid, classes=classes, intensities=intensities)
        if self.model_spacing and measured.spacing:
            steps, unit = self.model_spacing(image)
            if (steps, unit) != (measured.spacing, 1):
                measured.model_spacing = ModelSpacing(steps=steps, unit=unit)
        return measured

    def judge(self, record: CaseRecord) -> CaseRecord:
        """A copy of `record` with its `status`, `reasons`, `risk` and `topology_checked`."""
        if isinstance(record, UnfinishedCase):
            return record
        verdicts = [v for item in record.classes.items() for v in self._topology(*item)]
        reasons = [verdict for verdict in verdicts if verdict]
        if not any(measured.voxels for measured in record.classes.values()):
            reasons = [] if self.rules.allow_empty else ["The prediction is empty."]
        if self.rules.check_spacing and record.spacing:
            heeded = record.model_spacing or ModelSpacing(steps=record.spacing)
            reasons += self._spacing(heeded.steps, heeded.unit)
        if self.rules.check_intensities:
            reasons += self._intensities(record.intensities)
        if self.rules.check_mending:
            reasons += unusual_mending(record.mending or {}, self.fit)
        risk = risk_of(record.signs or {}, self.fit)
        if self.rules.check_risk:
            reasons += unusual_risk(risk, self.fit)
        status = "flagged" if reasons else "ok"
        verdict = {"status": status, "reasons": reasons, "topology_checked": bool(verdicts)}
        return record.model_copy(update=verdict | {"risk": risk})

    def _topology(self, name: str, measured: ClassCounts) -> Iterator[str | None]:
        """For each count that has an expectation, the reason to flag it or None."""
        clean = measured.betti_without_specks
        rules = self.rules.classes.get(name, ClassRules()).by_dimension()
        ranges = self.expectations.classes.get(name, {}).get(self.connectivity, ClassRanges())
        for dimension, feature in enumerate(feature_names(len(clean))):
            if rule := rules[dimension]:
                count, (low, high) = clean[dimension], rule
                if rule == (0, None):
                    continue
                basis = f"the rules ask for {span(low, high)}"
            elif learnt := _learnt_bounds(ranges, dimension, len(clean)):
                count = (measured.betti_at_bundle_speck_size or clean)[dimension]
                low, high, basis = learnt
                if measured.unedited_betti and dimension == 0 and low != high:
                    low = min(low, 1)  # To be more connected than the labels is no fault.
            else:
                continue
            raw = measured.betti[dimension]
            specks = f" ({raw} with specks)" if raw != count else ""
            fits = low <= count and (high is None or count <= high)
            yield None if fits else f"{name} has {counted(count, feature)}{specks}; {basis}."

    def _spacing(self, steps: list[float], unit: float) -> Iterator[str]:
        if self.slice_axis is not None and len(steps) == 3:
            steps = [step for axis, step in enumerate(steps) if axis != self.slice_axis]
        known = self._trained_spacing(len(steps), unit)
        has_range = self.expectations.spacing is not None
        factor = _SPACING_FACTOR_FROM_RANGE if has_range else _SPACING_FACTOR_FROM_MEDIAN
        if known and any(
            not low / factor <= step <= high * factor
            for step, low, high in zip(sorted(steps), known.min, known.max, strict=False)
        ):
            trained = " to ".join(dict.fromkeys(map(millimetres, (known.min, known.max))))
            yield (
                f"The spacing, {millimetres(sorted(steps))}, is far from the training "
                f"data's {trained} (finest axis first)."
            )

    def _trained_spacing(self, axes: int, unit: float) -> SpacingRange | None:
        """In millimetres, and without the axis that a 2D model ignores."""
        known = self.expectations.spacing
        if not self.median_spacing:
            return known
        median = [step * unit for step in self.median_spacing]
        ends = [known.min, known.max] if known else [sorted(median)] * 2
        if known and unit != 1:
            # The range comes from label files, which need not state their images' unit.
            ends = [
                min(
                    (end, [step * unit for step in end]),
                    key=lambda steps: abs(math.log(steps[0] / min(median))),
                )
                for end in ends
            ]
            ends.sort()
        if axes == 2 and len(ends[0]) == len(median) == 3:
            # The ends are sorted by step. Where the median has ties, the widest range is kept.
            ignored = median[self.slice_axis or 0]
            ranks = [rank for rank, step in enumerate(sorted(median)) if step == ignored]
            pairs = zip(ends, (ranks[-1], ranks[0]), strict=True)
            ends = [end[:rank] + end[rank + 1 :] for end, rank in pairs]
        return SpacingRange(min=ends[0], max=ends[1])

    def _intensities(self, channels: list[Intensities]) -> Iterator[str]:
        for index, (own, trained) in enumerate(zip(channels, self.intensities, strict=False)):
            low, high = trained.get("percentile_00_5", 0), trained.get("percentile_99_5", 0)
            width = high - low
            if not width > 0:
                continue
            median = own.foreground_median
            if own.max < low or own.min > high or own.max - own.min < width / _FLAT_IMAGE_FACTOR:
                found = f"run from {own.min:.4g} to {own.max:.4g}"
            elif median is not None and not low - width <= median <= high + width:
                found = f"are about {median:.4g} in the predicted structures"
            else:
                continue
            channel = f" of channel {index}" if len(channels) > 1 else ""
            yield (
                f"The intensities{channel} {found}; the structures in the training data "
                f"had {low:.4g} to {high:.4g}."
            )


def _learnt_bounds(ranges: ClassRanges, dimension: int, ndim: int) -> tuple[int, int, str] | None:
    """The counts to accept, and where they come from in words."""
    sources = {"the training labels": ranges.labels, "validation": ranges.validation}
    known = {name: r for name, r in sources.items() if r and len(r.min) == ndim}
    if not known:
        return None
    lows, highs = ([getattr(r, end)[dimension] for r in known.values()] for end in ("min", "max"))
    basis = " and ".join(
        f"{name} had {span(*bounds)}" for name, *bounds in zip(known, lows, highs, strict=True)
    )
    # Where all labels agree and the model usually does too, its lapses are not the norm.
    if lows[0] == highs[0] and all(r.median[dimension] == lows[0] for r in known.values()):
        return lows[0], highs[0], basis
    # A sample's range falls short of its population's.
    margin = (max(highs) - min(lows)) // 4
    return min(lows) - margin, max(highs) + margin, basis
