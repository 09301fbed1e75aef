"""Arms of the loss's benchmark as nnU-Net model folders, with a fold for each seed."""

import branches  # isort: skip  # It sets nnU-Net's variables.

import shutil

import torch

from dmt_export import export_bundle
from labelled_sets import SETS
from loss_arms import STOCK
from nnunet_dmt._support.atomic import atomic_folder

RUNS = branches.RUNS / "models"


def _folder_of(seeds, arm):
    return RUNS / ("".join(map(str, seeds)) + f" {arm.key}" * (arm != STOCK))


def model_of(name, seeds, arm=STOCK):
    """They were trained with flips along all axes, so nnU-Net would mirror them."""
    labelled = SETS[name]
    folder = _folder_of(seeds, arm) / labelled.folder_name
    folder /= f"nnUNetTrainer__nnUNetPlans__{labelled.configuration}"
    if folder.exists():
        return folder
    with atomic_folder(folder) as partial:
        for seed in seeds:
            run = branches.trained(name, arm, seed, 1)
            for file in ("plans.json", "dataset.json", "dataset_fingerprint.json"):
                shutil.copyfile(run / file, partial / file)
            checkpoint = {
                "network_weights": torch.load(run / branches.WEIGHTS),
                "trainer_name": "nnUNetTrainer",
                "init_args": {"configuration": labelled.configuration},
                "inference_allowed_mirroring_axes": (0, 1, 2)[: int(labelled.configuration[0])],
            }
            (partial / f"fold_{seed}").mkdir()
            torch.save(checkpoint, partial / f"fold_{seed}" / "checkpoint_final.pth")
    return folder


def bundle_of(name, seeds, arm=STOCK):
    if not (path := _folder_of(seeds, arm) / f"{name}_bundle").exists():
        export_bundle(model_of(name, seeds, arm), path)
    return path
