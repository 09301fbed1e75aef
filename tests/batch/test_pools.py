"""Several predictors give what one does."""

import os
import signal
import time

import numpy as np
import pytest

from batch_files import report_of, save, visible, voxels
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.inference.batch import (
    Batch,
    DevicePool,
    Order,
    _pools,
    checks_for,
    gpus_named,
    run_once,
)


@pytest.fixture
def local(predictor, tmp_path):
    for seed in range(8):
        save(tmp_path / "in" / f"case{seed}.nii", seed, (30, 32, 34))
    (tmp_path / "in" / "broken.nii").write_text("no image")
    predict_folder(predictor, tmp_path / "in", tmp_path / "local")
    return tmp_path / "local"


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
    prepare = Predictor._prepare
    monkeypatch.setattr(
        Predictor, "_prepare", lambda self, image: used.add(self) or prepare(self, image)
    )
    pool = DevicePool(predictors)
    order = Order(checks_for(pool.bundle, None, "full"), ReadOptions())
    run_once(Batch(pool, tmp_path / "in", tmp_path / "out", order), 1, 0, None, None)
    pool.close()
    assert used == set(predictors)
    assert_same(tmp_path / "out", local)


def test_devices_are_named(monkeypatch):
    monkeypatch.setattr(_pools, "_gpu_count", lambda: 3)
    assert gpus_named("cuda:all") == ["cuda:0", "cuda:1", "cuda:2"]
    assert gpus_named("cuda:2,0,2") == ["cuda:2", "cuda:0"]


def test_a_cluster_survives_a_worker_killed_mid_case(start, local, tmp_path):
    distributed = pytest.importorskip("distributed")
    marks = tmp_path / "marks"
    marks.mkdir()

    def instrument():
        """Note each load of the model, and hang in the middle of the first case3."""
        load, finish = Predictor.__init__, Predictor._finish

        def noted(self, *arguments, **options):
            with (marks / "loads").open("a") as file:
                file.write(f"{os.getpid()}\n")
            load(self, *arguments, **options)

        def hanging(self, logits, probabilities=False):
            if logits.prepared.image.path.stem == "case3" and not any(marks.glob("*.pid")):
                (marks / f"{os.getpid()}.pid").touch()
                time.sleep(300)
            return finish(self, logits, probabilities)

        Predictor.__init__, Predictor._finish = noted, hanging

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(instrument)
        process = start(
            tmp_path / "in",
            tmp_path / "out",
            "--no-mirror",
            "--scheduler",
            cluster.scheduler_address,
        )
        while not any(marks.glob("*.pid")) and process.poll() is None:
            time.sleep(0.05)
        os.kill(int(next(marks.glob("*.pid")).stem), signal.SIGKILL)
        assert process.wait(timeout=120) == 1  # For the broken case.
    assert_same(tmp_path / "out", local)
    loads = (marks / "loads").read_text().split()
    assert len(loads) == len(set(loads)) > 0
