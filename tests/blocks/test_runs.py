"""Runs in blocks as users meet them: chosen by the memory, killed, resumed and reviewed."""

import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
import yaozarrs

from container_files import level_of, save_ome_zarr
from grey_models import fading_vessels
from in_blocks import Outcome, both_ways, predicted
from nnunet_dmt import DMTError, predict_folder
from nnunet_dmt._support.errors import DeviceError
from nnunet_dmt.blocks import InlineCrew, _crews, _network, _sizing, _survey, _tasks, _tracing
from nnunet_dmt.blocks._layout import Blocks
from nnunet_dmt.blocks._source import Source
from nnunet_dmt.cases import find_cases, read_image
from nnunet_dmt.images import ReadOptions, Volume, _streaming
from nnunet_dmt.inference import _budget
from nnunet_dmt.outputs import _claims, _entries
from nnunet_dmt.review import Desk
from nnunet_dmt.review._api import Api, Question
from reviewed_cases import (
    IN_BRANCH,
    IN_GAP,
    IN_LONG_GAP,
    broken_vessels,
    id_near,
    record_of,
    save_case,
)


@pytest.fixture
def source(tmp_path):
    return save_ome_zarr(tmp_path / "a.ome.zarr", broken_vessels(), version="0.5")


@pytest.fixture
def groups_run(monkeypatch):
    calls, run_group = [], _network._run_group

    def counted(*arguments):
        calls.append(arguments[-1])
        return run_group(*arguments)

    monkeypatch.setattr(_network, "_run_group", counted)
    return calls


@pytest.mark.parametrize("kind", ["zarr", "nifti"])
def test_what_does_not_fit_goes_in_blocks(grey, source, tmp_path, monkeypatch, kind):
    whole = predicted(grey, source, tmp_path / "whole")
    monkeypatch.setattr(_budget, "available_memory", lambda: 1000)
    source = source if kind == "zarr" else save_case(tmp_path / "in")
    (record,) = predict_folder(grey, source, tmp_path / "out", workers=0).cases
    assert record["output"] == "a.ome.zarr" and "in 1 block," in " ".join(record["warnings"])
    np.testing.assert_array_equal(Outcome(tmp_path / "out", record).voxels(), whole.voxels())
    (record,) = predict_folder(grey, source, tmp_path / "mesh", workers=0, mesh=True).cases
    assert record["status"] == "failed" and "cannot serve --mesh" in " ".join(record["reasons"])


def test_the_level_that_suits_the_model_is_taken_and_a_part_stays_in_place(grey, tmp_path):
    fine = broken_vessels().repeat(2, 0).repeat(2, 1).repeat(2, 2)
    source = save_ome_zarr(tmp_path / "a.ome.zarr", fine, (250,) * 3, levels=3)
    for outcome in both_ways(grey, source, tmp_path, 30, roi="x=40:160"):
        written = read_image(outcome.folder / "a.ome.zarr")
        assert written.shape == (15, 38, 60) and written.spacing == (0.5,) * 3
        assert written.positions((0, 0, 0)) == pytest.approx((-10, 0, 0))
        assert written.array[0, 7, 6].all()


def test_other_outputs_need_no_network_and_a_changed_input_does(grey, source, tmp_path, groups_run):
    output = tmp_path / "out"
    predicted(grey, source, output, 40)
    count = len(groups_run)
    assert predict_folder(grey, source, output, pictures=False).reused == 1
    (rules := tmp_path / "rules.toml").write_text("[classes.vessel]\nlongest_bridge = 1\n")
    options = {"workers": 0, "centrelines": True, "rules": rules}
    (record,) = predict_folder(grey, source, output, **options).cases
    assert len(groups_run) == count and not level_of(output / "a.ome.zarr")[IN_GAP]
    assert record["centrelines"]["vessel"]["length"] > 50
    assert len([*output.glob(".dmt/*.blocks/*/*")]) == 4  # Its layout, a mark, and two stages.
    predicted(grey, source, output, 40, overwrite=True)
    assert len(groups_run) == 2 * count

    shutil.rmtree(source)
    save_ome_zarr(source, broken_vessels()[:, ::-1], version="0.5")
    assert not predicted(grey, source, output).voxels()[IN_BRANCH]
    assert [*output.glob(".dmt/outdated/*/a.ome.zarr")] and not [*output.glob(".dmt/*.blocks")]


def test_a_large_input_is_known_without_being_read(grey, source, tmp_path, monkeypatch):
    monkeypatch.setattr(_entries, "_MOST_HASHED_OF_A_CONTAINER", 100)
    predicted(grey, source, tmp_path / "out")
    (source / "labels").mkdir()
    (source / "labels" / "zarr.json").write_text("{}")
    opened, open_file = [], Path.open
    monkeypatch.setattr(Path, "open", lambda p, *a, **k: opened.append(p) or open_file(p, *a, **k))
    assert predict_folder(grey, source, tmp_path / "out", pictures=False).reused == 1
    assert not [path for path in opened if source in path.parents]
    next((source / "0/c").glob("*/*/*")).touch()
    assert predict_folder(grey, source, tmp_path / "out", pictures=False).reused == 0


