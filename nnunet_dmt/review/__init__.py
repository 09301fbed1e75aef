"""A person's review of an output folder: its page, publishing it, and sending it on."""

from nnunet_dmt.review._archive import Archive, segs_to_send
from nnunet_dmt.review._decisions_file import apply_decisions
from nnunet_dmt.review._desk import Desk
from nnunet_dmt.review._server import ReviewServer
from nnunet_dmt.review._training import add_reviewed_cases

__all__ = [
    "Archive",
    "Desk",
    "ReviewServer",
    "add_reviewed_cases",
    "apply_decisions",
    "segs_to_send",
]
