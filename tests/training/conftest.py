import os
import shutil

import numpy as np
import pytest
import torch

from nnunet_dmt._support.folders import VARIABLES
from toy_datasets import edit_json, write_cases


@pytest.fixture(scope="session")
def planned(run, tmp_path_factory):
    """A preprocessed dataset of two classes, with a cascade added to its plans."""
    folder = tmp_path_factory.mktemp("planned")
    write_cases(folder, ".nii.gz", (16, 16, 16), range(5), classes=2)
    run(
        "dmt-cli",
        "convert",
        "images",
        "labels",
        "--dataset",
        1,
        "--name",
        "Bars",
        "--labels",
        "left=1,right=2",
        cwd=folder,
    )
    run("dmt-cli", "plan", 1, "--small", "-c", "3d_fullres", "--processes", 1, cwd=folder)

    def with_cascade(plans):
        configurations = plans["configurations"]
        configurations["3d_fullres"]["architecture"]["arch_kwargs"]["features_per_stage"] = [
            4,
            8,
            8,
        ]
        configurations["second"] = {"inherits_from": "3d_fullres", "previous_stage": "3d_fullres"}

    edit_json(
        folder / "nnUNet_data/nnUNet_preprocessed/Dataset001_Bars/nnUNetPlans.json", with_cascade
    )
    return folder / "nnUNet_data"


@pytest.fixture
def dataset(planned, tmp_path, monkeypatch):
    """A private copy's preprocessed folder, with the variables set for a short training."""
    from nnunetv2.training.logging.nnunet_logger import LocalLogger

    shutil.copytree(planned, tmp_path / "data")
    for name in [name for name in os.environ if name.startswith("DMT_")]:
        monkeypatch.delenv(name)
    short = {"DMT_EPOCHS": 3, "DMT_WARMUP_EPOCHS": 1, "DMT_ITERATIONS_PER_EPOCH": 3}
    lean = {"nnUNet_n_proc_DA": 0, "nnUNet_def_n_proc": 1}
    for name, value in (
        short | lean | {name: tmp_path / "data" / name for name in VARIABLES}
    ).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(LocalLogger, "plot_progress_png", lambda *_: None)  # A second an epoch.
    torch.set_num_threads(1)
    # Some networks start out predicting nothing, and so have no pieces to join.
    torch.manual_seed(0)
    np.random.seed(0)  # nnU-Net draws its patches from this one.
    return tmp_path / "data" / "nnUNet_preprocessed" / "Dataset001_Bars"
