"""The trainer as a base or a mixin, and what it takes over from a checkpoint."""

from pathlib import Path

import numpy as np
import pytest
import torch
from nnunetv2.run.run_training import maybe_load_checkpoint
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name as find

from nnunet_dmt import DMTError, nnUNetTrainerDMT, nnUNetTrainerDMTPaper
from nnunet_dmt.training.tuning._branches import branch
from trainers import interrupt_at, make, saved

either_order = pytest.mark.parametrize("order", [1, -1], ids=["ours_first", "ours_last"])


def mixed(other, order, **members):
    return type("Mixed", (nnUNetTrainerDMT, other)[::order], members)


@pytest.fixture(autouse=True)
def own_schedule(dataset, monkeypatch):
    monkeypatch.delenv("DMT_EPOCHS")
    monkeypatch.delenv("DMT_WARMUP_EPOCHS")
    monkeypatch.setenv("DMT_ITERATIONS_PER_EPOCH", "1")
    monkeypatch.setattr(nnUNetTrainerDMT, "_plot_history", lambda self: None)


class Gentle(nnUNetTrainerDMT):
    def __init__(self, plans, configuration, fold, dataset_json, device):
        super().__init__(plans, configuration, fold, dataset_json, device)
        self.initial_lr, self.num_epochs, self.save_every = 3e-4, 4, 2
        self.num_iterations_per_epoch, self.num_val_iterations_per_epoch = 1, 2
        self.warmup_epochs = 77  # Its own, for something else.


def test_a_subclass_keeps_its_schedule_past_the_warm_up(dataset, monkeypatch):
    monkeypatch.delenv("DMT_ITERATIONS_PER_EPOCH")
    trainer = make(dataset, Gentle)
    trainer.run_training()
    rates = [3e-4 * (1 - epoch / 4) ** 0.9 for epoch in range(4)]
    assert trainer.logger.get_value("lrs", None) == pytest.approx(rates)
    assert [epoch["term"] > 0 for epoch in trainer._history] == [False, True, True, True]
    assert (trainer.num_iterations_per_epoch, trainer.num_val_iterations_per_epoch) == (1, 2)
    assert (trainer.save_every, trainer.warmup_epochs) == (2, 77)


def test_the_users_settings_beat_the_subclasss(dataset, monkeypatch):
    monkeypatch.setenv("DMT_EPOCHS", "8")
    trainer = make(dataset, Gentle)
    trainer.initialize()
    assert (trainer.lr_scheduler.max_steps, trainer.lr_scheduler.initial_lr) == (8, 3e-4)
    assert trainer.dmt_settings.warmup_epochs == 2


@either_order
def test_the_term_comes_on_in_a_short_trainer(dataset, order):
    trainer = make(dataset, mixed(find("nnUNetTrainer_5epochs"), order))
    trainer.run_training()
    assert [epoch["term"] > 0 for epoch in trainer._history] == [False, True, True, True, True]


@either_order
def test_primus_keeps_its_optimiser_through_calibration_resuming_and_tuning(
    dataset, monkeypatch, order
):
    """It has its own step, schedule and loading. Only its large network is replaced."""

    def initialize(self):
        self.warmup_duration_whole_net, self.num_epochs = 2, 4
        nnUNetTrainer.initialize(self)

    build = staticmethod(nnUNetTrainer.build_network_architecture)
    primus = find("nnUNet_Primus_S_Trainer")
    kind = mixed(primus, order, build_network_architecture=build, initialize=initialize)
    first = make(dataset, kind)
    interrupt_at(first, 3)
    second = make(dataset, kind)
    maybe_load_checkpoint(second, True, False)
    assert second.dmt_settings == first.dmt_settings
    second.run_training()
    assert isinstance(second.optimizer, torch.optim.AdamW)
    rates = [1.5e-4, 3e-4, 3e-4, 3e-4 * 0.5**0.9]
    assert second.logger.get_value("lrs", None) == pytest.approx(rates)
    assert [epoch["term"] > 0 for epoch in second._history] == [False, True, True, True]

    tuned = make(dataset, kind)
    branch(tuned, Path(first.output_folder) / "checkpoint_warmup.pth", 2, beta=0)
    assert tuned.logger.get_value("lrs", None)[1:] == pytest.approx([3e-4, 3e-4 * 0.5**0.9])


class OwnWays(nnUNetTrainer):
    """It never calls `super()`, and gives its loss a third argument."""

    def _build_loss(self):
        return lambda output, target, weight: weight * output[0].square().mean()

    def on_train_epoch_start(self):
        self.network.train()
        self.logger.log("lrs", self.initial_lr, self.current_epoch)

    def train_step(self, batch):
        self.optimizer.zero_grad()
        loss = self.loss(self.network(batch["data"]), batch["target"], 0.5)
        loss.backward()
        self.optimizer.step()
        return {"loss": loss.item()}


