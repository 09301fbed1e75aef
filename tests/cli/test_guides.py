"""The commands of the tutorial and the guides run, and print what is shown, but for the numbers.

Small drawn files stand in for the real ones.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from pynetdicom import AE, AllStoragePresentationContexts, evt

from drawn_cells import borders, stained_fork, swc_text, voronoi
from grey_models import fading_vessels, save_validation_case, write_grey_model
from image_files import save_nifti, save_series
from reviewed_cases import broken_vessels

DOCS = Path(__file__).parents[2] / "docs"
SHORT = {"DMT_EPOCHS": 2, "DMT_WARMUP_EPOCHS": 1, "DMT_ITERATIONS_PER_EPOCH": 6}
SHORT |= {"DMT_EPSILON": 0.2, "DMT_BETA": 1, "DMT_MIRRORING": "false"}


def steps(page):
    """Each command, with the lines below it."""
    text, found = (DOCS / page).read_text("utf-8"), []
    for block in re.findall(r"```console\n(.*?)```", text, re.DOTALL):
        found += [step.splitlines() for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]]
    assert len(found) == text.count("\n$ ") > 1
    return [(command, shown) for command, *shown in found]


def without_what_varies(text):
    text = re.sub(r"\d[\d.,e-]*", "0", text)
    return re.sub(r" +", " ", re.sub(r"(0 +)flagged(?= +0\b)", r"\1ok", text))


def until_a_case_is_done(words, folder):
    command = [sys.executable, "-m", "dmt_cli", *words[1:], "--settle", "0"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, **streams) as watcher:
        first = watcher.stdout.readline() + watcher.stdout.readline()
        watcher.terminate()
        return first + watcher.communicate(timeout=60)[0]


@pytest.fixture
def follow(run, tmp_path):
    def follow_page(page, changes=(), **variables):
        for command, shown in steps(page):
            words = shlex.split(command.replace(*changes) if changes else command)
            if "--watch" in words:
                printed = until_a_case_is_done(words, tmp_path)
            else:
                result = run(*words, cwd=tmp_path, env={"OMP_NUM_THREADS": 1} | variables)
                printed = result.stdout + result.stderr
            for part in re.split("[…\n]", without_what_varies("\n".join(shown))):
                assert part.strip() in without_what_varies(printed), f"`{command}`:\n{printed}"

    return follow_page


def test_the_tutorial(follow):
    follow("tutorial.md", ("6 --iterations-per-epoch 50", "2 --iterations-per-epoch 16"))


def test_vessels_in_ct(follow, tmp_path):
    model = write_grey_model(tmp_path / "trained", labels={"background": 0, "foreground": 1})
    labels = tmp_path / "nnUNet_data/nnUNet_preprocessed/Dataset990_Tiny/gt_segmentations"
    for seed in range(2):
        image, label = fading_vessels(seed)
        save_validation_case(model, f"c{seed}", image)
        save_nifti(labels / f"c{seed}.nii.gz", label, np.eye(4))
    for folder, voxels in zip(("scans", "labels"), fading_vessels(3), strict=True):
        save_nifti(tmp_path / folder / "patient1.nii.gz", voxels, np.eye(4))
    follow("guides/ct.md")


def test_axons_from_tracings(follow, tmp_path):
    (tmp_path / "tracings").mkdir()
    for number in (1, 2, 3, 5):
        save_nifti(tmp_path / f"images/OP_{number}.nii.gz", stained_fork(), np.eye(4))
        (tmp_path / f"tracings/OP_{number}.swc").write_text(swc_text())
    follow("guides/axons.md", **SHORT)


def test_cells_in_em(follow, tmp_path):
    ids = voronoi((16, 64, 64), 30)
    image = np.random.default_rng(0).normal(180, 5, ids.shape) - 120 * borders(ids)
    save_nifti(tmp_path / "image.nii.gz", image.astype(np.uint8), np.eye(4))
    save_nifti(tmp_path / "cells.nii.gz", ids, np.eye(4))
    follow("guides/em.md", ("--instances --test", "--parts 4 --instances --test"), **SHORT)


def test_a_volume_beyond_memory(follow, tmp_path, grey_bundle):
    shutil.copytree(grey_bundle, tmp_path / "model")
    sizes = {f"PhysicalSize{axis}": 500 for axis in "XYZ"} | {"axes": "ZYX"}
    tifffile.imwrite(tmp_path / "stack.tif", broken_vessels(), ome=True, metadata=sizes)
    follow("guides/large.md", ("--block-size 320", "--block-size 64 --workers 0"))


def test_a_hot_folder(follow, tmp_path, grey_bundle):
    shutil.copytree(grey_bundle, tmp_path / "model")
    depths = list(0.5 * np.arange(15))
    save_series(tmp_path / "incoming/patient1", broken_vessels(), depths, PixelSpacing=[0.5, 0.5])
    archive, stored = AE(), []
    archive.supported_contexts = AllStoragePresentationContexts
    handlers = [(evt.EVT_C_STORE, lambda event: stored.append(event.dataset) or 0)]
    server = archive.start_server(("127.0.0.1", 0), False, evt_handlers=handlers)
    try:
        (tmp_path / "decisions.json").write_text('{"patient1": {}}')
        follow("guides/clinic.md", ("pacs.example.org:104", "{}:{}".format(*server.server_address)))
    finally:
        server.shutdown()
    assert [seg.Modality for seg in stored] == ["SEG"]
