"""The loss's picture in docs/results.md."""

import loss_runs  # isort: skip  # It sets nnU-Net's variables.

from matplotlib.figure import Figure
from PIL import Image

from loss_arms import OURS, RIVAL_ARMS, STOCK, WITH_RIVALS
from piece_pictures import draw_pieces
from results_tables import PAGE

SHOWN = (STOCK, RIVAL_ARMS[0], OURS)


def draw_masks():
    """The first test case of each set, raw, with seed 0. The largest component is grey."""
    size = len(WITH_RIVALS), len(SHOWN) + 1
    figure = Figure(figsize=(3.2 * size[1], 3.0 * size[0]), layout="constrained")
    for name, row in zip(WITH_RIVALS, figure.subplots(*size), strict=True):
        masks = {}
        for arm in SHOWN:
            for run in loss_runs.finished(name, arm, "compared")[:1]:
                case, likelihood = loss_runs.predicted(name, arm, 0, run["strength"], "test")[0]
                masks |= {"label": case.label, arm.title: likelihood > 0.5}
        for axes, (title, mask) in zip(row, masks.items(), strict=False):
            axes.set_title(f"{name}, {title}: {draw_pieces(axes, mask)} pieces", fontsize=9)
        for axes in row:
            axes.axis("off")
    path = PAGE.with_name("masks.png")
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)
