import fractions
import json
import shutil

import nibabel
import numpy as np
import onnx
import pytest
import torch

from dmt_export import _export, _reference, export_bundle
from nnunet_dmt import DMTError, Predictor
from nnunet_dmt.bundles import load_bundle
from nnunet_dmt.decoding import FIT_FILE, ClassFit, Decoding, Fit
from tiny_models import blobs, make_nnunet_sum_in_float32, resampling, write_model, write_trained

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CASCADE = "3d_cascade_fullres"
CUSTOM_TRAINER = """
import torch
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

class {name}(nnUNetTrainer):
    @staticmethod
    def build_network_architecture({description}, inputs, outputs, enable_deep_supervision):
        return torch.nn.Conv3d(inputs, outputs, 1)
"""


@pytest.fixture
def model(tmp_path):
    return write_model(tmp_path / "trained", mirror_axes=(0,))


@pytest.fixture
def target(tmp_path):
    return tmp_path / "out" / "bundle"


def edit_checkpoint(model, fold=0, **changes):
    file = model / f"fold_{fold}" / "checkpoint_final.pth"
    torch.save(torch.load(file, weights_only=False) | changes, file)


def save_volume(voxels, file):
    file.parent.mkdir(parents=True, exist_ok=True)
    nibabel.save(nibabel.Nifti1Image(voxels, np.diag([0.9, 1.1, 1.2, 1])), file)
    return file


def test_a_bundle_is_plain_onnx_and_json_and_stands_alone(model, target, tmp_path):
    edit_checkpoint(model, dmt={"format": 1, "settings": {"epsilon": 0.2}}, current_epoch=7)
    manifest = export_bundle(model, target).manifest
    shutil.rmtree(model)

    assert sorted(file.name for file in target.iterdir()) == ["manifest.json", "stage0_fold0.onnx"]
    onnx.checker.check_model(target / "stage0_fold0.onnx", full_check=True)
    for file in target.iterdir():
        assert str(tmp_path).encode() not in file.read_bytes()
        assert b"site-packages" not in file.read_bytes()
    assert manifest == load_bundle(target).manifest
    assert (manifest.training.dmt_settings, manifest.training.epochs) == (
        {"epsilon": 0.2},
        {"0": 7},
    )
    assert manifest.versions["torch"].startswith(torch.__version__.partition("+")[0])
    assert manifest.verification.logit_error < 1e-4
    assert Predictor(target).predict_array(blobs((16, 16, 16))).labels.any()


def test_the_fingerprint_follows_the_weights(tmp_path, target):
    model = write_model(tmp_path / "trained", folds=(0, 1))
    first = export_bundle(model, target, folds=[0]).fingerprint
    assert export_bundle(model, target, folds=[0]).fingerprint == first
    shutil.copytree(model / "fold_1", model / "fold_0", dirs_exist_ok=True)
    assert export_bundle(model, target, folds=[0]).fingerprint != first


def test_the_folds_that_exist_are_taken(tmp_path, target):
    model = write_model(tmp_path / "trained", "2d", folds=(1, 3, 4, "all"))
    (model / "fold_4/checkpoint_final.pth").rename(model / "fold_4/checkpoint_best.pth")
    assert export_bundle(model, target).folds == ("1", "3")
    assert export_bundle(model, target, folds=["all"]).folds == ("all",)
    assert export_bundle(model, target, folds=3).folds == ("3",)
    assert export_bundle(model, target, checkpoint="checkpoint_best.pth").folds == ("4",)
    with pytest.raises(DMTError, match=r"for fold 4\. Choose from 1, 3, all"):
        export_bundle(model, target, folds=[1, 4])
    with pytest.raises(DMTError, match=r"choose checkpoint_best\.pth"):
        export_bundle(model, target, checkpoint="checkpoint_latest.pth")
    with pytest.raises(DMTError, match="not a trained model"):
        export_bundle(model / "fold_1", target)


@pytest.mark.parametrize(("name", "is_carried"), [("vessel", True), ("its old name", False)])
def test_a_fit_of_other_folds_is_carried_if_it_has_the_same_classes(
    model, target, name, is_carried
):
    own = ClassFit(form="tubes", decoding=Decoding(method="tubes"), reason="")
    fit = Fit(weights={"3": "another fold's"}, cases=9, classes={name: own})
    (model / FIT_FILE).write_text(fit.model_dump_json())
    manifest = export_bundle(model, target).manifest
    expected = (fit, {name: own.decoding}) if is_carried else (None, {})
    assert (manifest.fit, manifest.model.decoding) == expected


