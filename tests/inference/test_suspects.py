import json

import nibabel as nib
import numpy as np
import pytest
from skimage.transform import resize

from made_results import result_of
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt.bundles import Resampling
from nnunet_dmt.decoding import LabelScheme
from nnunet_dmt.inference import Resampler, _budget
from tiny_models import tiny_bundle


@pytest.mark.parametrize("regions", [None, (1, 2, 3, 4)])
@pytest.mark.parametrize(
    ("shape", "order"), [((7, 30, 40), 1), ((12, 41, 33), 1), ((9, 33, 44), 3)]
)
def test_the_likelihood_equals_its_definition(regions, shape, order):
    logits = np.random.default_rng(0).normal(0, 4, (4, 7, 30, 40)).astype(np.float32)
    scheme = LabelScheme({str(n): (n,) for n in regions or (1, 2, 3)}, regions)
    resampler = Resampler(Resampling(order=order), logits.shape[1:], shape, None)
    result = result_of(logits, scheme, resampler, cuts=(2, 3) if order == 1 else ())
    for label in (1, 3):
        odds = logits[label - 1] if regions else logits[label] - logits[0]
        odds = resize(odds, shape, order, mode="edge", anti_aliasing=False)
        class_map = result.class_map(str(label))
        is_kept = (result.labels == label) | ((result.labels == 0) & (odds > -5))
        np.testing.assert_array_equal(class_map.indices, np.flatnonzero(is_kept))
        np.testing.assert_allclose(class_map.margins, odds[is_kept].clip(max=20), 1e-3, 1e-4)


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
