"""Short runs that branch off one warm-up, each in its own folder."""

import gc
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
from nnunetv2.training.lr_scheduler.polylr import PolyLRScheduler
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.label_handling.label_handling import convert_labelmap_to_one_hot
from numpy.typing import NDArray

from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.training.planning import variable_set
from nnunet_dmt.training.trainer import (
    WARMUP_CHECKPOINT,
    Checkpoint,
    TrainingJob,
    nnUNetTrainerDMT,
)

_DECAY_EXPONENT = 0.9  # nnU-Net's.


class _WarmedUp(Exception):
    pass


def new_trainer(job: TrainingJob, folder: Path, kind: type[nnUNetTrainerDMT]) -> nnUNetTrainerDMT:
    """A trainer for `job` that writes into `folder` alone."""
    folder.mkdir(parents=True, exist_ok=True)

    def log_in_folder(self: nnUNetTrainerDMT, *words: object, **options: Any) -> None:
        self.log_file = str(folder / "training_log.txt")
        kind.print_to_log_file(self, *words, **options | {"also_print_to_console": False})

    # The name decides which settings apply, and where a cascade finds its first stage.
    quiet: Any = type(job.trainer, (kind,), {"print_to_log_file": log_in_folder})
    plans = read_document(job.preprocessed / f"{job.plans}.json")
    dataset_json = read_document(job.preprocessed / "dataset.json")
    gc.collect()  # The last run's network may still be on the device.
    torch.backends.cudnn.benchmark = True  # As nnU-Net's own command sets it.
    # The constructor knows only the real fold's folder, and would delete the W&B run in it.
    with variable_set("nnUNet_wandb_enabled", "0"):
        trainer: nnUNetTrainerDMT = quiet(
            plans, job.configuration, job.fold, dataset_json, job.device
        )
    if not any(job.fold_folder.iterdir()):  # The constructor made it, and export would look in it.
        job.fold_folder.rmdir()
    trainer.output_folder = trainer.output_folder_base = str(folder)
    return trainer


def warm_up(trainer: nnUNetTrainerDMT) -> Path:
    """Train until the warm-up ends, or resume doing so. Returns its checkpoint."""
    folder = Path(trainer.output_folder)
    if (folder / WARMUP_CHECKPOINT).exists():
        return folder / WARMUP_CHECKPOINT
    if (folder / "checkpoint_latest.pth").exists():
        trainer.load_checkpoint(str(folder / "checkpoint_latest.pth"))
    if trainer.dmt_warmup_epochs == 0:
        if not trainer.dmt_settings.finetune_from:
            raise DMTError("There is no warm-up to branch from. Raise DMT_WARMUP_EPOCHS.")
        trainer.initialize()
        start = Checkpoint.read(Path(trainer.dmt_settings.finetune_from))
        start.load_all_weights(trainer.bare_network())
    begin_epoch = trainer.on_epoch_start

    def stop_when_warm() -> None:
        if trainer.current_epoch >= trainer.dmt_warmup_epochs:
            raise _WarmedUp
        begin_epoch()

    trainer.on_epoch_start = stop_when_warm
    try:
        trainer.run_training()
    except _WarmedUp:
        trainer.save_between_epochs(folder / WARMUP_CHECKPOINT)
        trainer.disable_checkpointing = True
        trainer.on_train_end()
    return folder / WARMUP_CHECKPOINT


def branch(trainer: nnUNetTrainerDMT, checkpoint: Path, epochs: int, **changes: object) -> None:
    """Train on from `checkpoint` for `epochs`, the learning rate falling from its value to zero."""
    trainer.load_checkpoint(str(checkpoint), heed_variables=False)
    start, optimizer = trainer.current_epoch, trainer.optimizer
    with warnings.catch_warnings(action="ignore"):  # Of a scheduler's step before the optimiser's.
        trainer.lr_scheduler.step(start)
        rate = optimizer.param_groups[0]["lr"] / (epochs / (start + epochs)) ** _DECAY_EXPONENT
        scheduler = PolyLRScheduler(optimizer, rate, start + epochs, _DECAY_EXPONENT)
    trainer.lr_scheduler = scheduler
    # Some trainers build a new schedule at a certain epoch.
    trainer.configure_optimizers = lambda *_, **__: (optimizer, scheduler)
    changes = {"epochs": start + epochs, "learning_rate": rate, "finetune_from": None} | changes
    trainer.adopt_settings(trainer.dmt_settings.changed(**changes))
    trainer.disable_checkpointing = True
    trainer.run_training()


def predictions(
    trainer: nnUNetTrainer, cases: list[str], step_size: float = 0.5
) -> Iterator[tuple[torch.Tensor, NDArray[np.integer[Any]]]]:
    """Logits (C, ...) and labels of whole preprocessed cases, without mirroring."""
    trainer.set_deep_supervision_enabled(False)
    predictor = nnUNetPredictor(
        step_size,
        use_mirroring=False,
        perform_everything_on_device=trainer.device.type == "cuda",
        device=trainer.device,
        allow_tqdm=False,
    )
    predictor.manual_initialization(
        trainer.network,
        trainer.plans_manager,
        trainer.configuration_manager,
        None,
        trainer.dataset_json,
        type(trainer).__name__,
        None,
    )
    dataset = trainer.dataset_class(
        trainer.preprocessed_dataset_folder, cases, trainer.folder_with_segs_from_previous_stage
    )
    for case in cases:
        image, labels, previous, _ = dataset.load_case(case)
        image, labels = np.array(image[:]), np.maximum(labels[:][0], 0)
        if trainer.is_cascaded:
            known = trainer.label_manager.foreground_labels
            image = np.vstack([image, convert_labelmap_to_one_hot(previous[:], known, image.dtype)])
        logits = predictor.predict_sliding_window_return_logits(torch.from_numpy(image)).cpu()
        yield (logits[:, 0], labels[0]) if len(labels) == 1 else (logits, labels)
