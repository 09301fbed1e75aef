"""Ridges, walls and persistence pairs of a likelihood map, in NumPy and Numba alone."""
