"""Ridges, walls and persistence pairs of a likelihood map, in NumPy and Numba alone."""

from nnunet_dmt.morse._mask import morse_mask

__all__ = ["morse_mask"]
