import json
import os
import signal
from types import SimpleNamespace

import numpy as np
import pytest

from batch_files import report_of, save, visible, voxels
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.inference.batch import Batch, Order, Watcher, _watch, checks_for


@pytest.fixture
def hot(predictor, tmp_path, monkeypatch):
    """A watcher whose clock the test moves; `look` returns the cases that it finished."""
    source, output, clock, cases = tmp_path / "in", tmp_path / "out", [0.0], []
    source.mkdir()
    monkeypatch.setattr(_watch, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    order = Order(checks_for(predictor.bundle, None, "full"), ReadOptions())
    watcher = Watcher(
        Batch(predictor, source, output, order),
        settle=5,
        poll=0,
        on_case=cases.append,
        on_problem=print,
    )

    def look(after):
        cases.clear()
        clock[0] += after
        watcher.step()
        return {case["case"]: case["status"] == "failed" for case in cases}

    return SimpleNamespace(source=source, output=output, look=look)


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


def test_a_series_waits_for_its_last_slice(hot, data):
    (hot.source / "series").mkdir()
    for file in sorted((data / "formats/dicom/mr_siemens_oblique").iterdir()):
        (hot.source / "series" / file.name).write_bytes(file.read_bytes())
        assert hot.look(4) == {}
    assert len(hot.look(6)) == 1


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
        assert next(events)["case"] == name  # After the restart, `a` is not done again.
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
