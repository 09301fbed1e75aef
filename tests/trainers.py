"""Making and steering trainers on the `dataset` fixture."""

import json
from pathlib import Path

import pytest
import torch

from nnunet_dmt import nnUNetTrainerDMT
from nnunet_dmt.training.trainer import TrainingJob


def make(dataset, kind=nnUNetTrainerDMT, configuration="3d_fullres", fold=0, device="cpu"):
    plans, description = (
        json.loads((dataset / f).read_text()) for f in ("nnUNetPlans.json", "dataset.json")
    )
    return kind(
        plans | {"continue_training": False}, configuration, fold, description, torch.device(device)
    )


def saved(trainer, name):
    return torch.load(Path(trainer.output_folder) / f"checkpoint_{name}.pth", weights_only=False)


def interrupt_at(trainer, epoch):
    def start():
        if trainer.current_epoch == epoch:
            raise KeyboardInterrupt
        type(trainer).on_epoch_start(trainer)

    trainer.on_epoch_start = start
    with pytest.raises(KeyboardInterrupt):
        trainer.run_training()


def first_batch(trainer):
    trainer.on_train_start()
    trainer.on_train_epoch_start()
    batch = next(trainer.dataloader_train)
    return trainer.network(batch["data"]), batch["target"]


def job():
    return TrainingJob.find(
        "1", "3d_fullres", "0", trainer="nnUNetTrainerDMT", plans="nnUNetPlans", device="cpu"
    )
