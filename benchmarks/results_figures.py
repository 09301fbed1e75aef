"""The loss's two figures in docs/results.md."""

import loss_arms  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from labelled_sets import LOSS_SETS as SETS
from nnunet_dmt._support.colours import DISTINCT_COLOURS
from piece_pictures import draw_pieces
from results_tables import PAGE, PLANNED, TITLES, results

SHOWN = (
    "stock",
    PLANNED,
    "connect",
    "pairs",
    "Skeleton Recall",
    "Skeleton Recall + pairs",
    "clDice",
    "Betti matching",
    "paper",
)
MASKS = ("stock", "Skeleton Recall", "connect")


def draw_trade_off():
    """Dice against routes or VOI. Small dots are single seeds."""
    panels = [
        (name, own, arms)
        for name in SETS
        if "stock" in (arms := results(name))
        for own in arms["stock"][0]["raw"]
    ]
    figure = Figure(figsize=(12, 7), layout="constrained")
    *grid, spare = figure.subplots(2, 3).ravel()
    for axes, (name, own, arms) in zip(grid, panels, strict=False):
        key = "voi" if SETS[name].form == "sheets" else "correct_routes"
        for title, colour, marker in zip(
            SHOWN, ("black", "navy", *DISTINCT_COLOURS), "o**sv^DPX", strict=True
        ):
            if title not in arms:
                continue
            raw, decoded = (
                np.array([[run[kind][own][k] for k in ("dice", key)] for run in arms[title]])
                for kind in ("raw", "decoded")
            )
            axes.plot(*raw.T, ".", color=colour, markersize=3)
            size = 15 if marker == "*" else 8
            axes.plot(*raw.mean(0), marker, color=colour, markersize=size, label=title)
            axes.plot(*decoded.mean(0), marker, color=colour, markersize=size, fillstyle="none")
        axes.locator_params(axis="x", nbins=5)
        axes.set(
            title=name if own == "foreground" else f"{name}, {own}",
            xlabel="Dice",
            ylabel=TITLES[key],
        )
    spare.axis("off")
    spare.legend(
        *grid[0].get_legend_handles_labels(), loc="center", title="Filled: raw. Open: decoded."
    )
    figure.savefig(PAGE.with_name("routes.png"), dpi=100)


def draw_masks():
    """The first test case of each set, raw, with seed 0. The largest component is grey."""
    figure = Figure(figsize=(3.2 * (len(MASKS) + 1), 3.3 * len(SETS)), layout="constrained")
    for name, row in zip(SETS, figure.subplots(len(SETS), len(MASKS) + 1), strict=True):
        masks, arms = {}, results(name)
        for title in (title for title in MASKS if title in arms):
            strength = arms[PLANNED if title == "connect" else title][0]["strength"]
            case, maps = loss_arms.predicted(name, loss_arms.ARMS[title], 0, strength, "test")[0]
            *_, own = maps
            masks |= {"label": case.targets[own].label, title: maps[own] > 0.5}
        for axes, (title, mask) in zip(row, masks.items(), strict=False):
            count = draw_pieces(axes, mask, along=int(name == "lung_trees"))
            axes.set_title(f"{name}, {title}: {count} pieces", fontsize=9)
        for axes in row:
            axes.axis("off")
    path = PAGE.with_name("masks.png")
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)
