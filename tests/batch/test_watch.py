import errno
import json
import os
import shutil
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pydicom
import pytest

from batch_files import report_of, save, save_patient, save_screenshot, seg_owners, visible, voxels
from nnunet_dmt import DMTError
from nnunet_dmt._support.errors import DeviceError
from nnunet_dmt.batch import Batch, Watcher, _mounts, _watch
from nnunet_dmt.bundles import checks_for
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.outputs import OutputRequest, _rendering


@pytest.fixture
def hot(predictor, tmp_path, monkeypatch):
    """A watcher whose clock the test moves; `look` returns whether each finished case failed."""
    source, output, clock, cases, skipped = tmp_path / "in", tmp_path / "out", [0.0], [], []
    source.mkdir()
    fake = SimpleNamespace(monotonic=lambda: clock[0], sleep=lambda _: None)
    monkeypatch.setattr(_watch, "time", fake)
    request = OutputRequest(checks_for(predictor.bundle, None, "full"), ReadOptions())

    def restart(**options):
        hot.watcher = Watcher(
            Batch(predictor, source, output, request),
            settle=5,
            poll=0,
            on_case=cases.append,
            on_skipped=lambda skip: skipped.append(skip.as_json()),
            on_problem=print,
            **options,
        )

    def look(after):
        cases.clear()
        clock[0] += after
        hot.watcher.step()
        return {case.case: case.status == "failed" for case in cases}

    def beats():
        (output / ".dmt/heartbeat").unlink(missing_ok=True)
        look(1)
        return (output / ".dmt/heartbeat").exists()

    hot = SimpleNamespace(source=source, output=output, skipped=skipped, look=look, beats=beats)
    hot.restart, hot.settle = restart, lambda: look(0) | look(6)
    restart()
    return hot


def test_a_case_waits_until_it_has_stopped_growing(hot):
    assert hot.look(0) == {}
    save(hot.source / "a.nii", 0)
    whole = (hot.source / "a.nii").read_bytes()
    for length in (1000, 2000, len(whole)):
        (hot.source / "a.nii").write_bytes(whole[:length])
        assert hot.look(4) == {}
    assert hot.look(4) == {}
    assert hot.look(2) == {"a": False}
    assert hot.look(60) == {}
    assert [case["case"] for case in report_of(hot.output)["cases"]] == ["a"]


def test_a_series_waits_for_its_last_slice(hot, tmp_path):
    (hot.source / "series").mkdir()
    for file in save_patient(tmp_path / "sent", 1):
        shutil.copy(file, hot.source / "series")
        assert hot.look(4) == {}
    assert hot.look(6) == {"series": False}
    assert report_of(hot.output)["cases"][0]["shape"][0] == 6


def test_a_series_in_the_inbox_has_one_name_whoever_else_is_there(hot, tmp_path):
    save_patient(hot.source, 2)
    (alone,) = hot.settle()
    save_patient(hot.source, 1)
    (other,) = hot.settle()
    assert other != alone
    shutil.rmtree(hot.output)
    hot.restart()
    assert hot.settle() == {alone: False, other: False}


def test_clearing_the_inbox_slowly_loses_nothing(hot):
    files = save_patient(hot.source, 1)
    (name,) = hot.settle()
    result = (hot.output / f"{name}.dcm").read_bytes()
    for index in (0, 3, 1, 2, 4, 5):  # A shorter series, one with a gap, a lone slice, nothing.
        files[index].unlink()
        assert hot.settle() == {}
    assert (hot.output / f"{name}.dcm").read_bytes() == result


def test_a_series_taken_early_ends_with_one_whole_result(hot, tmp_path):
    files = save_patient(tmp_path / "sent", 1)
    for part in (files[:1], files[1:4], files[4:]):
        for file in part:
            shutil.copy(file, hot.source)
        hot.settle()
    assert seg_owners(hot.output) == ["ID-1"]
    (case,) = report_of(hot.output)["cases"]
    assert (case["status"], case["shape"][0]) == ("ok", 6)


