"""nnU-Net's plans, put in the manifest's terms. What has no such terms is refused by name."""

import math
from pathlib import Path
from typing import Any

from dmt_export._trained import TrainedModel
from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.bundles import KeepLargest, Normalization, refuse_model, resampling_in
from nnunet_dmt.datasets import membranes_of

_SCHEMES = {
    "ZScoreNormalization": "zscore",
    "CTNormalization": "ct",
    "RescaleTo01Normalization": "rescale",
    "RGBTo01Normalization": "rgb",
    "NoNormalization": "none",
}
# Where each reader takes the spacing from.
_READERS = {
    "SimpleITKIO": "header",
    "SimpleITKIOWithReorient": "header",
    "NibabelIO": "header",
    "NibabelIOWithReorient": "header",
    "Tiff3DIO": "sidecar",
    "NaturalImage2DIO": "pixels",
}
_KEEP_LARGEST = "remove_all_but_largest_component_from_segmentation"
_CONVERT_FORMAT = 1


def describe_model(model: TrainedModel) -> dict[str, Any]:
    """The keys of the manifest's `model` that all stages share."""
    with model.reading_plans():
        plans, dataset = model.plans, model.dataset
        if (reader := plans["image_reader_writer"]) not in _READERS:
            refuse_model(model.folder, f"the image reader {reader}")
        if (manager := plans.get("label_manager", "LabelManager")) != "LabelManager":
            refuse_model(model.folder, f"the label manager {manager}")
        if [plans["transpose_forward"][axis] for axis in plans["transpose_backward"]] != [0, 1, 2]:
            refuse_model(model.folder, "a transpose_backward that does not undo transpose_forward")

        converted = dataset.get("nnunet_dmt", {})
        if converted.get("format", 0) > _CONVERT_FORMAT:
            raise DMTError(f"{model.folder} comes from a newer nnunet-dmt. Upgrade this one.")
        spacing_from = _READERS[reader]
        if "spacing_known" in converted and spacing_from != "pixels":
            spacing_from = "header" if converted["spacing_known"] else "pixels"
        # `convert` writes millimetres. Of nnU-Net's readers only ITK converts, and only NIfTI.
        by_itk = reader.startswith("SimpleITK") and dataset["file_ending"].startswith(".nii")
        in_millimetres = by_itk or "spacing_known" in converted

        classes = {
            name: [int(label) for label in (value if isinstance(value, list) else [value])]
            for name, value in dataset["labels"].items()
            if name != "ignore"
        }
        regions = model.label_manager().has_regions
        channels = dataset["modality" if "modality" in dataset else "channel_names"]
        picked = converted.get("channel")
        return {
            "channels": [str(channels[key]) for key in sorted(channels, key=int)],
            "picked_channel": None if picked is None else str(picked),
            "classes": {name: labels for name, labels in classes.items() if any(labels)},
            "region_labels": dataset["regions_class_order"] if regions else None,
            "label_values": converted.get("label_values", {}),
            "file_ending": dataset["file_ending"],
            "reorient": reader.endswith("WithReorient"),
            "spacing_from": spacing_from,
            "spacing_unit": 1.0 if in_millimetres else None,
            "transpose": plans["transpose_forward"],
            "cells": {"membranes": name} if (name := membranes_of(dataset)) else None,
        }


def describe_stage(model: TrainedModel, channels: int) -> dict[str, Any]:
    """The keys of a stage, except for its files."""
    with model.reading_plans():
        plan = model.configuration.configuration
        if (name := plan.get("preprocessor_name", "DefaultPreprocessor")) != "DefaultPreprocessor":
            refuse_model(model.folder, f"the preprocessor {name}")
        image, labels, logits = (
            resampling_in(plan, of, model.folder) for of in ("data", "seg", "probabilities")
        )
        needed = (image, logits, labels) if plan.get("previous_stage") else (image, logits)
        if len({spec.method == "none" for spec in needed}) > 1:
            refuse_model(model.folder, "no_resampling_hack together with real resampling")
        widths = model.configuration.network_arch_init_kwargs.get("features_per_stage") or 32
        return {
            "configuration": model.configuration_name,
            "spacing": plan["spacing"],
            "patch_size": plan["patch_size"],
            "mirror_axes": model.mirror_axes,
            "normalization": [_normalization(model, channel) for channel in range(channels)],
            "image_resampling": image,
            "label_resampling": labels,
            "logit_resampling": logits,
            "features": widths if isinstance(widths, int) else widths[0],
        }


def describe_training(model: TrainedModel) -> dict[str, Any]:
    with model.reading_plans():
        median = model.plans.get("original_median_spacing_after_transp")
        intensities = model.plans_manager.foreground_intensity_properties_per_channel
        return {
            "dataset": model.plans.get("dataset_name", ""),
            "trainer": model.trainer_name,
            "plans": model.plans.get("plans_name", ""),
            "configuration": model.configuration_name,
            "checkpoint": Path(model.loading.checkpoint).name,
            "epochs": model.epochs,
            "dmt_settings": model.dmt_settings,
            "median_spacing": median and [median[i] for i in model.plans["transpose_backward"]],
            "intensities": [
                {name: value for name, value in intensities[key].items() if math.isfinite(value)}
                for key in sorted(intensities, key=int)
            ],
        }


def describe_postprocessing(model: TrainedModel, file: Path | None) -> list[KeepLargest] | None:
    """The steps in `file`, or else in the one that nnU-Net determined for this model, if any."""
    if file is None:
        folds = "_".join(model.checkpoints)
        found = [
            *model.folder.glob("postprocessing.json"),
            *model.folder.glob(f"crossval_results_folds_{folds}/postprocessing.json"),
            *sorted(model.folder.glob("crossval_results_folds_*/postprocessing.json")),
        ]
        if not found:
            return None
        file = found[0]
    if file.suffix == ".pkl":  # The JSON beside it says the same, and is safe to read.
        file = file.with_suffix(".json")
    content = read_document(file)
    steps = []
    try:
        functions = zip(
            content["postprocessing_fns"], content["postprocessing_kwargs"], strict=True
        )
        for function, arguments in functions:
            if function != _KEEP_LARGEST:
                refuse_model(model.folder, f"the postprocessing function {function}")
            step = {
                "labels": _flattened(arguments["labels_or_regions"]),
                "background": arguments.get("background_label", 0),
            }
            steps.append(validate(KeepLargest, step, file))
    except DMTError:
        raise
    except (KeyError, TypeError, ValueError):
        raise DMTError(f"{file} is not nnU-Net's postprocessing.json. Give that file.") from None
    return steps


def _flattened(labels: Any) -> list[Any]:
    if not isinstance(labels, list):
        return [labels]
    return [label for part in labels for label in (part if isinstance(part, list) else [part])]


def _normalization(model: TrainedModel, channel: int) -> Normalization:
    name = model.configuration.normalization_schemes[channel]
    if name not in _SCHEMES:
        refuse_model(model.folder, f"the normalization {name}")
    spec: dict[str, Any] = {"scheme": _SCHEMES[name]}
    if spec["scheme"] == "zscore" and model.configuration.use_mask_for_norm[channel]:
        spec["scheme"] = "masked_zscore"
    if spec["scheme"] == "ct":
        seen = model.plans_manager.foreground_intensity_properties_per_channel[str(channel)]
        window = (seen["percentile_00_5"], seen["percentile_99_5"])
        spec |= {"window": window, "mean": seen["mean"], "std": seen["std"]}
    return validate(Normalization, spec, model.folder / "plans.json")
