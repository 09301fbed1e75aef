"""Decoding within a prediction. A stand-in for the network reads classes off the grey values."""

import csv
import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from batch_files import report_of, voxels
from dmt_export import export_bundle
from image_files import save_series
from made_results import result_of
from nnunet_dmt import Predictor, betti_numbers, predict_folder
from nnunet_dmt.decoding import FIT_FILE, ClassFit, Decoding, Fit, Signs
from nnunet_dmt.decoding._likelihood import LabelScheme
from nnunet_dmt.inference import DecodingPlan, _budget
from tiny_models import write_model

CLASSES = {"background": 0, "artery": 1, "organ": 2}
SURE, FAINT, NOTHING, ORGAN = 100, 45, 1, -100


def network(x):
    return np.concatenate([0 * x, (x - 50) / 6, (-x - 50) / 6], axis=1)


def model(folder, fitted=True, labels=CLASSES, **options):
    trained = write_model(
        folder / "trained", labels=labels, normalization=["NoNormalization"], **options
    )
    if fitted:
        usual = {"usual": Signs(doubt=0.025, apart=0.5, share=0.012), "most_joins_per_voxel": 0.001}
        artery = ClassFit(form="tubes", decoding=Decoding(method="tubes"), reason="", **usual)
        artery.most_edited_share = 0.1
        classes = {"artery": artery, "organ": ClassFit(form="blobs", reason="")}
        fit = Fit(weights={}, cases=9, classes=classes, highest_risk=0.6)
        (trained / FIT_FILE).write_text(fit.model_dump_json())
    return export_bundle(trained, folder / "bundle").path


def loaded(bundle, stand_in=network, **options):
    predictor = Predictor(bundle, mirror=False, threads=1, **options)
    predictor.pipeline.ensembles[0]._networks = [stand_in]
    return predictor


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return model(tmp_path_factory.mktemp("fitted"), transpose=(1, 2, 0))


def broken(gaps=(20,)):
    """(z, y, x): an artery along z, a speck of it in the open, and one within an organ."""
    volume = np.full((48, 24, 28), NOTHING, np.float32)
    volume[2:46, 5:8, 6:9], volume[30:42, 14:22, 16:26] = SURE, ORGAN
    volume[6, 19, 22] = volume[36, 18, 21] = SURE
    for z in gaps:
        volume[z : z + 3, 5:8, 6:9] = FAINT
    return volume


def save(path, volume, step=1.0):
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(volume.T, np.diag([step, step, step, 1])), path)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("step", [1.0, 0.6, 1.4])
def test_the_result_is_connected_on_the_inputs_grid(bundle, monkeypatch, step, streamed):
    monkeypatch.setattr(_budget, "KEPT_LOGITS_BYTES", 0 if streamed else 2**27)
    volume = np.pad(broken(), [(3, 0), (0, 2), (1, 1)])  # The zeros are cropped away.
    result = loaded(bundle).predict_array(volume, (step,) * 3)
    plain = loaded(bundle, reconnect=False).predict_array(volume, (step,) * 3)
    np.testing.assert_array_equal(result.unedited, plain.labels)
    assert (plain.edits, plain.unedited) == ({}, None)
    assert betti_numbers(plain.labels == 1)[0] >= 2
    assert betti_numbers(result.labels == 1) == (1, 0, 0)
    (bridge,) = [edit for edit in result.edits["artery"] if edit.kind == "bridge"]
    assert (volume[bridge.voxel], result.labels[bridge.voxel]) == (FAINT, 1)
    assert bridge.length == pytest.approx(3 * step, abs=step)
    assert (result.labels[plain.labels == 2] == 2).all()
    if step == 1:  # The speck within the organ becomes organ.
        assert betti_numbers(result.labels == 2) == (1, 0, 0)


@pytest.mark.parametrize("reconnect", [None, False])
def test_each_branch_tells_what_it_rests_on(bundle, tmp_path, reconnect):
    def table():
        predict_folder(predictor, tmp_path / "in", tmp_path / "out", centrelines=True)
        rows = csv.DictReader((tmp_path / "out/branches.csv").read_text().splitlines())
        return [row for row in rows if row["class"] == "artery"]

    predictor = loaded(bundle, reconnect=reconnect)
    save(tmp_path / "in/whole.nii", np.pad(broken(()), [(3, 0), (0, 2), (1, 1)]))
    (whole,) = table()
    assert (whole["bridge"], float(whole["weakest_likelihood"]) > 0.99) == ("false", True)
    assert float(whole["length"]) == pytest.approx(44, abs=1.5)
    assert (float(whole["start_x"]), float(whole["start_y"])) == pytest.approx((8, 6), abs=0.3)
    save(tmp_path / "in/broken.nii", broken())
    *parts, kept = table()
    assert kept == whole
    if reconnect is False:
        assert [part["bridge"] for part in parts] == ["false", "false"]
        return
    (mended,) = parts
    assert mended["bridge"] == "true"
    assert float(mended["weakest_likelihood"]) == pytest.approx(1 / (1 + np.exp(5 / 6)), abs=0.002)
    totals = json.loads((tmp_path / "out/report.json").read_text())["cases"][0]["centrelines"]
    assert (totals["artery"]["branches"], totals["artery"]["ends"]) == (1, 2)
    assert "Radius from" in (tmp_path / "out/report.html").read_text()


