"""No result replaces another input's, or a file that someone else wrote or changed."""

import os
import shutil
from pathlib import Path

import pydicom
import pytest

import nnunet_dmt
from batch_files import report_of, save, save_patient, save_screenshot, seg_owners, visible
from image_files import PATIENT, save_picture
from nnunet_dmt import DMTError, Predictor, predict_folder
from nnunet_dmt.batch import _worker
from nnunet_dmt.cases import find_cases
from nnunet_dmt.outputs import _rendering
from nnunet_dmt.outputs._claims import Claim
from nnunet_dmt.reports import _records
from tiny_models import blobs


@pytest.fixture
def predict(predictor, tmp_path):
    def run(source="in", using=predictor, **options):
        return predict_folder(using, tmp_path / source, tmp_path / "out", **options)

    return run


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "report." not in path.name)
    return {path: path.read_bytes() for path in files if ".dmt" not in path.parts}


@pytest.mark.parametrize("same_uids", [False, True])
def test_patients_that_come_and_go_in_a_flat_folder(predict, tmp_path, same_uids):
    shared = {"StudyInstanceUID": "1.9", "SeriesInstanceUID": "1.9.1"} if same_uids else {}
    kept = {}
    for present in ([5], [5, 3], [1, 3], [4], [2, 4, 5]):
        shutil.rmtree(tmp_path / "in", ignore_errors=True)
        for number in present:
            save_patient(tmp_path / "in", number, **shared)
        assert [case["status"] for case in predict().cases] == ["ok"] * len(present)
        assert kept.items() <= contents(tmp_path / "out").items()
        kept = contents(tmp_path / "out")
    assert seg_owners(tmp_path / "out") == [f"ID-{number}" for number in range(1, 6)]
    assert len(report_of(tmp_path / "out")["cases"]) == 5
    text = (tmp_path / "out/report.html").read_text() + str(visible(tmp_path / "out"))
    assert PATIENT[0] not in text
    assert "ID-" not in text


def test_patients_whose_headers_were_made_alike_keep_their_folders(predict, tmp_path):
    alike = {"StudyInstanceUID": "1.9", "SeriesInstanceUID": "1.9.1", "SOPInstanceUID": "1.9.1.1"}
    for number in (1, 2):
        save_patient(tmp_path / f"in/p{number}", number, PatientID="anonymous", **alike)
    assert [(case["case"], case["status"]) for case in predict().cases] == [
        ("p1", "ok"),
        ("p2", "ok"),
    ]


@pytest.mark.parametrize("offset", [0.5, 100])
def test_folders_with_the_same_uids_are_one_series_only_if_their_numbers_say_so(tmp_path, offset):
    save_patient(tmp_path / "p1", 1)
    for numbers, names in ((range(1, 7), ["p1", "p2"]), (range(7, 13), [tmp_path.name])):
        for number, file in zip(numbers, save_patient(tmp_path / "p2", 1), strict=True):
            dataset = pydicom.dcmread(file)
            dataset.ImagePositionPatient[2] += offset
            dataset.InstanceNumber = number
            dataset.save_as(file)
        cases = find_cases(tmp_path)
        assert [case.name for case in cases] == names
    assert "several folders" in cases[0].notes[0]


def test_single_files_whose_headers_were_made_alike_keep_their_names(tmp_path):
    for name in ("alice", "bob"):
        save_screenshot(tmp_path / f"{name}.dcm", SOPInstanceUID="1.2")
    assert len({case.identity for case in find_cases(tmp_path)}) == 2


def test_a_result_of_a_replaced_input_does_not_pass_for_current(predict, tmp_path):
    for seed in range(2):
        for name in "ab":
            save(tmp_path / f"in/{name}.nii", seed)
        report = predict(parts=1 + seed).report
    assert ([case["case"] for case in report["cases"]], report["complete"]) == (["a"], False)


def test_a_case_that_kills_the_process_goes_last_and_fails_at_last(predict, tmp_path, monkeypatch):
    for seed, name in enumerate("abc"):
        save(tmp_path / f"in/{name}.nii", seed)
    infer, release = _worker.CaseWorker.infer, Claim.release

    def leave_the_mark(claim):
        claim._has_begun = False
        release(claim)

    def deadly(worker, work, progress):
        if work.job.case.name == "a":
            patch.setattr(Claim, "release", leave_the_mark)
            raise SystemExit
        infer(worker, work, progress)

    monkeypatch.setattr(_worker.CaseWorker, "infer", deadly)
    for _ in range(3):
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            predict()
    assert visible(tmp_path / "out") == ["b.nii", "c.nii"]
    assert "3 runs died" in predict().cases[0]["reasons"][0]


