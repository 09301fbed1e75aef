import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from nnunet_dmt import DMTError
from nnunet_dmt.training.loss import _ranks
from nnunet_dmt.training.planning import (
    Plans,
    Schedule,
    Settings,
    class_names,
    measure_shape,
    plan_topology,
)
from nnunet_dmt.training.planning._fingerprint import summarise_shapes
from nnunet_dmt.training.planning._planning import choose
from toy_datasets import edit_json

Z, Y, X = np.indices((40, 40, 40)) - 20
RADIUS = np.sqrt(Z**2 + Y**2 + X**2)


@pytest.mark.parametrize(
    ("mask", "form", "betti", "thickness"),
    [
        ((np.hypot(Y, X) - 14) ** 2 + Z**2 <= 4, "tube", [1, 1, 0], 3),
        ((np.hypot(Y, X) <= 2) | (np.hypot(Y, Z) <= 2), "tube", [1, 0, 0], 5),
        (np.abs(RADIUS - 16) <= 1.5, "sheet", [1, 0, 1], 3),
        (RADIUS <= 6, "blob", [1, 0, 0], 13),
        (np.abs(RADIUS[20] - 16) <= 1.5, "tube", [1, 1], 3),
        ((np.indices((60, 60)) % 20 < 3).any(axis=0), "sheet", [1, 4], 3),
    ],
)
def test_fingerprint(mask, form, betti, thickness):
    summary = summarise_shapes([measure_shape(mask)])
    assert (summary["form"], summary["betti_median"]) == (form, betti)
    assert summary["thickness_voxels"] == pytest.approx(thickness, abs=2)


def test_scattered_blobs_are_left_out_and_rare_classes_warm_up_longer():
    def lesions(count):
        seeds = np.zeros(X.shape, bool)
        seeds[20, 20, 3 : 3 + 5 * count : 5] = True
        return measure_shape(ndimage.binary_dilation(seeds))

    fingerprint = {
        "vessel": summarise_shapes([measure_shape(np.hypot(Y, X) <= 1)]),
        "lesion": summarise_shapes([lesions(1), lesions(7)]),
    }
    planned, reasons = choose(fingerprint)
    assert (planned["classes"], planned["warmup_fraction"]) == (["vessel"], 0.4)
    assert "Left out" in reasons[1]


def test_harmful_resampling_is_reported_with_a_spacing_that_avoids_it(dataset):
    line = np.zeros((16, 16, 16), np.uint8)
    line[np.arange(16), np.arange(16), np.arange(16)] = 1
    for file in (dataset / "gt_segmentations").iterdir():
        nib.save(nib.Nifti1Image(line, np.eye(4)), file)
    edit_json(dataset / "dmt_plans.json", lambda plans: plans["settings"].update(beta=5))
    plans = json.loads((dataset / "nnUNetPlans.json").read_text())
    assert plan_topology(dataset, plans).warnings == []
    plans["configurations"]["3d_fullres"]["spacing"] = [1.5] * 3
    again = plan_topology(dataset, plans)
    assert "--spacing 1,1,1 keeps it" in again.warnings[0]
    assert again.settings == {"beta": 5}


def test_the_users_values_win(monkeypatch):
    plans = Plans(
        planned={"epsilon": "auto", "beta": 1, "structures": "walls", "epochs": 5},
        settings={"beta": 2, "epochs": 6},
        configurations={"2d": {"epochs": 7, "exact": True}, "3d_fullres": {"beta": 9}},
    )
    monkeypatch.setenv("DMT_EXACT", "no")
    found = plans.settings_for("nnUNetTrainerDMT", "2d", {"beta": 3, "pixel_loss": "ce"})
    assert found == Settings(beta=2, structures="walls", epochs=7, pixel_loss="ce", exact=False)


TUNED = {"epsilon": 0.1, "beta": 2}


