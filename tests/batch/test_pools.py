"""Several predictors give what one does."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from batch_files import report_of, save, visible, voxels
from image_files import save_picture
from nnunet_dmt import DMTError, Predictor, predict_folder
from nnunet_dmt.batch import (
    Batch,
    ClusterPool,
    DevicePool,
    _cluster,
    _pools,
    _worker,
    gpus_named,
    run_once,
)
from nnunet_dmt.bundles import checks_for, load_bundle
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.inference import Pipeline, _pipeline
from nnunet_dmt.outputs import OutputRequest, _rendering
from tiny_models import blobs, tiny_bundle


@pytest.fixture
def local(predictor, tmp_path):
    for seed in range(8):
        save(tmp_path / "in" / f"case{seed}.nii", seed, (30, 32, 34))
    (tmp_path / "in" / "broken.nii").write_text("no image")
    predict_folder(predictor, tmp_path / "in", tmp_path / "local")
    return tmp_path / "local"


def predict_on(pool, folder, progress=None):
    request = OutputRequest(checks_for(pool.bundle, None, "full"), ReadOptions())
    return run_once(Batch(pool, folder / "in", folder / "out", request), 1, 0, progress, None)


def assert_same(output, local):
    assert visible(output) == visible(local)
    for file in local.glob("case*"):
        np.testing.assert_array_equal(voxels(output / file.name), voxels(file))
    ours, theirs = (
        [case | {"timings": None} for case in report_of(f)["cases"]] for f in (output, local)
    )
    assert ours == theirs
    assert [case["status"] for case in ours].count("failed") == 1


def test_cases_are_spread_over_devices(bundle, local, tmp_path, monkeypatch):
    predictors, used = [Predictor(bundle, mirror=False, threads=1) for _ in range(2)], set()
    infer = Pipeline.infer
    monkeypatch.setattr(
        Pipeline, "infer", lambda own, *a, **k: used.add(own.ensembles[0]) or infer(own, *a, **k)
    )
    pool = DevicePool(predictors)
    predict_on(pool, tmp_path)
    pool.close()
    assert used == {predictor.pipeline.ensembles[0] for predictor in predictors}
    assert_same(tmp_path / "out", local)


def test_each_device_has_a_case_while_others_are_read_and_written(bundle, local, monkeypatch):
    """Six cases must be in hand at one moment: two being read, two inferred, and two written."""
    everyone, calls = threading.Barrier(6, timeout=60), {}

    def meeting(step, numbers):
        original = getattr(_worker.CaseWorker, step)

        def wait_for_the_others(*arguments):
            if next(calls.setdefault(step, itertools.count(1))) in numbers:
                everyone.wait()
            return original(*arguments)

        monkeypatch.setattr(_worker.CaseWorker, step, wait_for_the_others)

    meeting("finish", (1, 2))
    meeting("infer", (3, 4))
    meeting("load", (6, 7))  # One of the first five is broken.
    pool = DevicePool([Predictor(bundle, mirror=False, threads=1) for _ in range(2)])
    predict_on(pool, local.parent)
    pool.close()
    assert not everyone.broken
    assert_same(local.parent / "out", local)


def test_large_cases_do_not_pile_up_behind_a_small_one(predictor, tmp_path, monkeypatch):
    for seed, name in enumerate("abcde"):
        save(tmp_path / f"in/{name}.nii", seed, (8, 8, 8))
    load, finish = _worker.CaseWorker.load, _worker.CaseWorker.finish
    large, counts = set(), []

    def slow_load(worker, job):
        work = load(worker, job)
        if job.case.name != "a":
            work.memory = 2**60
            large.add(job.case.name)
            counts.append(len(large))
            time.sleep(0.05)
        return work

    def noted_finish(worker, work):
        large.discard(work.job.case.name)
        return finish(worker, work)

    monkeypatch.setattr(_worker.CaseWorker, "load", slow_load)
    monkeypatch.setattr(_worker.CaseWorker, "finish", noted_finish)
    pool = DevicePool([predictor])
    predict_on(pool, tmp_path)
    pool.close()
    assert counts == [1] * 4


def test_a_pool_stops_at_the_next_pass_and_keeps_what_is_finished(bundle, tmp_path, monkeypatch):
    save(tmp_path / "in/long.nii", 0, (64, 64, 64))
    save(tmp_path / "in/short.nii", 1, (16, 16, 16))
    pool = DevicePool([Predictor(bundle, mirror=False, threads=1) for _ in range(2)])
    passes, writing, after_pass, write = (
        [],
        threading.Event(),
        pool._after_pass,
        _rendering.write_labels,
    )

    def slow_pass(done, total):
        passes.append(total)
        if total > 1:
            pool._interrupted.wait(60)
        after_pass(done, total)

    def slow_write(*arguments, **how):
        writing.set()
        pool._interrupted.wait(60)
        return write(*arguments, **how)

    def stop(*_):
        if writing.is_set() and max(passes) > 1 and not any(tmp_path.glob("out/*.nii")):
            raise KeyboardInterrupt

    monkeypatch.setattr(pool, "_after_pass", slow_pass)
    monkeypatch.setattr(_rendering, "write_labels", slow_write)
    with pytest.raises(KeyboardInterrupt):
        predict_on(pool, tmp_path, stop)
    pool.close()
    assert sorted(passes) == [1, 343]  # One pass of the long case's 343.
    assert [case["case"] for case in report_of(tmp_path / "out")["cases"]] == ["short"]


def test_devices_are_named(monkeypatch):
    monkeypatch.setattr(_pools, "gpu_count", lambda: 3)
    assert gpus_named("cuda:all") == ["cuda:0", "cuda:1", "cuda:2"]
    assert gpus_named("cuda:2,0,2") == ["cuda:2", "cuda:0"]


@pytest.fixture
def cluster():
    """Two workers that no one restarts."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_port=0, **loopback) as local:
        command = [Path(sys.executable).with_name("dask"), "worker", local.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with distributed.Client(local) as client:
                client.wait_for_workers(2, timeout=120)
                yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def sabotage(cluster, marks, fatal):
    """Each worker notes its loads of the model, and dies of a case if `fatal(name)`."""

    def instrument():
        load, read = Predictor.__init__, _pipeline.read_case

        def noted(self, *arguments, **options):
            with (marks / "loads").open("a") as file:
                file.write(f"{os.getpid()}\n")
            load(self, *arguments, **options)

        def deadly(case, *arguments):
            if fatal(case.name):
                (marks / f"{os.getpid()}.pid").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return read(case, *arguments)

        Predictor.__init__, _pipeline.read_case = noted, deadly

    cluster.run(instrument)


def test_a_cluster_survives_a_worker_killed_mid_case(cluster, start, local, tmp_path):
    sabotage(cluster, tmp_path, lambda name: name == "case3" and not any(tmp_path.glob("*.pid")))
    options = "--no-mirror", "--scheduler", cluster.scheduler.address
    assert start(tmp_path / "in", tmp_path / "out", *options).wait(120) == 1  # The broken case.
    assert len(list(tmp_path.glob("*.pid"))) == 1
    assert_same(tmp_path / "out", local)
    loads = (tmp_path / "loads").read_text().split()
    assert len(loads) == len(set(loads)) > 0


def test_a_case_that_kills_every_worker_fails_alone(cluster, bundle, local, tmp_path, monkeypatch):
    sabotage(cluster, tmp_path, lambda name: name == "case1")
    monkeypatch.setattr(_cluster, "SECONDS_WITHOUT_WORKERS", 1)
    pool = ClusterPool(cluster.scheduler.address, load_bundle(bundle), {"mirror": False})
    cases = predict_on(pool, tmp_path).cases
    failed = {case["case"]: case["reasons"][0] for case in cases if case["status"] == "failed"}
    assert list(failed) == ["broken", "case1"]
    assert "died" in failed["case1"]
    with pytest.raises(DMTError, match="has had no usable worker"):
        predict_on(pool, tmp_path)
    pool.close()


def test_a_worker_with_a_dead_device_gets_no_more_cases(cluster, start, local, tmp_path):
    def kill_device():
        import onnxruntime

        def fail(*_):
            (tmp_path / "failed").touch()
            raise RuntimeError("CUDA failure 999: unknown error")

        onnxruntime.InferenceSession.run = fail

    cluster.run(kill_device, workers=[min(cluster.nthreads())])
    options = "--no-mirror", "--scheduler", cluster.scheduler.address
    assert start(tmp_path / "in", tmp_path / "out", *options).wait(120) == 1
    assert (tmp_path / "failed").exists()
    assert_same(tmp_path / "out", local)


def test_relative_paths_reach_workers_that_run_elsewhere(cluster, tmp_path, monkeypatch):
    bundle = load_bundle(tiny_bundle(tmp_path, normalization=["ZScoreNormalization"] * 2))
    for channel, z in itertools.product(range(2), range(8)):
        plane = blobs((20, 20), z).astype(np.uint8)
        save_picture(tmp_path / f"in/p_channel{channel}/{z}.tif", plane)
    monkeypatch.chdir(tmp_path)
    pool = ClusterPool(cluster.scheduler.address, bundle, {"mirror": False})
    for _ in range(2):  # The second time from the stored result.
        (case,) = predict_on(pool, Path()).cases
        assert (case["status"], case["input"]) == ("ok", "in/p_channel0/0.tif")
        Path("out", case["output"]).unlink()
    pool.close()
    assert "network" not in case["timings"]
