"""Starting nnU-Net's training, after the checks that it would fail late or silently."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.training.planning import find_dataset_folder, prepare_environment, require_fold


@dataclass(frozen=True)
class TrainingJob:
    """One fold of one configuration, known to be ready for training."""

    preprocessed: Path
    model_folder: Path
    plans: str
    configuration: str
    fold: int | str
    trainer: str
    device: torch.device

    @classmethod
    def find(
        cls, dataset: str, configuration: str, fold: str, *, trainer: str, plans: str, device: str
    ) -> "TrainingJob":
        chosen = training_device(device)
        folders = prepare_environment(chosen.type)
        remedy = f"Run `dmt-cli plan {dataset}` first."
        preprocessed = find_dataset_folder(folders.preprocessed, dataset, remedy)
        if not (preprocessed / f"{plans}.json").is_file():
            raise DMTError(f"{preprocessed} has no {plans}.json. {remedy}")

        from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

        manager = PlansManager(read_document(preprocessed / f"{plans}.json"))
        if configuration not in manager.available_configurations:
            known = ", ".join(manager.available_configurations)
            raise DMTError(
                f"{preprocessed.name} has no configuration {configuration}. Choose {known}."
            )
        planned = manager.get_configuration(configuration)
        if not (preprocessed / planned.data_identifier).is_dir():
            raise DMTError(f"{configuration} of {preprocessed.name} is not preprocessed. {remedy}")
        if fold != "all":
            ending = read_document(preprocessed / "dataset.json")["file_ending"]
            require_fold(preprocessed, ending, int(fold))

        prefix = folders.results / preprocessed.name / f"{trainer}__{manager.plans_name}__"
        previous = planned.previous_stage_name
        if previous and not Path(f"{prefix}{previous}", "predicted_next_stage").is_dir():
            raise DMTError(
                f"{configuration} is a cascade. Train every fold of {previous} with {trainer} "
                "first."
            )
        number = fold if fold == "all" else int(fold)
        folder = Path(f"{prefix}{configuration}")
        return cls(preprocessed, folder, plans, configuration, number, trainer, chosen)

    @property
    def fold_folder(self) -> Path:
        return self.model_folder / f"fold_{self.fold}"

    def trainer_class(self) -> Any:
        from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name

        from nnunet_dmt.training.trainer import _trainer

        if hasattr(_trainer, self.trainer):
            return getattr(_trainer, self.trainer)
        try:
            return recursive_find_trainer_class_by_name(self.trainer)
        except RuntimeError:
            raise DMTError(
                f"There is no trainer {self.trainer}. Choose nnUNetTrainerDMT, "
                "nnUNetTrainerDMTNoMirroring, nnUNetTrainerDMTPaper or one of nnU-Net's, "
                "or set nnUNet_extTrainer."
            ) from None

    @property
    def takes_dmt_settings(self) -> bool:
        from nnunet_dmt.training.trainer._trainer import nnUNetTrainerDMT

        return issubclass(self.trainer_class(), nnUNetTrainerDMT)

    def use_cores(self) -> None:
        """As nnU-Net's own command does, but within the cores that the process may use."""
        torch.set_num_threads(
            min(torch.get_num_threads(), usable_cpus()) if self.device.type == "cpu" else 1
        )


def train_fold(
    job: TrainingJob,
    *,
    resume: bool = False,
    overwrite: bool = False,
    pretrained: Path | None = None,
    gpus: int = 1,
    probabilities: bool = False,
) -> None:
    from nnunetv2.run.run_training import run_training

    job.trainer_class()
    if gpus > 1 and (job.device.type != "cuda" or gpus > torch.cuda.device_count()):
        raise DMTError(
            f"--gpus is {gpus}, but PyTorch has {torch.cuda.device_count()} in use here."
        )
    checkpoints = [] if resume else list(job.fold_folder.glob("checkpoint_*.pth"))
    if checkpoints and not overwrite:
        raise DMTError(
            f"{job.fold_folder} already holds a training. "
            "Resume it with --continue, or replace it with --overwrite."
        )
    if checkpoints:  # Set aside, since --continue would prefer an old final checkpoint.
        (job.fold_folder / "replaced").mkdir(exist_ok=True)
        for checkpoint in checkpoints:
            checkpoint.replace(job.fold_folder / "replaced" / checkpoint.name)
    job.use_cores()
    run_training(
        job.preprocessed.name,
        job.configuration,
        job.fold,
        job.trainer,
        job.plans,
        pretrained_weights=str(pretrained) if pretrained else None,
        num_gpus=gpus,
        export_validation_probabilities=probabilities,
        continue_training=resume,
        device=job.device,
    )


def training_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if name != "cpu" and not {"cuda": torch.cuda, "mps": torch.backends.mps}[name].is_available():
        raise DMTError(f"PyTorch finds no {name} device. Check the driver, or use --device cpu.")
    return torch.device(name)
