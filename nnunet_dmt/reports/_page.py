"""The offline HTML page, for predictions and for evaluations."""

from collections import Counter
from importlib.resources import files
from statistics import fmean
from typing import NamedTuple

from nnunet_dmt._support.colours import DISTINCT_COLOURS
from nnunet_dmt.reports._cells import CELL_ERROR_COLOURS
from nnunet_dmt.reports._pictures import EDIT_COLOURS, ERROR_COLOURS
from nnunet_dmt.reports._places import CLOSE_UPS, SUSPECT_KINDS
from nnunet_dmt.reports._records import (
    CellScores,
    GridFacts,
    PredictedCase,
    Report,
    ScoredCase,
    UnfinishedCase,
)
from nnunet_dmt.reports._wording import TITLES, feature_names, millimetres, show, show_size

_URGENCY = {"failed": 0, "flagged": 1, "ok": 2}


class _Column(NamedTuple):
    title: str
    key: str
    dimension: int | None = None

    def over_classes(self, case: PredictedCase | ScoredCase | UnfinishedCase) -> float | None:
        """Counts are summed over the classes, and scores averaged."""
        if isinstance(case, ScoredCase):
            values = [scores.for_means(self.key) for scores in case.classes.values()]
            values = [value for value in values if value is not None]
        else:
            values = [getattr(measured, self.key) for measured in case.classes.values()]
        if self.dimension is None:
            return fmean(values) if values else None
        counts = [value[self.dimension] for value in values if self.dimension < len(value)]
        return sum(counts) if counts else None


def render_page(report: Report) -> str:
    from jinja2 import Environment, StrictUndefined

    cases: list[PredictedCase | ScoredCase | UnfinishedCase] = [*report.cases]
    cases.sort(key=lambda case: _URGENCY[case.status])
    grids = [case for case in cases if isinstance(case, GridFacts)]
    ndim = max((len(case.shape) for case in grids), default=0)
    features = list(enumerate(feature_names(ndim)))
    evaluation = report.kind == "evaluation"
    of_cells = report.kind == "evaluation" and bool(report.settings.instances)
    if of_cells:
        columns = [_Column(TITLES[key], key) for key in CellScores.model_fields]
    elif evaluation:
        scores = (
            "dice",
            "cldice",
            "connected_recall",
            "correct_routes",
            "shortcuts",
            "centreline_precision",
            "voi_sum",
        )
        columns = [_Column(TITLES[key], key) for key in scores]
        columns += [_Column(f"Unmatched {f}", "betti_matching_error", d) for d, f in features]
    else:
        columns = [_Column(f.capitalize(), "betti", d) for d, f in features]
        columns += [
            _Column(f"{f.capitalize()}, no specks", "betti_without_specks", d) for d, f in features
        ]

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"show": show, "millimetres": millimetres, "size": show_size}
    template = files(__package__).joinpath("_page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        report=report,
        cases=cases,
        evaluation=evaluation,
        of_cells=of_cells,
        columns=columns,
        features=feature_names(ndim),
        titles=TITLES,
        kinds=SUSPECT_KINDS,
        listed_suspects=CLOSE_UPS,
        urgency=_URGENCY,
        tally=Counter(case.status for case in cases),
        connectivities=dict.fromkeys(case.connectivity for case in grids),
        component_colours=DISTINCT_COLOURS,
        error_colours=CELL_ERROR_COLOURS if of_cells else ERROR_COLOURS,
        edit_colours=EDIT_COLOURS,
        reconnected=any(getattr(case, "unedited", None) for case in cases),
        reviewed=any(getattr(case, "review", None) for case in cases),
        parted=any(getattr(case, "cells", None) for case in cases),
    )