def test_nothing_but_a_bundle_is_ever_replaced(model, target, tmp_path):
    (other := tmp_path / "site").mkdir()
    (other / "manifest.json").write_text('{"name": "a web page"}')
    for existing in (model, other, model / "plans.json", tmp_path):
        with pytest.raises(DMTError, match="is not a bundle, so it was left alone"):
            export_bundle(model, existing)
    export_bundle(model, target)
    (target / "notes.txt").write_text("mine")
    with pytest.raises(DMTError, match=r"holds notes\.txt"):
        export_bundle(model, target)
    assert (target / "notes.txt").read_text() == "mine"


def test_a_network_that_differs_from_pytorch_is_not_kept(model, target, monkeypatch):
    fingerprint = export_bundle(model, target).fingerprint
    write = _export.write_network

    def write_another(network, shape, file):
        write(torch.nn.Sequential(network, torch.nn.LeakyReLU(0.9)).eval(), shape, file)

    monkeypatch.setattr(_export, "write_network", write_another)
    with pytest.raises(DMTError, match="differs from PyTorch"):
        export_bundle(model, target)
    assert load_bundle(target).fingerprint == fingerprint
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"reader": "ZarrIO"}, "image reader ZarrIO"),
        ({"normalization": ["HistogramMatching"]}, "normalization HistogramMatching"),
        ({"plan": {"preprocessor_name": "SkullStripper"}}, "preprocessor SkullStripper"),
        ({"plan": resampling("resample_lanczos")}, "resampling function resample_lanczos"),
        ({"plan": resampling(anti_aliasing=True)}, "the argument anti_aliasing"),
        ({"plan": resampling("resample_torch_fornnunet", mode="area")}, "mode=area"),
        ({"plan": {"resampling_fn_data": "no_resampling_hack"}}, "no_resampling_hack together"),
        ({"trainer": "nnUNetTrainerAbsent"}, "needs the trainer nnUNetTrainerAbsent"),
        ({"dataset": {"nnunet_dmt": {"format": 2}}}, "newer nnunet-dmt"),
    ],
)
def test_what_cannot_be_reproduced_is_refused_by_name(tmp_path, target, options, name):
    with pytest.raises(DMTError, match=name):
        export_bundle(write_model(tmp_path / "trained", **options), target)
    assert not target.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"LabelManager"', '"Hierarchy"', "label manager Hierarchy"),
        (
            "dynamic_network_architectures.architectures.unet.PlainConvUNet",
            "lab.Net",
            "network lab.Net",
        ),
        (
            '"features_per_stage": [4, 8]',
            '"features_per_stage": [4, 6]',
            "does not fit the network",
        ),
        ('"transpose_forward"', '"transposed"', "'transpose_forward' is missing"),
    ],
)
def test_plans_that_do_not_fit_are_refused(model, target, old, new, message):
    (model / "plans.json").write_text((model / "plans.json").read_text().replace(old, new))
    with pytest.raises(DMTError, match=message):
        export_bundle(model, target)


def test_bad_checkpoints_are_refused(model, target):
    file = model / "fold_0" / "checkpoint_final.pth"
    weights = torch.load(file, weights_only=False)["network_weights"]
    edit_checkpoint(model, network_weights={key: np.nan * value for key, value in weights.items()})
    with pytest.raises(DMTError, match="training diverged"):
        export_bundle(model, target)
    torch.save(weights, file)
    with pytest.raises(DMTError, match="not an nnU-Net v2 checkpoint"):
        export_bundle(model, target)
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(DMTError, match="is damaged"):
        export_bundle(model, target)


def test_python_objects_in_a_checkpoint_are_loaded_only_when_trusted(model, target):
    edit_checkpoint(model, extra=fractions.Fraction(1, 3))
    with pytest.raises(DMTError, match=r"fractions\.Fraction.*--trust-checkpoint"):
        export_bundle(model, target)
    assert export_bundle(model, target, trust_checkpoint=True).folds == ("0",)


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("NewTrainer", "plans_manager, configuration_manager"),
        ("OldTrainer", "name, kwargs, imports"),
    ],
)
def test_a_custom_trainer_builds_its_own_network(tmp_path, target, monkeypatch, name, description):
    (plugins := tmp_path / "plugins").mkdir()
    (plugins / f"{name}.py").write_text(CUSTOM_TRAINER.format(name=name, description=description))
    monkeypatch.setenv("nnUNet_extTrainer", str(plugins))
    model = write_model(tmp_path / "trained", trainer=name)
    weight = torch.tensor([0.0, 1.0]).reshape(2, 1, 1, 1, 1)
    edit_checkpoint(model, network_weights={"weight": weight, "bias": torch.zeros(2)})

    image = blobs((10, 20, 20))
    labels = Predictor(export_bundle(model, target)).predict_array(image).labels
    np.testing.assert_array_equal(labels, image > image.mean())


