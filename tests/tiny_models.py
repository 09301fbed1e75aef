"""Model folders as nnU-Net's training leaves them, with tiny networks and random weights."""

import copy
import json
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ARCHITECTURES = "dynamic_network_architectures.architectures.unet"
CT_STATISTICS = {
    "mean": 100.0,
    "median": 100.0,
    "std": 40.0,
    "min": 0.0,
    "max": 255.0,
    "percentile_00_5": 20.0,
    "percentile_99_5": 180.0,
}


def resampling(function="resample_data_or_seg_to_shape", **arguments):
    """The six resampling keys of a configuration. `arguments` apply to all three functions."""
    keys = {}
    for role, order in (("data", 3), ("seg", 1), ("probabilities", 1)):
        planned = {"is_seg": role == "seg", "force_separate_z": None}
        if function == "resample_data_or_seg_to_shape":
            planned |= {"order": order, "order_z": 0}
        keys[f"resampling_fn_{role}"] = function
        keys[f"resampling_fn_{role}_kwargs"] = {} if "hack" in function else planned | arguments
    return keys


def architecture(dimensions, features=(4, 8), residual=False):
    stages = len(features)
    name = "ResidualEncoderUNet" if residual else "PlainConvUNet"
    return {
        "network_class_name": f"{ARCHITECTURES}.{name}",
        "arch_kwargs": {
            "n_stages": stages,
            "features_per_stage": list(features),
            "conv_op": f"torch.nn.modules.conv.Conv{dimensions}d",
            "kernel_sizes": [[3] * dimensions] * stages,
            "strides": [[1] * dimensions] + [[2] * dimensions] * (stages - 1),
            "n_blocks_per_stage" if residual else "n_conv_per_stage": [1] * stages,
            "n_conv_per_stage_decoder": [1] * (stages - 1),
            "conv_bias": True,
            "norm_op": f"torch.nn.modules.instancenorm.InstanceNorm{dimensions}d",
            "norm_op_kwargs": {"eps": 1e-5, "affine": True},
            "dropout_op": None,
            "dropout_op_kwargs": None,
            "nonlin": "torch.nn.LeakyReLU",
            "nonlin_kwargs": {"inplace": True},
        },
        "_kw_requires_import": ["conv_op", "norm_op", "dropout_op", "nonlin"],
    }


def write_model(
    folder,
    configuration="3d_fullres",
    *,
    labels=None,
    normalization=("ZScoreNormalization",),
    patch=None,
    spacing=None,
    features=(4, 8),
    residual=False,
    reader="NibabelIO",
    file_ending=".nii.gz",
    transpose=(0, 1, 2),
    plan=None,
    dataset=None,
    **training,
):
    """Write a model into `folder` and return that. It has one channel per `normalization`.

    `plan` and `dataset` add keys to the configuration and to dataset.json; `training` goes to
    `write_trained`. A cascade's earlier stage is written beside `folder`.
    """
    dimensions = 2 if configuration == "2d" else 3
    spacing = list(spacing or [1.0] * dimensions)
    stage = {
        "data_identifier": "tiny",
        "preprocessor_name": "DefaultPreprocessor",
        "batch_size": 2,
        "patch_size": list(patch or [16] * dimensions),
        "spacing": spacing,
        "normalization_schemes": list(normalization),
        "use_mask_for_norm": [False] * len(normalization),
        "architecture": architecture(dimensions, features, residual),
        "batch_dice": False,
        **resampling(),
        **(plan or {}),
    }
    configurations = {configuration: stage}
    if configuration == "3d_cascade_fullres":
        configurations["3d_lowres"] = stage | {"spacing": [1.5 * size for size in spacing]}
        stage["previous_stage"] = "3d_lowres"
    channels = [str(channel) for channel in range(len(normalization))]
    plans = {
        "dataset_name": "Dataset990_Tiny",
        "plans_name": "nnUNetPlans",
        "original_median_spacing_after_transp": [999.0, *spacing][-3:],
        "image_reader_writer": reader,
        "transpose_forward": list(transpose),
        "transpose_backward": np.argsort(transpose).tolist(),
        "configurations": configurations,
        "label_manager": "LabelManager",
        "foreground_intensity_properties_per_channel": dict.fromkeys(channels, CT_STATISTICS),
    }
    description = {
        "channel_names": {channel: f"channel{channel}" for channel in channels},
        "labels": labels or {"background": 0, "vessel": 1},
        "numTraining": 5,
        "file_ending": file_ending,
        **(dataset or {}),
    }
    return write_trained(folder, plans, description, configuration, **training)


