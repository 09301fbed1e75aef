"""From a mask to a graph of centrelines, with their measures, and to its surface."""

from nnunet_dmt.morphometry._centrelines import centrelines
from nnunet_dmt.morphometry._graphs import Branch, Centrelines
from nnunet_dmt.morphometry._root_places import RootPlace, parse_roots
from nnunet_dmt.morphometry._stenosis import LEAST_LUMEN
from nnunet_dmt.morphometry._surface import Surface, surface_of
from nnunet_dmt.morphometry._tracing import trace

__all__ = [
    "LEAST_LUMEN",
    "Branch",
    "Centrelines",
    "RootPlace",
    "Surface",
    "centrelines",
    "parse_roots",
    "surface_of",
    "trace",
]
