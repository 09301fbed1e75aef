"""Checks without a label, and evaluation against one."""

from nnunet_dmt.quality._checks import Checks
from nnunet_dmt.quality._classes import settle_classes
from nnunet_dmt.quality._distrust import model_notices
from nnunet_dmt.quality._evaluate import evaluate
from nnunet_dmt.quality._expectations import Expectations, measure_expectations
from nnunet_dmt.quality._measure import SPECK_SIZE, measure_intensities, measure_label_file
from nnunet_dmt.quality._parting import LEAST_CHANCES, choose_parting, try_partings
from nnunet_dmt.quality._rules import Rules, read_rules
from nnunet_dmt.quality._selection import (
    Trial,
    auc_for_the_worst_quarter,
    candidates,
    choose_decoding,
    merit,
    try_decodings,
)

__all__ = [
    "LEAST_CHANCES",
    "SPECK_SIZE",
    "Checks",
    "Expectations",
    "Rules",
    "Trial",
    "auc_for_the_worst_quarter",
    "candidates",
    "choose_decoding",
    "choose_parting",
    "evaluate",
    "measure_expectations",
    "measure_intensities",
    "measure_label_file",
    "merit",
    "model_notices",
    "read_rules",
    "settle_classes",
    "try_decodings",
    "try_partings",
]
