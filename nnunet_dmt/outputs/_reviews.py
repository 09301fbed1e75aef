"""What people decided about one case, kept beside its stored result.

    <id>.review/steps.json   every decision, undoing and correction, in order, with who and when
                N.npz        the voxels that step N corrected by hand, on the input's grid

Steps are only ever added. They name the input and the network that they are for, and count for no
other. Those that were set aside come back with their input and network.
"""

import itertools
import json
import shutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

from nnunet_dmt._support.atomic import atomic_file, write_text
from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Integers
from nnunet_dmt.inference import OutputLabels, Verdict
from nnunet_dmt.outputs._folder import REVIEW, OutputFolder, locked
from nnunet_dmt.outputs._store import Origin

_STEPS = "steps.json"
_REMEDY = "Restore it from a backup, or move its folder away to review the case anew."


class Step(BaseModel):
    """A verdict of None takes an earlier one back. A step that does nothing signs the case off.

    Attributes:
        undoes: The number of the step that this one takes back.
        corrected: How many voxels a corrected mask changed, and `mask` the digest of its file.
    """

    model_config = ConfigDict(defer_build=True, frozen=True)

    who: str
    when: str
    verdicts: dict[str, Verdict | None] = {}
    undoes: int | None = None
    corrected: int = 0
    mask: str | None = None

    @property
    def signs_off(self) -> bool:
        return not (self.verdicts or self.mask) and self.undoes is None


class _Log(BaseModel):
    model_config = ConfigDict(defer_build=True)

    format: Literal[1] = 1
    origin: Origin
    steps: list[Step]


class Correction(NamedTuple):
    """Flat indices into the input's grid, and the values that a person gave them."""

    indices: Integers
    values: OutputLabels


@dataclass(frozen=True)
class Review:
    """A case's steps at one moment. It can be sent to other machines."""

    folder: Path = Path()
    steps: tuple[Step, ...] = ()

    @cached_property
    def decided(self) -> dict[str, Step]:
        """The last step on each edit that has a verdict."""
        last = {key: step for step in self.steps for key in step.verdicts}
        return {key: step for key, step in last.items() if step.verdicts[key]}

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        return {key: own for key, step in self.decided.items() if (own := step.verdicts[key])}

    @property
    def is_blank(self) -> bool:
        return not (self.verdicts or self.corrections or self.is_signed_off)

    @property
    def is_signed_off(self) -> bool:
        return any(step.signs_off for step in self.steps)

    @property
    def corrections(self) -> list[int]:
        """The numbers of the steps that corrected voxels, and still stand."""
        undone = {step.undoes for step in self.steps}
        return [n for n, step in enumerate(self.steps) if step.corrected and n not in undone]

    def first(self, count: int) -> "Review":
        return Review(self.folder, self.steps[:count])

    def corrected(self, labels: OutputLabels) -> Integers:
        """Paint the corrections into labels on the input's grid. Returns where they differ."""
        before: list[Correction] = []
        for number in self.corrections:
            try:
                with np.load(file := self.folder / f"{number}.npz") as saved:
                    indices = saved["steps"].cumsum()
                    before.append(Correction(indices, labels.flat[indices]))
                    labels.flat[indices] = saved["values"]
            except Exception:  # Archives have many ways to tell of damage.
                raise DMTError(f"{file}, a correction by hand, cannot be read. {_REMEDY}") from None
        if not before:
            return np.empty(0, np.int64)
        indices, first = np.unique(np.concatenate([c.indices for c in before]), return_index=True)
        values = np.concatenate([each.values for each in before])[first]
        return np.asarray(indices[labels.flat[indices] != values])


