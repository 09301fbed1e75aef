"""Decisions change the right voxels, are never lost, and never reach another result."""

import csv
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk

from converted import assert_passes_nnunets_check
from dmt_export import export_bundle
from grey_models import fading_membranes, write_grey_model
from image_files import save_nifti, save_picture
from made_results import result_of
from nnunet_dmt import DMTError, Predictor, betti_numbers
from nnunet_dmt.cases import read_labels
from nnunet_dmt.datasets import convert_dataset
from nnunet_dmt.decoding import Decoding, LabelScheme
from nnunet_dmt.inference import DecodingPlan, reviewed
from nnunet_dmt.review import Desk, add_reviewed_cases, apply_decisions
from reviewed_cases import (
    AFFINE,
    BEFORE_BEAD,
    IN_BEAD,
    IN_BRANCH,
    IN_GAP,
    IN_LONG_GAP,
    IN_SPECK,
    broken_vessels,
    id_near,
    mask_of,
    record_of,
    save_case,
)


def result_from(likelihood):
    return result_of(np.log([1 - likelihood, likelihood]), LabelScheme({"structure": (1,)}, None))


def decide(out, verdicts, *, publish=True, images=None, name="a"):
    desk = Desk(out, images)
    desk.decide(desk.entry(name), "Reader", verdicts)
    if publish:
        desk.publish(name, "Reader")
        desk.write_report()


def test_a_file_of_decisions_rewrites_everything_without_torch_or_the_bundle(
    grey_bundle, predict, tmp_path, out
):
    save_case(tmp_path / "in")
    (tmp_path / "in/bad.nii").write_text("no image")
    predict(Predictor(shutil.copytree(grey_bundle, tmp_path / "model")), centrelines=True)
    shutil.rmtree(tmp_path / "model")
    before, mask = record_of(out), mask_of(out)
    assert [mask[at] for at in (IN_GAP, IN_LONG_GAP, IN_SPECK)] == [1, 0, 0]
    verdicts = {
        id_near(before, IN_GAP): "reject",
        id_near(before, IN_LONG_GAP): "accept",
        id_near(before, IN_SPECK): "reject",
    }
    (file := tmp_path / "decisions.json").write_text(json.dumps({"a": verdicts}), "utf-8-sig")
    arguments = ["dmt-cli", "review", str(out), "--decisions", str(file), "--reviewer", "<b>R"]
    code = f"import sys, dmt_cli; sys.modules['torch'] = None; sys.argv = {arguments}"
    subprocess.run([sys.executable, "-c", f"{code}; dmt_cli.main()"], check=True, cwd="/")

    after, mask = record_of(out), mask_of(out)
    assert [mask[at] for at in (IN_GAP, IN_BRANCH, IN_LONG_GAP, IN_SPECK)] == [0, 1, 1, 1]
    assert after["classes"]["vessel"]["betti"] == list(betti_numbers(mask))
    assert {own["id"]: own["verdict"] for own in after["review"]["decisions"]} == verdicts
    assert not {own["id"] for own in after["suspects"]} & {*verdicts}
    lengths = [
        float(row["length"])
        for row in csv.DictReader((out / "branches.csv").read_text().splitlines())
    ]
    assert max(lengths) == pytest.approx(33.5, abs=1)
    assert "<b>Reviewed</b> by &lt;b&gt;R" in (out / "report.html").read_text()
    assert record_of(out, "bad")["status"] == "failed"


def test_a_speck_goes_with_its_bridge_and_a_branch_stays(before, out):
    assert mask_of(out)[IN_BEAD]
    decide(out, {id_near(before, BEFORE_BEAD): "reject", id_near(before, IN_GAP): "reject"})
    assert (mask_of(out)[IN_BEAD], mask_of(out)[IN_BRANCH]) == (0, 1)


def test_rejecting_a_gap_that_a_lower_threshold_closed_opens_it():
    likelihood = np.full((13, 13, 80), 0.01)
    likelihood[3:10, 3:10, 2:78], likelihood[5:8, 5:8, 2:78], likelihood[5:8, 5:8, 38:42] = (
        0.35,
        0.9,
        0.4,
    )
    result = result_from(likelihood).decoded_by(
        DecodingPlan({"structure": Decoding(method="tubes", threshold=0.3)})
    )
    (gap,) = (edit for edit in result.edits if edit.kind == "bridge")
    (widening,) = (edit for edit in result.edits if edit.kind == "threshold")
    counts = [
        betti_numbers(reviewed(result, verdicts).segmentation().labels)[0]
        for verdicts in ({}, {gap.id: "unsure"}, {gap.id: "reject"}, {widening.id: "reject"})
    ]
    assert counts == [1, 1, 2, 2]