def test_a_faulty_or_partial_second_sending_leaves_the_result(hot, tmp_path):
    files = save_patient(tmp_path / "sent", 1)

    def send(chosen, cut=False):
        for file in hot.source.iterdir():
            file.unlink()
        hot.settle()
        for file in chosen:
            (hot.source / file.name).write_bytes(file.read_bytes()[: -10 if cut else None])
        return hot.settle()

    (name,) = send(files[:4])
    result = (hot.output / f"{name}.dcm").read_bytes()
    assert send(files[:4], cut=True) == {name: True}
    (other,) = send(files[4:])
    assert (other != name, (hot.output / f"{name}.dcm").read_bytes()) == (True, result)


def test_a_name_that_is_used_again_is_another_patients(hot):
    for seed in range(3):
        save(hot.source / "ct.nii", seed) if seed else (hot.source / "ct.nii").write_text("bad")
        hot.settle()
        (hot.source / "ct.nii").unlink()
        hot.restart() if seed else hot.settle()
    hot.settle()
    statuses = [case["status"] for case in report_of(hot.output)["cases"]]
    assert (sorted(statuses), len(list(hot.output.glob("ct*.nii")))) == (["failed", "ok", "ok"], 2)


def test_a_full_disk_stops_the_heartbeat_until_a_case_is_written(hot, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    save(hot.source / "a.nii", 0)
    with monkeypatch.context() as patch:
        patch.setattr(_rendering, "write_labels", fail)
        with pytest.raises(DMTError, match="No space"):
            hot.settle()
        assert not hot.beats()
        with pytest.raises(DMTError, match="No space"):
            hot.look(6)
        assert not (hot.output / ".dmt/heartbeat").exists()
    assert hot.look(6) == {"a": False}
    assert hot.beats()


def test_a_passing_error_in_a_header_is_waited_out(hot, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.EIO, "Input/output error")

    save_patient(hot.source / "p", 1)
    with monkeypatch.context() as patch:
        patch.setattr(pydicom, "dcmread", fail)
        assert all(hot.settle().values())
    assert hot.settle() == {"p": False}


def test_one_damaged_file_in_the_inbox_fails_no_patient(hot):
    (hot.source / "CT.1.2.3.9.9.9").touch()
    save_patient(hot.source, 1)
    assert sorted(hot.settle().values()) == [False, True]
    warnings = [w for case in report_of(hot.output)["cases"] for w in case.get("warnings", ())]
    assert any("CT.1.2.3.9.9.9 cannot be read" in warning for warning in warnings)


def test_a_failure_stays_in_the_report_when_the_inbox_is_cleared(hot):
    (hot.source / "bad.nii").write_text("no image")
    hot.settle()
    (hot.source / "bad.nii").unlink()
    save(hot.source / "good.nii", 0)
    hot.settle()
    statuses = {case["case"]: case["status"] for case in report_of(hot.output)["cases"]}
    assert statuses == {"good": "ok", "bad": "failed"}


def test_a_lone_screenshot_is_skipped_and_told_of_once(hot):
    save_screenshot(hot.source / "SC.1")
    assert hot.settle() == hot.settle() == {}
    save_patient(hot.source, 1)
    assert list(hot.settle().values()) == [False]
    assert [skip["name"] for skip in hot.skipped] == ["SC.1"]
    assert report_of(hot.output)["skipped"] == hot.skipped


def test_an_arrival_opens_none_of_the_files_that_were_there(hot, monkeypatch):
    earlier = [*save_patient(hot.source, 1), *save_patient(hot.source / "p", 2)]
    hot.settle()
    opened, plain_open = set(), Path.open
    monkeypatch.setattr(Path, "open", lambda p, *a, **k: opened.add(p) or plain_open(p, *a, **k))
    arrived = save_patient(hot.source, 3)
    assert list(hot.settle().values()) == [False]
    assert opened >= set(arrived)
    assert not opened & set(earlier)


def test_a_full_device_is_retried_gives_no_heartbeat_and_ends_the_watcher_at_last(hot, network):
    network.error = RuntimeError("CUDA failure 2: out of memory")
    save(hot.source / "a.nii", 0)
    assert hot.settle() == {"a": True}
    assert not hot.beats()
    network.error = None
    assert hot.look(6) == {"a": False}
    assert hot.beats()
    network.error = MemoryError()
    save(hot.source / "b.nii", 1)
    assert hot.settle() == {"b": True}
    with pytest.raises(DeviceError, match="out of memory"):
        hot.look(_watch.SECONDS_WITH_A_FULL_DEVICE)


def test_a_dead_device_ends_the_watcher_and_fails_no_case(hot, network):
    save(hot.source / "a.nii", 0)
    hot.look(0)
    network.error = RuntimeError("CUDA failure 999: unknown error")
    with pytest.raises(DeviceError, match="CUDA failure 999"):
        hot.look(6)
    with pytest.raises(DeviceError):
        hot.watcher.run()
    assert not (hot.output / ".dmt/heartbeat").exists()
    assert (report_of(hot.output)["cases"], report_of(hot.output)["complete"]) == ([], False)


def test_an_unmounted_share_is_a_problem_even_after_a_restart(hot):
    mount = ["mount", "-t", "tmpfs", "share", hot.source]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting needs root")
    try:
        assert hot.beats()
    finally:
        subprocess.run(["umount", hot.source], check=True)
    for _ in range(2):
        with pytest.raises(DMTError, match="no longer mounted"):
            hot.beats()
        hot.restart()
    subprocess.run(mount, check=True)
    try:
        assert hot.beats()
    finally:
        subprocess.run(["umount", hot.source], check=True)


def test_other_signs_of_a_missing_share(hot, tmp_path, monkeypatch):
    assert hot.beats()
    hot.source.rename(tmp_path / "share")
    hot.source.mkdir()
    with pytest.raises(DMTError, match="is not the folder that it was"):
        hot.beats()
    hot.restart(marker="mounted.txt")
    with pytest.raises(DMTError, match="lacks its marker"):
        hot.beats()
    (tmp_path / "fstab").write_text(f"# Shares\nnas:/scans {hot.source} nfs defaults 0 0\n")
    monkeypatch.setattr(_mounts, "FSTAB", tmp_path / "fstab")
    with pytest.raises(DMTError, match="which is not mounted"):
        hot.beats()
    (hot.source / "mounted.txt").touch()
    assert hot.beats()


def test_bad_cases_fail_alone_and_are_tried_again_when_they_change(hot):
    for name in ("good.nii", "twin.nii", "twin.nii.gz"):
        save(hot.source / name, 0)
    (hot.source / "bad.nii").write_text("no image")
    hot.look(0)
    assert hot.look(6) == {"bad": True, "good": False, "twin": True}
    assert hot.look(6) == {}
    save(hot.source / "bad.nii", 1)
    (hot.source / "twin.nii").unlink()
    hot.look(0)
    assert hot.look(6) == {"bad": False, "twin": False}


def test_the_command_logs_beats_stops_on_sigterm_and_restarts(start, run, predictor, tmp_path):
    source, output = tmp_path / "in", tmp_path / "out"
    source.mkdir()
    for seed, name in enumerate("ab"):
        process = start(source, output, "--watch", "--settle", "0.3", "--log-json", "--no-mirror")
        events = map(json.loads, process.stdout)
        assert next(events)["event"] == "started"
        save(tmp_path / f"{name}.nii", seed)
        (tmp_path / f"{name}.nii").rename(source / f"{name}.nii")
        event = next(events)  # After the restart, `a` is not done again.
        assert (event["case"], event["status"]) == (name, "ok")
        run("dmt-cli", "doctor", "--heartbeat", output / ".dmt/heartbeat")
        process.send_signal(signal.SIGTERM)
        assert [event["event"] for event in events] == ["stopped"]
        assert process.wait() == 0
    assert visible(output)[:2] == ["a.nii", "b.nii"]
    np.testing.assert_array_equal(
        voxels(output / visible(output)[1]).T, predictor.predict_file(source / "b.nii").labels
    )
    assert len(report_of(output)["cases"]) == 2
    os.utime(output / ".dmt/heartbeat", (0, 0))
    assert (
        "last touched"
        in run("dmt-cli", "doctor", "--heartbeat", output / ".dmt/heartbeat", expect=1).stderr
    )
