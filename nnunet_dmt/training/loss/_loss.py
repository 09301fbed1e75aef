"""The topology term, for any PyTorch loop."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, compiler, nn

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse import Structures, check_options
from nnunet_dmt.training.loss._pending import PendingTerms
from nnunet_dmt.training.loss._ranks import cpus_of_this_rank
from nnunet_dmt.training.loss._targets import OneVersusRest, looks_one_hot
from nnunet_dmt.training.loss._terms import BETA, OBJECTIVES, Objective, Search, weights_of


class DMTLoss(nn.Module):
    """The weighted topology term. Add it to a pixel loss, once that alone has warmed up.

    Each class is taken against the rest, and the classes are averaged. The term is `beta` times the
    parts that the objective names:

    - The mask, for "paper" and "pairs": the cross-entropy on the prediction's Morse ridges and
      walls, divided by the number of all counted voxels (Hu et al., ICLR 2021).
    - The false pairs, for "pairs" and "connect": ten times the persistence of the components, holes
      and voids that the label does not have, divided by the number of labelled voxels.
    - The joins, for "connect": the cross-entropy on the weak stretches of the paths that hold the
      label together, weighted by what a break would cut off, and divided likewise. In 3D they
      also hold back a prediction that is over a tenth larger than its label.

    Args:
        epsilon: Features of persistence at most this stay out of the mask, and those of at most a
            tenth of it out of the pairs. "connect" leaves islands of at most this alone.
        beta: The weight.
        objective: "connect" joins what is broken, and is the one to try first.
        join_weight: For "connect", the weight of the joins beside the pairs. More connects more,
            and in the end costs Dice.
        structures: "ridges" and false components, "walls" and false holes or voids, or "both".
            The joins do not depend on it.
        classes: The channels to apply it to. By default all but a softmax's background, channel 0.
        regions: Whether the channels are overlapping sigmoids and not one softmax. By default they
            are if the target has several channels. One channel is always a sigmoid.
        ignore_label: Voxels with this target value get no gradient and are not counted. With
            regions, an extra last target channel may mark them instead, as in nnU-Net.
        exact: Sweep every voxel. By default, background that is predicted at 0.01 or less counts
            as 0, which moves no persistence by more than 0.01.
        threads: By default the cores that the process may use, shared among local DDP ranks.

    Call it with logits (B, C, H, W) or (B, C, D, H, W), in any floating precision, and a target
    (B, 1, ...) of labels or (B, C, ...) of 0 and 1. It gives a scalar, NaN if the logits hold NaN.

    Examples:
        >>> import torch
        >>> target = torch.zeros(1, 1, 16, 16)
        >>> target[..., 4, 2:14] = 1
        >>> right = 12 * target - 6
        >>> with_a_speck = right.clone()
        >>> with_a_speck[..., 11, 8] = 6
        >>> bool(DMTLoss()(with_a_speck, target) > 10 * DMTLoss()(right, target))
        True
    """

    def __init__(
        self,
        epsilon: float = 0.2,
        beta: float = 3.0,
        *,
        objective: Objective = "pairs",
        join_weight: float = 1.0,
        structures: Structures = "both",
        classes: Sequence[int] | None = None,
        regions: bool | None = None,
        ignore_label: int | None = None,
        exact: bool = False,
        threads: int | None = None,
    ) -> None:
        super().__init__()
        check_options(epsilon, structures, threads)
        for name, weight in (("beta", beta), ("join_weight", join_weight)):
            if not 0 <= weight < math.inf:
                raise DMTError(f"{name} must be a finite number, 0 or more, but is {weight}.")
        if objective not in OBJECTIVES:
            known = " or ".join(map(repr, OBJECTIVES))
            raise DMTError(f"objective must be {known}, but is {objective!r}.")
        if join_weight != 1 and "join_weight" not in weights_of(objective):
            raise DMTError("join_weight has no effect here. Give it with objective='connect'.")
        if classes is not None and not len(classes):
            raise DMTError("classes is empty. Name at least one channel, or leave it out.")
        self.epsilon, self.beta, self.join_weight = epsilon, beta, join_weight
        self._terms, self._structures = OBJECTIVES[objective], structures
        self._classes = None if classes is None else sorted({int(channel) for channel in classes})
        self._regions, self._ignore_label = regions, ignore_label
        self._exact, self._threads = exact, threads
        self._first_batch = True

    def forward(self, logits: Tensor, target: Tensor) -> Tensor:
        term: Tensor = self._term(logits, target)
        return term

    def extra_repr(self) -> str:
        return f"epsilon={self.epsilon}, beta={self.beta}"

    # The sweeps depend on the data throughout, so torch.compile can only step around them.
    @compiler.disable  # type: ignore[untyped-decorator]
    def _term(self, logits: Tensor, target: Tensor) -> Tensor:
        return self._weighted(self._start(logits, target).values()[0])

    def _start(self, logits: Tensor, target: Tensor) -> PendingTerms:
        threads = ThreadBudget(self._threads or cpus_of_this_rank())
        search = Search(self.epsilon, self._structures, threads)
        return PendingTerms(self._batch(logits, target), self._terms, search, self._exact)

    def _weighted(self, values: Sequence[Tensor]) -> Tensor:
        relative = (
            value if term.weight.name == BETA.name else getattr(self, term.weight.name) * value
            for term, value in zip(self._terms, values, strict=True)
        )
        return self.beta * torch.stack([*relative]).sum()

    def _batch(self, logits: Tensor, target: Tensor) -> OneVersusRest:
        batch = OneVersusRest.of(
            logits,
            target,
            classes=self._classes,
            regions=self._regions,
            ignore_label=self._ignore_label,
        )
        # Only at first: later, a patch of regions may happen to look the same.
        if self._first_batch and self._regions is None and looks_one_hot(batch.target):
            raise DMTError(
                "The target is one-hot, which could mean a softmax or regions. "
                "Say which with DMTLoss(regions=False) or DMTLoss(regions=True)."
            )
        self._first_batch = False
        return batch
