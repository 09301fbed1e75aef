"""The real trainer on the quick recipe: one warm-up a seed, and a branch of it for each run."""

from dataclasses import replace
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import ClassVar

import quick_networks  # isort: skip  # It sets nnU-Net's variables.

import torch
from filelock import FileLock

from kept_scores import TRAINING, code_digest
from loss_arms import Arm
from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.training.loss._terms import BETA, Shares, Term
from nnunet_dmt.training.planning import PLANS_FILE, plan_topology
from nnunet_dmt.training.trainer import TrainingJob, nnUNetTrainerDMT
from nnunet_dmt.training.tuning._branches import branch, new_trainer, warm_up
from rivals import RIVALS

RUNS = quick_networks.RUNS / "loss" / code_digest(TRAINING)
WARMUP_EPOCHS, BRANCH_EPOCHS = 10, 5
WEIGHTS = "weights.pt"
RIVAL_SHARE = 0.4  # Of the pixel loss's gradient.


class Branching(quick_networks.QuickRecipe, nnUNetTrainerDMT):
    """All branches of a seed see the same batches."""

    dmt_defaults: ClassVar = {
        "epochs": WARMUP_EPOCHS + BRANCH_EPOCHS,
        "warmup_epochs": WARMUP_EPOCHS,
        "threads": 1,
    }
    arm, strength = Arm("warm-up"), 1

    def _terms(self):
        if not self.arm.rival:
            return super()._terms()
        rival, weight = RIVALS[self.arm.rival](), replace(BETA, limits=(1e-4, 1e4))
        shares = Shares.everywhere(self.strength * RIVAL_SHARE)
        return (Term(None, lambda at: rival(at.logits, at.target), weight, shares),)

    def on_train_epoch_start(self):
        super().on_train_epoch_start()
        if self.arm.on_background:
            self.loss.topology._classes = [0]
        self.dataloader_train.reseed(self.fold, self.current_epoch)

    def _plot_history(self):
        pass


@cache
def planned(name: str):
    """The set, with the plans that this code makes for it."""
    labelled = quick_networks.prepared(name)
    folder = nnunet_folders().preprocessed / labelled.folder_name
    with FileLock(RUNS / name / "lock"):
        if not (done := RUNS / name / "planned").exists():
            plans = plan_topology(
                folder, read_document(folder / "nnUNetPlans.json"), resampling=False
            )
            plans.fingerprint["resampling_checked"] = True  # It would run beside every training.
            plans.write(folder / PLANS_FILE)
            done.touch()
    return labelled


def trainer_in(folder: Path, name: str, seed: int) -> Branching:
    labelled = planned(name)
    job = TrainingJob.find(
        str(labelled.number), labelled.configuration, str(seed),
        trainer="nnUNetTrainerDMT", plans="nnUNetPlans", device="cpu",
    )  # fmt: skip
    return new_trainer(job, folder, Branching)


def warmed_up(name: str, seed: int) -> Path:
    folder = RUNS / name / f"seed {seed}" / "warm-up"
    with FileLock(folder / "lock"):
        return warm_up(trainer_in(folder, name, seed))


def warm_up_digest(name: str, seed: int) -> str:
    weights = torch.load(warmed_up(name, seed), weights_only=False)["network_weights"]
    return sha256(b"".join(each.numpy().tobytes() for each in weights.values())).hexdigest()[:16]


def trained(name: str, arm: Arm, seed: int, strength: float) -> Path:
    """The folder with the run's weights and settings."""
    folder = RUNS / name / f"seed {seed}" / arm.at(strength)
    with FileLock(folder / "lock"):
        if not (folder / "settings.json").exists():
            checkpoint, trainer = warmed_up(name, seed), trainer_in(folder, name, seed)
            trainer.arm, trainer.strength = arm, strength
            branch(trainer, checkpoint, BRANCH_EPOCHS, **arm.settings)
            torch.save(trainer.network.state_dict(), folder / WEIGHTS)
            seconds = sum(epoch["seconds"] for epoch in trainer._history)
            used = trainer.dmt_settings.model_dump() | {"seconds": seconds}
            write_json(folder / "settings.json", used)
    return folder
