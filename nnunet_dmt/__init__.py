"""Segmentation that comes out connected: the discrete-Morse-theory loss for nnU-Net.

The names in `__all__` are the public interface. Each loads on first use, so importing the package
costs nothing, and torch is imported only for the loss and the trainers.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nnunet_dmt._support.errors import DMTError
    from nnunet_dmt.batch import predict_folder
    from nnunet_dmt.decoding import cells, reconnect
    from nnunet_dmt.inference import Predictor
    from nnunet_dmt.metrics import betti_matching_error, betti_numbers, connectivity_scores
    from nnunet_dmt.morphometry import centrelines
    from nnunet_dmt.morse import morse_mask
    from nnunet_dmt.quality import evaluate
    from nnunet_dmt.training.loss import DMTLoss
    from nnunet_dmt.training.trainer import (
        nnUNetTrainerDMT,
        nnUNetTrainerDMTNoMirroring,
        nnUNetTrainerDMTPaper,
    )

__version__ = "0.3.0"
__all__ = [
    "DMTError",
    "DMTLoss",
    "Predictor",
    "betti_matching_error",
    "betti_numbers",
    "cells",
    "centrelines",
    "connectivity_scores",
    "evaluate",
    "morse_mask",
    "nnUNetTrainerDMT",
    "nnUNetTrainerDMTNoMirroring",
    "nnUNetTrainerDMTPaper",
    "predict_folder",
    "reconnect",
]

_HOMES = {
    "DMTError": "_support.errors",
    "DMTLoss": "training.loss",
    "Predictor": "inference",
    "betti_matching_error": "metrics",
    "betti_numbers": "metrics",
    "cells": "decoding",
    "centrelines": "morphometry",
    "connectivity_scores": "metrics",
    "evaluate": "quality",
    "morse_mask": "morse",
    "nnUNetTrainerDMT": "training.trainer",
    "nnUNetTrainerDMTNoMirroring": "training.trainer",
    "nnUNetTrainerDMTPaper": "training.trainer",
    "predict_folder": "batch",
    "reconnect": "decoding",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
