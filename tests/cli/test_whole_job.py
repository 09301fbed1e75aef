"""From a user's folders to a report, through the installed commands alone."""

import json

import numpy as np
import pytest

from nnunet_dmt import betti_numbers
from nnunet_dmt.cases import read_labels
from toy_datasets import write_cases

SHORT = {"DMT_EPOCHS": 2, "DMT_WARMUP_EPOCHS": 1, "DMT_ITERATIONS_PER_EPOCH": 40}
# nnU-Net's own commands take every core regardless, and spinning threads starve on a busy machine.
LEAN = {"OMP_NUM_THREADS": 1, "OMP_WAIT_POLICY": "PASSIVE", "nnUNet_def_n_proc": 1}


@pytest.mark.parametrize(
    ("configuration", "ending", "shape"),
    [("2d", ".png", (32, 32)), ("3d_fullres", ".tif", (12, 12, 32))],
)
def test_convert_plan_train_export_predict(run, tmp_path, configuration, ending, shape):
    def cli(*arguments, **options):
        return run("dmt-cli", *arguments, cwd=tmp_path, env=SHORT | LEAN, **options)

    write_cases(tmp_path, ending, shape, range(6))
    write_cases(tmp_path / "new", ending, shape, range(6, 8))
    cli("convert", "images", "labels", "--dataset", 7, "--name", "Bars", "--labels", "bar=1")
    planned = cli("plan", 7, "--small", "-c", configuration)
    assert "bar: tube-like" in planned.stdout
    assert "topology" not in planned.stderr
    assert "{" not in planned.stdout

    root = tmp_path / "nnUNet_data"
    folders = {
        name: root / name for name in ("nnUNet_raw", "nnUNet_preprocessed", "nnUNet_results")
    }
    model = (
        root
        / "nnUNet_results"
        / "Dataset007_Bars"
        / f"nnUNetTrainerDMT__nnUNetPlans__{configuration}"
    )
    stock = ["-tr", "nnUNetTrainerDMT", "-device", "cpu"]
    if configuration == "2d":  # With a forked data loader.
        variables = SHORT | LEAN | folders | {"nnUNet_n_proc_DA": 1}
        log = run("nnUNetv2_train", 7, "2d", 0, *stock, env=variables).stdout
    else:
        log = cli("train", 7, configuration, 0, "--npz", "--no-mirroring").stdout
        assert "DMT: no mirroring" in log
        assert len(list(model.glob("fold_0/validation/*.npz"))) == 2
    assert log.count("mask share") == 2
    assert "DMT loss is on" in log
    assert "DMT: cases scored: 2/2" in log
    scores = json.loads((model / "fold_0" / "validation" / "evaluation.json").read_text())
    assert {case["status"] for case in scores["cases"]} == {"ok"}
    assert (model / "fold_0" / "dmt_progress.png").stat().st_size > 1000

    by_trainer = (model / "dmt_decoding.json").read_text()
    if configuration == "2d":
        (model / "fold_0" / "dmt_decoding_trials.json").unlink()
        told = cli("fit", model).stdout
        assert ("before" in told, "--fast" in told) == (True, True)
        assert (model / "dmt_decoding.json").read_text() == by_trainer

    assert "\n  bar: " in cli("export", model, "-o", "model").stdout
    assert "Report:" in cli("predict", "new/images").stdout
    report = json.loads((tmp_path / "predictions" / "report.json").read_text())
    assert [case["case"] for case in report["cases"]] == ["case6", "case7"]
    for case in report["cases"]:
        name = case["case"] + ending
        mask, label = (
            read_labels(tmp_path / f / name).array.squeeze() == 1
            for f in ("predictions", "new/labels")
        )
        assert case["classes"]["bar"]["betti"] == list(betti_numbers(mask))
        assert 2 * (mask & label).sum() / (mask.sum() + label.sum()) > 0.8

    if configuration == "2d":
        (tmp_path / "new/images/case6.png").rename(tmp_path / "new/case6_0000.png")
        line = [
            "-i",
            "new",
            "-o",
            "stock",
            "-d",
            "7",
            "-c",
            "2d",
            "-f",
            "0",
            "-npp",
            "0",
            "-nps",
            "0",
        ]
        run("nnUNetv2_predict", *line, *stock, cwd=tmp_path, env=folders | LEAN)
        ours, theirs = (
            read_labels(tmp_path / f / "case6.png").array for f in ("predictions", "stock")
        )
        np.testing.assert_array_equal(ours, theirs)


def test_help_imports_nothing_heavy(run):
    imports = run("dmt-cli", "--help", env={"PYTHONPROFILEIMPORTTIME": 1})
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in imports.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "torch", "numba", "nnunetv2", "pydantic", "onnxruntime"}
    assert "predict" in imports.stdout


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("plan 9", 1, "dmt-cli convert"),
        ("train 9 2d first", 2, "neither a number"),
        ("demo -o .", 1, "not the demo's"),
    ],
)
def test_mistakes_get_a_message(run, tmp_path, line, code, message):
    (tmp_path / "thesis.txt").touch()
    assert message in run("dmt-cli", *line.split(), cwd=tmp_path, expect=code).stderr
