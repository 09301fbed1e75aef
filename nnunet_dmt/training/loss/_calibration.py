"""Epsilon and the weights, measured on a network that has warmed up."""

import gc
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.morse import NO_SADDLE, morse_marks
from nnunet_dmt.training.loss._loss import DMTLoss
from nnunet_dmt.training.loss._ranks import cpus_of_this_rank, from_all_ranks
from nnunet_dmt.training.loss._rehearsal import Batch, Rehearsal
from nnunet_dmt.training.loss._step_loss import LossCall
from nnunet_dmt.training.loss._terms import BETA, Weight
from nnunet_dmt.training.loss._transfer import Transfer

_EPSILON_RANGE, _PAPER_EPSILON = (0.03, 0.4), 0.2
_FEWEST_FEATURES = 10
_OUT_OF_MEMORY = ("out of memory", "can't allocate memory", "alloc_failed")

Batches = Callable[[], Iterable[Batch]]
Value = TypeVar("Value")


class Calibrated(NamedTuple):
    values: dict[str, float]  # Of epsilon and the terms' weights, by name.
    reasons: list[str]


def calibrate(
    rehearsal: Rehearsal,
    batches: Batches,
    given: Mapping[str, float | None],
    *,
    axes: int = 3,
    sheets: bool = False,
) -> Calibrated:
    """Measure what is not `given`, say why, and hand all to the loss. All ranks agree.

    Epsilon and the weights are measured on their own `batches()`, of which one is held at a time.
    """
    topology, reasons = rehearsal.loss.topology, []
    names = ["epsilon", *(term.weight.name for term in topology._terms)]
    values = {name: value for name in names if (value := given.get(name)) is not None}
    if "epsilon" not in values:
        values["epsilon"], why = _epsilon(rehearsal, batches())
        reasons.append(f"epsilon = {values['epsilon']}, {why}")
    topology.epsilon = values["epsilon"]
    if unweighted := [
        n for n, term in enumerate(topology._terms) if term.weight.name not in values
    ]:
        (pixel, *norms), shortage = _gradient_norms(rehearsal, batches(), unweighted)
        for number, norm in zip(unweighted, norms, strict=True):
            term = topology._terms[number]
            norm *= 1 if term.weight.name == BETA.name else values[BETA.name]
            weight, why = _weight(term.weight, term.shares.of(axes, sheets), pixel, norm)
            values[term.weight.name] = weight
            reasons.append(f"{term.weight.name} = {weight}, {why}{shortage}")
    for name, value in values.items():
        setattr(topology, name, value)
    return Calibrated(values, reasons)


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
    return _tidy(quartile, _EPSILON_RANGE), why + shortage


def _gradient_norms(
    rehearsal: Rehearsal, batches: Iterable[Batch], terms: list[int]
) -> tuple[list[float], str]:
    """The pixel loss's, and those of the `terms`, each summed over the batches."""
    loss = rehearsal.loss

    def norm(batch: Batch, of: Callable[[LossCall], Tensor]) -> float:
        # A forward pass each, since a graph kept for a second backward would outgrow a step.
        return rehearsal.run(batch, lambda call: rehearsal.gradient_norm(of(call)))

    def value(number: int, call: LossCall) -> Tensor:
        return loss.topology._start(call.logits, call.labels).values()[0][number]

    def norms(batch: Batch) -> list[list[float]]:
        found = [norm(batch, loss.pixel_loss), *(norm(batch, partial(value, n)) for n in terms)]
        return [found] if np.isfinite(found).all() else []

    found, shortage = _measure(norms, batches)
    return np.sum([[0.0] * (1 + len(terms)), *found], axis=0).tolist(), shortage


def _weight(weight: Weight, share: float, pixel: float, own: float) -> tuple[float, str]:
    if not (pixel > 0 and own > 0):
        return weight.default, "the default, as no gradient of the term was measured"
    value = _tidy(share * pixel / own, weight.limits)
    return value, f"at which its gradient is {value * own / pixel:.2f} of the pixel loss's"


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
        high, low = morse_marks(patch, 1.0, "both", 0.0, ThreadBudget(cpus_of_this_rank())).pairs
        likelihood = np.zeros(batch.logits.shape[2])
        likelihood[patch.indices] = sigmoid(patch.logits)
        top, bottom = likelihood[high], np.where(low == NO_SADDLE, 0, likelihood[low])
        yield from (top - bottom)[(top > 0.5) & (bottom <= 0.5)].tolist()
