import csv
import errno
import os
import signal
import time

import nibabel as nib
import numpy as np
import pytest

from batch_files import report_of, save, visible, voxels
from nnunet_dmt import DMTError, Predictor, betti_numbers
from nnunet_dmt.batch import _worker, predict_folder
from nnunet_dmt.outputs import _rendering
from tiny_models import tiny_bundle


@pytest.fixture
def folders(tmp_path):
    for seed, name in enumerate("abc"):
        save(tmp_path / "in" / f"{name}_0000.nii", seed)
    return tmp_path / "in", tmp_path / "out"


def test_outputs_and_reports_match_the_predictor(predictor, folders):
    source, output = folders
    result = predict_folder(predictor, source, output, probabilities=True)
    assert result.report == report_of(output)
    assert "not checked" in result.report["notices"][0]
    with (output / "report.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name, case, row in zip("abc", result.report["cases"], rows, strict=True):
        alone = predictor.predict_file(source / f"{name}_0000.nii", probabilities=True)
        np.testing.assert_array_equal(voxels(output / case["output"]).T, alone.labels)
        np.testing.assert_allclose(
            np.load(output / f"{name}.npz")["probabilities"], alone.probabilities
        )
        betti = list(betti_numbers(alone.labels))
        assert (case["case"], case["classes"]["vessel"]["betti"]) == (name, betti)
        assert [int(row[f"betti_{dimension}"]) for dimension in range(3)] == betti


def test_bad_files_fail_alone_and_lose_their_stale_output(predictor, folders):
    source, output = folders
    predict_folder(predictor, source, output)
    (source / "a_0000.nii").write_bytes((source / "a_0000.nii").read_bytes()[:900])
    (source / "empty.nii.gz").touch()
    (source / "gone.nii").symlink_to(source / "nowhere")
    nib.save(nib.Nifti1Image(np.full((8, 8, 8), np.nan), np.eye(4)), source / "nan.nii")
    cases = predict_folder(predictor, source, output).report["cases"]
    failed = {case["case"]: case["reasons"][0] for case in cases if case["status"] == "failed"}
    assert list(failed) == ["a", "empty", "gone", "nan"]
    assert "NaN" in failed["nan"]
    assert [name[0] for name in visible(output) if "report" not in name] == ["b", "c"]


def test_a_mistyped_option_loses_nothing(predictor, folders):
    predict_folder(predictor, *folders)
    report = predict_folder(predictor, *folders, spacing="xyz=1m").report
    assert {case["status"] for case in report["cases"]} == {"failed"}
    assert "3 cases from another model or other settings" in report["notices"][0]
    result = predict_folder(predictor, *folders)
    assert (result.reused, {case["status"] for case in result.report["cases"]}) == (3, {"ok"})


def test_only_what_changed_is_done_again(bundle, predictor, folders, tmp_path):
    source, output = folders

    def reused(using=predictor, **options):
        return predict_folder(using, source, output, **options).reused

    assert (reused(), reused(), reused(overwrite=True)) == (0, 3, 0)
    changed = source / "a_0000.nii"
    before = changed.stat()
    save(changed, 9)
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    (source / "b_0000.nii").touch()
    assert reused() == 2
    next(output.glob("b.*")).unlink()
    assert reused() == 2

    (tmp_path / "rules.toml").write_text("classes.vessel.components = 999")
    assert reused(rules=tmp_path / "rules.toml") == 3
    assert {case["status"] for case in report_of(output)["cases"]} == {"flagged"}
    assert reused(Predictor(bundle, mirror=False, step_size=1, threads=1)) == 0
    assert reused(output_format="nrrd") == 0
    assert visible(output)[:4] == ["a.nrrd", "b.nrrd", "c.nrrd", "report.csv"]
    other = tiny_bundle(tmp_path, folds=(0, 1), features=(2, 4))
    assert reused(Predictor(other, mirror=False, threads=1), output_format="nrrd") == 0


def test_half_precision_keeps_what_was_done_in_full(predictor, folders, monkeypatch):
    settings = predictor.settings

    def reused(precision):
        monkeypatch.setattr(Predictor, "settings", settings | {"precision": precision})
        result = predict_folder(predictor, *folders)
        assert len(result.report["cases"]) == 3
        return result.reused

    assert (reused("float16"), reused("float32"), reused("float16")) == (0, 0, 3)


def test_parts_add_up_to_one_report(predictor, folders):
    first = predict_folder(predictor, *folders, parts=2, part=1)
    assert ([case["case"] for case in first.cases], first.report["complete"]) == (["b"], False)
    report = predict_folder(predictor, *folders, parts=2, part=0).report
    assert ([case["case"] for case in report["cases"]], report["complete"]) == (list("abc"), True)


def test_inputs_are_never_overwritten(predictor, folders, tmp_path):
    source, output = folders
    save(output / "d.nii.gz", 0)
    before = (output / "d.nii.gz").read_bytes()
    (source / "d.nii.gz").symlink_to(output / "d.nii.gz")
    for given in (output, output / "d.nii.gz", source):
        with pytest.raises(DMTError, match="overwrite"):
            predict_folder(predictor, given, output)
    assert (output / "d.nii.gz").read_bytes() == before
    for _ in range(2):
        assert len(predict_folder(predictor, source, source / "results").cases) == 4


def test_a_full_disk_stops_the_batch_and_keeps_what_is_done(predictor, folders, monkeypatch):
    write = _rendering.write_labels

    def fill_up(labels, image, path, *naming, **how):
        if not path.name.startswith("a"):
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(labels, image, path, *naming, **how)

    with monkeypatch.context() as patch:
        patch.setattr(_rendering, "write_labels", fill_up)
        with pytest.raises(DMTError, match=r"No space.*run the same command"):
            predict_folder(predictor, *folders)
    assert [name[0] for name in visible(folders[1]) if "report" not in name] == ["a"]
    assert not report_of(folders[1])["complete"]
    assert predict_folder(predictor, *folders).reused == 1


def test_large_cases_are_not_overlapped(predictor, folders, monkeypatch):
    monkeypatch.setattr(_worker, "available_memory", lambda: 0)
    monkeypatch.setattr(_worker, "_SMALL_CASE_BYTES", 0)
    load, written_at_load = _worker.CaseWorker.load, []

    def spy(worker, case):
        written_at_load.append(len(visible(folders[1])))
        return load(worker, case)

    monkeypatch.setattr(_worker.CaseWorker, "load", spy)
    predict_folder(predictor, *folders)
    assert written_at_load == [0, 1, 2]


@pytest.fixture
def long_batch(tmp_path):
    for seed in range(16):
        save(tmp_path / "in" / f"case{seed}.nii.gz", seed, (24, 24, 24))
    return tmp_path / "in", tmp_path / "out"


@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes(bundle, start, long_batch, death):
    source, output = long_batch
    process = start(source, output)
    while len(list(output.glob("case*"))) < 2:
        assert process.poll() is None
        time.sleep(0.002)
    process.send_signal(death)
    assert process.wait(60) != 0
    survivors = {path: path.stat().st_mtime_ns for path in output.glob("case*")}
    assert len(survivors) < 16

    predictor = Predictor(bundle, threads=1)
    assert predict_folder(predictor, source, output).reused == len(survivors)
    assert len(visible(output)) == 16 + 3
    assert not list(output.glob(".dmt/*.work"))
    for path, stamp in survivors.items():
        assert path.stat().st_mtime_ns == stamp
        np.testing.assert_array_equal(
            voxels(path).T, predictor.predict_file(source / path.name).labels
        )


def test_two_runs_share_one_folder(start, long_batch):
    processes = [start(*long_batch), start(*long_batch)]
    printed = [process.communicate(timeout=300)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    kept = [int(text.split(" kept")[0].rpartition("(")[2]) for text in printed if " kept" in text]
    assert sum(kept) == 16  # Each case was done by one run, and found done by the other.
    for case in report_of(long_batch[1])["cases"]:
        labels = voxels(long_batch[1] / case["output"])
        assert case["classes"]["vessel"]["betti"] == list(betti_numbers(labels))


def test_the_command_takes_nnunets_flags(run, bundle, folders):
    source, output = folders
    flags = "-f 1 0 -step_size 0.9 --disable_tta --save_probabilities --continue_prediction"
    flags += " -num_parts 3 -part_id 2 -device cpu -npp 1 -nps 1"
    environment = {"DMT_MODEL": bundle, "PYTHONPROFILEIMPORTTIME": 1}
    result = run("dmt-cli", "predict", "-i", source, "-o", output, *flags.split(), env=environment)
    settings = report_of(output)["settings"]
    assert [settings[key] for key in ("folds", "step_size", "mirror")] == [["0", "1"], 0.9, False]
    assert [name[:2] for name in visible(output)[:3]] == ["c.", "c.", "re"]
    assert "26 neighbours" in result.stdout
    assert "network" in result.stdout
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "onnxruntime" in imported
    assert not imported & {"torch", "nnunetv2", "skimage", "gudhi", "matplotlib"}


def test_exit_codes(run, bundle, folders, tmp_path):
    source, _ = folders
    assert "dmt-cli export" in run("dmt-cli", "predict", source, cwd=tmp_path, expect=1).stderr
    for usage in ([], [source, source], [source, "--device", "gpu"], [source, "-part_id", "1"]):
        run("dmt-cli", "predict", *usage, cwd=tmp_path, expect=2)
    (tmp_path / "model").symlink_to(bundle)
    (tmp_path / "rules.toml").write_text("classes.vessel.components = 999")
    command = "dmt-cli", "predict", source, "--no-mirror", "--rules", "rules.toml"
    assert "the rules ask for 999" in run(*command, cwd=tmp_path).stdout
    run(*command, "--strict", cwd=tmp_path, expect=3)
    (source / "empty.nii").touch()
    assert "empty.nii" in run(*command, "--strict", cwd=tmp_path, expect=1).stderr
    assert len(report_of(tmp_path / "predictions")["cases"]) == 4