def predict_three_groups(grey, source, output, side, groups_run):
    def interrupt(done, total):
        if len(groups_run) >= 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        predicted(grey, source, output, side, progress=interrupt)


def test_a_part_of_a_result_is_never_taken_for_the_whole(grey, source, tmp_path, groups_run):
    predict_three_groups(grey, source, output := tmp_path / "out", 20, groups_run)
    assert (
        not [*output.glob("*.zarr")]
        and not json.loads((output / "report.json").read_text())["complete"]
    )
    resumed = predicted(grey, source, output, 20)
    assert len(set(map(str, groups_run))) == len(groups_run) > 3
    np.testing.assert_array_equal(
        resumed.voxels(), predicted(grey, source, tmp_path / "whole").voxels()
    )
    next((output / "a.ome.zarr/0/c").glob("*/*/*")).unlink()
    assert predict_folder(grey, source, output, pictures=False).cases[0]["corrected"] == [
        "a.ome.zarr"
    ]


def test_a_run_that_dies_while_it_publishes_keeps_its_blocks(
    grey, source, tmp_path, monkeypatch, groups_run
):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_claims.Claim, "publish", Mock(side_effect=KeyboardInterrupt))
        predicted(grey, source, tmp_path / "out", 80, suspects=False)
    groups_run.clear()
    assert predicted(grey, source, tmp_path / "out", 80, suspects=False).voxels().any()
    assert not groups_run


def test_a_copy_is_whole_when_resumed_with_other_memory(tmp_path, monkeypatch):
    (case,) = find_cases(save_case(tmp_path / "in"))
    source, runner = Source(case, ReadOptions(), 1, ""), _tasks.Runner(InlineCrew(()), None)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_streaming, "available_memory", lambda: 1)
        source.copied(tmp_path, _tasks.Runner(InlineCrew(()), Mock(side_effect=KeyboardInterrupt)))
    copied, whole = source.copied(tmp_path, runner), source.volume.whole
    np.testing.assert_array_equal(copied.read(whole), source.read(whole))