class ReviewLog:
    """Of the case of one name. Any number of processes may add to it.

    `origins` are those whose results are the same, the present one first.
    """

    def __init__(self, folder: OutputFolder, name: str, origins: Collection[Origin]) -> None:
        self._output, self._origins = folder, list(origins)
        self._folder = folder.stem(name).with_suffix(REVIEW)
        self._lock = self._folder.with_suffix(".deciding")

    def read(self) -> Review:
        asides = (self._output.state / "outdated").glob(f"{self._folder.stem[:12]}-review-*")
        for folder in (self._folder, *sorted(asides, reverse=True)):
            if (log := _log_in(folder)) and log.origin in self._origins:
                return Review(folder.absolute(), tuple(log.steps))
        return Review(self._folder.absolute())

    def decide(self, who: str, verdicts: Mapping[str, Verdict | None]) -> Review:
        return self._add(lambda _: Step(who=who, when=_now(), verdicts=dict(verdicts)))

    def undo(self, who: str) -> Review:
        """Take back that person's last step, as far as no one has changed it since."""

        def undoing(review: Review) -> Step:
            undone = {step.undoes for step in review.steps}
            for number, step in reversed([*enumerate(review.steps)]):
                if step.who != who or step.undoes is not None or number in undone:
                    continue
                before, now = review.first(number).verdicts, review.verdicts
                back = {
                    key: before.get(key)
                    for key, own in step.verdicts.items()
                    if now.get(key) == own
                }
                if back or step.corrected:
                    return Step(who=who, when=_now(), verdicts=back, undoes=number)
            raise DMTError(f"{who} has no decision on this case to undo.")

        return self._add(undoing)

    def correct(self, who: str, correction: Correction, mask: str) -> Review:
        def correcting(review: Review) -> Step:
            with atomic_file(self._folder / f"{len(review.steps)}.npz") as partial:
                steps = np.diff(correction.indices, prepend=0)
                np.savez_compressed(partial, steps=steps, values=correction.values)
            return Step(who=who, when=_now(), corrected=len(correction.indices), mask=mask)

        return self._add(correcting)

    def notice(self) -> list[str]:
        """Of what `settle` will set aside."""
        if (log := _log_in(self._folder)) is None or log.origin in self._origins:
            return []
        cause = (
            "input" if log.origin.inputs != self._origins[0].inputs else "model, or its settings,"
        )
        return [
            f"The {cause} changed after it was reviewed. The decisions were not applied, and are "
            f"now in {self._aside()}."
        ]

    def settle(self) -> None:
        """Once a result of the present origin is in place."""
        if self._folder.exists() or self.read().steps:
            with locked(self._lock):
                if steps := self._current().steps:
                    self._write(steps)

    def _add(self, step_after: Callable[[Review], Step]) -> Review:
        with locked(self._lock):
            review = self._current()
            self._folder.mkdir(exist_ok=True)
            self._write(steps := (*review.steps, step_after(review)))
            return Review(review.folder, steps)

    def _current(self) -> Review:
        if self.notice():
            (aside := self._aside()).parent.mkdir(exist_ok=True)
            self._folder.rename(aside)
        if (review := self.read()).folder != self._folder.absolute():
            shutil.rmtree(self._folder, ignore_errors=True)  # It holds no steps.
            review.folder.rename(self._folder)
        return Review(self._folder.absolute(), review.steps)

    def _aside(self) -> Path:
        places = (f"{self._folder.stem[:12]}-review-{number}" for number in itertools.count(1))
        return next(
            p for name in places if not (p := self._output.state / "outdated" / name).exists()
        )

    def _write(self, steps: tuple[Step, ...]) -> None:
        listed = [step.model_dump(exclude_defaults=True) for step in steps]
        content = {"format": 1, "origin": self._origins[0], "steps": listed}
        write_text(self._folder / _STEPS, json.dumps(content))


def _log_in(folder: Path) -> _Log | None:
    if not (file := folder / _STEPS).exists():
        return None
    try:
        return validate(_Log, read_document(file), file)
    except DMTError as error:
        raise DMTError(f"The review's decisions cannot be read. {error} {_REMEDY}") from None


def _now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")