def test_another_trainer_can_stand_in(tmp_path, target):
    model = write_model(tmp_path / "trained", trainer="nnUNetTrainerAbsent")
    bundle = export_bundle(model, target, trainer="nnUNetTrainer")
    assert bundle.manifest.training.trainer == "nnUNetTrainerAbsent"


def test_a_cascade_needs_its_earlier_stage(tmp_path, target):
    model = write_model(tmp_path / "trained", CASCADE, folds=(0, 1))
    moved = (tmp_path / "nnUNetTrainer__nnUNetPlans__3d_lowres").rename(tmp_path / "coarse")
    shutil.rmtree(moved / "fold_1")
    with pytest.raises(DMTError, match="first needs its 3d_lowres model"):
        export_bundle(model, target)
    with pytest.raises(DMTError, match="is not the 3d_lowres stage"):
        export_bundle(model, target, previous_stage=write_model(tmp_path / "other"))
    bundle = export_bundle(model, target, previous_stage=moved)
    assert [list(stage.folds) for stage in bundle.manifest.model.stages] == [["0"], ["0", "1"]]
    assert Predictor(bundle, folds=[1]).predict_array(blobs((16, 16, 16))).labels.any()


def test_expectations_come_from_the_labels_and_the_validation(tmp_path, target):
    model = write_model(tmp_path / "nnUNet_results" / "Dataset990_Tiny" / "trained")
    labels = tmp_path / "nnUNet_preprocessed" / "Dataset990_Tiny" / "gt_segmentations"
    tube = np.pad(np.ones((30, 6, 6), np.uint8), 1)
    save_volume(tube, labels / "a.nii.gz")
    tube[15] = 0
    save_volume(tube, model / "fold_0" / "validation" / "a.nii.gz")
    (model / "fold_0" / "validation" / "summary.json").write_text("{}")

    ranges = export_bundle(model, target).manifest.expectations["classes"]["vessel"]["full"]
    assert (ranges["labels"]["max"], ranges["validation"]["max"]) == ([1, 0, 0], [2, 0, 0])
    with pytest.raises(DMTError, match="value 255, which is not a label"):
        export_bundle(model, target, labels=save_volume(255 * tube, tmp_path / "b/a.nii.gz").parent)


def test_verify_records_the_comparison_with_nnunet(tmp_path, target, monkeypatch):
    options = {"reader": "NibabelIOWithReorient", "transpose": (1, 2, 0), "mirror_axes": None}
    values = {"nnunet_dmt": {"format": 1, "label_values": {"0": 255, "1": 0}}}
    model = write_model(tmp_path / "trained", CASCADE, folds=(0, 1), dataset=values, **options)
    case = tmp_path / "case.nii.gz"
    nibabel.save(nibabel.Nifti1Image(blobs((30, 28, 26)), np.diag([-0.9, 1.1, -1.2, 1])), case)
    export_bundle(model, target, verify=case)
    found = load_bundle(target).manifest.verification.case
    assert found.shape == (26, 28, 30)
    assert found.agreement == 1 - found.differing_voxels / (26 * 28 * 30) > 0.99
    assert found.betti["vessel"][0] > 0 < found.nnunet_betti["vessel"][0]

    monkeypatch.setattr(_reference, "_nnunet_labels", lambda *_: np.zeros(found.shape, np.uint8))
    with pytest.raises(DMTError, match="agree on only"):
        export_bundle(model, tmp_path / "second", verify=case)
    assert not (tmp_path / "second").exists()


def test_the_command_exports_and_verifies(run, tmp_path):
    model = write_model(tmp_path / "trained", "2d", folds=(0, 1, 2))
    case = save_volume(blobs((20, 20, 3)), tmp_path / "case.nii.gz")
    result = run("dmt-cli", "export", model, "-f", "0,2", "--verify", case, cwd=tmp_path)
    assert load_bundle(tmp_path / "model").folds == ("0", "2")
    assert "Agreement with nnU-Net" in result.stdout
    assert "vessel: Betti numbers" in result.stdout
    assert all(line.startswith(("warning", "Exporting")) for line in result.stderr.splitlines())


