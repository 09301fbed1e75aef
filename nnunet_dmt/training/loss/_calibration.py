"""Epsilon and the weights, measured on a network that has warmed up."""

import gc
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse import NO_SADDLE, critical_voxels
from nnunet_dmt.training.loss._loss import DMTLoss
from nnunet_dmt.training.loss._ranks import cpus_of_this_rank, from_all_ranks
from nnunet_dmt.training.loss._rehearsal import Batch, Rehearsal
from nnunet_dmt.training.loss._step_loss import LossCall
from nnunet_dmt.training.loss._term import Parts
from nnunet_dmt.training.loss._transfer import Transfer

# The gradient that each part is given, as a share of the pixel loss's.
GRADIENT_RATIO = 0.4  # The whole term of "pairs" and "paper".
PAIRS_RATIOS = {2: 0.6, 3: 0.4}  # By the number of axes. In a volume, pairs sink faint branches.
JOINS_RATIO, PLANAR_TUBES_JOINS_RATIO = 2.5, 0.4  # Joins cost most Dice in a plane's thin vessels.
EPSILON_RANGE, BETA_RANGE, JOIN_WEIGHT_RANGE = (0.03, 0.4), (0.1, 30.0), (0.03, 100.0)
_PAPER_EPSILON, _PAPER_BETA = 0.2, 3.0
_FEWEST_FEATURES = 10
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "alloc_failed")

Batches = Callable[[], Iterable[Batch]]
Value = TypeVar("Value")


class Calibrated(NamedTuple):
    epsilon: float
    beta: float
    join_weight: float | None  # None unless the objective has joins.
    reasons: list[str]


class _Norms(NamedTuple):
    """Of the gradients of the pixel loss and of the term's two parts."""

    pixel: float = 0.0
    critical: float = 0.0
    joins: float = 0.0


def calibrate(
    rehearsal: Rehearsal,
    batches: Batches,
    epsilon: float | None,
    beta: float | None,
    join_weight: float | None = None,
    *,
    axes: int = 3,
    sheets: bool = False,
) -> Calibrated:
    """Fill in what is None, say why, and give all to the loss. All ranks agree.

    Epsilon and the weights are measured on their own `batches()`, of which one is held at a time.
    """
    topology, reasons = rehearsal.loss.topology, []
    if epsilon is None:
        epsilon, why = _epsilon(rehearsal, batches())
        reasons.append(f"epsilon = {epsilon}, {why}")
    topology.epsilon = epsilon
    connects = topology._objective == "connect"
    ratio = PAIRS_RATIOS[axes] if connects else GRADIENT_RATIO
    join_ratio = PLANAR_TUBES_JOINS_RATIO if axes == 2 and not sheets else JOINS_RATIO
    weighs_joins = connects and join_weight is None
    if beta is None or weighs_joins:
        norms, shortage = _gradient_norms(rehearsal, batches(), weighs_joins)
    if beta is None:
        beta, why = _weight(ratio, norms.pixel, norms.critical, BETA_RANGE, _PAPER_BETA)
        reasons.append(f"beta = {beta}, {why}{shortage}")
    if weighs_joins:
        join_weight, why = _weight(
            join_ratio, norms.pixel, beta * norms.joins, JOIN_WEIGHT_RANGE, 1.0
        )
        reasons.append(f"join_weight = {join_weight}, {why}{shortage}")
        topology.join_weight = join_weight
    topology.beta = beta
    return Calibrated(epsilon, beta, join_weight, reasons)


def _epsilon(rehearsal: Rehearsal, batches: Iterable[Batch]) -> tuple[float, str]:
    def persistences(batch: Batch) -> list[float]:
        topology = rehearsal.loss.topology
        return rehearsal.run(batch, lambda call: list(_visible_errors(topology, call)))

    found, shortage = _measure(persistences, batches)
    if len(found) < _FEWEST_FEATURES:
        why = f"the paper's value, as only {len(found)} features were found false"
        return _PAPER_EPSILON, why + shortage
    quartile = float(np.quantile(found, 0.25))
    why = f"as 75% of {len(found)} false features have a persistence above {quartile:.3g}"
    return _tidy(quartile, EPSILON_RANGE), why + shortage


