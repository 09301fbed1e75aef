"""What the pipeline asks of a stage's networks, wherever they run."""

from collections.abc import Callable, Iterator
from typing import Protocol

from nnunet_dmt._support.types import Floats
from nnunet_dmt.inference.window import SlidingWindow


class Ensemble(Protocol):
    """The mean logits of some folds, over a sliding window.

    Attributes:
        size: How many folds it has.
        memory: An estimate of the host memory that running takes, in bytes.
        slabs_at_once: With 1, a slab is overwritten when the next is taken. With 2, the caller
            may work on it meanwhile.
    """

    size: int
    memory: int
    slabs_at_once: int

    def slabs(
        self, window: SlidingWindow, data: Floats, advance: Callable[[], None], *, whole: bool
    ) -> Iterator[Floats]:
        """The logits (K, n, y, x) of `data` in consecutive slabs along z; with `whole`, in one.

        `advance` is called after every pass.
        """

    def in_full_precision(self) -> "Ensemble":
        """For a case that overflows. It is this one, if there is none more exact."""
