import csv
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from scipy.stats import ttest_rel

from nnunet_dmt import DMTError
from nnunet_dmt.quality import evaluate
from segment_files import ARTERY, SERIES_AFFINE, VEIN, save_label_table


def line(gap=0, value=255):
    mask = np.zeros((12, 40), np.uint8)
    mask[5] = value
    mask[5, 10 : 10 + gap] = 0
    return mask


def folder(path, **masks):
    path.mkdir()
    for name, mask in masks.items():
        Image.fromarray(mask).save(path / f"{name}.png")
    return path


def test_the_command_scores_and_writes(run, tmp_path):
    predictions = folder(tmp_path / "p", a=line(value=1), **{"=b": line(4, value=1)})
    labels = folder(tmp_path / "l", a_mask=line(), **{"=b_mask": line(value=254)})
    printed = run("dmt-cli", "evaluate", predictions, labels, "--axes", "YX")
    assert "8 neighbours" in printed.stdout
    assert "--axes" in printed.stderr
    report = json.loads((predictions / "evaluation.json").read_text())
    assert report["summary"]["foreground"]["dice"] == pytest.approx((1 + 72 / 76) / 2)
    assert report["summary"]["foreground"]["betti_matching_error"] == [0.5, 0]
    with (predictions / "evaluation.csv").open() as file:
        rows = {row["case"]: row["betti_error_0"] for row in csv.DictReader(file)}
    assert rows == {"a": "0", "'=b": "1"}


def test_intervals_are_scipys(run, tmp_path):
    labels = folder(tmp_path / "l", **dict.fromkeys("abcd", line()))
    ours = folder(tmp_path / "p", **dict(zip("abcd", map(line, (0, 1, 0, 2)), strict=True)))
    theirs = folder(tmp_path / "b", **dict(zip("abcd", map(line, (8, 10, 9, 9)), strict=True)))
    dice = [
        [case["classes"]["foreground"]["dice"] for case in evaluate(side, labels)["cases"]]
        for side in (ours, theirs)
    ]
    comparison = evaluate(ours, labels, baseline=theirs)["comparison"]
    rows = {(row["score"], row["dimension"]): row for row in comparison["differences"]}
    assert rows["dice", None]["interval"] == pytest.approx(ttest_rel(*dice).confidence_interval())
    verdicts = [
        rows[key]["verdict"] for key in (("dice", None), ("betti_error", 0), ("betti_error", 1))
    ]
    assert verdicts == ["better", "unclear", "equal"]
    assert "worse" in run("dmt-cli", "evaluate", theirs, labels, "--baseline", ours).stdout


def test_cases_fail_alone(tmp_path):
    predictions = folder(tmp_path / "p", a=line(), b=line()[:8], c=line(), extra=line())
    labels = folder(tmp_path / "l", a=line(), b=line(), c=line(), missing=line())
    (predictions / "c.png").write_bytes(b"")
    report = evaluate(predictions, labels, output=tmp_path / "out", threads=2)
    statuses = {case["case"]: case["status"] for case in report["cases"]}
    assert statuses == {"a": "ok", "b": "failed", "c": "failed", "missing": "failed"}
    assert "different grids" in report["cases"][1]["reasons"][0]
    assert "extra" in report["notices"][0]
    assert report["summary"]["foreground"]["dice"] == 1
    assert len(evaluate(predictions, labels, only_predicted=True)["cases"]) == 3


def test_regions_and_the_ignore_label(tmp_path):
    label = line(value=1)
    label[5, 20:], label[5, 10:14] = 2, 3
    folders = folder(tmp_path / "p", a=line(4, value=1)), folder(tmp_path / "l", a=label)
    summary = evaluate(*folders, classes={"whole": (1, 2), "core": 2}, ignore_label=3)["summary"]
    assert (summary["whole"]["dice"], summary["core"]["dice"]) == (1, 0)
    assert list(evaluate(*folders, ignore_label=3)["summary"]) == ["1", "2"]


def test_classes_come_from_the_prediction_report(tmp_path):
    folders = folder(tmp_path / "p", a=255 - line(4)), folder(tmp_path / "l", a=255 - line())
    model = {"classes": {"membrane": [0]}, "background": 255}
    (folders[0] / "report.json").write_text(json.dumps({"model": model}))
    assert evaluate(*folders)["summary"]["membrane"]["betti"] == [2, 0]


@pytest.fixture
def numbered(tmp_path):
    """Perfect predictions that have only numbers, and labels that number their names otherwise."""
    labels = tmp_path / "l"
    save_label_table(labels / "a.nii", {"vein": VEIN, "artery": ARTERY})
    predictions = tmp_path / "p"
    (predictions / "unedited").mkdir(parents=True)
    image = nib.Nifti1Image((ARTERY + 2 * VEIN).astype(np.uint8).T, SERIES_AFFINE)
    for own in (predictions, predictions / "unedited"):
        nib.save(image, own / "a.nii")
    model = {"classes": {"artery": [1], "vein": [2]}, "background": 0}
    (predictions / "report.json").write_text(json.dumps({"model": model}))
    return predictions, labels


def dices(*folders, **options):
    summary = evaluate(*folders, patches=1, **options)["summary"]
    return {name: scores["dice"] for name, scores in summary.items()}


def test_unedited_predictions_have_the_models_classes_too(numbered):
    predictions, labels = numbered
    assert dices(predictions / "unedited", labels) == {"artery": 1, "vein": 1}


@pytest.mark.parametrize("members", [("artery", "vein"), "*", "Vein"])
@pytest.mark.parametrize("name", ["vessel", "artery"])
def test_a_name_means_the_models_class_in_its_predictions(numbered, name, members):
    predictions, labels = numbered
    for reference in (labels, predictions / "unedited"):
        assert dices(predictions, reference, classes={name: members}) == {name: 1}


