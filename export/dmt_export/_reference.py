"""A whole case, predicted by nnU-Net itself and by the bundle."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from dmt_export._trained import TrainedModel
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.bundles import Bundle, CaseComparison
from nnunet_dmt.images import Image, ReadOptions
from nnunet_dmt.inference import ModelView, Predictor
from nnunet_dmt.metrics import betti_numbers

MAX_DIFFERING_SHARE = 0.01


def compare_case(bundle: Bundle, stages: Sequence[TrainedModel], case: Path) -> CaseComparison:
    """Both run on the CPU with their defaults. Too many differing voxels are an error."""
    predictor = Predictor(bundle, device="cpu", threads=torch.get_num_threads(), reconnect=False)
    image = predictor.pipeline.read(case, ReadOptions())
    ours = predictor.pipeline.predict(image).labels
    del predictor
    model = bundle.manifest.model
    labels = _nnunet_labels(bundle, stages, image)
    values = [model.label_values.get(label, label) for label in range(int(labels.max()) + 1)]
    theirs = np.array(values, ours.dtype)[labels]

    differing = int(np.count_nonzero(ours != theirs))
    agreement = 1 - differing / ours.size
    if differing > MAX_DIFFERING_SHARE * ours.size:
        raise DMTError(
            f"on {case}, the bundle and nnU-Net agree on only {agreement:.3%} of the voxels, so no "
            "bundle was kept. nnU-Net's float16 sums can cause that in a tiny image or a barely "
            "trained model. Otherwise try the other --format, or predict with nnUNetv2_predict."
        )

    def betti(segmentation: NDArray[Any]) -> dict[str, tuple[int, ...]]:
        shown = segmentation[0] if image.is_plane else segmentation
        return {name: betti_numbers(np.isin(shown, of)) for name, of in bundle.classes.items()}

    return CaseComparison(
        shape=ours.shape,
        differing_voxels=differing,
        agreement=agreement,
        betti=betti(ours),
        nnunet_betti=betti(theirs),
    )


def _nnunet_labels(bundle: Bundle, stages: Sequence[TrainedModel], image: Image) -> NDArray[Any]:
    """nnU-Net gets the array that we read, since it may have no reader for the file."""
    from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

    model = bundle.manifest.model
    view = ModelView(image, model)
    backward = np.argsort(model.transpose)
    # nnU-Net transposes for itself, planes included.
    array = view.array.transpose(0, *(backward + 1)).astype(np.float32)
    untransposed = [view.spacing[axis] for axis in backward]
    labels = None
    for stage in stages:
        weights = []
        for _, network in stage.networks():
            weights.append({key: value.clone() for key, value in network.state_dict().items()})
        with stage.reading_plans():
            reference = nnUNetPredictor(device=torch.device("cpu"), allow_tqdm=False)
            reference.manual_initialization(
                network,
                stage.plans_manager,
                stage.configuration,
                weights,
                stage.dataset,
                stage.trainer_name,
                stage.mirror_axes or None,
            )
        # Signed, as nnU-Net marks what lies outside the image with -1.
        previous = None if labels is None else labels[None].astype(np.int32)
        labels = reference.predict_single_npy_array(array, {"spacing": untransposed}, previous)
    return view.placement.from_view(np.asarray(labels).transpose(model.transpose))
