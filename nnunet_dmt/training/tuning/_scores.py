"""How well a branch segments its fold's validation cases."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.decoding import Form, form_of
from nnunet_dmt.metrics import ConnectivityScorer, betti_matching_error
from nnunet_dmt.quality import merit
from nnunet_dmt.training.planning import foreground_classes
from nnunet_dmt.training.trainer import nnUNetTrainerDMT
from nnunet_dmt.training.tuning._branches import predictions

Row = dict[str, Any]


def validation_scores(trainer: nnUNetTrainerDMT) -> Row:
    """Means over the cases and the classes. A score that none of them has is None."""
    manager, spacing = trainer.label_manager, trainer.configuration_manager.spacing
    forms: dict[str, Form] = {}
    errors, rows_of_class = [], defaultdict(list)
    for logits, labels in predictions(trainer, trainer.do_split()[1]):
        segmentation = np.asarray(manager.convert_logits_to_segmentation(logits))
        if manager.has_ignore_label:
            segmentation[labels == manager.ignore_label] = 0
        for name, values in foreground_classes(trainer.dataset_json).items():
            predicted, true = np.isin(segmentation, values), np.isin(labels, values)
            total = predicted.sum() + true.sum()
            row = {"dice": 2 * (predicted & true).sum() / total if total else 1.0}
            error = betti_matching_error(predicted, true)
            if true.any():
                if name not in forms:
                    forms[name] = form_of([true])
                row |= _connectivity(predicted, true, forms[name], spacing, error[0])
            rows_of_class[name].append(row)
            errors.append((*error, 0)[: labels.ndim])
    rows = [row for own in rows_of_class.values() for row in own]
    dimensions = min(map(len, errors))  # A dataset may mix planes and volumes.
    means: Row = {key: _mean(rows, key) for key in ("dice", "merit", "correct_routes", "voi")}
    means["class_dice"] = {name: _mean(own, "dice") for name, own in rows_of_class.items()}
    means["betti_matching_error"] = np.mean([each[:dimensions] for each in errors], axis=0).tolist()
    return means


def _connectivity(
    predicted: NDArray[np.bool_],
    true: NDArray[np.bool_],
    form: Form,
    spacing: list[float],
    wrong_components: int,
) -> Row:
    scorer = ConnectivityScorer(true, spacing if len(spacing) == true.ndim else None, rough=True)
    scores = (scorer.sheets(predicted) if form == "sheets" else scorer.tubes(predicted))._asdict()
    return scores | {"merit": merit(scores | {"component_error": wrong_components})}


def _mean(rows: list[Row], key: str) -> float | None:
    known = [row[key] for row in rows if row.get(key) is not None]
    return float(np.mean(known)) if known else None
