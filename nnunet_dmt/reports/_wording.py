"""Words shared by the checks, the tables and the page."""

import json
from collections.abc import Sequence
from typing import Any

TITLES = {
    "voxels": "Voxels",
    "unedited_betti": "Before edits",
    "betti": "Betti numbers",
    "betti_without_specks": "Without specks",
    "betti_label": "In the label",
    "betti_error": "Betti error",
    "betti_matching_error": "Matching error",
    "patch_betti_error": "Patch Betti error",
    "dice": "Dice",
    "cldice": "clDice",
    "connected_recall": "Connected recall",
    "correct_routes": "Correct routes",
    "shortcuts": "Shortcuts",
    "centreline_precision": "Centreline precision",
    "length_recall": "Traced length found",
    "length_precision": "Found length traced",
    "branches_detected": "Branches detected",
    "voi_split": "VOI split",
    "voi_merge": "VOI merge",
    "voi_sum": "VOI split + merge",
    "accuracy": "Accuracy",
    "adapted_rand": "Adapted Rand",
    "voi": "VOI",
    "cremi_score": "CREMI score",
    "cells": "Cells",
    "cells_label": "Cells in the label",
}


def feature_names(ndim: int) -> tuple[str, ...]:
    """What each Betti number counts."""
    return ("components", "holes") if ndim == 2 else ("components", "loops", "voids")


def counted(count: int, plural: str) -> str:
    return f"{count} {plural.removesuffix('s') if count == 1 else plural}"


def span(low: int, high: int | None) -> str:
    if high is None:
        return f"at least {low}"
    return str(low) if low == high else f"{low} to {high}"


def millimetres(spacing: Sequence[float]) -> str:
    factor, unit = _suited_unit(max(spacing))
    return " × ".join(f"{factor * step:.3g}" for step in spacing) + f" {unit}"


def show_size(value: float | None, unit: str, power: int = 1, digits: int = 3) -> str:
    """A length, or with `power` an area or volume, that is given in mm or voxels; with its unit."""
    if value is None:
        return "–"
    factor = 1
    if unit == "mm":
        factor, unit = _suited_unit(value ** (1 / power))
        unit += ("", "²", "³")[power - 1]
    value *= factor**power
    return f"{value:,.0f} {unit}" if value >= 10**digits - 0.5 else f"{value:.{digits}g} {unit}"


def _suited_unit(length: float) -> tuple[int, str]:
    if not length or length >= 0.1:
        return 1, "mm"
    return (10**3, "µm") if length * 10**3 >= 0.1 else (10**6, "nm")


def show(value: Any) -> str:
    """A value as tables print it."""
    if isinstance(value, list | tuple):
        return ", ".join(map(show, value))
    if isinstance(value, float):
        if 0 < abs(value) < 0.001:
            return f"{value:.2g}"
        return f"{value:.3f}" if abs(value) < 1 else f"{value:.2f}".rstrip("0").rstrip(".")
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return "–" if value is None else str(value)
