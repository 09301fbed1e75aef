"""Prediction in blocks against prediction in one piece, as whole processes.

    python benchmarks/blocks.py [same] [cells] [speed] [large]

All but the last use the first seed of the stock networks. `large` tiles a patient's airways,
with faint gaps, for a network that only passes its input on.
"""

import json
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import stock_models  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
import psutil
from scipy import ndimage

from labelled_sets import SETS
from nnunet_dmt import betti_numbers
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.cases import read_image
from nnunet_dmt.datasets import convert_file
from nnunet_dmt.images import Grid, boxes_of
from nnunet_dmt.images.formats.containers import OmeZarr
from nnunet_dmt.metrics import score_cells
from pages import heading, published, row
from places import DATA, ROOT

RUNS = ROOT / "benchmarks" / "runs" / "blocks"
SIDES, QUICKLY = (64, 128), ("--no-mirror", "--step-size", 0.75)
TILE, CAP = (256, 320, 320), 4 * 2**30


def predict(source, bundle, *options, cap=None):
    """The record, the output folder, the seconds, and the most that its processes held together."""
    shutil.rmtree(output := RUNS / "_".join(["out", *map(str, options)]), ignore_errors=True)
    command = [Path(sys.executable).with_name("dmt-cli"), "predict", source, "-m", bundle]
    command += ["-o", output, "--device", "cpu", *options]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([*map(str, command)], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(own.memory_info().rss for own in family))
        if cap and peak > cap:
            process.kill()
        time.sleep(0.05)
    seconds = time.perf_counter() - start
    if process.returncode:
        sys.exit(f"It ended with {process.returncode}, and took up to {peak:,} bytes.")
    return json.loads((output / "report.json").read_text())["cases"][0], output, seconds, peak


def real_case(name):
    """The first test case, or all of fibsem, as OME-Zarr; and the bundle."""
    if not (path := RUNS / f"{name}.ome.zarr").exists():
        tests = (nnunet_folders().raw / SETS[name].folder_name / "imagesTs").glob("*_0000.*")
        convert_file(DATA / "fibsem/image.nii.gz" if name == "fibsem" else min(tests), path)
    return path, stock_models.bundle_of(name, [0])


def voxels(folder, name):
    return read_image(folder / name).array[0]


@published("results", "blocks")
def same():
    heading(
        "Set", "Block", "Equal labels", "Betti numbers", "Counted", "Bridges", "Length", "Graphs"
    )
    for name in ("ircad", "diadem_op", "vesselnn"):
        first = None
        for side in (None, *SIDES):
            options = ["--reconnect", "--centrelines", *QUICKLY]
            record, folder, *_ = predict(
                *real_case(name), *options, *["--block-size", side] * bool(side)
            )
            unedited, (counts,) = voxels(folder, record["unedited"]), record["classes"].values()
            (traced,) = record["centrelines"].values()
            first = first or (unedited, traced["length"])
            counted = list(betti_numbers(voxels(folder, record["output"])))
            row(
                name * (not side),
                str(side or "One piece"),
                f"{(unedited == first[0]).mean():.4%}",
                " / ".join(map(str, counts["betti"])),
                "equal" if counted == counts["betti"] else str(counted),
                str(sum(own["joins"] for own in record["mending"].values())),
                f"{traced['length'] / first[1] - 1:+.2%}",
                str(traced["components"]),
            )


@published("results", "cells in blocks")
def cells():
    heading("Set", "Block", "Equal labels", "Cells", "VOI against one piece")
    for name in ("fibsem", "cremi"):
        first = None
        for side in (None, *SIDES):
            options = ["--cells", *QUICKLY, *["--block-size", side] * bool(side)]
            record, folder, *_ = predict(*real_case(name), *options)
            labels, ids = (
                voxels(folder, record["output"]),
                voxels(folder, record["cells"]["output"]),
            )
            first = first or (labels, ids)
            figures = f"{(labels == first[0]).mean():.4%}", str(record["cells"]["count"])
            row(
                name * (not side),
                str(side or "One piece"),
                *figures,
                f"{score_cells(ids, first[1]).voi:.3f}",
            )


@published("performance", "blocks")
def speed():
    heading("Run", "Time", "Ratio")
    case, options = real_case("ircad"), ["--reconnect", "--centrelines", "--fast"]
    whole = predict(*case, *options)[2]
    row("One piece, two threads", f"{whole:.0f} s", "")
    two, one = (
        predict(*case, *options, "--block-size", 128, "--workers", count, "--threads", 1)[2]
        for count in (2, 1)
    )
    row("Blocks of 128, two workers", f"{two:.0f} s", f"{two / whole:.2f}× one piece's")
    row("The same, one worker", f"{one:.0f} s", f"{one / two:.2f}× two workers'")


def passing_bundle():
    sys.path.insert(0, str(ROOT / "tests"))
    from dmt_export import export_bundle
    from grey_models import write_grey_model

    if not (path := RUNS / "bundle").exists():
        export_bundle(write_grey_model(RUNS / "trained", patch=(64, 64, 64)), path)
    return path


def tiled(counts):
    """Mirror images of one tile, so that its tubes run on from each into the next."""
    if (path := RUNS / f"airways_{'x'.join(map(str, counts))}.ome.zarr").exists():
        return path
    mask = read_image(min((DATA / "lung_trees/patient1").glob("bronchialTree*"))).array[0] > 0
    corner = (np.argwhere(mask).mean(axis=0).astype(int) - np.array(TILE) // 2).clip(
        0, np.subtract(mask.shape, TILE)
    )
    halo = ndimage.gaussian_filter(mask[*map(slice, corner, corner + TILE)].astype(np.float32), 0.6)
    dips = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(TILE, np.float32), 2)
    tile = (10 + halo * (90 - 35 * (dips / dips.std() - 0.5).clip(0))).clip(10).astype(np.uint8)
    target = OmeZarr(path, Grid(tuple(np.multiply(TILE, counts).tolist())))
    target.create(np.uint8)
    for box in boxes_of(target.shape(0), (TILE[0], 2 * TILE[1], 2 * TILE[2])):
        along = [
            np.arange(side.start, side.stop) % (2 * n) for side, n in zip(box, TILE, strict=True)
        ]
        mirrored = (np.minimum(at, 2 * n - 1 - at) for at, n in zip(along, TILE, strict=True))
        target.write(box, tile[np.ix_(*mirrored)][None])
    target.describe(None)
    return path


@published("performance", "large")
def large():
    heading("Voxels", "Time", "Memory", "Components", "Bridges", "Branches", "Time a voxel")
    for counts in ((1, 3, 3), (3, 5, 6)):
        options = ["--reconnect", "--centrelines", "--step-size", 1, "--block-size", 320]
        record, _, seconds, peak = predict(tiled(counts), passing_bundle(), *options, cap=CAP)
        size = np.prod(record["shape"])
        row(
            f"{size:,}",
            f"{seconds:.0f} s",
            f"{peak / 2**30:.2f} GiB",
            f"{record['classes']['vessel']['betti'][0]:,}",
            f"{record['mending']['vessel']['joins']:,}",
            f"{record['centrelines']['vessel']['branches']:,}",
            f"{seconds / size * 1e9:.0f} ns",
        )
        print(record["timings"], file=sys.stderr)


if __name__ == "__main__":
    RUNS.mkdir(parents=True, exist_ok=True)
    for part in (same, cells, speed, large):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