def test_files_of_one_name_from_two_folders(predict, tmp_path):
    for seed, patient in enumerate(("p1", "p2")):
        save(tmp_path / patient / "ct.nii", seed)
    predict("p1")
    first = contents(tmp_path / "out")
    (case,) = predict("p2", overwrite=True).cases
    assert first.items() < contents(tmp_path / "out").items()
    assert case["input"] == str(tmp_path / "p2/ct.nii")
    assert case["case"] in case["warnings"][0]
    assert (predict("p1").reused, predict("p2").reused) == (1, 1)


def test_a_new_file_under_an_old_name_sets_the_old_result_aside(predict, tmp_path):
    results = []
    for seed in range(3):
        save(tmp_path / "in/scan.nii", seed)
        (case,) = predict().cases
        results.append((tmp_path / "out/scan.nii").read_bytes())
    aside = [path.read_bytes() for path in (tmp_path / "out/.dmt/outdated").glob("*/scan.nii")]
    assert sorted(aside) == sorted(results[:2])
    assert "outdated" in case["warnings"][0]


def test_a_correction_survives_all_but_overwrite(bundle, predict, tmp_path):
    save(tmp_path / "in/a.nii", 0)
    predict()
    result = tmp_path / "out/a.nii"
    predicted, status = result.read_bytes(), result.stat()
    result.write_bytes(corrected := predicted[:-1] + b"\x07")

    again = predict()
    assert (again.reused, again.report["complete"]) == (1, True)
    for case in (again.cases[0], again.report["cases"][0]):
        assert case["corrected"] == ["a.nii"]
        assert "--overwrite" in case["warnings"][0]

    os.utime(result, ns=(status.st_atime_ns, status.st_mtime_ns))  # Not even the date tells.
    other = predict(using=Predictor(bundle, mirror=False, step_size=1, threads=1)).report
    assert "was changed after" in other["skipped"][0]["reason"]
    assert (other["cases"], other["complete"]) == ([], False)
    assert result.read_bytes() == corrected

    assert predict(overwrite=True).report["skipped"] == []
    assert result.read_bytes() == predicted


def test_a_correction_does_not_pass_for_a_new_inputs_result(predict, tmp_path):
    save(tmp_path / "in/a.nii", 0)
    predict()
    (tmp_path / "out/a.nii").write_bytes(b"corrected")
    save(tmp_path / "in/a.nii", 1)
    (case,) = predict().cases
    assert (case["status"], case["output"] != "a.nii") == ("ok", True)
    assert (tmp_path / "out/a.nii").read_bytes() == b"corrected"


def test_files_that_we_never_wrote_are_kept(predict, tmp_path, monkeypatch):
    for seed, name in enumerate("abc"):
        save(tmp_path / f"in/{name}.nii", seed)
    (tmp_path / "out").mkdir()
    for name in ("a.nii", "b.npz"):
        (tmp_path / "out" / name).write_bytes(b"mine")
    write = _rendering.write_labels

    def meanwhile(labels, image, path, *naming, **how):
        if path.name == "c.nii":
            (tmp_path / "out/c.nii").write_bytes(b"mine")
        return write(labels, image, path, *naming, **how)

    monkeypatch.setattr(_rendering, "write_labels", meanwhile)
    report = predict(probabilities=True).report
    assert [skip["name"] for skip in report["skipped"]] == ["a", "c"]
    assert "b.npz is already there" in report["cases"][0]["warnings"][0]
    assert not report["complete"]
    assert {(tmp_path / "out" / n).read_bytes() for n in ("a.nii", "b.npz", "c.nii")} == {b"mine"}


def test_someone_elses_report_is_kept(predict, tmp_path):
    save(tmp_path / "in/a.nii", 0)
    (tmp_path / "out").mkdir()
    (tmp_path / "out/report.html").write_text("Findings")
    with pytest.raises(DMTError, match="--overwrite"):
        predict()
    assert (tmp_path / "out/report.html").read_text() == "Findings"


def test_copies_moves_and_upgrades_redo_nothing(predict, tmp_path, monkeypatch):
    save(tmp_path / "in/a.nii", 0)
    save_patient(tmp_path / "in/p", 1)
    predict()
    (tmp_path / "out").rename(tmp_path / "original")
    shutil.copytree(tmp_path / "original", tmp_path / "out", copy_function=shutil.copy)
    (tmp_path / "in").rename(tmp_path / "moved")
    for module in (nnunet_dmt, _records):
        monkeypatch.setattr(module, "__version__", "9.0")
    result = predict("moved")
    assert (result.reused, result.report["version"]) == (2, "9.0")
    assert not any("corrected" in case for case in result.report["cases"])


