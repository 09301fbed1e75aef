"""From a mask to a graph of centrelines, with their measures."""

from nnunet_dmt.morphometry._centrelines import Branch, Centrelines, centrelines

__all__ = ["Branch", "Centrelines", "centrelines"]