def test_a_rejected_bridge_does_not_come_back_drawn_otherwise():
    result = result_from(broken_vessels() / 100.1).decoded_by(
        DecodingPlan({"structure": Decoding(method="tubes")})
    )
    bridge = next(edit for edit in result.edits if edit.kind == "bridge")
    earlier = replace(bridge, id="earlier", indices=bridge.indices[1:], is_applied=False)
    edits = reviewed(replace(result, edits=(*result.edits, earlier)), {"earlier": "reject"}).edits
    assert not next(edit for edit in edits if edit.id == bridge.id).is_applied


@pytest.mark.parametrize(
    "options",
    [{}, {"centrelines": True}, {"overwrite": True}, {"suspects": False}, {"rules": None}, "plain"],
)
def test_decisions_survive_a_rerun(before, predict, grey_bundle, out, options):
    decide(out, {id_near(before, IN_GAP): "reject", id_near(before, IN_LONG_GAP): "accept"})
    predict(Predictor(grey_bundle, reconnect=False)) if options == "plain" else predict(**options)
    assert (mask_of(out)[IN_GAP], mask_of(out)[IN_LONG_GAP]) == (0, 1)
    assert len(record_of(out)["review"]["decisions"]) == 2


@pytest.mark.parametrize("changed", ["input", "model"])
def test_they_are_set_aside_for_another_result(
    before, predict, grey_bundle, tmp_path, out, changed
):
    decide(out, {id_near(before, IN_GAP): "reject"})
    published, desk = (out / "a.nii.gz").read_bytes(), Desk(out)
    opened = desk.entry("a")
    if changed == "input":  # Elsewhere, so that the bridge has the same voxels and id.
        image = broken_vessels()
        image[0, 0, 0] += 1
        save_case(tmp_path / "in", image=image)
    predict(Predictor(grey_bundle, step_size=0.5 if changed == "input" else 1))
    after = record_of(out)
    assert ("review" in after, mask_of(out)[IN_GAP]) == (False, 1)
    assert any(changed in note and "were not applied" in note for note in after["warnings"])
    assert len([*out.glob(".dmt/outdated/*/steps.json")]) == 1
    assert [file.read_bytes() for file in out.glob(".dmt/outdated/*/a.nii.gz")] == [published]
    with pytest.raises(DMTError, match="another input or model"):
        desk.decide(opened, "Reader", {id_near(before, IN_GAP): "reject"})


def test_many_at_once_lose_nothing_and_each_undoes_their_own(before, out):
    ids = [own["id"] for own in before["edits"]]

    def work(number):
        desk = Desk(out)
        for verdict in ("accept", "unsure", "reject"):
            desk.decide(desk.entry("a"), f"R{number}", {ids[number]: verdict})

    with ThreadPoolExecutor(4) as pool:
        [*pool.map(work, range(4))]
    desk = Desk(out)
    log = desk.log(desk.entry("a"))
    assert log.read().verdicts == dict.fromkeys(ids[:4], "reject")
    assert [log.undo("R1").verdicts.get(ids[1]) for _ in range(3)] == ["unsure", "accept", None]
    with pytest.raises(DMTError, match="no decision"):
        log.undo("R1")
    assert len(log.read().verdicts) == 3


def test_damaged_decisions_are_not_passed_over(before, predict, out):
    decide(out, {id_near(before, IN_GAP): "reject"})
    next(out.glob(".dmt/*.review/steps.json")).write_text("{")
    (case,) = predict(centrelines=True).cases
    assert ("decisions cannot be read" in case["reasons"][0], mask_of(out)[IN_GAP]) == (True, 0)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ('{"b": {}}', "no result for 'b'"),
        ('{"a": {"x": "reject"}}', "no edit or suspect x"),
        ('{"a": ["x"]}', "no list of decisions"),
        ('{"a": {"ID": "no"}}', "no list of decisions"),
        ('{"a": {"ID": "reject"}, "b": {}}', "Nothing was decided"),
    ],
)
def test_a_bad_file_decides_nothing(before, tmp_path, out, content, said):
    (file := tmp_path / "d.json").write_text(content.replace("ID", id_near(before, IN_GAP)))
    with pytest.raises(DMTError, match=said):
        apply_decisions(Desk(out), file, "Reader")
    assert not [*out.glob(".dmt/*.review/*")]