def test_the_report_shows_every_edit(bundle, tmp_path):
    save(tmp_path / "in/a.nii", broken())
    (case,) = predict_folder(loaded(bundle), tmp_path / "in", tmp_path / "out").cases
    assert [(e["kind"], e["voxels"]) for e in case["edits"]] == [
        ("bridge", 27),
        ("removal", -1),
        ("removal", -1),
    ]
    bridge = case["edits"][0]
    assert (bridge["length"], bridge["likelihood"]) == (3, round(1 / (1 + np.exp(5 / 6)), 3))
    assert bridge["world_ras"] == bridge["voxel_zyx"][::-1]
    counts = case["classes"]["artery"]
    assert (counts["unedited_betti"], counts["betti"], case["status"]) == (
        [4, 0, 0],
        [1, 0, 0],
        "ok",
    )
    np.testing.assert_array_equal(
        voxels(tmp_path / "out" / case["unedited"]).T == 1, broken() == SURE
    )
    _, edits = json.loads((tmp_path / "out/suspects/a.mrk.json").read_text())["markups"]
    assert [point["label"] for point in edits["controlPoints"]] == [
        "1 bridge",
        "2 removal",
        "3 removal",
    ]
    assert "1 bridge, 2 removals" in (tmp_path / "out/report.html").read_text()
    assert predict_folder(loaded(bundle), tmp_path / "in", tmp_path / "out").reused == 1

    predict_folder(loaded(bundle, reconnect=False), tmp_path / "in", tmp_path / "out")
    np.testing.assert_array_equal(voxels(tmp_path / "out/a.nii").T == 1, broken() == SURE)
    assert not (tmp_path / "out/unedited/a.nii").exists()


@pytest.mark.parametrize(
    ("rule", "components", "kinds"),
    [
        ("artery.longest_bridge = 3", 1, {"bridge", "removal"}),
        ("artery.longest_bridge = 2.5", 2, {"removal"}),
        ("artery.edits = false", 4, set()),
    ],
)
def test_rules_cap_and_forbid_edits(bundle, tmp_path, rule, components, kinds):
    save(tmp_path / "a.nii", broken())
    (tmp_path / "rules.toml").write_text(f"classes.{rule}\nclasses.organ.edits = false")
    predict_folder(loaded(bundle), tmp_path / "a.nii", tmp_path / "out")
    options = {"rules": tmp_path / "rules.toml"}
    (case,) = predict_folder(loaded(bundle), tmp_path / "a.nii", tmp_path / "out", **options).cases
    assert case["classes"]["artery"]["betti"][0] == components
    assert {edit["kind"] for edit in case.get("edits", ())} == kinds
    assert case["classes"]["organ"]["voxels"] == (broken() == ORGAN).sum()
    breaks = [s["voxel_zyx"][0] for s in case["suspects"] if s["kind"] == "break"]
    assert [z in range(20, 23) for z in breaks] == [True] * (components > 1)


def test_much_mending_and_a_high_risk_are_flagged_and_come_first(bundle, tmp_path):
    doubtful = broken()
    doubtful[doubtful == SURE] = 56
    for name, volume in (("a", broken()), ("b", broken((8, 16, 24, 32))), ("c", doubtful)):
        save(tmp_path / f"in/{name}.nii", volume)
    a, b, c = predict_folder(loaded(bundle), tmp_path / "in", tmp_path / "out").cases
    assert [case["classes"]["artery"]["betti"] for case in (a, b, c)] == [[1, 0, 0]] * 3
    assert a["status"] == "ok"
    assert "far more mending" in b["reasons"][0]
    assert "Its risk is" in c["reasons"][-1]
    assert a["risk"] < b["risk"] < c["risk"]
    page = (tmp_path / "out/report.html").read_text()
    assert 0 < a["edits"][0]["chance"] <= 1
    assert page.index(">b</a>") < page.index(">c</a>") < page.index(">a</a>")


def test_defaults_join_tubes_and_leave_blobs_alone(tmp_path):
    bundle, volume = model(tmp_path, fitted=False), broken()
    volume[3:5, 18:20, 3:5] = ORGAN  # A second, small lesion.
    assert loaded(bundle).predict_array(volume).unedited is None
    result = loaded(bundle, reconnect=True).predict_array(volume)
    assert list(result.edits) == ["artery"]
    assert [betti_numbers(result.labels == label)[0] for label in (1, 2)] == [1, 2]