def test_a_death_while_replacing_does_not_make_our_own_file_a_correction(
    bundle, predict, tmp_path, monkeypatch
):
    save(tmp_path / "in/a.nii", 0, (30, 30, 30))
    predict()
    before, other = (tmp_path / "out/a.nii").read_bytes(), Predictor(bundle, folds=[1], threads=1)
    replace = Path.replace

    def die(source, target):
        if target == tmp_path / "out/a.nii":
            raise SystemExit
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", die)
        predict(using=other)
    result = predict(using=other)
    assert (result.reused, result.report["skipped"]) == (0, [])
    assert (tmp_path / "out/a.nii").read_bytes() != before


@pytest.mark.parametrize("options", [{"output_format": "nrrd"}, {"centrelines": True}])
def test_a_correction_stays_the_cases_segmentation_in_the_report(predict, tmp_path, options):
    save(tmp_path / "in/a.nii", 0)
    predict()
    (tmp_path / "out/a.nii").write_bytes(b"corrected")
    for _ in range(2):
        (case,) = predict(**options).report["cases"]
        assert (case["output"], case["corrected"]) == ("a.nii", ["a.nii"])
        assert ("centrelines" in case) == ("centrelines" in options)
    assert [path.read_bytes() for path in tmp_path.glob("out/a.*")] == [b"corrected"]
    predict(output_format="nrrd", overwrite=True)
    assert [path.name for path in tmp_path.glob("out/a.*")] == ["a.nrrd"]
    assert [p.read_bytes() for p in tmp_path.glob("out/.dmt/outdated/*/a.nii")] == [b"corrected"]


@pytest.mark.parametrize("is_dicom", [False, True])
def test_a_series_that_lost_slices_never_takes_the_whole_ones_place(predict, tmp_path, is_dicom):
    if is_dicom:
        *_, last = save_patient(tmp_path / "in/p", 1)
    else:
        for z, plane in enumerate(blobs((6, 18, 20)).astype("uint8")):
            last = save_picture(tmp_path / f"in/p/{z}.png", plane)
    predict()
    last.unlink()
    (tmp_path / "out/suspects/p.mrk.json").unlink()
    whole = contents(tmp_path / "out")
    for options in ({"pictures": False}, {"output_format": "nrrd"}):
        (skipped,) = predict(**options).report["skipped"]
        assert "had 6 files and now has 5" in skipped["reason"]
    (case,) = predict().report["cases"]
    assert (case["shape"][0], contents(tmp_path / "out")) == (6, whole)
    assert predict(overwrite=True).cases[0]["shape"][0] == 5


def test_another_patients_result_is_not_scored(predict, tmp_path):
    for seed, patient in enumerate(("p1", "p2")):
        save(tmp_path / patient / "ct.nii", seed)
        (case,) = predict(patient).cases
    (labels := tmp_path / "labels").mkdir()
    shutil.copy(tmp_path / "out" / case["output"], labels / "ct.nii")
    (scored,) = nnunet_dmt.evaluate(tmp_path / "out", labels)["cases"]
    assert (scored["status"], case["output"] in scored["reasons"][0]) == ("failed", True)
    (labels / "ct.nii").rename(labels / case["output"])
    for names in ([case["case"]], ["ct", case["case"]]):
        cases = nnunet_dmt.evaluate(tmp_path / "out", labels)["cases"]
        assert [(c["case"], c["classes"]["vessel"]["dice"]) for c in cases] == [
            (n, 1) for n in names
        ]
        shutil.copy(tmp_path / "out/ct.nii", labels)


def test_evaluate_tells_of_mixed_settings_and_of_corrections(bundle, predict, tmp_path):
    def notices():
        return " ".join(nnunet_dmt.evaluate(tmp_path / "out", tmp_path / "labels")["notices"])

    for seed, name in enumerate("ab"):
        save(tmp_path / f"in/{name}.nii", seed)
    predict()
    shutil.copytree(tmp_path / "out", tmp_path / "labels")
    predict("in/a.nii", pictures=False)
    assert notices() == ""
    predict("in/a.nii", using=Predictor(bundle, folds=[1], threads=1))
    assert "2 different models or settings, which the means mix: a; b." in notices()
    shutil.copy(tmp_path / "out/a.nii", tmp_path / "out/b.nii")
    assert "changed after prediction, so the scores are not the model's alone: b" in notices()
