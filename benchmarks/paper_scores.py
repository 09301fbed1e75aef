"""Membranes, scored as Hu et al. 2021 do: by the error in a Betti number on random patches."""

import numpy as np

from nnunet_dmt import betti_numbers

SIDE = 64
PATCHES = {2: 20, 3: 60}  # From each case, by its axes.
THRESHOLDS = (0.5, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.7)


def betti_error(mask, label, connectivity="full"):
    """Of holes in a plane, and of voids in a volume."""
    room = np.subtract(label.shape, SIDE).clip(0) + 1
    corners = np.random.default_rng(0).integers(room, size=(PATCHES[label.ndim], label.ndim))
    counts = [
        [betti_numbers(own[box], connectivity=connectivity)[-1] for own in (mask, label)]
        for box in (tuple(map(slice, corner, corner + SIDE)) for corner in corners)
    ]
    return float(np.abs(np.diff(counts)).mean())


def best_threshold(predicted):
    def error(threshold):
        return np.mean([betti_error(own > threshold, case.label) for case, own in predicted])

    return min(THRESHOLDS, key=error)


def of(case, mask):
    """Also with the cells as the foreground, whose holes are loose bits of membrane."""
    label = case.label
    return {
        "betti": betti_error(mask, label),
        "betti_of_nothing": betti_error(np.zeros_like(mask), label),
        "betti_of_cells": betti_error(~mask, ~label, "face"),
        "dice": case.dice(mask),
        "dice_of_cells": float(2 * (~mask & ~label).sum() / ((~mask).sum() + (~label).sum())),
        "voi": case.scorer.sheets(mask).voi,
    }
