import json
import os
import re
from concurrent.futures import ThreadPoolExecutor
from operator import methodcaller
from pathlib import Path

import numpy as np
import pytest
import torch
from nnunetv2.run.run_training import maybe_load_checkpoint
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from typer.testing import CliRunner

from dmt_cli._app import app
from nnunet_dmt import DMTError, DMTLoss
from nnunet_dmt.training.loss import _calibration, _terms
from nnunet_dmt.training.trainer import _launch, nnUNetTrainerDMT, nnUNetTrainerDMTPaper
from nnunet_dmt.training.tuning import _tuning
from toy_datasets import edit_json
from trainers import first_batch, interrupt_at, job, make, saved


def test_the_term_follows_the_warm_up_and_the_best_checkpoint_does_too(dataset, monkeypatch):
    (dataset / "dmt_plans.json").unlink()
    trainer = make(dataset)
    # The warm-up is made to look best by far.
    monkeypatch.setattr(
        trainer.logger,
        "get_value",
        lambda key, step, real=trainer.logger.get_value: (
            1 - 0.4 * trainer.current_epoch
            if (key, step) == ("ema_fg_dice", -1)
            else real(key, step)
        ),
    )
    trainer.run_training()
    state = saved(trainer, "final")["dmt"]
    assert [epoch["term"] > 0 for epoch in state["history"]] == [False, True, True]
    assert 0 < state["history"][1]["mask_share"] < 1
    assert len(state["history"][0]["betti_error"]) == 3
    settings, log = state["settings"], Path(trainer.log_file).read_text()
    assert settings["objective"] == "connect"
    assert all(f"{name} = {settings[name]}" in log for name in ("beta", "join_weight"))
    assert log.count(f"join_weight {settings['join_weight']} (connect)") == 2
    assert saved(trainer, "warmup")["current_epoch"] == 1
    assert saved(trainer, "best")["current_epoch"] == 2
    assert json.loads((dataset / "dmt_plans.json").read_text())["format"] == 1


@pytest.mark.parametrize(
    ("dice", "classes", "unlearnt"),
    [
        ([[0.0, 0.05], [0.09, 0.5]], "", "left"),
        ([[0.0, np.nan], [0.09, 0.0]], "", "left, right"),
        ([[0.0, 0.05], [0.09, 0.5]], "right", None),
        ([[0.3, np.nan], [0.0, np.nan]], "", None),
    ],
)
def test_the_log_names_the_classes_that_the_warm_up_has_not_learnt(
    dataset, monkeypatch, dice, classes, unlearnt
):
    monkeypatch.setenv("DMT_WARMUP_EPOCHS", "2")
    monkeypatch.setenv("DMT_ITERATIONS_PER_EPOCH", "1")
    if classes:
        monkeypatch.setenv("DMT_CLASSES", classes)
    trainer = make(dataset)
    log = trainer.logger.log
    trainer.logger.log = lambda key, value, step: log(
        key, dice[step] if key == "dice_per_class_or_region" else value, step
    )
    interrupt_at(trainer, 2)
    named = re.findall(r"has not learnt (.*?):", Path(trainer.log_file).read_text())
    assert named == ([unlearnt] if unlearnt else [])


@pytest.mark.parametrize("epoch", [1, 3])
def test_a_resumed_training_keeps_its_phase_and_settings(dataset, monkeypatch, epoch):
    monkeypatch.setenv("DMT_EPOCHS", "4")
    monkeypatch.setenv("DMT_WARMUP_EPOCHS", "2")
    monkeypatch.setenv("DMT_EPSILON", "0.11")
    first = make(dataset)
    interrupt_at(first, epoch)
    assert (Path(first.output_folder) / "checkpoint_best.pth").exists() == (epoch == 3)

    monkeypatch.setenv("DMT_WARMUP_EPOCHS", "0")
    for name in ("DMT_EPSILON", "DMT_EPOCHS"):
        monkeypatch.delenv(name)
    edit_json(
        dataset / "dmt_plans.json", lambda plans: plans["settings"].update(beta=77, pixel_loss="ce")
    )
    second = make(dataset)
    maybe_load_checkpoint(second, True, False)
    second.run_training()
    state = saved(second, "final")["dmt"]
    assert [epoch["term"] > 0 for epoch in state["history"]] == [False, False, True, True]
    assert (state["settings"]["epsilon"], state["settings"]["pixel_loss"]) == (0.11, "dice_ce")
    assert (
        state["settings"]["beta"] == first.dmt_settings.beta
        if epoch == 3
        else state["settings"]["beta"] != 77
    )
    assert "warmup_epochs=0 is ignored" in Path(second.log_file).read_text()
    assert second.logger.get_value("lrs", -1) == pytest.approx(0.01 * 0.25**0.9)


