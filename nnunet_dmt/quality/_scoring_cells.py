"""One prediction's cells against the ids of its label."""

from dataclasses import dataclass

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases import read_ids
from nnunet_dmt.images import (
    Image,
    ReadOptions,
    distinct_values,
    onto_grid,
    section_axis,
    turn_to_ras,
)
from nnunet_dmt.metrics import score_cells
from nnunet_dmt.quality._measure import describe_grid
from nnunet_dmt.quality._scoring_masks import Job, backdrop_for
from nnunet_dmt.reports import CellScores, EvaluationSettings, ScoredCase, cell_error_pictures


@dataclass(frozen=True)
class CellScorer:
    settings: EvaluationSettings
    options: ReadOptions

    def score(self, job: Job) -> ScoredCase:
        grid = read_ids(job.prediction, self.options)
        label = read_ids(job.label, self.options, self.settings.ignore_label)
        if label.array.size > grid.array.size:
            raise DMTError(
                f"{job.prediction.path} covers only a part of {job.label.path}. Give that part's "
                "ids; a dataset has them in cellsTs."
            )
        label = onto_grid(label, grid, by_shape=bool(self.options.use_image_grid))
        predicted, true = grid.array[0], label.array[0].clip(0)
        counts = [len({*distinct_values(ids)} - {0}) for ids in (predicted, true)]
        scores = score_cells(predicted, true, _slice_axis(grid) if self.settings.slices else None)
        warnings = [*grid.notes, *label.notes]
        if scores is None:
            warnings.append("Its label has no two cells to tell apart, so it has no scores.")
        elif unnumbered := np.count_nonzero(true[predicted == 0]) / np.count_nonzero(true):
            advice = " If it is a mask of membranes, predict with --cells." * (counts[0] == 1)
            warnings.append(
                f"The prediction has 0 in {unnumbered:.1%} of the labelled voxels, which counts as "
                f"one more cell.{advice}"
            )
        own = CellScores(
            cells=counts[0], cells_label=counts[1], **(scores._asdict() if scores else {})
        )
        record = ScoredCase(
            case=job.name,
            warnings=list(dict.fromkeys(warnings)),
            **dict(describe_grid(grid, self.settings.connectivity)),
            classes={"cells": own},
        )
        if job.draw:
            backdrop = backdrop_for(job, grid, self.options, record.warnings)
            record.pictures = cell_error_pictures(grid, predicted, true, backdrop)
        return record


def _slice_axis(grid: Image) -> int:
    """That of thick sections, or else the one nearest to the patient's, or else the file's z."""
    across = 0 if grid.is_plane else section_axis(grid.shape, grid.spacing)
    return turn_to_ras(grid)[1][0] if across is None else across