def write_trained(
    folder, plans, dataset, configuration, *, folds=(0,), mirror_axes="all", trainer="nnUNetTrainer"
):
    """Write any plans with random weights, seeded by the fold, and return `folder`."""
    import torch
    from nnunetv2.utilities.get_network_from_plans import get_network_from_plans
    from nnunetv2.utilities.label_handling.label_handling import determine_num_input_channels
    from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "plans.json").write_text(json.dumps(plans))
    (folder / "dataset.json").write_text(json.dumps(dataset))
    manager = PlansManager(copy.deepcopy(plans))
    with warnings.catch_warnings(action="ignore"):
        plan = manager.get_configuration(configuration)
    if earlier := plan.previous_stage_name:
        sibling = folder.with_name(f"{trainer}__{plans['plans_name']}__{earlier}")
        options = {"folds": folds, "mirror_axes": mirror_axes, "trainer": trainer}
        write_trained(sibling, plans, dataset, earlier, **options)
    if mirror_axes == "all":
        mirror_axes = tuple(range(len(plan.patch_size)))

    for fold in folds:
        with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
            torch.manual_seed(99 if fold == "all" else fold)
            network = get_network_from_plans(
                plan.network_arch_class_name,
                plan.network_arch_init_kwargs,
                plan.network_arch_init_kwargs_req_import,
                determine_num_input_channels(manager, plan, dataset),
                manager.get_label_manager(dataset).num_segmentation_heads,
                deep_supervision=False,
            )
            # Heads without a preference of their own, so that every class is predicted somewhere.
            for head in network.decoder.seg_layers:
                head.weight.data -= head.weight.data.mean(dim=1, keepdim=True)
        (folder / f"fold_{fold}").mkdir(exist_ok=True)
        checkpoint = {
            "network_weights": network.state_dict(),
            "trainer_name": trainer,
            "init_args": {"configuration": configuration, "device": torch.device("cpu")},
            "inference_allowed_mirroring_axes": mirror_axes,
            "current_epoch": 1,
            "logging": {"train_losses": [np.float32(0.5)], "dice": [np.array([0.5])]},
        }
        torch.save(checkpoint, folder / f"fold_{fold}" / "checkpoint_final.pth")
    return folder


def tiny_bundle(folder, configuration="3d_fullres", *, format="onnx", **options):
    """Write a model and its bundle under `folder`, and return the bundle's path."""
    from dmt_export import export_bundle

    model = write_model(Path(folder) / "trained", configuration, **options)
    return export_bundle(model, Path(folder) / "bundle", format=format).path


def blobs(shape, seed=0):
    """A smooth random image with values from 1 to 255."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), 1.5)
    return (1 + 254 * ((field - field.min()) / np.ptp(field))).astype(np.float32)


def make_nnunet_sum_in_float32(monkeypatch):
    """nnU-Net's float16 rounds coarsely at an image's edges, and tiny images are mostly edge."""
    import torch
    from nnunetv2.inference import predict_from_raw_data as module

    gaussian = partial(module.compute_gaussian, dtype=torch.float32)
    monkeypatch.setattr(module, "compute_gaussian", gaussian)
    monkeypatch.setattr(module, "torch", SimpleNamespace(**(vars(torch) | {"half": torch.float32})))