def test_a_name_is_not_scored_against_numbers_of_unknown_meaning(numbered):
    (numbered[0] / "report.json").unlink()
    with pytest.raises(DMTError, match=r"a\.nii has only numbers.*--class 'vessel=vein,1'"):
        dices(*numbered, classes={"vessel": "vein"})
    assert dices(*numbered, classes={"vessel": ("vein", 2)}) == {"vessel": 1}


def test_named_classes_do_not_hide_why_no_case_can_be_read(numbered):
    (numbered[0] / "a.nii").write_text("no image")
    (case,) = evaluate(*numbered, classes={"vessel": "vein"})["cases"]
    assert "a.nii" in case["reasons"][0]


def test_betti_command(run, tmp_path):
    labels = np.zeros((9, 9, 9), np.uint8)
    labels[1:6, 1:6, 1:6], labels[3, 3, 3], labels[6, 6, 6] = 1, 4, 1
    file = tmp_path / "labels.nii.gz"
    nib.save(nib.Nifti1Image(labels, np.eye(4)), file)
    result = json.loads(run("dmt-cli", "betti", file, "--json").stdout)
    assert result["classes"]["1"]["betti"] == [1, 0, 1]
    assert result["classes"]["1"]["betti_without_specks"] == [1, 0, 0]
    table = run("dmt-cli", "betti", file, "--connectivity", "face", "--class", "all=1,4").stdout
    assert table.splitlines()[1].split()[:4] == ["all", "2", "0", "0"]
    assert "face (6 neighbours" in table
    assert "has only numbers" in run("dmt-cli", "betti", file, "--class", "liver", expect=1).stderr


def test_empty_cases_are_left_out_of_the_means(tmp_path):
    nothing = dict.fromkeys("abcde", line(value=0))
    labels = folder(tmp_path / "l", **nothing | {"a": line()})
    missed = folder(tmp_path / "p", **nothing)
    report = evaluate(missed, labels, output=tmp_path / "out")
    means = report["summary"]["foreground"]
    assert (means["dice"], means["cldice"], means["correct_routes"]) == (0, 0, 0)
    assert "foreground (4 of 5)" in report["notices"][0]
    empty = report["cases"][1]["classes"]["foreground"]
    assert (empty["dice"], empty["connected_recall"], empty["voi_sum"]) == (1, None, None)
    with (tmp_path / "out/evaluation.csv").open(encoding="utf-8-sig") as file:
        assert [row["connected_recall"] for row in csv.DictReader(file)] == ["0.0", "", "", "", ""]
    absent = evaluate(missed, folder(tmp_path / "none", **nothing))
    assert "in every case for foreground" in absent["notices"][0]

    # A false find in an empty case counts against its side, in the mean and in the comparison.
    eager = folder(tmp_path / "e", **nothing | {"a": line(), "b": line()})
    report = evaluate(eager, labels, baseline=shutil.copytree(labels, tmp_path / "right"))
    assert report["summary"]["foreground"]["dice"] == 0.5
    rows = {row["score"]: row for row in report["comparison"]["differences"]}
    assert (rows["dice"]["cases"], rows["dice"]["difference"]) == (2, -0.5)
    assert (rows["correct_routes"]["cases"], rows["accuracy"]["cases"]) == (1, 5)


def test_connectivity_is_scored_with_the_files_spacing(tmp_path):
    label = np.zeros((30, 30, 4), np.uint8)
    label[2, :20, 1] = 1
    for name in ("p", "l"):
        nib.save(nib.Nifti1Image(label, np.diag([3, 1, 1, 1])), tmp_path / f"{name}.nii")
        label[8:28, 25, 1] = 1
    means = evaluate(tmp_path / "p.nii", tmp_path / "l.nii")["summary"]["foreground"]
    assert means["connected_recall"] == pytest.approx(20 / 80)


def test_the_screen_has_one_row_a_class(run, tmp_path):
    def both(gap):
        return np.vstack([line(gap, value=1), line(value=2)])

    labels = folder(tmp_path / "l", a=both(0), b=both(0))
    broken = folder(tmp_path / "p", a=both(4), b=both(4))
    lines = run("dmt-cli", "evaluate", broken, labels).stdout.splitlines()
    # Dice is 72 / 76, and the longer piece reaches 27 of 40 voxels and 21 of 190 routes.
    assert lines[1].split()[:5] == ["1", "0.947", "0.947", "0.675", "0.111"]
    assert [row.split()[0] for row in lines[2:4]] == ["2", "Means"]
    right = shutil.copytree(labels, tmp_path / "right")
    lines = run("dmt-cli", "evaluate", right, labels, "--baseline", broken).stdout.splitlines()
    assert "+0.889 better" in lines[1]
    assert [row.split()[0] for row in lines[2:4]] == ["2", "Predictions"]
    assert "<td>Correct routes</td>" in (right / "evaluation.html").read_text("utf-8")


def test_a_prediction_of_a_part_is_called_so(tmp_path):
    for folder, size, start in (("predictions", 4, 12), ("labels", 8, 10)):
        (tmp_path / folder).mkdir()
        voxels = np.ones((size, 5, 5), np.uint8)
        affine = nib.affines.from_matvec(np.eye(3), [start, 0, 0])
        nib.save(nib.Nifti1Image(voxels, affine), tmp_path / folder / "a.nii")
    (case,) = evaluate(tmp_path / "predictions", tmp_path / "labels")["cases"]
    assert "the rest counts as missed" in " ".join(case["warnings"])
