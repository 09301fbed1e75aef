"""From a mask to a graph of centrelines, with their measures, and to its surface."""

from nnunet_dmt.morphometry._centrelines import centrelines, trace
from nnunet_dmt.morphometry._graphs import Branch, Centrelines, Stenosis
from nnunet_dmt.morphometry._roots import Remoteness
from nnunet_dmt.morphometry._stenosis import LEAST_LUMEN

__all__ = ["LEAST_LUMEN", "Branch", "Centrelines", "Remoteness", "Stenosis", "centrelines", "trace"]
