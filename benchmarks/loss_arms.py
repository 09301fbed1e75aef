"""The arms of the loss's benchmark, and the sets that each is tried on."""

from dataclasses import dataclass, field
from hashlib import sha256


@dataclass(frozen=True)
class Arm:
    """`settings` are the trainer's, and a `rival` takes the place of its terms."""

    title: str
    settings: dict = field(default_factory=dict)
    rival: str | None = None
    is_tuned: bool = False
    on_background: bool = False

    @property
    def key(self) -> str:
        """It changes with the settings, so that no other arm's runs are taken for its own."""
        return f"{self.title} {sha256(repr(self).encode()).hexdigest()[:4]}"

    def at(self, strength: float) -> str:
        return f"{self.key} x{strength:.3g}"


def _as_in_the_paper(title, rival=None, *, on_background=False, **settings):
    paper = {"objective": "paper", "epsilon": 0.2, "beta": 3, "exact": not rival}
    return Arm(title, paper | {"pixel_loss": "ce"} | settings, rival, False, on_background)


STOCK, OURS = Arm("stock", {"beta": 0}), Arm("nnUNetTrainerDMT")
AS_RELEASED = Arm("with release 0.2's weights", {"pair_share": None, "join_share": None})
RIVAL_ARMS = tuple(
    Arm(name, {"epsilon": 0.2}, name, is_tuned=True)
    for name in ("Skeleton Recall", "clDice", "Betti matching")
)
PAPER_ARMS = (
    _as_in_the_paper("cross-entropy", beta=0),
    _as_in_the_paper("paper"),
    _as_in_the_paper("paper, cells as foreground", on_background=True),
)
PAPER_ARMS_IN_2D = (
    *PAPER_ARMS,
    _as_in_the_paper("paper, β = 30", beta=30),
    *(_as_in_the_paper(name, name) for name in ("re-weighted", "Canny", "ridge detector")),
    *(_as_in_the_paper(name, name, beta=None) for name in ("TopoLoss", "MALIS")),
)

TUBES_IN_3D, CELLS_IN_3D = ("ircad", "ircad_reversed", "diadem_op", "vesselnn"), ("fibsem", "cremi")
WITH_RIVALS = ("ircad", "diadem_op", "vesselnn")
# By set, the arms that are scored as users would, and those that are scored as the paper does.
COMPARED = dict.fromkeys((*TUBES_IN_3D, *CELLS_IN_3D, "chase_db1"), (STOCK, OURS))
COMPARED |= dict.fromkeys(WITH_RIVALS, (STOCK, OURS, AS_RELEASED, *RIVAL_ARMS))
HEADLINE = {"cremi_slices": (*PAPER_ARMS_IN_2D, STOCK, OURS), "fibsem": (*PAPER_ARMS, STOCK, OURS)}