@pytest.mark.parametrize(
    ("stored", "variable", "expected", "remark"),
    [
        ({}, "", ("connect", None), ""),
        ({"beta": 2}, "", ("connect", 2), ""),
        ({"epsilon": "auto", "beta": 2}, "", ("connect", 2), ""),
        (TUNED, "", ("pairs", 2), "stays pairs"),
        (TUNED, "paper", ("paper", 2), ""),
        (TUNED, "connect", ("connect", None), "not used for connect"),
        (TUNED | {"join_weight": 3}, "", ("connect", 2), ""),
        (TUNED | {"objective": "connect"}, "connect", ("connect", 2), ""),
        (TUNED | {"objective": "connect"}, "pairs", ("pairs", None), "not used for pairs"),
    ],
)
def test_tuned_weights_keep_to_their_objective(monkeypatch, stored, variable, expected, remark):
    monkeypatch.setenv("DMT_OBJECTIVE", variable)
    plans, remarks = Plans(configurations={"Trainer__2d": stored}), []
    found = plans.settings_for("Trainer", "2d", {}, remarks.append)
    assert (found.objective, found.beta) == expected
    assert [remark in each for each in remarks] == [True] * bool(remark)


def test_sheets_are_known_by_name_or_by_label_value():
    description = {"labels": {"background": 0, "wall": 1, "vessel": 2, "unseen": 3}}
    shapes = {"wall": {"form": "sheet"}, "vessel": {"form": "tube"}, "unseen": {"cases": 0}}
    plans = Plans(fingerprint={"classes": shapes})
    choices = (["wall", "unseen"], ["1"], ["2"], ["unseen"], None)
    found = [plans.are_sheets(class_names(description, chosen)) for chosen in choices]
    assert found == [True, True, False, False, False]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_plans_as_windows_saves_them(tmp_path, encoding):
    path = tmp_path / "dmt_plans.json"
    path.write_bytes('{\r\n"format": 1, "settings": {"beta": 2}}'.encode(encoding))
    assert Plans.read(path).settings == {"beta": 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"settings": {"epsilom": 0.1}}', "unknown key 'epsilom'"),
        ('{"settings": {"epsilon": 7}}', "'epsilon' is 7"),
        ('{"format": 2}', "Upgrade"),
        ('{"settings": {', "not valid JSON"),
    ],
)
def test_mistakes_in_the_plans_are_named(tmp_path, content, message):
    (tmp_path / "dmt_plans.json").write_text(content)
    with pytest.raises(DMTError, match=f"dmt_plans.json.*{message}"):
        Plans.read(tmp_path / "dmt_plans.json")


def test_a_mistake_in_a_variable_is_named(monkeypatch):
    monkeypatch.setenv("DMT_BETA", "three")
    with pytest.raises(DMTError, match="DMT_BETA"):
        Plans().settings_for("nnUNetTrainerDMT", "2d", {})


def test_schedules():
    def schedule(own=Schedule(), **given):  # noqa: B008
        found = Settings(**given).completed(own)
        return found.epochs, found.warmup_epochs, found.learning_rate

    assert schedule() == (1000, 250, 0.01)
    assert schedule(epochs=2)[:2] == (2, 1)
    assert schedule(epochs=1)[:2] == (1, 0)
    assert schedule(Schedule(40, 3e-4)) == (40, 10, 3e-4)
    assert schedule(Schedule(40, 3e-4), epochs=8, learning_rate=0.1) == (8, 2, 0.1)
    assert schedule(finetune_from="a.pth") == (100, 0, 1e-3)
    assert schedule(Schedule(40, 3e-4), finetune_from="a.pth") == (40, 0, 3e-4)
    with pytest.raises(DMTError, match="DMT_WARMUP_EPOCHS"):
        schedule(epochs=2, warmup_epochs=2)


def test_ranks_share_the_cores(monkeypatch):
    monkeypatch.setattr(_ranks, "usable_cpus", lambda: 16)
    monkeypatch.setattr(_ranks.torch.cuda, "device_count", lambda: 4)
    assert _ranks.cpus_of_this_rank() == 16
    monkeypatch.setattr(_ranks, "world_size", lambda: 8)
    assert _ranks.cpus_of_this_rank() == 4
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert _ranks.cpus_of_this_rank() == 8