def shrink(plan):
    """Keep the first three levels of a configuration's network, two filters wide."""
    kwargs = plan.get("architecture", {}).get("arch_kwargs", plan)
    for key in ("kernel_sizes", "strides", "conv_kernel_sizes", "pool_op_kernel_sizes"):
        if key in kwargs:
            kwargs[key] = kwargs[key][:3]
    small = {
        "n_stages": 3,
        "features_per_stage": [2, 4, 4],
        "UNet_base_num_features": 2,
        "n_conv_per_stage_decoder": [1, 1],
    }
    small |= dict.fromkeys(
        ("n_conv_per_stage", "n_blocks_per_stage", "n_conv_per_stage_encoder"), [1] * 3
    )
    kwargs.update({key: value for key, value in small.items() if key in kwargs})
    if "patch_size" in plan:
        plan["patch_size"] = [16] * len(plan["patch_size"])


@pytest.mark.parametrize(
    "name",
    [
        "ctsegmentation",
        "flare23",
        "kits23_regions",
        "nextou",
        "raspdam",
        "stenunet",
        "vesuvius_resenc",
    ],
)
def test_other_peoples_plans_export_and_match_nnunet(data, tmp_path, target, name, monkeypatch):
    plans = json.loads((data / "plans" / name / "plans.json").read_text())
    dataset = {
        "channel_names": {"0": "image"},
        "labels": {"background": 0, "structure": 1},
        "file_ending": ".tif" if plans["image_reader_writer"] == "Tiff3DIO" else ".nii.gz",
    }
    for file in (data / "plans" / name).glob("dataset*.json"):
        dataset = json.loads(file.read_text())
    for plan in plans["configurations"].values():
        shrink(plan)
    assert_exports_and_matches_nnunet(plans, dataset, tmp_path, target, monkeypatch)


@pytest.mark.parametrize(("style", "reader"), [("old", "SimpleITKIO"), ("residual", "Tiff3DIO")])
def test_generated_plans_export_and_match_nnunet(tmp_path, target, style, reader, monkeypatch):
    """Anisotropic, with a configuration that inherits, and a cascade that inherits."""
    template = write_model(
        tmp_path / "template",
        normalization=["CTNormalization"],
        spacing=(2.5, 0.8, 0.8),
        residual=style == "residual",
        reader=reader,
        file_ending=".tif" if reader == "Tiff3DIO" else ".nii.gz",
    )
    plans, dataset = (
        json.loads((template / f).read_text()) for f in ("plans.json", "dataset.json")
    )
    full = plans["configurations"]["3d_fullres"]
    if style == "old":  # Early plans have no "architecture".
        del full["architecture"]
        full |= {
            "UNet_class_name": "PlainConvUNet",
            "UNet_base_num_features": 2,
            "unet_max_num_features": 6,
            "n_conv_per_stage_encoder": [1, 1, 1],
            "n_conv_per_stage_decoder": [1, 1],
            "num_pool_per_axis": [1, 2, 2],
            "pool_op_kernel_sizes": [[1, 1, 1], [1, 2, 2], [2, 2, 2]],
            "conv_kernel_sizes": [[1, 3, 3], [3, 3, 3], [3, 3, 3]],
        }
    plans["configurations"] |= {
        "3d_lowres": full | {"spacing": [2.5, 1.3, 1.3], "next_stage": CASCADE},
        "wider": {"inherits_from": "3d_fullres", "patch_size": [8, 24, 16]},
        CASCADE: {"inherits_from": "3d_fullres", "previous_stage": "3d_lowres"},
    }
    assert_exports_and_matches_nnunet(plans, dataset, tmp_path, target, monkeypatch)


def assert_exports_and_matches_nnunet(plans, dataset, tmp_path, target, monkeypatch):
    make_nnunet_sum_in_float32(monkeypatch)
    channels = len(dataset["channel_names"])
    spacing = [1.2 * size for size in plans["original_median_spacing_after_transp"]]
    case = tmp_path / "case.nii.gz"
    voxels = blobs((21, 19, 1 if spacing[0] > 900 else 14, channels))
    nibabel.save(nibabel.Nifti1Image(voxels, np.diag([*spacing[::-1], 1])), case)

    for configuration in plans["configurations"].keys() - {"3d_lowres"}:  # The cascade has that.
        model = write_trained(
            tmp_path / configuration, plans, dataset, configuration, mirror_axes=None
        )
        manifest = export_bundle(model, target, verify=case).manifest
        assert manifest.model.stages[-1].configuration == configuration
        assert manifest.verification.case.agreement >= 0.9999
