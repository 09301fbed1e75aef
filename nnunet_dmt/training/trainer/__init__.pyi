from ._checkpoints import WARMUP_CHECKPOINT, Checkpoint
from ._diagnosis import diagnose_training
from ._launch import TrainingJob, train_fold, training_device
from ._plots import figure_at
from ._trainer import nnUNetTrainerDMT, nnUNetTrainerDMTNoMirroring, nnUNetTrainerDMTPaper
from ._trial_step import try_a_training_step

__all__ = [
    "WARMUP_CHECKPOINT",
    "Checkpoint",
    "TrainingJob",
    "diagnose_training",
    "figure_at",
    "nnUNetTrainerDMT",
    "nnUNetTrainerDMTNoMirroring",
    "nnUNetTrainerDMTPaper",
    "train_fold",
    "training_device",
    "try_a_training_step",
]
