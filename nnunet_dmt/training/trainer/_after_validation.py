"""What follows nnU-Net's validation. The training is saved by then, so a failure only warns."""

from pathlib import Path

import torch
from nnunetv2.configuration import default_num_processes
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.quality import evaluate
from nnunet_dmt.training.fitting import Fold, fit_after_training
from nnunet_dmt.training.planning import foreground_classes
from nnunet_dmt.training.trainer._first_plans import Log, logged_progress


def score_topology(trainer: nnUNetTrainer, log: Log) -> None:
    folder = Path(trainer.output_folder) / "validation"
    log("scoring the topology of the validation cases")
    try:
        evaluate(
            folder,
            Path(trainer.preprocessed_dataset_folder_base) / "gt_segmentations",
            output=folder,
            classes=foreground_classes(trainer.dataset_json),
            ignore_label=trainer.label_manager.ignore_label,
            only_predicted=True,
            threads=min(usable_cpus(), default_num_processes),
            progress=logged_progress(log, "cases scored"),
        )
    except DMTError as error:
        log(f"WARNING: no topology scores: {error}")
    else:
        log(f"topology scores are in {folder / 'evaluation.json'}")


def fit_decoding(trainer: nnUNetTrainer, bare_network: torch.nn.Module, log: Log) -> None:
    fold = Fold(
        Path(trainer.output_folder),
        bare_network,
        trainer.plans_manager,
        trainer.configuration_manager,
        trainer.dataset_json,
        tuple(trainer.inference_allowed_mirroring_axes or ()),
        trainer.device,
    )
    trainer.set_deep_supervision_enabled(False)
    try:
        fit = fit_after_training(fold, logged_progress(log, "decodings tried on cases"))
    except Exception as error:
        log(f"WARNING: no decoding was fitted; run `dmt-cli fit`: {error}")
    else:
        for line in (*fit.summaries(), *fit.notices):
            log(line)
    finally:
        trainer.set_deep_supervision_enabled(trainer.enable_deep_supervision)
