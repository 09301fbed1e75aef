"""From a mask to a graph of centrelines, with their measures, and to its surface."""

from nnunet_dmt.morphometry._centrelines import centrelines
from nnunet_dmt.morphometry._graphs import Branch, Centrelines
from nnunet_dmt.morphometry._joining import JoinedGraph
from nnunet_dmt.morphometry._root_places import RootPlace, parse_roots
from nnunet_dmt.morphometry._stenosis import LEAST_LUMEN
from nnunet_dmt.morphometry._stretches import Stretches, stretches_within
from nnunet_dmt.morphometry._surface import Surface, surface_of
from nnunet_dmt.morphometry._tracing import trace

__all__ = [
    "LEAST_LUMEN",
    "Branch",
    "Centrelines",
    "JoinedGraph",
    "RootPlace",
    "Stretches",
    "Surface",
    "centrelines",
    "parse_roots",
    "stretches_within",
    "surface_of",
    "trace",
]