def test_a_mask_that_was_corrected_in_place_is_measured_and_kept(before, predict, out):
    decide(out, {id_near(before, IN_GAP): "reject"}, publish=False)
    corrected = mask_of(out)
    corrected[1:4, 28:31, 60:90], corrected[:, :, :10] = 1, 0
    saved = save_nifti(out / "a.nii.gz", corrected, AFFINE).read_bytes()
    decide(out, {})
    assert [file.read_bytes() for file in out.glob(".dmt/outdated/*/a.nii.gz")] == [saved]
    predict(centrelines=True, overwrite=True)
    after, mask = record_of(out), mask_of(out)
    assert (mask[IN_GAP], mask[2, 29, 70], mask[7, 6, 5]) == (0, 1, 0)
    assert after["review"]["corrected_voxels"] == 270 + 63
    assert after["classes"]["vessel"]["voxels"] == mask.sum()
    assert after["centrelines"]["vessel"]["components"] == betti_numbers(mask)[0]
    assert not Desk(out).standings()[0].is_pending


def test_a_segmentation_of_slicers_goes_by_its_names(before, tmp_path, out):
    corrected = mask_of(out)
    corrected[1:4, 28:31, 60:90] = 1
    image = sitk.GetImageFromArray(7 * corrected)
    image.CopyInformation(sitk.ReadImage(out / "a.nii.gz"))
    for name, is_known in (("Artery", False), ("Vessel", True)):
        for key, value in {"Name": name, "LabelValue": "7", "Layer": "0", "ID": "s"}.items():
            image.SetMetaData(f"Segment0_{key}", value)
        sitk.WriteImage(image, file := tmp_path / "a.seg.nrrd")
        if is_known:
            Desk(out).publish("a", "Reader", file)
        else:
            with pytest.raises(DMTError, match="Rename"):
                Desk(out).publish("a", "Reader", file)
    np.testing.assert_array_equal(mask_of(out), corrected)


def test_a_moved_input_is_asked_for_and_known_by_its_content(before, tmp_path, out):
    (tmp_path / "in").rename(moved := tmp_path / "moved")
    with pytest.raises(DMTError, match=r"is not in .*--images"):
        decide(out, {id_near(before, IN_GAP): "reject"})
    save_case(tmp_path / "other", image=broken_vessels()[::-1] + 1)
    with pytest.raises(DMTError, match="differs"):
        decide(out, {}, images=tmp_path / "other")
    decide(out, {}, images=moved)
    assert not mask_of(out)[IN_GAP]


def test_the_queue_says_what_is_at_stake(before, out):
    queue = Desk(out).open("a").queue
    assert [item.weight for item in queue] == sorted((item.weight for item in queue), reverse=True)
    gap = next(item for item in queue if item.id == id_near(before, IN_GAP))
    assert gap.stake in [f"joins {length} mm of vessel" for length in (14, 15, 16)]
    assert [len(item.edits) for item in queue if item.edits[0].kind == "removal"] == [3]


def test_walls_and_cells_of_a_picture(predict, tmp_path, out):
    image = fading_membranes(1)[0][0]
    image[27:30, 31:44] = image[45:48, 31:44] = 44
    save_picture(tmp_path / "in/a.png", image.clip(0, 255).astype(np.uint8))
    trained = write_grey_model(
        tmp_path / "trained", "2d", reader="NaturalImage2DIO", file_ending=".png"
    )
    predict(
        Predictor(export_bundle(trained, tmp_path / "model").path, reconnect=True, cells=True),
        rules=None,
    )
    before, case = record_of(out), Desk(out).open("a")
    kinds = {item.edits[0].kind: item for item in case.queue[::-1]}
    for item in kinds.values():
        assert len(case.views.close_up(item, {}, 0, 0)[1]) == 3
    wall, merge = kinds["wall"].edits[0], kinds["merge"].edits[0]
    decide(out, {own.id: "reject" if own.is_applied else "accept" for own in (wall, merge)})
    after, sign = record_of(out), 1 if merge.is_applied else -1
    assert after["cells"]["count"] == before["cells"]["count"] + sign
    assert read_labels(out / "a.png").array[0][wall.voxel] != wall.is_applied


