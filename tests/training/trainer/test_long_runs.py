"""What a training of days relies on: failing early, recovering, and telling what it does."""

import threading
import weakref
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
import torch
from nnunetv2.run.run_training import maybe_load_checkpoint
from nnunetv2.training.logging import nnunet_logger
from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name as find

from nnunet_dmt import nnUNetTrainerDMT
from nnunet_dmt.training.loss import _terms
from nnunet_dmt.training.planning import Plans, _planning
from nnunet_dmt.training.trainer import _after_validation, _diagnosis, _history, _trainer
from nnunet_dmt.training.tuning import _branches, _tuning
from trainers import interrupt_at, job, make

NNUNETS_PLOT = nnunet_logger.LocalLogger.plot_progress_png


def test_what_would_fail_after_the_warm_up_fails_at_once(dataset, monkeypatch):
    def no_kernel(*_):
        raise NotImplementedError("not on this device")

    monkeypatch.setattr(_terms, "weak_joins", no_kernel)
    trainer = make(dataset)
    with pytest.raises(NotImplementedError):
        trainer.run_training()
    assert trainer.current_epoch == 0


def test_the_trial_and_calibration_change_no_weight_and_hold_one_batch(dataset):
    trainer = make(dataset, type("BatchNorm", (nnUNetTrainerDMT, find("nnUNetTrainerBN")), {}))
    trainer.initialize()
    before = {name: value.clone() for name, value in trainer.network.state_dict().items()}
    trainer.on_train_start()
    source, drawn, held = trainer.dataloader_train, [], []

    def watched():
        for batch in source:
            held.append(sum(each() is not None for each in drawn))
            drawn.append(weakref.ref(batch["data"]))
            yield batch

    trainer.dataloader_train, trainer.current_epoch = watched(), 1
    trainer._calibrate()
    assert trainer.dmt_settings.beta > 0
    assert (len(held), max(held)) == (6, 1)
    assert any("running_mean" in name for name in before)
    torch.testing.assert_close(trainer.network.state_dict(), before, rtol=0, atol=0)
    assert not trainer.optimizer.state


def test_resuming_accepts_values_that_are_not_yet_measured(dataset, monkeypatch):
    interrupt_at(make(dataset), 1)
    monkeypatch.setattr(_trainer, "calibrate", None)
    monkeypatch.setenv("DMT_EPSILON", "0.13")
    monkeypatch.setenv("DMT_BETA", "1.7")
    second = make(dataset)
    maybe_load_checkpoint(second, True, False)
    interrupt_at(second, 2)
    assert (second.loss.topology.epsilon, second.loss.topology.beta) == (0.13, 1.7)

    monkeypatch.setenv("DMT_BETA", "9")
    third = make(dataset)
    maybe_load_checkpoint(third, True, False)
    assert third.dmt_settings.beta == 1.7


def test_the_resampling_check_runs_beside_the_training_and_is_logged(dataset, monkeypatch):
    (dataset / "dmt_plans.json").unlink()
    monkeypatch.setenv("DMT_EPOCHS", "2")
    trained = threading.Event()
    slow = lambda *_: ["it breaks vessels"] if trained.wait(30) else []  # noqa: E731
    monkeypatch.setattr(_planning, "_resampling_warnings", slow)
    trainer = make(dataset)
    trainer.on_validation_epoch_start = trained.set
    trainer.run_training()
    log = Path(trainer.log_file).read_text()
    assert "measuring the labels: 5/5" in log
    assert "WARNING: it breaks vessels" in log
    assert Plans.read(dataset / "dmt_plans.json").resampling_is_checked

    monkeypatch.setattr(_planning, "_resampling_warnings", None)
    other_fold = make(dataset, fold=1)
    other_fold.on_train_start()
    assert "WARNING: it breaks vessels" in Path(other_fold.log_file).read_text()


def test_the_scoring_has_threads_and_logs_its_progress(dataset, monkeypatch):
    def evaluate(*_, threads, progress, **__):
        progress(threads, threads)

    monkeypatch.setattr(_trainer.nnUNetTrainer, "perform_actual_validation", lambda *_: None)
    monkeypatch.setattr(_after_validation, "evaluate", evaluate)
    monkeypatch.setattr(_after_validation, "fit_decoding", lambda *_: None)
    monkeypatch.setattr(_after_validation, "usable_cpus", lambda: 6)
    monkeypatch.setattr(_after_validation, "default_num_processes", 8)
    trainer = make(dataset)
    trainer.perform_actual_validation()
    assert "cases scored: 6/6" in Path(trainer.log_file).read_text()


def test_the_diagnosis_names_the_folder_in_which_nnunet_finds_the_trainers(monkeypatch):
    failed = SimpleNamespace(returncode=1, stderr="RuntimeError: Could not find requested trainer")
    monkeypatch.setattr(_diagnosis.subprocess, "run", lambda *_, **__: failed)
    (finding,) = _diagnosis._discovery()
    folder = finding.remedy.partition("or add ")[2].partition(" to nnUNet_extTrainer")[0]
    assert Path(folder, "nnunet_dmt_trainers.py").is_file()


def test_nnunets_plotting_does_not_change_ours(tmp_path):
    history = [{"term": 0.1, "betti_error": errors} for errors in ([], [90, 2], [1, 0])]
    rows = [{"epsilon": 0.1, "beta": n, "dice": 0.8, "relative_error": 1} for n in range(3)]

    def pictures():
        _history.plot(history, 1, tmp_path / "history.png")
        _tuning._plot(rows, tmp_path / "tune.png")
        return [(tmp_path / name).read_bytes() for name in ("history.png", "tune.png")]

    with matplotlib.style.context("default"):
        before = pictures()
        matplotlib.rcParams["figure.dpi"] = 10  # Its figure is 30 by 54 inches.
        NNUNETS_PLOT(nnunet_logger.LocalLogger(), tmp_path)
        assert matplotlib.rcParams["font.size"] > 20
        assert pictures() == before


def test_tuning_spares_the_folds_wandb_run_and_lets_cudnn_benchmark(dataset, monkeypatch, tmp_path):
    started = []
    monkeypatch.setattr(nnunet_logger, "wandb", SimpleNamespace(init=lambda **_: started.append(1)))
    monkeypatch.setenv("nnUNet_wandb_enabled", "1")
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    (run := job().fold_folder / "wandb").mkdir(parents=True)
    _branches.new_trainer(job(), tmp_path / "branch", nnUNetTrainerDMT)
    assert run.is_dir()
    assert not started
    assert torch.backends.cudnn.benchmark
