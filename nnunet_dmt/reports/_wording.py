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
    return " × ".join(f"{step:.3g}" for step in spacing) + " mm"


def show(value: Any) -> str:
    """A value as tables print it."""
    if isinstance(value, list | tuple):
        return ", ".join(map(show, value))
    if isinstance(value, float):
        return f"{value:.3f}" if abs(value) < 1 else f"{value:.2f}".rstrip("0").rstrip(".")
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return "–" if value is None else str(value)