def _gradient_norms(
    rehearsal: Rehearsal, batches: Iterable[Batch], with_joins: bool
) -> tuple[_Norms, str]:
    """Summed over the batches."""
    loss = rehearsal.loss

    def norm(batch: Batch, of: Callable[[LossCall], Tensor]) -> float:
        # A forward pass each, since a graph kept for a second backward would outgrow a step.
        return rehearsal.run(batch, lambda call: rehearsal.gradient_norm(of(call)))

    def parts(call: LossCall) -> Parts:
        return loss.topology._start(call.logits, call.labels).parts()

    def norms(batch: Batch) -> list[_Norms]:
        critical = norm(batch, lambda call: parts(call).critical)
        joins = norm(batch, lambda call: parts(call).joins) if with_joins else 0.0
        found = _Norms(norm(batch, loss.pixel_loss), critical, joins)
        return [found] if np.isfinite(found).all() else []

    found, shortage = _measure(norms, batches)
    return _Norms(*np.sum(found or [_Norms()], axis=0).tolist()), shortage


def _weight(
    ratio: float, pixel: float, own: float, limits: tuple[float, float], default: float
) -> tuple[float, str]:
    if not (pixel > 0 and own > 0):
        return default, "the default, as no gradient of the term was measured"
    weight = _tidy(ratio * pixel / own, limits)
    return weight, f"at which its gradient is {weight * own / pixel:.2f} of the pixel loss's"


def _measure(
    measure: Callable[[Batch], list[Value]], batches: Iterable[Batch]
) -> tuple[list[Value], str]:
    """All ranks' values, and a remark if memory ran out.

    Where a batch does not fit, its last sample is tried alone, which nnU-Net centres on foreground.
    """
    values, shortages = [], 0
    for batch in batches:
        found = _unless_memory_runs_out(measure, batch)
        if found is None:
            shortages += 1
            found = _unless_memory_runs_out(measure, _last_sample(batch))
        values += found or []
    shortages = sum(from_all_ranks([shortages]))
    remark = f". WARNING: memory ran out on {shortages} batches, which were cut down or left out"
    return from_all_ranks(values), remark if shortages else ""


def _unless_memory_runs_out(measure: Callable[[Batch], Value], batch: Batch) -> Value | None:
    try:
        return measure(batch)
    except (MemoryError, torch.OutOfMemoryError):
        pass
    except RuntimeError as error:  # From the CPU's and MPS's allocators, and from cuDNN.
        if not any(words in str(error).lower() for words in _OUT_OF_MEMORY):
            raise
    gc.collect()
    torch.cuda.empty_cache()
    return None


def _last_sample(part: Any) -> Any:
    if isinstance(part, dict):
        return {key: _last_sample(value) for key, value in part.items()}
    if isinstance(part, list):
        return [_last_sample(level) for level in part]
    return part[-1:] if isinstance(part, Tensor | np.ndarray) and part.ndim else part


def _tidy(value: float, limits: tuple[float, float]) -> float:
    return float(f"{np.clip(value, *limits):.2g}")


def _visible_errors(topology: DMTLoss, call: LossCall) -> Iterator[float]:
    """The persistence of each false pair that spans 0.5, and so shows in the segmentation."""
    batch = topology._batch(call.logits, call.labels)
    for patch in (Transfer.start(batch).patches() or {}).values():
        high, low = critical_voxels(
            patch, 1.0, "both", 0.0, ThreadBudget(cpus_of_this_rank())
        ).pairs
        likelihood = np.zeros(batch.logits.shape[2])
        likelihood[patch.indices] = sigmoid(patch.logits)
        top, bottom = likelihood[high], np.where(low == NO_SADDLE, 0, likelihood[low])
        yield from (top - bottom)[(top > 0.5) & (bottom <= 0.5)].tolist()
