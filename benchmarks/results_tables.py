"""The loss's tables in docs/results.md, from the runs that have finished."""

import loss_runs  # isort: skip  # It sets nnU-Net's variables.

import numpy as np

import unchanged_recipe
from kept_scores import kept
from loss_arms import CELLS_IN_3D, COMPARED, HEADLINE, OURS, STOCK, TUBES_IN_3D
from pages import write_between
from places import ROOT

PAGE = ROOT / "docs" / "results.md"
TITLES = {
    "diadem_op": "Axons",
    "vesselnn": "Two-photon vessels",
    "ircad": "Liver veins, one patient",
    "ircad_reversed": "Liver veins, the other",
}
# By heading: which scores of a run, which of them, and its digits.
TUBES = {
    "Dice": ("raw", "dice", 3),
    "Wrong pieces": ("raw", "component_error", 0),
    "Routes": ("raw", "correct_routes", 3),
    "Shortcuts": ("raw", "shortcuts", 3),
    "Centreline precision": ("raw", "centreline_precision", 3),
    "Fitted: Dice": ("fitted", "dice", 3),
    "Fitted: routes": ("fitted", "correct_routes", 3),
}
CELLS = {
    "Dice": ("raw", "dice", 3),
    "VOI": ("fitted", "voi", 2),
    "Split": ("fitted", "voi_split", 2),
    "Merge": ("fitted", "voi_merge", 2),
}
PAPER = {
    "Dice": ("raw", "dice", 3),
    "Betti error": ("raw", "betti", 2),
    "VOI": ("raw", "voi", 2),
    "Of the cells: Dice": ("raw", "dice_of_cells", 3),
    "Of the cells: Betti error": ("raw", "betti_of_cells", 2),
    "Best threshold": ("best", "threshold", 2),
    "There: Betti error": ("best", "betti", 2),
    "There: VOI": ("best", "voi", 2),
}


def spread(values, digits):
    deviation = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{np.mean(values):.{digits}f}{deviation}"


def table(columns, sets):
    """`sets` has the runs of each arm of each set. Empty, if there are none."""
    rows = []
    for name, arms in sets.items():
        for number, (title, runs) in enumerate(item for item in arms.items() if item[1]):
            tuned = f", ×{runs[0]['strength']:g}" if runs[0].get("strength", 1) != 1 else ""
            cells = (spread([r[kind][key] for r in runs], n) for kind, key, n in columns.values())
            rows.append(["" if number else name, title + tuned, str(len(runs)), *cells])
    headings = ["Set", "Arm", "Seeds", *columns]
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:], ""]) if rows else ""


def runs_of(names, kind="compared"):
    arms = COMPARED if kind == "compared" else HEADLINE
    return {n: {a.title: loss_runs.finished(n, a, kind) for a in arms[n]} for n in names}


def runs_with_the_recipe():
    name, scores = unchanged_recipe.NAME, kept(unchanged_recipe.SCORES)
    keys = {arm: f"{name}: {arm}" for arm in unchanged_recipe.ARMS}
    return {name: {arm: [scores[key]] for arm, key in keys.items() if key in scores}}


def summary():
    """The README's table. Its steps are in the order in which users take them."""
    headings = "Volumes", "Routes: nnU-Net", "With `fit`", "And the loss", "Their Dice"
    lines = [f"| {' | '.join(headings)} | Wrong pieces: nnU-Net / the loss |", "|---" * 6 + "|"]
    steps = [(STOCK, "raw"), (STOCK, "fitted"), (OURS, "fitted")]
    for name, arms in runs_of(TITLES).items():
        if not (arms[STOCK.title] and arms[OURS.title]):
            return ""
        routes, dice, pieces = (
            [[run[kind][key] for run in arms[arm.title]] for arm, kind in own]
            for key, own in (
                ("correct_routes", steps),
                ("dice", steps),
                ("component_error", [(STOCK, "raw"), (OURS, "raw")]),
            )
        )
        cells = [spread(own, 2) for own in routes]
        cells += [" / ".join(f"{np.mean(own):.2f}" for own in dice)]
        cells += [" / ".join(f"{np.mean(own):.0f}" for own in pieces)]
        lines.append(f"| {TITLES[name]} | {' | '.join(cells)} |")
    return "\n".join(lines)


def write_tables():
    if text := summary():
        write_between(ROOT / "README.md", "summary", text)
    tables = {
        "tubes": table(TUBES, runs_of([*TUBES_IN_3D, "chase_db1"])),
        "cells": table(CELLS, runs_of(CELLS_IN_3D)),
        "paper": table(PAPER, runs_of(HEADLINE, "headline")),
        "recipe": table(TUBES, runs_with_the_recipe()),
    }
    for name, text in tables.items():
        print(text or f"The table '{name}' stays as it is: this code has made no run for it.\n")
        if text:
            write_between(PAGE, name, text)
