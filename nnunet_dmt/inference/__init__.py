"""Bundles, and prediction with them. Neither nnU-Net nor, for ONNX bundles, PyTorch is needed."""

from nnunet_dmt.inference._bundle import Bundle, load_bundle
from nnunet_dmt.inference._predictor import Predictor
from nnunet_dmt.inference._results import Logits, Prediction, Prepared

__all__ = ["Bundle", "Logits", "Prediction", "Predictor", "Prepared", "load_bundle"]
