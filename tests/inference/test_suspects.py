import json

import nibabel as nib
import numpy as np
import pytest

from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt.decoding import Margins
from nnunet_dmt.decoding._suspects import REACH
from nnunet_dmt.inference import _budget
from tiny_models import tiny_bundle


@pytest.mark.parametrize("regions", [False, True])
def test_margins_fed_in_slabs_equal_the_definition(regions):
    logits = np.random.default_rng(0).normal(0, 3, (4, 7, 30, 40)).astype(np.float32)
    margins = Margins(regions)
    for slab in np.split(logits, [2, 3], axis=1):
        margins.feed(slab)
    assert margins.shape == logits.shape[1:]
    for head in (1, 3):
        expected = logits[head] - (0 if regions else np.delete(logits, head, 0).max(0))
        contends = regions | (logits[head] >= np.sort(logits, 0)[-2])
        voxels, values = margins.take(head)
        np.testing.assert_array_equal(voxels, np.flatnonzero(contends & (expected > -REACH)))
        np.testing.assert_allclose(values, expected.ravel()[voxels].clip(max=2 * REACH), atol=1e-3)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_break_is_placed_on_the_inputs_grid_in_the_report_and_the_markups(
    tmp_path, monkeypatch, streamed
):
    predictor = Predictor(
        tiny_bundle(tmp_path, labels={"background": 0, "vessel": 1}), mirror=False
    )
    # In place of the network: bright is vessel, and half as bright is doubtful.
    predictor.pipeline.ensembles[0]._networks = [
        lambda x: np.concatenate([0 * x, 6 * (x / 5 - 1)], axis=1)
    ]
    monkeypatch.setattr(_budget, "KEPT_LOGITS_BYTES", 0 if streamed else 2**27)
    volume = np.ones((40, 24, 20), np.float32)
    volume[4:36, 8:11, 12:15] = 100
    volume[25, 8:11, 12:15] = volume.mean() + 4.8 * volume.std()
    affine = np.array([[0, -1, 0, 10], [1, 0, 0, 20], [0, 0, 1, 30], [0, 0, 0, 1.0]])
    nib.save(nib.Nifti1Image(volume, affine), tmp_path / "a.nii")

    (case,) = predict_folder(predictor, tmp_path / "a.nii", tmp_path / "out").cases
    (suspect,) = case["suspects"]
    z, y, x = suspect["voxel_zyx"]
    assert (suspect["kind"], suspect["class"], case["classes"]["vessel"]["betti"][0]) == (
        "break",
        "vessel",
        2,
    )
    assert (x, y in range(8, 11), z in range(12, 15)) == (25, True, True)
    assert suspect["world_ras"] == [10 - y, 20 + x, 30 + z]
    (points,) = json.loads((tmp_path / "out/suspects/a.mrk.json").read_text())["markups"]
    assert points["coordinateSystem"] == "LPS"
    assert points["controlPoints"][0]["position"] == [y - 10, -20 - x, 30 + z]
    assert "1. probable break" in (tmp_path / "out/report.html").read_text()
