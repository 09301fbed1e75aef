"""A bundle's manifest, its loading, and what it expects of a case."""

from nnunet_dmt.bundles._bundle import Bundle, load_bundle
from nnunet_dmt.bundles._expected import checks_for
from nnunet_dmt.bundles._from_plans import refuse_model, resampling_in
from nnunet_dmt.bundles._manifest import (
    FORMAT,
    MANIFEST_NAME,
    CaseComparison,
    KeepLargest,
    Manifest,
    Model,
    Normalization,
    Resampling,
    Stage,
    Training,
    Verification,
    Weights,
    fingerprint_of,
)
from nnunet_dmt.bundles._reading import options_for
from nnunet_dmt.bundles._spacing import heeded_axes, heeded_spacing, model_spacing, takes_spacing

__all__ = [
    "FORMAT",
    "MANIFEST_NAME",
    "Bundle",
    "CaseComparison",
    "KeepLargest",
    "Manifest",
    "Model",
    "Normalization",
    "Resampling",
    "Stage",
    "Training",
    "Verification",
    "Weights",
    "checks_for",
    "fingerprint_of",
    "heeded_axes",
    "heeded_spacing",
    "load_bundle",
    "model_spacing",
    "options_for",
    "refuse_model",
    "resampling_in",
    "takes_spacing",
]
