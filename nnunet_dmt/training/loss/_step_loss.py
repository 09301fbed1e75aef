"""The loss of one nnU-Net step: its pixel loss, and the topology term at full resolution."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from nnunet_dmt.metrics import betti_numbers
from nnunet_dmt.training.loss._loss import DMTLoss
from nnunet_dmt.training.loss._targets import OneVersusRest
from nnunet_dmt.training.loss._transfer import Transfer

# Enough for a curve, and little beside an epoch.
_VALIDATION_VOXELS = 1 << 24

Levels = Tensor | Sequence[Tensor]  # With deep supervision, finest first.


@dataclass
class Tally:
    """One epoch, on one rank."""

    terms: list[Tensor] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)
    seconds: float = 0.0
    betti_errors: list[list[int]] = field(default_factory=list)
    validated_voxels: int = 0


class LossCall(NamedTuple):
    """The arguments of a step's loss. Some trainers add their own, such as a skeleton."""

    output: Levels
    target: Levels
    more: tuple[Any, ...]
    options: dict[str, Any]

    @property
    def logits(self) -> Tensor:
        return _full_resolution(self.output)

    @property
    def labels(self) -> Tensor:
        return _full_resolution(self.target)


class _Step(NamedTuple):
    """The whole loss, and what the log tells of the term."""

    total: Tensor
    term: Tensor
    share: float
    seconds: float  # That the step waited for it.


class StepLoss(nn.Module):
    def __init__(self, pixel: Callable[..., Any], topology: DMTLoss) -> None:
        super().__init__()
        self.pixel, self.topology = pixel, topology
        self.active = False
        self.tally = Tally()
        self.interceptor: Callable[[LossCall], Tensor] | None = None  # Set during a rehearsal.

    def forward(self, output: Levels, target: Levels, *more: Any, **options: Any) -> Tensor:
        call = LossCall(output, target, more, options)
        if not torch.is_grad_enabled():
            # Validation: no masks, so its loss curve means the same before and after the warm-up.
            if self.tally.validated_voxels < _VALIDATION_VOXELS:
                self._note_betti_errors(self.topology._batch(call.logits, call.labels))
            return self.pixel_loss(call)
        if self.interceptor:
            return self.interceptor(call)
        if not self.active:
            return self.pixel_loss(call)
        step = self.with_term(call)
        self.tally.seconds += step.seconds
        self.tally.terms.append(step.term)
        self.tally.shares.append(step.share)
        return step.total

    def with_term(self, call: LossCall) -> _Step:
        if call.logits.is_cuda:  # The wait for the forward pass is not the topology term's cost.
            torch.cuda.current_stream(call.logits.device).synchronize()
        began = time.perf_counter()
        pending = self.topology._start(call.logits, call.labels)
        paused = time.perf_counter()
        pixel = self.pixel_loss(call)  # Runs while the CPU sweeps.
        resumed = time.perf_counter()
        values, share = pending.values()
        term = self.topology._weighted(values)
        seconds = (paused - began) + (time.perf_counter() - resumed)
        return _Step(pixel + term, term.detach(), share, seconds)

    def pixel_loss(self, call: LossCall) -> Tensor:
        loss = self.pixel(call.output, call.target, *call.more, **call.options)
        if isinstance(loss, Tensor):
            return loss
        # Without Dice, nnU-Net gives a plain 0 for a batch that is wholly ignored.
        outputs = [call.output] if isinstance(call.output, Tensor) else call.output
        return torch.stack([level.flatten()[0] for level in outputs]).sum() * 0

    def _note_betti_errors(self, batch: OneVersusRest) -> None:
        transfer = Transfer.start(batch, floor=0.5)
        if (patches := transfer.patches()) is None:
            return
        ignored = None if batch.ignored is None else batch.ignored.cpu().numpy()
        for plane, patch in patches.items():
            masks = np.zeros((2, batch.logits.shape[2]), bool)
            masks[:, patch.indices] = patch.logits > 0, patch.labels
            if ignored is not None:
                masks &= ~ignored[plane // len(batch.channels)]
            prediction, label = masks.reshape(2, *batch.shape)
            error = np.subtract(betti_numbers(prediction), betti_numbers(label))
            self.tally.betti_errors.append(np.abs(error).tolist())
        no_error = [0] * len(betti_numbers(np.zeros(np.minimum(batch.shape, 2), bool)))
        self.tally.betti_errors += [no_error] * (transfer.planes - len(patches))
        self.tally.validated_voxels += transfer.planes * batch.logits.shape[2]


def _full_resolution(levels: Levels) -> Tensor:
    return levels if isinstance(levels, Tensor) else levels[0]
