"""What each epoch adds to nnU-Net's own log, and its plot."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.ticker import MaxNLocator, SymmetricalLogLocator
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12.

from nnunet_dmt.training.trainer._plots import figure_at

_LEAST_DICE = 0.1


class Epoch(TypedDict):
    term: float
    mask_share: float  # Of the voxels, that get extra cross-entropy: the Morse mask or the joins.
    seconds: float
    betti_error: list[float]


def describe(epoch: Epoch, titles: Sequence[str]) -> str:
    marked = " and ".join(filter(None, titles))
    return (
        f"DMT: topology term {epoch['term']:.5f}, mask share {epoch['mask_share']:.3%} of voxels "
        f"({marked}), time {epoch['seconds']:.2f} s"
    )


def unlearnt_warning(dice: Mapping[str, Sequence[float]]) -> str | None:
    """From each class's pseudo Dice in each epoch, which is NaN where the class was absent."""
    unlearnt = [
        name
        for name, epochs in dice.items()
        if (known := [each for each in epochs if not math.isnan(each)]) and max(known) < _LEAST_DICE
    ]
    if not unlearnt:
        return None
    return (
        f"The warm-up has not learnt {', '.join(unlearnt)}: the pseudo Dice stayed below "
        f"{_LEAST_DICE}. The term removes false pieces, and may then remove them all. Train for "
        "longer, or leave such classes out of the term with DMT_CLASSES."
    )


def plot(history: Sequence[Epoch], warmup_epochs: int, path: Path) -> None:
    with figure_at(path, (9, 7)) as figure:
        term, betti = figure.subplots(2, sharex=True)
        trained = range(warmup_epochs, len(history))
        term.plot(trained, [history[epoch]["term"] for epoch in trained], ".-", color="black")
        term.set(ylabel="topology term", ylim=(0, None))
        for dimension, colour in enumerate(("#0072B2", "#E69F00", "#009E73")):
            errors = [epoch["betti_error"][dimension:] for epoch in history]
            if any(errors):
                values = [error[0] if error else math.nan for error in errors]
                betti.plot(values, ".-", color=colour, label=f"β{dimension}")
        betti.set(xlabel="epoch", ylabel="Betti error per validation patch\n(full connectivity)")
        # The first epochs' errors are hundreds of times the later ones.
        betti.set_yscale("symlog", linthresh=1)
        betti.set_ylim(bottom=0)
        betti.yaxis.set_major_locator(SymmetricalLogLocator(linthresh=1, base=10, subs=(1, 3)))
        betti.yaxis.set_major_formatter("{x:g}")
        betti.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        for axes in (term, betti) if warmup_epochs else ():
            end = min(warmup_epochs, len(history))
            axes.axvspan(-0.5, end - 0.5, color="0.92", label="warm-up", zorder=0)
        if betti.get_legend_handles_labels()[0]:
            betti.legend()