def test_reviewed_cases_join_a_dataset_and_its_folds(before, predict, tmp_path, out, monkeypatch):
    for name in ("nnUNet_raw", "nnUNet_preprocessed", "nnUNet_results"):
        monkeypatch.setenv(name, str(tmp_path / name))
    for name in "ab":
        save_case(tmp_path / "images", name)
        save_case(tmp_path / "labels", name, 255 * (broken_vessels() > 50).astype(np.uint8))
    classes = {"vessel": 255}
    folder = convert_dataset(tmp_path / "images", tmp_path / "labels", 1, classes=classes).folder
    (folder / "splits_final.json").write_text('[{"train": ["a"], "val": ["b"]}]')
    with pytest.raises(DMTError, match="No case"):
        add_reviewed_cases(Desk(out), 1)
    for verdict in ("accept", "reject"):
        decide(out, {id_near(before, IN_GAP): verdict})
        assert add_reviewed_cases(Desk(out), 1).keys == ["a-2"]
        np.testing.assert_array_equal(mask_of(folder / "labelsTr", "a-2"), mask_of(out))
    assert json.loads((folder / "splits_final.json").read_text()) == [
        {"train": ["a", "a-2"], "val": ["b"]}
    ]
    save_case(tmp_path / "in", image=broken_vessels() + 1)  # Another patient, at the same path.
    decide(out, {id_near(predict().cases[0], IN_GAP): "reject"})
    assert add_reviewed_cases(Desk(out), 1).keys == ["a-3"]
    assert_passes_nnunets_check(folder)


def painted(out, file=None):
    mask = mask_of(out)
    mask[2, 29, 70] = 1
    return save_nifti(file or out / "a.nii.gz", mask, AFFINE)


@pytest.mark.parametrize("way", ["rerun", "elsewhere"])
def test_only_what_a_person_painted_counts_as_their_correction(before, predict, tmp_path, out, way):
    decide(out, {id_near(before, IN_GAP): "reject"}, publish=False)
    file = painted(out, tmp_path / "copy.nii.gz" if way == "elsewhere" else None)
    for options in ({"centrelines": True}, {"rules": None}) if way == "rerun" else ():
        predict(**options)
    record = Desk(out).publish("a", "Reader", file if way == "elsewhere" else None)
    assert (record.review.corrected_voxels, mask_of(out)[IN_GAP]) == (1, 0)


def test_a_correction_that_overrules_a_decision_says_so_and_can_be_undone(before, tmp_path, out):
    stale = painted(out, tmp_path / "copy.nii.gz")
    decide(out, {id_near(before, IN_GAP): "reject"})
    record = (desk := Desk(out)).publish("a", "Reader", stale)
    assert (record.review.decisions[0].overruled, "overrules" in str(record.warnings)) == (
        True,
        True,
    )
    desk.log(desk.entry("a")).undo("Reader")
    assert (desk.publish("a", "Reader").review.corrected_voxels, mask_of(out)[IN_GAP]) == (0, 0)


def test_a_review_comes_back_with_its_model_and_outlasts_a_lock(
    before, predict, grey_bundle, tmp_path, out
):
    decide(out, {id_near(before, IN_LONG_GAP): "accept"})
    predict(Predictor(grey_bundle, step_size=1))
    (rules := tmp_path / "locked.toml").write_text("[classes.vessel]\nedits = false")
    predict()
    assert mask_of(out)[IN_LONG_GAP]
    predict(rules=rules)
    assert (mask_of(out)[IN_LONG_GAP], mask_of(out)[IN_GAP]) == (1, 0)


def test_a_mask_that_was_put_back_is_published_again(before, out):
    first = (out / "a.nii.gz").read_bytes()
    decide(out, {id_near(before, IN_GAP): "reject"})
    (out / "a.nii.gz").write_bytes(first)
    assert Desk(out).standings()[0].is_pending


def test_a_case_with_nothing_to_change_is_signed_off(before, tmp_path, out):
    (file := tmp_path / "d.json").write_text('{"a": {}}')
    assert apply_decisions(desk := Desk(out), file, "Reader") == ["a"]
    assert not desk.publish("a", "Reader").review.is_blank
