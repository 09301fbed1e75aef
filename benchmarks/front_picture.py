"""The README's picture: the first test axon, from the first seed, before and after."""

import loss_runs  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from scipy import ndimage

from kept_scores import kept
from loss_arms import OURS, STOCK
from nnunet_dmt import reconnect
from nnunet_dmt._support.colours import DISTINCT_COLOURS
from places import ROOT

SET = "diadem_op"
COLOURS = ListedColormap(["black", "0.75", *DISTINCT_COLOURS])


def draw_pieces(axes, mask, along):
    """Seen along an axis, with the largest piece in grey. Returns the number of pieces."""
    pieces, count = ndimage.label(mask, np.ones((3, 3, 3)))
    codes = np.where(pieces, 2 + pieces % len(DISTINCT_COLOURS), 0)
    codes[pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()] = 1
    axes.imshow(COLOURS(codes.max(axis=along)))
    axes.axis("off")
    return count


def draw():
    torch.set_num_threads(1)  # As in the runs that were scored; more would round otherwise.
    if loss_runs.branches.warm_up_digest(SET, 0) != kept(SET).get("warm-up: 0"):
        print("The picture stays as it is: the kept scores are of another processor's training.")
        return
    (case, stock), (_, ours) = (
        loss_runs.predicted(SET, arm, 0, 1, "test")[0] for arm in (STOCK, OURS)
    )
    masks = {
        "nnU-Net": stock > 0.5,
        "With nnunet-dmt": reconnect(ours, "tubes", spacing=case.spacing).mask,
        "The tracing": case.label,
    }
    (box,) = ndimage.find_objects(np.any([*masks.values()], axis=0).view(np.uint8))
    figure = Figure(figsize=(12, 3.9), layout="constrained")
    for axes, (title, mask) in zip(figure.subplots(1, 3), masks.items(), strict=True):
        count = draw_pieces(axes, mask[box], int(np.argmax(case.spacing)))
        axes.set_title(f"{title}: {count} piece{'s' * (count != 1)}", fontsize=14)
    figure.savefig(ROOT / "docs" / "axon.png", dpi=110, bbox_inches="tight")


if __name__ == "__main__":
    draw()
