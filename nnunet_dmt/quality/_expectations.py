"""What a model's topology looked like in training, as `export` stores it in a bundle."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from nnunet_dmt.cases import read_labels
from nnunet_dmt.images import Image
from nnunet_dmt.metrics import Connectivity, betti_with_and_without_specks, class_mask
from nnunet_dmt.quality._measure import SPECK_SIZE, spatial, spatial_spacing

Betti = Annotated[list[NonNegativeInt], Field(min_length=2, max_length=3)]


class BettiRange(BaseModel):
    """Betti numbers without specks, over some cases."""

    cases: PositiveInt
    min: Betti
    median: Betti
    max: Betti

    @model_validator(mode="after")
    def _same_dimensions(self) -> Self:
        if not len(self.min) == len(self.median) == len(self.max):
            raise ValueError("min, median and max must be equally long")
        return self


class ClassRanges(BaseModel):
    labels: BettiRange | None = None
    validation: BettiRange | None = None


class SpacingRange(BaseModel):
    """Each case's steps are sorted first, so that the order of the axes does not matter."""

    min: list[PositiveFloat]
    max: list[PositiveFloat]


class Expectations(BaseModel):
    format: Literal[1] = 1
    speck_size: NonNegativeInt = SPECK_SIZE
    spacing: SpacingRange | None = None
    classes: dict[str, dict[Connectivity, ClassRanges]] = {}


def measure_expectations(
    label_files: Sequence[Path],
    validation_files: Sequence[Path],
    classes: Mapping[str, Sequence[int]],
    ignore_label: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    spacing_of: Callable[[Image], Sequence[float]] = spatial_spacing,
) -> dict[str, Any]:
    """The JSON form of `Expectations`, or `{}` if there is nothing to learn from.

    `classes` gives each class's values in these files. Labels that hold `ignore_label` are passed
    over, since a partial annotation says nothing about topology. `spacing_of` gives the
    steps that matter to the model.
    """
    files = [("labels", f) for f in label_files] + [("validation", f) for f in validation_files]
    seen: dict[tuple[str, Connectivity, str], list[tuple[int, ...]]] = {}
    spacings = []
    for done, (source, file) in enumerate(files, 1):
        image = read_labels(file)
        labels = spatial(image.array[0], image)
        # Validation repeats the labels' cases, in files that may have lost their unit.
        if image.spacing_known and (source == "labels" or not label_files):
            spacings.append(sorted(spacing_of(image)))
        if ignore_label is None or not (labels == ignore_label).any():
            for name, values in classes.items():
                mask = class_mask(labels, values)
                for connectivity in get_args(Connectivity):
                    betti = betti_with_and_without_specks(mask, SPECK_SIZE, connectivity)[1]
                    seen.setdefault((name, connectivity, source), []).append(betti)
        if progress:
            progress(done, len(files))
    if classes and not seen:
        return {}

    expectations = Expectations()
    for (name, connectivity, source), rows in seen.items():
        ranges = expectations.classes.setdefault(name, {}).setdefault(connectivity, ClassRanges())
        setattr(ranges, source, _betti_range(rows))
    if len({len(steps) for steps in spacings}) == 1:
        expectations.spacing = SpacingRange(
            min=np.min(spacings, axis=0).tolist(), max=np.max(spacings, axis=0).tolist()
        )
    return expectations.model_dump(exclude_none=True)


def _betti_range(rows: list[tuple[int, ...]]) -> BettiRange:
    # A single slice among volumes has no voids.
    ndim = max(map(len, rows))
    columns = list(zip(*((*row, 0)[:ndim] for row in rows), strict=True))
    return BettiRange(
        cases=len(rows),
        min=[min(column) for column in columns],
        median=[statistics.median_low(column) for column in columns],
        max=[max(column) for column in columns],
    )