@pytest.mark.skipif(sys.platform != "linux", reason="It limits the size of files.")
def test_a_full_disk_and_a_damaged_file_are_told(tmp_path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match="too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            _tasks.save(tmp_path / "0", np.zeros(10_000))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not [*tmp_path.iterdir()]
    (tmp_path / "0").touch()
    for read in (_tasks.load, _tasks.mapped):
        with pytest.raises(DMTError, match="0 is damaged"):
            read(tmp_path / "0")


def test_an_answer_is_not_awaited_for_ever_from_no_workers(monkeypatch):
    monkeypatch.setattr(_crews, "SECONDS_WITHOUT_WORKERS", 0)
    monkeypatch.setattr(_crews, "workers_of", lambda _: {})
    client = Mock(**{"submit.return_value.done.return_value": False})
    with pytest.raises(DeviceError, match="no worker"):
        _crews.DaskCrew(client, None).memory()


def test_the_overview_loses_no_voxel_at_a_border(monkeypatch):
    monkeypatch.setattr(_survey, "_SAMPLE_VOXELS", 8)
    labels, blocks = np.zeros((4, 6, 6), np.uint8), Blocks.of((6, 6, 6), 8)
    labels[0, 5, 1], labels[3, 0, 3] = 1, 2
    core = slice(2, 6), slice(0, 6), slice(0, 6)
    assert _survey.pooled(labels, core, blocks).tolist() == [[[0, 2], [1, 0]]]
    assert _survey.pooled(labels[:1], (slice(1, 2), *core[1:]), blocks).shape == (0, 2, 2)


def test_the_disk_is_checked_first(grey, source, tmp_path, monkeypatch, groups_run):
    monkeypatch.setattr(_sizing.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    (record,) = predict_folder(grey, source, tmp_path / "out", block_size=20, workers=0).cases
    assert "Make room" in record["reasons"][0] and not groups_run
    with pytest.raises(DMTError, match="lies in the input"):
        predict_folder(grey, source, source / "out")


def test_many_branches_get_their_table_alone(grey, tmp_path, monkeypatch):
    source = save_ome_zarr(tmp_path / "a.ome.zarr", fading_vessels(0)[0])
    few = predicted(grey, source, tmp_path / "few", 40, centrelines=True)
    monkeypatch.setattr(_tracing, "MOST_CURVE_POINTS", 10)
    monkeypatch.setattr(_tracing, "_ROWS_AT_ONCE", 3)
    many = predicted(grey, source, tmp_path / "many", 40, centrelines=True)
    assert (
        many.rows("branches.csv") == few.rows("branches.csv") and len(few.rows("branches.csv")) > 6
    )
    assert many.record["centrelines"] == few.record["centrelines"]
    assert [own.suffix for own in (many.folder / "centrelines").iterdir()] == [".csv"]


def test_a_review_reads_only_what_it_shows_and_publishes_as_in_one_piece(
    grey, tmp_path, monkeypatch
):
    image = np.pad(broken_vessels(), ((0, 0), (0, 0), (0, 300)), constant_values=5)
    outcomes = both_ways(grey, image, tmp_path, 61)
    boxes, read = [], Volume.read
    monkeypatch.setattr(Volume, "read", lambda own, box: boxes.append(box) or read(own, box))
    for outcome in outcomes:
        api, verdicts = Api(Desk(outcome.folder), "tester"), {}
        boxes.clear()
        opened = api.open(Question(case='"a"'))
        for item in opened["items"]:
            assert api.view(Question(case='"a"', item=item["id"]))
        verdicts[id_near(outcome.record, IN_GAP)] = "reject"
        verdicts[id_near(outcome.record, IN_LONG_GAP)] = "accept"
        verdicts[id_near(outcome.record, (7, 9, 20))] = "reject"
        api.decide(Question(case='"a"', version=opened["version"], verdicts=verdicts))
        api.publish(Question(case='"a"'))
    assert max(box[2].stop for box in boxes) < 150
    whole, parts = outcomes
    assert not parts.voxels()[IN_GAP] and parts.voxels()[IN_LONG_GAP]
    np.testing.assert_array_equal(parts.voxels(), whole.voxels())
    assert record_of(parts.folder)["classes"] == record_of(whole.folder)["classes"]
    assert len(record_of(parts.folder)["review"]["decisions"]) == 3


def finished_blocks(output):
    return {p: p.stat().st_mtime_ns for p in output.glob(".dmt/*.blocks/*/*/stage-0/blocks/[0-9]*")}


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def test_a_run_survives_its_worker_and_then_its_client(grey, grey_bundle, tmp_path, run):
    source = save_ome_zarr(tmp_path / "a.ome.zarr", np.tile(fading_vessels(0)[0], (1, 2, 4)))
    output, options = tmp_path / "out", ["--block-size", "40", "--no-suspects", "--no-pictures"]
    arguments = ["predict", source, "-m", grey_bundle, "-o", output, *options]
    command = [Path(sys.executable).with_name("dmt-cli"), *arguments, "--workers", "1"]
    client = psutil.Popen(command, stderr=subprocess.DEVNULL)
    try:
        wait_for(lambda: finished_blocks(output), client)
        (worker,) = (own for own in client.children() if "spawn_main" in own.cmdline()[-2])
        worker.send_signal(signal.SIGKILL)
        before = len(finished_blocks(output))
        wait_for(lambda: len(finished_blocks(output)) >= before + 3, client)
        workers = client.children()
    finally:
        client.kill()
    assert not psutil.wait_procs([own for own in workers if own.is_running()], 30)[1] or all(
        own.status() == psutil.STATUS_ZOMBIE for own in workers if own.is_running()
    )
    assert not (output / "a.ome.zarr").exists()
    kept = {
        p: p.stat().st_mtime_ns for p in output.glob(".dmt/*.blocks/*/network/margins-0/c/0/*/0")
    }
    run("dmt-cli", *arguments, "--workers", "2")
    assert kept and all(path.stat().st_mtime_ns == date for path, date in kept.items())
    yaozarrs.validate_zarr_store(str(output / "a.ome.zarr"))
    whole = predicted(grey, source, tmp_path / "whole")
    np.testing.assert_array_equal(
        level_of(output / "unedited/a.ome.zarr"), whole.voxels("unedited/a.ome.zarr")
    )
    assert (
        record_of(output)["classes"]["vessel"]["betti"][0]
        == whole.record["classes"]["vessel"]["betti"][0]
    )


def test_a_cluster_takes_the_blocks(grey, grey_bundle, source, tmp_path, run):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster:
        sharing = "--scheduler", cluster.scheduler_address, "--block-size", 40
        run("dmt-cli", "predict", source, "-m", grey_bundle, "-o", tmp_path / "out", *sharing)
    whole = predicted(grey, source, tmp_path / "whole")
    np.testing.assert_array_equal(level_of(tmp_path / "out/a.ome.zarr"), whole.voxels())


def test_a_trial_on_a_part_leaves_an_unfinished_run_its_blocks(grey, source, tmp_path, groups_run):
    predict_three_groups(grey, source, output := tmp_path / "out", 30, groups_run)
    predicted(grey, source, output, roi="x=0:20")
    predicted(grey, source, output, 30)
    assert len(set(map(str, groups_run))) == len(groups_run) > 3
