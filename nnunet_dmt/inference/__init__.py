"""The stages of a prediction. Neither nnU-Net nor, for ONNX bundles, PyTorch is needed."""

from nnunet_dmt.inference._case_result import CaseResult, OutputLabels, Segmentation
from nnunet_dmt.inference._diagnosis import diagnose_prediction
from nnunet_dmt.inference._editing import DecodingPlan
from nnunet_dmt.inference._maker import ResultMaker
from nnunet_dmt.inference._pipeline import Pipeline, Prepared, naming
from nnunet_dmt.inference._placement import Placement
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference._preprocessing import Spread, is_masked, one_hot, part_of_a_channel
from nnunet_dmt.inference._resampling import Resampler
from nnunet_dmt.inference._reviewing import (
    Verdict,
    all_edits,
    beside,
    decided,
    reviewed,
    with_edits_kept,
)
from nnunet_dmt.inference._setups import Compared, compare_setups
from nnunet_dmt.inference._view import ModelView, Sampling

__all__ = [
    "CaseResult",
    "Compared",
    "DecodingPlan",
    "ModelView",
    "OutputLabels",
    "Pipeline",
    "Placement",
    "Predictor",
    "Prepared",
    "Resampler",
    "ResultMaker",
    "Sampling",
    "Segmentation",
    "Spread",
    "Verdict",
    "all_edits",
    "beside",
    "compare_setups",
    "decided",
    "diagnose_prediction",
    "is_masked",
    "naming",
    "one_hot",
    "part_of_a_channel",
    "reviewed",
    "with_edits_kept",
]
