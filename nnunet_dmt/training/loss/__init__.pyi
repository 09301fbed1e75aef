from ._calibration import calibrate
from ._loss import DMTLoss
from ._ranks import from_all_ranks, is_first_rank
from ._rehearsal import Rehearsal
from ._step_loss import StepLoss, Tally
from ._terms import OBJECTIVES, Term, weights_of

__all__ = [
    "OBJECTIVES",
    "DMTLoss",
    "Rehearsal",
    "StepLoss",
    "Tally",
    "Term",
    "calibrate",
    "from_all_ranks",
    "is_first_rank",
    "weights_of",
]
