import csv
import math
from pathlib import Path

import numpy as np
import pytest
import tifffile
from skimage.metrics import adapted_rand_error, variation_of_information

from drawn_cells import STACK, borders, distance_to_fork, swc_text, voronoi
from image_files import save_nifti
from nnunet_dmt import DMTError, evaluate

SHAPE = (8, 30, 36)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scored(predicted, label, **options):
    for folder, own in (("predictions", predicted), ("labels", label)):
        Path(folder).mkdir(exist_ok=True)
        if isinstance(own, str):
            Path(folder, "a.swc").write_text(own)
        else:
            tifffile.imwrite(f"{folder}/a.tif", own, metadata={"axes": "ZYX"[-own.ndim :]})
    return evaluate("predictions", "labels", **options)


def by_scikit_image(predicted, true):
    split, merge = variation_of_information(true[true > 0], predicted[true > 0])
    return split, merge, 1 - adapted_rand_error(true, predicted, ignore_labels=(0,))[0]


@pytest.mark.parametrize("slices", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_scores_of_cells_equal_scikit_images(seed, slices):
    predicted, true = voronoi(SHAPE, 20, seed) - 1, voronoi(SHAPE, 15, seed + 5) - 1
    report = scored(predicted, true, instances=True, slices=slices, output="scores")
    pairs = zip(predicted, true, strict=True) if slices else [(predicted, true)]
    split, merge, rand = np.mean([by_scikit_image(*pair) for pair in pairs], axis=0)
    expected = {"voi": split + merge, "voi_split": split, "voi_merge": merge, "adapted_rand": rand}
    expected |= {
        "cremi_score": math.sqrt((split + merge) * (1 - rand)),
        "cells": 19,
        "cells_label": 14,
    }
    assert report["summary"] == {"cells": pytest.approx(expected)}
    with Path("scores/evaluation.csv").open(newline="") as file:
        assert float(next(csv.DictReader(file))["voi"]) == pytest.approx(split + merge)
    assert "CREMI score" in Path("scores/evaluation.html").read_text()


def test_renumbered_cells_are_perfect_and_have_no_dice():
    true = voronoi(SHAPE, 40)
    renumbered = np.uint64(2**64 - 1) - true.astype(np.uint64)
    scores = scored(renumbered, true, instances=True)["summary"]["cells"]
    assert (scores["voi"], scores["adapted_rand"], scores["cremi_score"]) == (0, 1, 0)
    (case,) = scored(41 - true, true)["cases"]
    assert case["status"] == "failed"
    assert "give --instances" in case["reasons"][0]


def test_an_empty_prediction_scores_badly_or_not_at_all():
    true, empty = voronoi(SHAPE, 30, spacing=(10, 1, 1)), np.zeros(SHAPE, np.uint8)
    assert scored(empty, true, instances=True)["summary"]["cells"]["adapted_rand"] < 0.15

    true = voronoi((8, 60, 60), 60, spacing=(10, 1, 1))
    report = scored(np.zeros(true.shape, np.uint8), borders(true, (1, 2)).astype(np.uint8))
    scores = report["summary"]["foreground"]
    assert [scores[key] for key in ("adapted_rand", "voi", "voi_split", "voi_merge")] == [None] * 4
    assert any("parts no regions" in notice for notice in report["notices"])

    report = scored(empty, empty + 7, instances=True)
    assert report["summary"]["cells"]["voi"] is None
    assert "no two cells" in report["cases"][0]["warnings"][0]


def test_slices_are_the_thick_sections_and_baselines_are_compared():
    true = voronoi(SHAPE, 12)
    relabelled = true + 12 * np.arange(SHAPE[0], dtype=np.int32)[:, None, None]
    for name in "ab":
        for folder, ids in (("labels", true), ("linked", true), ("unlinked", relabelled)):
            save_nifti(Path(f"{folder}/{name}.nii"), ids.T, np.diag([40.0, 4, 4, 1]))
    assert (
        evaluate("unlinked", "labels", instances=True, slices=True)["summary"]["cells"]["voi"] == 0
    )
    rows = evaluate("linked", "labels", instances=True, baseline="unlinked")["comparison"][
        "differences"
    ]
    verdicts = {row["score"]: row["verdict"] for row in rows}
    assert verdicts == dict.fromkeys(
        ("adapted_rand", "voi", "voi_split", "cremi_score"), "better"
    ) | {"voi_merge": "equal"}


def tubes(*, until=64):
    mask = (distance_to_fork() < 2).astype(np.uint8)
    mask[..., until:] = 0
    return mask


def lengths(report):
    (scores,) = report["summary"].values()
    return scores["length_recall"], scores["length_precision"]


def test_a_tracing_scores_the_shares_of_both_lengths():
    whole = scored(tubes(), swc_text())
    assert lengths(whole) == pytest.approx((1, 1), abs=0.01)
    assert whole["summary"]["foreground"]["correct_routes"] > 0.95

    # The trunk has 25 of the tracing's 80 voxels, and the tolerance reaches 3 into both branches.
    assert lengths(scored(tubes(until=31), swc_text())) == pytest.approx((31 / 80, 1), abs=0.03)
    with_a_stray = tubes()
    with_a_stray[8:11, 42:45, 10:50] = 1
    assert lengths(scored(with_a_stray, swc_text())) == pytest.approx((1, 80 / 120), abs=0.03)
    assert lengths(scored(np.zeros(STACK, np.uint8), swc_text())) == (0, 0)
    assert lengths(scored(np.ones(STACK, np.uint8), swc_text()))[0] < 0.4
    assert lengths(scored(tubes()[:, ::-1], swc_text()))[0] < 0.3


def test_where_a_tracing_lies_does_not_depend_on_how_good_the_prediction_is():
    in_microns, options = swc_text((0.5, 0.5, 1)), {"spacing": "z=1um,xy=0.5um"}
    thick = (distance_to_fork() < 7).astype(np.uint8)
    assert "read in um" in scored(thick, in_microns, **options)["cases"][0]["warnings"][-1]
    (case,) = scored(np.ones(STACK, np.uint8), in_microns, **options)["cases"]
    assert "Say so with --swc" in case["reasons"][0]
    # Much of it lies beyond this crop, and the prediction has little of the rest.
    assert 0.1 < lengths(scored(tubes(until=12)[..., :40], swc_text()))[0] < 0.3


def test_the_tolerance_is_in_voxels_or_a_length():
    beside, text = np.roll(tubes(), 3, axis=0), swc_text((0.5, 0.5, 0.5))
    for tolerance, is_near in (("2um", 1), (4, 1), ("1um", 0), ("2", 0)):
        report = scored(beside, text, tolerance=tolerance, spacing="xyz=0.5um", swc="um")
        assert lengths(report) == pytest.approx((is_near, is_near), abs=0.1)
    with pytest.raises(DMTError, match="--tolerance"):
        scored(beside, text, tolerance="2 furlongs")
    assert (
        "needs a voxel size"
        in scored(beside, swc_text(), tolerance="2um")["cases"][0]["reasons"][0]
    )


def test_our_own_centrelines_are_a_tracing_of_their_mask(run):
    affine = np.array([[0, -0.7, 0, 30], [0.7, 0, 0, -9], [0, 0, 0.7, 100], [0, 0, 0, 1]])
    save_nifti(Path("masks/a.nii"), tubes(), affine)
    run("dmt-cli", "centrelines", "masks", "-o", "traced")
    Path("traced/centrelines/b.swc").write_text(swc_text())
    report = evaluate("masks", "traced/centrelines", tolerance=1, label_suffix=".swc")
    assert lengths(report) == pytest.approx((1, 1), abs=0.01)
    assert [case["status"] for case in report["cases"]] == ["ok", "failed"]
