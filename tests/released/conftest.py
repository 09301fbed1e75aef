import os

import pytest
import torch

from released import FILES, FILES_0_2, copy_files, probes


@pytest.fixture
def stored(tmp_path, monkeypatch):
    return work_in_a_copy(FILES, tmp_path, monkeypatch)


@pytest.fixture
def stored_0_2(tmp_path, monkeypatch):
    return work_in_a_copy(FILES_0_2, tmp_path, monkeypatch)


def work_in_a_copy(files, tmp_path, monkeypatch):
    """nnU-Net's variables point to it."""
    for name in [name for name in os.environ if name.startswith("DMT_")]:
        monkeypatch.delenv(name)
    for name, value in probes.training_variables(tmp_path).items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(copy_files(tmp_path, files))
    torch.set_num_threads(1)
    return tmp_path
