"""What `predict --fast` costs on the validation cases."""

from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np

from nnunet_dmt.decoding import FastCost, Form, NamedScores
from nnunet_dmt.metrics import class_mask
from nnunet_dmt.quality import try_decodings, try_partings
from nnunet_dmt.training.fitting._validation import ValidationCase


def cost_on_case(
    full: ValidationCase,
    fast: ValidationCase,
    forms: Mapping[str, Form],
    membranes: str | None,
    across: int | None,
) -> FastCost:
    def scores(case: ValidationCase, name: str) -> NamedScores:
        values = case.result.scheme.classes[name]
        label, mask = class_mask(case.label, values), class_mask(case.result.labels, values)
        mask = mask if case.ignored is None else mask & ~case.ignored
        sizes = np.count_nonzero(label) + np.count_nonzero(mask)
        found: NamedScores = {}
        if name == membranes and case.ids is not None:
            found = next(iter(try_partings(case.result.class_map(name), case.ids, across)), {})
        elif name != membranes and forms[name] != "blobs":
            class_map = case.result.class_map(name)
            (plain,) = try_decodings(class_map, label, forms[name], [], case.ignored, rough=True)
            found = plain.scores
        dice = 2 * np.count_nonzero(label & mask) / sizes if sizes else None
        return {"dice": dice} | {key: found.get(key) for key in ("correct_routes", "voi")}

    return FastCost(
        share_of_passes=fast.share_of_passes,
        full={name: scores(full, name) for name in forms},
        fast={name: scores(fast, name) for name in forms},
    )


def mean_cost(cases: Sequence[FastCost]) -> FastCost:
    def means(rows: list[dict[str, NamedScores]]) -> dict[str, NamedScores]:
        return {
            name: {key: _mean([row[name][key] for row in rows]) for key in scores}
            for name, scores in rows[0].items()
        }

    return FastCost(
        share_of_passes=fmean(case.share_of_passes for case in cases),
        full=means([case.full for case in cases]),
        fast=means([case.fast for case in cases]),
    )


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None
