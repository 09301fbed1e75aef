"""A stage's folds and mirrors as one network, on the host or on a device."""

from nnunet_dmt.inference.ensembles._dealt import fast_logits
from nnunet_dmt.inference.ensembles._ensemble import Ensemble
from nnunet_dmt.inference.ensembles._loading import load_ensembles, on_the_host
from nnunet_dmt.inference.ensembles._on_device import DeviceEnsemble, StageFiles

__all__ = [
    "DeviceEnsemble",
    "Ensemble",
    "StageFiles",
    "fast_logits",
    "load_ensembles",
    "on_the_host",
]
