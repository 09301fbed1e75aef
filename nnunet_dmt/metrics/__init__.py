"""Betti numbers, Betti matching, skeletons, and scores of overlap and connectivity."""

from nnunet_dmt.metrics._betti import betti_numbers, betti_with_and_without_specks
from nnunet_dmt.metrics._branches import Branching
from nnunet_dmt.metrics._cells import commonest_partners, overlaps_of, score_cells, score_overlaps
from nnunet_dmt.metrics._connectivity import ConnectivityScorer, connectivity_scores
from nnunet_dmt.metrics._crops import ClassBoxes
from nnunet_dmt.metrics._graph import Graph
from nnunet_dmt.metrics._masks import (
    Connectivity,
    as_mask,
    as_spacing,
    class_mask,
    describe_connectivity,
)
from nnunet_dmt.metrics._matching import betti_matching_error, component_matching_error
from nnunet_dmt.metrics._minkowski import Minkowski
from nnunet_dmt.metrics._runs import component_runs, euler_number
from nnunet_dmt.metrics._scores import score_masks

__all__ = [
    "Branching",
    "ClassBoxes",
    "Connectivity",
    "ConnectivityScorer",
    "Graph",
    "Minkowski",
    "as_mask",
    "as_spacing",
    "betti_matching_error",
    "betti_numbers",
    "betti_with_and_without_specks",
    "class_mask",
    "commonest_partners",
    "component_matching_error",
    "component_runs",
    "connectivity_scores",
    "describe_connectivity",
    "euler_number",
    "overlaps_of",
    "score_cells",
    "score_masks",
    "score_overlaps",
]