def test_defaults_join_a_tube_whose_pieces_are_as_short_as_blobs(tmp_path):
    volume = np.full((48, 24, 28), NOTHING, np.float32)
    volume[2:46, 5:10, 6:11], volume[22:25, 5:10, 6:11] = SURE, FAINT
    (tmp_path / "in").mkdir()
    nib.save(nib.Nifti1Image(volume.T, np.eye(4)), tmp_path / "in/a.nii")
    predictor = loaded(model(tmp_path, fitted=False), reconnect=True)
    (case,) = predict_folder(predictor, tmp_path / "in", tmp_path / "out").cases
    assert case["classes"]["artery"]["betti"] == [1, 0, 0]
    assert case["warnings"] == ["These look like no tubes or sheets, and were not edited: organ."]


def test_a_region_is_joined_within_the_one_around_it(tmp_path):
    labels = {"background": 0, "organ": [1, 2], "artery": [2]}
    bundle = model(tmp_path, labels=labels, dataset={"regions_class_order": [1, 2]})
    volume = broken()
    volume[volume == ORGAN] = NOTHING

    def regions(x):
        return np.concatenate([np.full_like(x, 5), (x - 50) / 6], axis=1)

    result = loaded(bundle, regions).predict_array(volume)
    assert betti_numbers(result.labels == 2) == (1, 0, 0)
    assert result.labels.min() == 1


@pytest.mark.parametrize("method", ["filter", "tubes"])
def test_a_class_knows_the_voxels_that_an_earlier_ones_speck_left_it(method):
    """A speck of artery cuts the tip off a vein. Once that is vein, nothing is left to mend."""
    labels = np.zeros((60, 12, 6), np.uint16)
    labels[:, 1:4, 1:4], labels[:, 7:10, 1:4] = 1, 2
    expected = labels.copy()
    labels[2, 7:10, 1:4] = 1
    logits = np.float32([10 * (labels == label) for label in range(3)])
    plan = DecodingPlan({"a": Decoding(method="filter"), "v": Decoding(method=method)})
    result = result_of(logits, LabelScheme({"a": (1,), "v": (2,)}, None)).decoded_by(plan)
    edited, _, edits = result.segmentation()
    np.testing.assert_array_equal(edited, expected)
    assert [(edit.class_name, edit.kind) for edit in edits] == [("a", "removal")]


def test_a_piece_that_holds_a_lesion_is_no_speck():
    labels = np.zeros((60, 12, 12), np.uint16)
    labels[:, 1:4, 1:4], labels[30:33, 8:11, 8:11], labels[31, 9, 9], labels[5, 9, 9] = 1, 1, 2, 1
    logits = np.float32([np.where(labels >= value, 10, -10) for value in (1, 2)])
    scheme = LabelScheme({"vessel": (1, 2), "lesion": (2,)}, (1, 2))
    plan = DecodingPlan({"vessel": Decoding(method="filter")})
    edited = result_of(logits, scheme).decoded_by(plan).segmentation().labels
    labels[5, 9, 9] = 0
    np.testing.assert_array_equal(edited, labels)


def test_a_bridge_survives_uneven_slices(bundle, tmp_path):
    depths = [*range(12), *range(15, 60, 4)]
    volume = np.full((len(depths), 24, 40), NOTHING, np.int16)
    volume[:15, 10:13, 8:11], volume[16:, 10:13, 18:21] = SURE, SURE
    volume[15, 10:13, 8:21] = FAINT
    save_series(tmp_path / "in", volume, depths, PixelSpacing=[1, 1])
    result = loaded(bundle).predict_file(tmp_path / "in")
    assert [betti_numbers(mask == 1)[0] for mask in (result.unedited, result.labels)] == [2, 1]


def test_a_model_that_is_wrong_on_every_case_is_named(bundle, tmp_path):
    predictor = loaded(bundle, reconnect=False)

    def counts(low, high):
        return {"cases": 9, "min": [low, 0, 0], "median": [low, 0, 0], "max": [high, 0, 0]}

    ranges = {"artery": {"full": {"labels": counts(1, 1), "validation": counts(2, 9)}}}
    manifest = predictor.bundle.manifest.model_copy(update={"expectations": {"classes": ranges}})
    predictor.bundle = replace(predictor.bundle, manifest=manifest)
    for name in "abc":
        save(tmp_path / f"in/{name}.nii", broken())
    assert predict_folder(predictor, tmp_path / "in", tmp_path / "out").cases[0]["status"] == "ok"
    (notice,) = report_of(tmp_path / "out")["notices"]
    assert "far from its labels on every case: artery has 2 components here, and 1 in" in notice