def test_a_failed_save_leaves_the_last_checkpoint_whole(dataset, monkeypatch):
    trainer = make(dataset)
    interrupt_at(trainer, 1)
    real = torch.save

    def until_the_disk_is_full(content, target):
        real(content, target)
        if isinstance(target, Path):
            target.write_bytes(b"half")
            raise OSError("full")

    monkeypatch.setattr(torch, "save", until_the_disk_is_full)
    with pytest.raises(OSError, match="full"):
        trainer.save_checkpoint(f"{trainer.output_folder}/checkpoint_latest.pth")
    assert saved(trainer, "latest")["current_epoch"] == 1


def test_by_default_the_loss_is_nnunets_plus_connect_at_full_resolution(dataset, monkeypatch):
    for name, value in {
        "WARMUP_EPOCHS": "0",
        "EPSILON": "0.1",
        "BETA": "2",
        "CLASSES": "right",
    }.items():
        monkeypatch.setenv(f"DMT_{name}", value)
    trainer = make(dataset)
    output, target = first_batch(trainer)
    stock = nnUNetTrainer._build_loss(trainer)(output, target)
    expected = stock + DMTLoss(0.1, 2, objective="connect", classes=[2])(output[0], target[0])
    torch.testing.assert_close(trainer.loss(output, target), expected)
    assert trainer.dmt_settings.join_weight == 1
    monkeypatch.setattr(_terms, "weak_joins", None)  # Validation must not call it.
    with torch.no_grad():
        torch.testing.assert_close(trainer.loss(output, target), stock)


def test_weights_that_were_tuned_without_an_objective_stay_with_pairs(dataset, monkeypatch):
    monkeypatch.setenv("DMT_WARMUP_EPOCHS", "0")
    tuned = {"epsilon": 0.1, "beta": 2}
    sections = {f"nnUNetTrainerDMT{kind}__3d_fullres": tuned for kind in ("", "Paper")}
    edit_json(dataset / "dmt_plans.json", lambda plans: plans.update(configurations=sections))
    trainer = make(dataset)
    output, target = first_batch(trainer)
    expected = trainer.loss.pixel(output, target) + DMTLoss(0.1, 2)(output[0], target[0])
    torch.testing.assert_close(trainer.loss(output, target), expected)
    assert "the objective stays pairs" in Path(trainer.log_file).read_text()
    assert make(dataset, nnUNetTrainerDMTPaper).dmt_settings.objective == "paper"


def test_train_chooses_the_objective(dataset, monkeypatch):
    started = []
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(
        "nnunet_dmt.training.trainer.train_fold",
        lambda *_, **__: started.append(make(dataset).dmt_settings),
    )
    for flags in ("--join-weight 2", "--objective pairs"):
        CliRunner().invoke(app, f"train 1 3d_fullres 0 {flags}", catch_exceptions=False)
    assert [settings.objective for settings in started] == ["connect", "pairs"]
    assert started[0].join_weight == 2


def test_the_papers_trainer_has_the_papers_objective(dataset, monkeypatch):
    monkeypatch.setenv("DMT_WARMUP_EPOCHS", "0")
    trainer = make(dataset, nnUNetTrainerDMTPaper)
    trainer.enable_deep_supervision = False
    output, target = first_batch(trainer)
    entropy = torch.nn.functional.cross_entropy(output, target[:, 0].long())
    expected = entropy + DMTLoss(0.2, 3, objective="paper", exact=True)(output, target)
    torch.testing.assert_close(trainer.loss(output, target), expected)


@pytest.mark.parametrize(
    "labels",
    [
        {"background": 0, "left": 1, "ignore": 2},
        {"background": 0, "whole": [1, 2], "right": 2},
        {"background": 0, "whole": [1, 2], "right": 2, "ignore": 3},
    ],
)
def test_regions_and_the_ignore_label(dataset, labels):
    edit_json(
        dataset / "dataset.json", lambda d: d.update(labels=labels, regions_class_order=[1, 2])
    )
    (dataset / "dmt_plans.json").unlink()
    trainer = make(dataset)
    trainer.oversample_foreground_percent = 1
    trainer.run_training()
    assert 0 < trainer._history[-1]["term"] < np.inf


