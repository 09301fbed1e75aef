import json
import multiprocessing.context
import os

import nibabel as nib
import numpy as np
import pytest
from typer.testing import CliRunner

from dmt_cli._app import app
from nnunet_dmt import DMTError
from nnunet_dmt.training.planning import measure_shape, plan_dataset
from nnunet_dmt.training.planning._fingerprint import measure_classes
from nnunet_dmt.training.planning._log import printing_to
from nnunet_dmt.training.planning._preparing import _with_own_data
from nnunet_dmt.training.planning._sides import sided_pairs
from toy_datasets import edit_json


def change_label(dataset, change):
    file = dataset.parents[1] / "nnUNet_raw" / dataset.name / "labelsTr" / "case3.nii.gz"
    image = nib.load(file)
    nib.save(nib.Nifti1Image(*change(np.asarray(image.dataobj).copy(), image.affine)), file)


def test_plan_prints_findings_alone_and_preprocesses_the_configuration_named(dataset, monkeypatch):
    own = {"inherits_from": "3d_fullres", "data_identifier": "coarse", "spacing": [2, 2, 2]}
    edit_json(dataset / "nnUNetPlans.json", lambda p: p["configurations"].update(coarse=own))
    change_label(dataset, lambda labels, affine: (labels, affine + np.eye(4, k=3)))
    monkeypatch.setattr(multiprocessing.context.SpawnProcess, "start", None)  # The data are small.
    result = CliRunner().invoke(app, ["plan", "1", "-c", "coarse"], catch_exceptions=False)
    assert len(list((dataset / "coarse").glob("*.pkl"))) == 5
    assert len(result.stdout.splitlines()) == len(
        json.loads((dataset / "dmt_plans.json").read_text())["reasons"]
    ) + len(["Plans", "nnU-Net's log"])
    assert "'data_identifier': 'coarse'" in (dataset / "dmt_plan.log").read_text()
    assert "nnUNetTrainerDMTNoMirroring" in result.stderr
    assert "mismatch between segmentation" in result.stderr
    assert "case3" in result.stderr


def test_the_cause_of_a_refusal_is_not_lost_in_the_log(dataset):
    change_label(dataset, lambda labels, affine: (labels * 7, affine))
    with pytest.raises(DMTError, match=r"Unexpected labels found in file \S*case3"):
        plan_dataset("1")


def test_workers_print_to_the_log_too(tmp_path, capfd):
    with printing_to(tmp_path / "log"):
        os.system("echo worker")
        print("parent")
    os.system("echo after")
    assert (tmp_path / "log").read_text().split() == ["worker", "parent"]
    assert capfd.readouterr().out.split() == ["after"]


@pytest.mark.parametrize("name", ["nnUNetPlannerResEncm", "np"])
def test_a_mistyped_planner_is_named(dataset, name):
    with pytest.raises(DMTError, match=f"no planner {name}.*nnUNetPlannerResEncM"):
        plan_dataset("1", planner=name)


def test_a_configuration_without_data_of_its_own_uses_its_nearest_ancestors(tmp_path):
    planned = {
        "a": {"data_identifier": "A"},
        "b": {"inherits_from": "a", "data_identifier": "B"},
        "c": {"inherits_from": "b"},
        "d": {"inherits_from": "c"},
        "loop": {"inherits_from": "loop"},
    }
    assert _with_own_data(planned, ["d", "b", "a"], tmp_path) == ["b", "a"]
    for name, message in (("loop", "data_identifier"), ("e", "no configuration e")):
        with pytest.raises(DMTError, match=message):
            _with_own_data(planned, [name], tmp_path)


@pytest.mark.parametrize(
    "pair",
    [
        ("left", "right"),
        ("Left Kidney", "Right kidney"),
        ("rib_left_4", "rib_right_4"),
        ("LICA", "RICA"),
        ("leftIliac", "rightIliac"),
        ("Parotid_L", "Parotid_R"),
        ("Niere links", "Niere rechts"),
    ],
)
def test_left_and_right_pairs(pair):
    others = ["liver", "river", "LAD", "RCA", "left_atrium", "rib_right_5", "L1", "血管"]
    assert sided_pairs([*others, *pair[::-1]]) == [pair]


def test_classes_measured_in_their_boxes_equal_those_measured_whole():
    labels = np.zeros((14, 15, 16), np.int16)
    labels[0:3, 2:5, 1:14], labels[6:13, 8:, 5:9], labels[9, 10, 6] = 1, 4, 0
    classes = {"a": (1,), "b": (4,), "both": (1, 4), "absent": (2,), "beyond": (9,)}
    whole = {name: measure_shape(np.isin(labels, values)) for name, values in classes.items()}
    assert measure_classes(labels, classes) == {k: v for k, v in whole.items() if v}
