"""`fit` on saved probabilities. tests/cli/test_whole_job.py runs it on a network's own."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import tifffile
from nnunetv2.utilities.plans_handling.plans_handler import PlansManager
from scipy import special

from dmt_export import export_bundle
from dmt_export.fitting import Loading, fit_model
from nnunet_dmt import DMTError
from nnunet_dmt.quality import auc_for_the_worst_quarter
from nnunet_dmt.training.fitting import Fold
from tiny_models import resampling, write_model

LOADING = Loading(None, "checkpoint_final.pth", None, False)


def validated_model(root, weakening, cases=3, **options):
    """Vessels with a stretch whose logits are `weakening` lower, and lesions among false specks."""
    labels = {"background": 0, "vessel": 1, "lesion": 2}
    model = root / "nnUNet_results/Dataset990_Tiny/nnUNetTrainer__nnUNetPlans__3d_fullres"
    write_model(model, labels=labels, **options)
    truth = root / "nnUNet_preprocessed/Dataset990_Tiny/gt_segmentations"
    for folder in (truth, model / "fold_0/validation"):
        folder.mkdir(parents=True, exist_ok=True)
    for case in range(cases):
        label = np.zeros((15, 48, 64), bool)
        label[6:9, 38:41], label[6:9, 16:, 30 + case : 33 + case] = True, True
        odds = np.where(label, 6.0, -6.0)
        odds[6:9, 38:41, 20 + case : 24 + case] -= weakening
        label, lesion = label.astype(np.uint8), np.full(odds.shape, -20.0)
        label[3:12, 2:11, 2:11], lesion[3:12, 2:11, 2:11], lesion[7, 30, ::9] = 2, 20, 20
        nib.save(nib.Nifti1Image(label.T, np.eye(4)), truth / f"c{case}.nii.gz")
        maps = special.softmax([0 * odds, odds, lesion], axis=0)
        np.savez(model / f"fold_0/validation/c{case}.npz", probabilities=maps)
    return model


def test_broken_tubes_get_a_decoder_that_export_carries(tmp_path, monkeypatch):
    model = validated_model(tmp_path, 8, transpose=(2, 0, 1))
    fit = fit_model(model, LOADING)
    vessel, lesion = fit.classes["vessel"], fit.classes["lesion"]
    assert (vessel.form, vessel.decoding.method) == ("tubes", "tubes")
    assert vessel.after["correct_routes"] > vessel.before["correct_routes"] + 0.1
    assert (lesion.form, lesion.decoding) == ("blobs", None)
    manifest = export_bundle(model, tmp_path / "bundle").manifest
    assert (manifest.format, manifest.model.decoding) == (3, {"vessel": vessel.decoding})

    monkeypatch.delattr(Fold, "predicted")  # The trials are kept.
    assert fit_model(model, LOADING) == fit

    stale = json.loads((model / "dmt_decoding.json").read_text()) | {"weights": {"0": "others"}}
    (model / "dmt_decoding.json").write_text(json.dumps(stale))
    manifest = export_bundle(model, tmp_path / "bundle").manifest
    assert (manifest.fit, manifest.model.decoding) == (None, {})


def test_a_class_with_nothing_to_gain_is_left_alone(tmp_path):
    vessel = fit_model(validated_model(tmp_path, 0, cases=2), LOADING).classes["vessel"]
    assert (vessel.form, vessel.decoding, vessel.after) == ("tubes", None, vessel.before)


def test_folders_without_validation_cases_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DMTError, match="trained on all cases"):
        fit_model(write_model(tmp_path / "a", folds=["all"]), LOADING)
    with pytest.raises(DMTError, match="Set nnUNet_preprocessed"):
        fit_model(write_model(tmp_path / "b"), LOADING)


def test_the_auc_counts_pairs():
    errors = [9, 8, 1, 2, 3, 4, 5, 6]
    assert auc_for_the_worst_quarter([7, 3, 1, 2, 3, 4, 5, 6], errors) == pytest.approx(8.5 / 12)
    assert auc_for_the_worst_quarter([1, 2], [5, 5]) is None


def test_a_tiff_label_that_lost_its_sidecar_has_the_data_sets_spacing(tmp_path):
    model = tmp_path / "nnUNet_results/Dataset990_Tiny/nnUNetTrainer__nnUNetPlans__3d_fullres"
    write_model(model, reader="Tiff3DIO", file_ending=".tif", spacing=(5.0, 0.5, 0.5))
    truth = tmp_path / "nnUNet_preprocessed/Dataset990_Tiny/gt_segmentations"
    truth.mkdir(parents=True)
    tifffile.imwrite(truth / "c.tif", np.zeros((5, 8, 8), np.uint8))
    plans = PlansManager(str(model / "plans.json"))
    plans.plans["original_median_spacing_after_transp"] = [5.0, 0.5, 0.5]
    description, configuration = {"file_ending": ".tif"}, plans.get_configuration("3d_fullres")
    fold = Fold(model / "fold_0", None, plans, configuration, description, (), None)
    assert fold.label("c")[1] == (5.0, 0.5, 0.5)


@pytest.mark.parametrize("folder", ["preprocessed/*/gt_segmentations", "raw/*/labelsTr"])
def test_corrected_labels_change_the_choice(tmp_path, folder):
    model = validated_model(tmp_path, 8)
    truth = tmp_path / "nnUNet_preprocessed/Dataset990_Tiny/gt_segmentations"
    shutil.copytree(truth, tmp_path / "nnUNet_raw/Dataset990_Tiny/labelsTr")
    assert fit_model(model, LOADING).classes["vessel"].decoding.method == "tubes"
    for case, file in enumerate(sorted(tmp_path.glob(f"nnUNet_{folder}/*"))):
        label = np.array(nib.load(file).dataobj)
        label[20 + case : 24 + case, 38:41] = 0  # The gaps are real.
        nib.save(nib.Nifti1Image(label, np.eye(4)), file)
    assert fit_model(model, LOADING).classes["vessel"].decoding is None


def test_new_probabilities_change_the_choice(tmp_path):
    model, mended = validated_model(tmp_path / "a", 8), validated_model(tmp_path / "b", 0)
    assert fit_model(model, LOADING).classes["vessel"].decoding.method == "tubes"
    shutil.copytree(mended / "fold_0/validation", model / "fold_0/validation", dirs_exist_ok=True)
    assert fit_model(model, LOADING).classes["vessel"].decoding is None


def test_it_resamples_as_the_plans_say(tmp_path, monkeypatch):
    model = validated_model(tmp_path, 0, cases=1, plan=resampling(order=0), spacing=(3, 3, 3))
    (tmp_path / "nnUNet_preprocessed/Dataset990_Tiny/tiny").mkdir()
    logits, shape = (
        np.random.default_rng(0).normal(size=(3, 5, 16, 21)).astype(np.float32),
        (15, 48, 64),
    )
    box = [[0, size] for size in shape]
    properties = {"spacing": [1] * 3, "shape_before_cropping": shape, "bbox_used_for_cropping": box}
    monkeypatch.setattr(Fold, "_image", lambda *_: (None, properties))
    monkeypatch.setattr(Fold, "_logits", lambda *_: logits)
    plans, dataset = (
        PlansManager(str(model / "plans.json")),
        json.loads((model / "dataset.json").read_text()),
    )
    configuration = plans.get_configuration("3d_fullres")
    case = Fold(model / "fold_0", None, plans, configuration, dataset, (), None).predicted("c0")
    expected = configuration.resampling_fn_probabilities(logits, shape, (3, 3, 3), (1, 1, 1))
    np.testing.assert_array_equal(case.result.labels, expected.argmax(0))