def test_a_cascade(dataset):
    first = make(dataset)
    first.initialize()
    second = make(dataset, configuration="second")
    folder = Path(second.folder_with_segs_from_previous_stage)
    folder.mkdir(parents=True)
    cases = first.dataset_class(first.preprocessed_dataset_folder)
    for case in cases.identifiers:
        cases.save_seg(np.maximum(cases.load_case(case)[1][:][0], 0), str(folder / case))
    second.run_training()
    assert second.num_input_channels == 3
    assert second._history[-1]["term"] > 0


@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.inductor)])
def test_a_compiled_network_trains_and_saves_plain_weights(dataset, monkeypatch, backend):
    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda module: compile_(module, backend=backend))
    monkeypatch.setattr(nnUNetTrainerDMT, "_do_i_compile", lambda self: True)
    trainer = make(dataset)
    trainer.run_training()
    assert hasattr(trainer.network, "_orig_mod")
    assert "at which its gradient is" in Path(trainer.log_file).read_text()
    assert trainer._history[-1]["term"] > 0
    assert not any("_orig_mod" in name for name in saved(trainer, "final")["network_weights"])


def test_fine_tuning_keeps_the_heads_and_pretrained_weights_warm_up_again(dataset, monkeypatch):
    stock = make(dataset, nnUNetTrainer)
    stock.num_epochs = stock.num_iterations_per_epoch = stock.num_val_iterations_per_epoch = 1
    stock.run_training()
    checkpoint, weights = f"{stock.output_folder}/checkpoint_final.pth", stock.network.state_dict()

    def differing(trainer):
        first_batch(trainer)
        return {
            name
            for name, value in trainer.network.state_dict().items()
            if not value.equal(weights[name])
        }

    pretrained = make(dataset)
    maybe_load_checkpoint(pretrained, False, False, checkpoint)
    assert {name.split(".")[1] for name in differing(pretrained)} == {"seg_layers"}
    assert not pretrained.loss.active

    monkeypatch.delenv("DMT_WARMUP_EPOCHS")
    monkeypatch.setenv("DMT_FINETUNE_FROM", checkpoint)
    tuned = make(dataset)
    assert not differing(tuned)
    assert tuned.loss.active
    assert tuned.initial_lr == 1e-3


def _train_as_rank(rank, dataset, rendezvous):
    """nnU-Net's DDP assumes CUDA in two places; here they are pointed at the CPU."""
    from nnunetv2.training.nnUNetTrainer import nnUNetTrainer as module

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{rendezvous}", rank=rank, world_size=2)
    module.DDP = lambda network, device_ids: torch.nn.parallel.DistributedDataParallel(network)
    np.random.seed(rank)
    trainer = make(dataset, fold="all")
    trainer.device, trainer.grad_scaler = torch.device("cpu"), None
    trainer.logger.plot_progress_png = lambda folder: None
    trainer.configuration_manager.configuration["batch_dice"] = True
    measure, step, failures = _calibration._gradient_norms, trainer.train_step, []

    def short_of_memory_on_one_rank(*arguments):
        failures.extend([torch.OutOfMemoryError()] * 2 * rank)
        return measure(*arguments)

    def failing_step(batch):
        if failures:
            raise failures.pop()
        return step(batch)

    _calibration._gradient_norms, trainer.train_step = short_of_memory_on_one_rank, failing_step
    trainer.run_training()
    result = trainer.dmt_settings.model_dump(), trainer._history, trainer.network.state_dict()
    torch.save(result, dataset / f"rank{rank}.pt")
    torch.distributed.destroy_process_group()


def test_two_ranks_agree_on_epsilon_beta_and_weights(dataset, tmp_path, run):
    (dataset / "dmt_plans.json").unlink()
    script = f"""
import runpy, sys, pathlib
sys.path.insert(0, {str(Path(__file__).parents[2])!r})
train = runpy.run_path({__file__!r})["_train_as_rank"]
train(int(sys.argv[1]), pathlib.Path({str(dataset)!r}), {str(tmp_path / "meet")!r})
"""
    variables = {k: v for k, v in os.environ.items() if k.startswith(("nnUNet_", "DMT_"))}
    with ThreadPoolExecutor(2) as pool:
        logs = list(pool.map(lambda rank: run("python", "-c", script, rank, env=variables), (0, 1)))
    for words in ("planning from the labels", "resampling keeps the topology"):
        assert [words in log.stdout for log in logs] == [True, False]
    assert all("memory ran out on 1 batches" in log.stdout for log in logs)
    (settings, history, weights), other = (
        torch.load(dataset / f"rank{rank}.pt") for rank in (0, 1)
    )
    assert (settings, history) == other[:2]
    assert settings["beta"] != 3.0
    assert history[-1]["term"] > 0
    torch.testing.assert_close(weights, other[2])