@either_order
def test_a_trainers_own_loss_and_step_gain_the_term(dataset, monkeypatch, order):
    monkeypatch.setenv("DMT_WARMUP_EPOCHS", "0")
    trainer = make(dataset, mixed(OwnWays, order))
    trainer.on_train_start()
    trainer.on_train_epoch_start()
    batch = next(trainer.dataloader_train)
    logits = trainer.network(batch["data"])[0]
    term = trainer.loss.topology(logits, batch["target"][0]).item()
    assert term > 0
    expected = 0.5 * logits.square().mean().item() + term
    assert trainer.train_step(batch)["loss"] == pytest.approx(expected)


def test_a_step_that_bypasses_the_loss_is_refused(dataset):
    with pytest.raises(DMTError, match=r"never calls self\.loss"):
        make(dataset, mixed(nnUNetTrainer, 1, train_step=lambda *_: {})).on_train_start()


def mirrored_axes(trainer):
    """Those of the augmentation, and those of prediction."""
    trainer.on_train_start()
    transforms = trainer.dataloader_train.data_loader.transforms.transforms
    axes = [each.allowed_axes for each in transforms if type(each).__name__ == "MirrorTransform"]
    return (axes[0] if axes else None), trainer.inference_allowed_mirroring_axes


def test_mirroring_is_a_setting_and_a_trainer(dataset, monkeypatch):
    sided = make(dataset)
    assert mirrored_axes(sided) == ((0, 1, 2),) * 2
    assert "left and right pair" in Path(sided.log_file).read_text()
    plain = make(dataset, find("nnUNetTrainerDMTNoMirroring"))
    assert mirrored_axes(plain) == (None, None)
    assert "left and right pair" not in Path(plain.log_file).read_text()
    both = make(dataset, type("Both", (type(plain), nnUNetTrainerDMTPaper), {})).dmt_settings
    assert (both.mirroring, both.objective) == (False, "paper")

    assert mirrored_axes(make(dataset, mixed(find("nnUNetTrainerNoMirroring"), 1))) == (None, None)
    monkeypatch.setenv("DMT_MIRRORING", "false")
    assert mirrored_axes(make(dataset, mixed(find("nnUNetTrainerDA5"), -1))) == (None, None)


@pytest.mark.parametrize(
    ("name", "axes"), [("nnUNetTrainerNoMirroring", None), ("nnUNetTrainer_onlyMirror01", (0, 1))]
)
def test_fine_tuning_inherits_the_axes_and_keeps_them_when_resumed(
    dataset, monkeypatch, tmp_path, name, axes
):
    stock, checkpoint = make(dataset, find(name)), tmp_path / "stock.pth"
    stock.on_train_start()
    stock.save_checkpoint(str(checkpoint))
    monkeypatch.setenv("DMT_FINETUNE_FROM", str(checkpoint))
    with monkeypatch.context() as patched:
        patched.setenv("DMT_MIRRORING", "true")
        assert mirrored_axes(make(dataset)) == ((0, 1, 2),) * 2
    first = make(dataset)
    interrupt_at(first, 1)
    assert saved(first, "latest")["inference_allowed_mirroring_axes"] == axes

    monkeypatch.delenv("DMT_FINETUNE_FROM")
    checkpoint.unlink()
    second = make(dataset)
    maybe_load_checkpoint(second, True, False)
    assert mirrored_axes(second) == (axes, axes)


def test_patches_are_drawn_where_the_trainer_chooses(dataset):
    class Choosing(nnUNetTrainerDMT):
        def dmt_patch_centres(self):
            return self.centres

    trainer = make(dataset, Choosing)
    trainer.on_train_start()
    loader = trainer.dataloader_train.data_loader
    first, second, *_ = loader.indices

    def corners(case):
        locations = loader._data.load_case(case)[-1]["class_locations"]
        return {tuple(loader.get_bbox((999,) * 3, True, locations)[0]) for _ in range(30)}

    middle = np.array(loader.patch_size) // 2
    trainer.centres = {first: [[13, 14, 15], [15, 13, 14]]}
    trainer.on_train_epoch_start()
    assert corners(first) == {(*(13, 14, 15) - middle,), (*(15, 13, 14) - middle,)}
    assert len(corners(second)) > 2
    trainer.centres = {}
    trainer.on_train_epoch_start()
    assert len(corners(first)) > 2
    trainer.centres = {first: [[1, 2, 16]]}
    trainer.on_train_epoch_start()
    with pytest.raises(DMTError, match="left"):
        corners(first)
    trainer.centres = {f"{first}_0000": [[1, 2, 3]]}
    trainer.on_train_epoch_start()
    with pytest.raises(DMTError, match="no training case"):
        corners(first)
    trainer.centres = {first: [[1.5, 2, 3]]}
    with pytest.raises(DMTError, match=r"rows of \(z, y, x\)"):
        trainer.on_train_epoch_start()


def test_a_checkpoint_may_come_as_a_dictionary(dataset, monkeypatch):
    """Later releases of nnU-Net take one."""
    monkeypatch.setenv("DMT_EPOCHS", "3")
    interrupt_at(first := make(dataset), 2)
    received = []
    monkeypatch.setattr(nnUNetTrainer, "load_checkpoint", lambda _, given: received.append(given))
    second, checkpoint = make(dataset), saved(first, "latest")
    second.load_checkpoint(checkpoint)
    assert received[0] is checkpoint
    assert second.dmt_settings == first.dmt_settings != make(dataset).dmt_settings
