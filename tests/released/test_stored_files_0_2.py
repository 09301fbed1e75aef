"""What users stored with release 0.2.0 opens, resumes and predicts as it did."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from dmt_export import export_bundle
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt.cases import read_labels
from released import FILES_0_2, assert_holds, probes, read
from released.probes import FITTED_CASES, TRAINED

pytestmark = pytest.mark.usefixtures("stored_0_2")
OBSERVED = read(FILES_0_2 / "observed.json")
MASKS = ("a.nii.gz", "b.nii.gz", "c.tif")


def assert_predicts_the_same(bundle, name):
    released, result = np.load("predicted.npz"), Predictor(bundle).predict_file(FITTED_CASES[name])
    assert_array_equal(result.labels, released[f"{name}_labels"], strict=True)
    assert_array_equal(result.unedited, released[f"{name}_unedited"], strict=True)


def rows(path, *columns):
    with Path(path).open(encoding="utf-8") as file:
        return [[row[column] for column in columns] for row in csv.DictReader(file)]


def case_files(folder):
    files = (path for path in Path(folder).rglob("*.*") if ".dmt" not in path.parts)
    return {p.relative_to(folder): p.read_bytes() for p in files if p.stem in ("a", "b.nii", "c")}


@pytest.mark.parametrize("name", FITTED_CASES)
def test_a_fitted_bundle_gives_the_same_labels(name):
    assert read(f"bundles/{name}/manifest.json")["format"] == 2
    assert_predicts_the_same(f"bundles/{name}", name)


@pytest.mark.parametrize("name", ["vessels", "membranes"])
def test_a_fitted_folder_exports_to_the_same_labels(name):
    assert_predicts_the_same(export_bundle(f"fitted/{name}", "again").path, name)


@pytest.mark.parametrize("name", probes.TRAINERS_0_2)
def test_the_plans_give_the_same_settings_and_loss(name):
    trainer = probes.find_trainer(name, fold=2)
    assert_holds(probes.settings_of(trainer), OBSERVED[name]["settings"])
    assert_holds(probes.loss_of(trainer), OBSERVED[name]["loss"])


def test_a_connect_checkpoint_resumes_with_its_weights_settings_and_loss():
    released = torch.load(TRAINED / "fold_0/checkpoint_final.pth", weights_only=False)
    assert released["dmt"]["settings"]["objective"] == "connect"
    trainer = probes.find_trainer(resume=True)
    torch.testing.assert_close(trainer.network.state_dict(), released["network_weights"])
    assert_holds(probes.settings_of(trainer), released["dmt"]["settings"])
    assert_holds(probes.loss_of(trainer), OBSERVED["fold_0"]["loss"])


def test_an_output_folder_is_resumed_with_its_correction_and_its_branches():
    result = predict_folder(Predictor("bundles/vessels"), "inputs", "predictions", centrelines=True)
    assert result.reused == 3
    assert case_files("predictions") == case_files(FILES_0_2 / "predictions")
    released = read(FILES_0_2 / "predictions/report.json")
    verdicts = {"status", "reasons", "risk", "warnings"}
    assert_holds(
        result.report, released, but={"bundle", "version", "timings", "notices", *verdicts}
    )
    assert result.report["cases"][1]["corrected"] == ["b.nii.gz"]
    columns = ("case", "class", "length", "weakest_likelihood", "bridge")
    table = "predictions/branches.csv"
    assert rows(table, *columns) == rows(FILES_0_2 / table, *columns) != []


def test_the_same_command_gives_the_same_masks():
    probes.cli("predict inputs -m bundles/vessels -o new")
    for name in ("a.nii.gz", "c.tif", *(f"unedited/{name}" for name in MASKS)):
        assert_array_equal(*(read_labels(Path(f, name)).array for f in ("new", "predictions")))


@pytest.mark.parametrize("flags", ["--no-reconnect", "--rules cap.toml", "--rules specks.toml"])
def test_a_corrected_case_stays_in_the_report_under_other_edits(flags):
    Path("cap.toml").write_text("classes.vein.longest_bridge = 2")
    Path("specks.toml").write_text("speck_size = 3")
    probes.cli(f"predict inputs -m bundles/vessels -o predictions {flags}")
    assert read(Path("predictions/report.json"))["cases"][1]["corrected"] == ["b.nii.gz"]
    assert (
        Path("predictions/b.nii.gz").read_bytes()
        == (FILES_0_2 / "predictions/b.nii.gz").read_bytes()
    )
