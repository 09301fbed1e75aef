"""The chance that two regions which touch are of one cell."""

from typing import Literal

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.decoding._chances import Weights
from nnunet_dmt.decoding._contacts import ContactGraph
from nnunet_dmt.decoding._evidence import Evidence

Setting = Literal["plane", "volume", "sections"]

# From benchmarks/kinship.py. Fitted bundles decide by these, so they must stay.
KINSHIP_WEIGHTS: dict[Setting, Weights] = {
    "plane": {
        "constant": 0.41,
        "depth": -0.87,
        "depth_by_width": -0.2,
        "spread": -0.22,
        "clear": 0.46,
        "clear_width": -0.33,
        "share": 0.88,
        "log_share": -0.3,
        "open_share": 0.62,
        "smaller": -0.12,
        "larger": -0.79,
        "slimmer": -0.08,
        "stouter": 0.89,
        "wider": -0.51,
        "in_membrane": 4.01,
    },
    "volume": {
        "constant": -1.63,
        "depth": -0.56,
        "depth_by_width": -0.33,
        "spread": 0.57,
        "clear": 0.35,
        "clear_width": 0.02,
        "share": 1.56,
        "log_share": -0.41,
        "open_share": 1.35,
        "smaller": -0.48,
        "larger": 1.0,
        "slimmer": -0.4,
        "stouter": -1.29,
        "wider": -0.81,
        "in_membrane": 0.86,
    },
    "sections": {
        "constant": 2.39,
        "beside": 0.58,
        "wall": 0.28,
        "depth": -0.87,
        "closed": -1.37,
        "open": 0.85,
        "overlap": 2.42,
        "core_overlap": 2.44,
        "crossing": -3.05,
        "leap": 1.71,
        "leap_overlap": 1.61,
        "leap_core_overlap": 1.66,
        "leap_share": 0.09,
        "contact": 0.02,
        "share": 0.55,
        "core_share": 1.89,
        "smaller": -0.83,
        "larger": -0.51,
    },
}

_WIDEST = 60  # Units. Larger regions and contacts are all alike, as few were there to learn from.
_LEAST_SHARE = 0.001
_SIDE_OF_A_SECTION = 5  # What a wall's length counts for, against a link's area.


def kinship_evidence(graph: ContactGraph, setting: Setting) -> Evidence:
    if setting == "sections":
        return _across_sections(graph)
    axes = 2 if setting == "plane" else 3
    regions, walls, pairs = graph.regions, graph.walls, graph.pairs
    sizes, surfaces = regions.size[pairs], graph.totals(walls.area) + regions.rim[pairs]
    widths, stoutness = _log_width(sizes, axes), _log_width(sizes / surfaces, 1)
    mean, depth = walls.likelihood / walls.area, walls.log_odds / walls.area
    share, opening = walls.area / np.minimum(*surfaces), (walls.area - walls.likelihood).clip(0)
    return {
        "depth": depth,
        "depth_by_width": depth * np.minimum(*widths),
        "spread": np.sqrt((walls.squares / walls.area - mean**2).clip(0)),
        "clear": walls.clear / walls.area,
        "clear_width": _log_width(1 + walls.clear, axes - 1),
        "share": share,
        "log_share": np.log(share.clip(_LEAST_SHARE)),
        "open_share": opening / (_LEAST_SHARE + np.minimum(*graph.totals(opening))),
        "smaller": np.minimum(*widths),
        "larger": np.maximum(*widths),
        "slimmer": np.minimum(*stoutness),
        "stouter": np.maximum(*stoutness),
        "wider": np.log1p(np.maximum(*(regions.clearance[pairs] / sizes))),
        "in_membrane": np.maximum(*(regions.likelihood[pairs] / sizes)),
    }


def _across_sections(graph: ContactGraph) -> Evidence:
    """Two neurites that run side by side overlap a little in many sections, and meet in as many."""
    walls, links, leaps = graph.walls, graph.links, graph.leaps
    whole = _SIDE_OF_A_SECTION * walls.area + links.area + leaps.area
    side = _SIDE_OF_A_SECTION / whole
    widths = _log_width(graph.regions.size[graph.pairs], 3)
    return {
        "beside": walls.area * side,
        "wall": walls.likelihood * side,
        "depth": walls.log_odds * side,
        "closed": _log_width(1 + walls.likelihood, 2),
        "open": _log_width(1 + walls.area - walls.likelihood, 2),
        "overlap": links.overlap / whole,
        "core_overlap": links.core_overlap / whole,
        "crossing": links.likelihood / whole,
        "leap": leaps.area / whole,
        "leap_overlap": leaps.overlap / whole,
        "leap_core_overlap": leaps.core_overlap / whole,
        "leap_share": leaps.core / (1 + np.minimum(*graph.totals(leaps.core))),
        "contact": _log_width(1 + links.area, 3),
        "share": links.area / (1 + np.minimum(*graph.totals(links.area))),
        "core_share": links.core / (1 + np.minimum(*graph.totals(links.core))),
        "smaller": np.minimum(*widths),
        "larger": np.maximum(*widths),
    }


def _log_width(sizes: Doubles, axes: int) -> Doubles:
    return np.asarray((np.log(sizes) / axes).clip(max=np.log(_WIDEST)))
