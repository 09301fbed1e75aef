"""Fitting the decoding of any trained folder, and taking the fit into a bundle."""

from collections.abc import Collection
from pathlib import Path

from dmt_export._trained import Loading, TrainedModel
from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.types import Progress
from nnunet_dmt.decoding import FIT_FILE, Fit
from nnunet_dmt.training.fitting import Fold, choose_for_model, digest_of_weights, try_on_fold
from nnunet_dmt.training.trainer import training_device

__all__ = ["Loading", "fit_model"]

_CASES, _FEWEST_CASES_OF_A_FOLD = 40, 8


def fit_model(
    model_folder: Path,
    loading: Loading,
    *,
    device: str = "auto",
    mirror: bool = True,
    step_size: float = 0.5,
    progress: Progress | None = None,
) -> Fit:
    """Choose each class's decoding on the folds' validation cases, and write the choice."""
    trained, chosen = TrainedModel(model_folder, loading), training_device(device)
    count = len(trained.checkpoints)
    for number, (name, network) in enumerate(trained.networks()):
        fold = Fold(
            trained.checkpoints[name].parent,
            network,
            trained.plans_manager,
            trained.configuration,
            trained.dataset,
            trained.mirror_axes if mirror else (),
            chosen,
            step_size,
        )

        def advance(done: int, total: int, number: int = number) -> None:
            if progress:
                progress(number * total + done, count * total)

        try_on_fold(fold, max(_CASES // count, _FEWEST_CASES_OF_A_FOLD), advance)
    return choose_for_model(model_folder, list(trained.checkpoints))


def current_fit(trained: TrainedModel, classes: Collection[str]) -> Fit | None:
    """The folder's fit, unless it was made for other classes, or other weights of these folds.

    A fold that it has not seen, such as "all", takes the choice that was made on the others.
    """
    if not (path := trained.folder / FIT_FILE).is_file():
        return None
    fit = validate(Fit, read_document(path), path)
    if fit.classes.keys() != set(classes):
        return None
    for fold, network in trained.networks():
        if fold in fit.weights and fit.weights[fold] != digest_of_weights(network):
            return None
    return fit
