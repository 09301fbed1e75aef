"""Betti numbers, Betti matching, skeletons, and scores of overlap and connectivity."""

from nnunet_dmt.metrics._betti import betti_numbers, betti_with_and_without_specks
from nnunet_dmt.metrics._branches import SPECK_VOXELS, filled, open_tunnels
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
    surroundings,
)
from nnunet_dmt.metrics._matching import betti_matching_error, component_matching_error
from nnunet_dmt.metrics._minkowski import Minkowski
from nnunet_dmt.metrics._runs import Components, component_runs, euler_number, pack, popcount
from nnunet_dmt.metrics._scores import score_masks
from nnunet_dmt.metrics._skeleton import is_simple, skeleton_points

__all__ = [
    "SPECK_VOXELS",
    "ClassBoxes",
    "Components",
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
    "filled",
    "is_simple",
    "open_tunnels",
    "overlaps_of",
    "pack",
    "popcount",
    "score_cells",
    "score_masks",
    "score_overlaps",
    "skeleton_points",
    "surroundings",
]