def test_train_does_not_replace_a_training_unasked(dataset):
    interrupt_at(make(dataset), 1)
    with pytest.raises(DMTError, match="--continue"):
        _launch.train_fold(job())


def test_tune_branches_from_one_warm_up_and_resumes(dataset, monkeypatch):
    monkeypatch.setenv("DMT_OBJECTIVE", "pairs")
    started = []
    options = {"epsilons": [0.1], "betas": [1, 2], "epochs": 1, "announce": started.append}
    with pytest.raises(DMTError, match="no join weight"):
        _tuning.compare_settings(job(), join_weights=[1], **options)
    assert not started
    rows, folder = _tuning.compare_settings(job(), **options)
    assert [row["beta"] for row in rows] == [0, rows[1]["beta"], 1, 2]
    assert len({row["warmup"] for row in rows}) == sum(row["best"] for row in rows) == 1
    assert np.mean(list(rows[0]["class_dice"].values())) == pytest.approx(rows[0]["dice"])
    assert (folder / "tune.png").stat().st_size > 1000
    assert not job().fold_folder.exists()

    started.clear()
    assert _tuning.compare_settings(job(), **options)[0] == rows
    assert not [message for message in started if message.startswith("Training")]


def test_the_tune_command_writes_the_winner_and_only_on_request(dataset, run):
    variables = {k: v for k, v in os.environ.items() if k.startswith(("nnUNet_", "DMT_"))}
    line = "tune 1 3d_fullres 0 --beta 1,2 --join-weight 0.5,3 --epochs 1 --device cpu"
    folder, plans = job().model_folder / "tune_fold_0", dataset / "dmt_plans.json"
    planned = plans.read_bytes()
    assert (
        "tune.png" in run("dmt-cli", *line.split(), env=variables | {"OMP_NUM_THREADS": 1}).stdout
    )
    rows = json.loads((folder / "tune.json").read_text())["runs"]
    runs, epsilon = [row["run"] for row in rows], rows[1]["epsilon"]
    assert runs[2:] == [f"epsilon_{epsilon}_beta_{b}_joins_{j}" for b in (1, 2) for j in (0.5, 3)]

    def tune_again(scores, *flags):
        """Finished runs are kept, so their Dice and merit can be dictated."""
        for name, (dice, merit) in zip(runs, scores, strict=True):
            given = {"class_dice": {"vessel": dice}, "merit": merit}
            edit_json(folder / name / "scores.json", methodcaller("update", given))
        result = CliRunner().invoke(app, [*line.split(), *flags], catch_exceptions=False)
        assert result.exit_code == 0
        return result.output

    assert "No run beat the control" in tune_again([(0.8, 0.2)] + [(0.8, 0.1)] * 5, "--write")
    # The fifth has the most merit but loses Dice, the last has the best Dice, the fourth wins.
    scores = [(0.8, 0.1), (0.8, 0.2), (0.8, 0.3), (0.799, 0.7), (0.7, 0.9), (0.9, 0.5)]
    tune_again(scores)
    assert plans.read_bytes() == planned
    tune_again(scores, "--write")
    written = json.loads(plans.read_text())["configurations"]
    winner = {"objective": "connect", "epsilon": epsilon, "beta": 1, "join_weight": 3}
    assert written == {"nnUNetTrainerDMT__3d_fullres": winner}
    assert make(dataset).dmt_settings.model_dump(include=set(winner)) == winner
    assert make(dataset, nnUNetTrainerDMTPaper).dmt_settings.beta == 3


def test_the_best_run_keeps_the_controls_dice():
    rows = [
        {"class_dice": {"vessel": dice}, "betti_matching_error": errors}
        for dice, errors in [(0.8, [99, 9]), (0.7, [0, 0]), (0.797, [49, 9]), (0.81, [39, 19])]
    ]
    _tuning.rank(rows)
    assert [row["best"] for row in rows] == [False, False, True, False]
    assert rows[2]["relative_error"] == 0.75


def test_a_gain_in_one_class_does_not_pay_for_a_loss_in_another():
    rows = [
        {"class_dice": {"airway": a, "vessel": v}, "merit": merit, "betti_matching_error": [1]}
        for a, v, merit in [(0.9, 0.8, 0.1), (0.95, 0.78, 0.9), (0.9, 0.792, 0.5)]
    ]
    _tuning.rank(rows)
    assert [row["best"] for row in rows] == [False, False, True]
