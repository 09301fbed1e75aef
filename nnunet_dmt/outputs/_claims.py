"""The right to publish under one name, and the rules for what may be replaced.

    The file in the way is                   It is
    ours and intact, from the same input     replaced
    ours and intact, from a changed input    moved to .dmt/outdated
    edited since, or not ours                kept, unless the user asked to overwrite

An entry is written before its outputs are moved, and knows the files that they replace. So whenever
a run dies, each case is either finished or will be done again.
"""

import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock

from nnunet_dmt._support.atomic import atomic_file, digest_of_file
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases import Case
from nnunet_dmt.outputs._entries import Condition, Entry, Fingerprint, output_stamp
from nnunet_dmt.outputs._request import centreline_file
from nnunet_dmt.reports import CaseRecord, PredictedCase, UnfinishedCase

BRANCHES_SUFFIX = ".branches"


class KeptError(DMTError):
    """A case is skipped, because its output would replace a file that is not ours to replace."""


class Claim:
    def __init__(
        self,
        stem: Path,
        lock: BaseFileLock,
        recipes: Sequence[str],
        name: str,
        case: Case,
        inputs: Fingerprint,
        overwrite: bool,
        spare: set[Path],
    ) -> None:
        self.name, self.identity = name, case.identity
        self._case, self._inputs, self._recipes = case, inputs, recipes
        self._lock, self._overwrite, self._spare = [lock], overwrite, spare
        self._folder, self._workspace = stem.parents[1], stem.with_suffix(".work")
        self._path, self._failure = stem.with_suffix(".json"), stem.with_suffix(".failed")
        self._previous = Entry.read(self._path)
        self._begun, self._has_begun = stem.with_suffix(".begun"), False

    def is_free(self) -> bool:
        """Whether the name is this input's own, or no one's."""
        entry, case, inputs = self._previous, self._case, self._inputs.whole
        conditions = set(entry.conditions(self._folder).values()) - {"missing"} if entry else ()
        if not entry or not conditions:
            failure = Entry.read(self._failure) if case.series or case.is_arrival else None
            if failure and case.series:
                return failure.identity in (None, self.identity)
            return not failure or failure.inputs in ("", inputs)
        if entry.inputs == inputs:
            return True
        if entry.identity != self.identity and (entry.identity or case.series):
            return False
        if not inputs or self._has_shrunk():
            return True
        is_another = (
            not set(entry.instances) <= set(case.instances) if case.series else case.is_arrival
        )
        # A correction of an earlier input must neither be lost nor pass for this one's result.
        return not is_another and ("changed" not in conditions or self._overwrite)

    def finished(self) -> PredictedCase | None:
        """The record, if the outputs in place, corrected or not, are of this input and recipe."""
        entry, has_shrunk = self._previous, self._has_shrunk()
        if self._overwrite or not entry or not entry.result or entry.recipe not in self._recipes:
            return None
        conditions = entry.conditions(self._folder)
        corrected = conditions.get(entry.result.output) == "changed"
        if not corrected and {"missing", "superseded"} & set(conditions.values()):
            return None
        if not has_shrunk and (entry.inputs != self._inputs.whole or self._case.fault):
            return None
        if (entry.identity, entry.stamp) != (self.identity, self._inputs.stamp):
            # The input has been moved or copied, or the entry is an old one.
            intact = {name for name, condition in conditions.items() if condition == "intact"}
            entry.digests |= {
                n: digest_of_file(self._folder / n) for n in intact - set(entry.digests)
            }
            entry.identity, entry.stamp = self.identity, self._inputs.stamp
            entry.instances = entry.instances or self._case.instances
            entry.write(self._path)
        if has_shrunk:
            entry.result.warnings.append(
                f"The series had {len(entry.instances)} files and now has {len(self._case.files)}. "
                "The result for all of them was kept; --overwrite replaces it."
            )
        self._failure.unlink(missing_ok=True)
        return with_corrections_noted(entry.result, conditions)

    def _has_shrunk(self) -> bool:
        """As while an inbox is being cleared, or a series is being sent again."""
        now, before = set(self._case.instances), self._previous.instances if self._previous else ()
        return bool(now and now < set(before))

    def _has_grown(self) -> bool:
        """The series was taken early, and the rest has arrived."""
        before = set(self._previous.instances if self._previous else ())
        return bool(before and before < set(self._case.instances))

    def deaths(self) -> int:
        """How many runs in a row have died with this input in hand."""
        with suppress(OSError, ValueError):
            inputs, count = self._begun.read_text().split()
            return int(count) if inputs == self._inputs.whole else 0
        return 0

    def begin(self) -> None:
        """Count a death in advance. Releasing the claim takes it back."""
        self._begun.write_text(f"{self._inputs.whole} {self.deaths() + 1}")
        self._has_begun = True

    def require_room_for(self, name: str) -> None:
        """Raise `KeptError` unless the segmentation may be written as `name`."""
        if cause := self._cause_to_keep(name, self._replaceable()):
            raise KeptError(f"{cause} Move it away, or replace it with --overwrite.")

    def _cause_to_keep(self, name: str, replaceable: list[str]) -> str | None:
        path = self._folder / name
        if self._overwrite or name in replaceable or output_stamp(path) is None:
            return None
        if self._previous and name in self._previous.outputs:
            return f"{path} was changed after it was predicted, so it was kept."
        return f"{path} is already there and is not known to be a prediction, so it was kept."

    def _replaceable(self) -> list[str]:
        """The earlier outputs that no one has changed."""
        entry = self._previous
        conditions = entry.conditions(self._folder, trust_dates=False) if entry else {}
        return [
            name
            for name, condition in conditions.items()
            if condition in ("intact", "superseded")
            and (self._folder / name).resolve() not in self._spare
        ]

    def workspace(self) -> Path:
        """An empty folder for the case's outputs."""
        shutil.rmtree(self._workspace, ignore_errors=True)
        self._workspace.mkdir(exist_ok=True)
        return self._workspace

    def commit(self, record: PredictedCase) -> None:
        """Publish the files of the workspace. What the user should know joins the warnings."""
        labels, earlier = record.output, self._replaceable()
        self.require_room_for(labels)  # It may have appeared, or been edited, meanwhile.
        files = (path for path in self._workspace.rglob("*") if path.is_file())
        written = [path.relative_to(self._workspace).as_posix() for path in files]
        names = []
        # The segmentation goes last: once it is there, the case is finished.
        for name in sorted(written, key=lambda name: name == labels):
            if cause := self._cause_to_keep(name, earlier):
                record.warnings.append(f"{cause} It does not belong to this result.")
            else:
                names.append(name)
        if not self._has_grown() and (note := self._set_aside_if_outdated(earlier)):
            record.warnings.append(note)
            earlier = []
        replaced = [digest_of_file(self._folder / name) for name in earlier if name in names]
        for name in set(earlier) - set(names):
            (self._folder / name).unlink(missing_ok=True)
        self._entry(record, names, replaced).write(self._path)
        self._keep_branches()
        for name in names:
            with (self._workspace / name).open("rb+") as file:
                os.fsync(file.fileno())
            (self._folder / name).parent.mkdir(exist_ok=True)
            (self._workspace / name).replace(self._folder / name)
        self._failure.unlink(missing_ok=True)

    def _keep_branches(self) -> None:
        table = self._workspace / centreline_file(self.name, ".csv")
        copy = self._path.with_suffix(BRANCHES_SUFFIX)
        if table.exists():
            with atomic_file(copy) as partial:
                shutil.copyfile(table, partial)
        else:
            copy.unlink(missing_ok=True)

    def fail(self, record: UnfinishedCase) -> None:
        """Earlier outputs of the same input survive, since a mistyped option fails every case."""
        is_the_same_series = self._previous and self._previous.instances
        if not is_the_same_series and (note := self._set_aside_if_outdated(self._replaceable())):
            record.reasons.append(note)
        self._entry(record, (), ()).write(self._failure)

    def _set_aside_if_outdated(self, names: list[str]) -> str | None:
        """Left in place they would pass for current, yet they may be another patient's."""
        entry, inputs = self._previous, self._inputs
        if not entry or not names or inputs.whole in ("", entry.inputs):
            return None
        aside = self._path.parent / "outdated" / entry.inputs[:12]
        aside.mkdir(parents=True, exist_ok=True)
        for name in names:
            (aside / name).parent.mkdir(exist_ok=True)
            (self._folder / name).replace(aside / name)
        return f"The input has changed since it was last predicted; that result is now in {aside}."

    def _entry(self, record: CaseRecord, names: Iterable[str], replaced: Iterable[str]) -> Entry:
        paths = {name: self._workspace / name for name in names}
        return Entry(
            recipe=self._recipes[0],
            inputs=self._inputs.whole,
            outputs={name: output_stamp(path) or (0, 0) for name, path in paths.items()},
            record=record,
            identity=self.identity,
            stamp=self._inputs.stamp,
            instances=self._case.instances,
            digests={name: digest_of_file(path) for name, path in paths.items()},
            superseded=tuple(replaced),
        )

    def release(self) -> None:
        """May be called again, and from another thread."""
        with suppress(IndexError):
            lock = self._lock.pop()
            shutil.rmtree(self._workspace, ignore_errors=True)
            if self._has_begun:
                self._begun.unlink(missing_ok=True)
            lock.release()


def with_corrections_noted(
    record: PredictedCase, conditions: Mapping[str, Condition]
) -> PredictedCase:
    changed = [name for name, condition in conditions.items() if condition == "changed"]
    notes = [
        f"{name} was changed after it was predicted, and was kept; --overwrite replaces it. The "
        "report describes the prediction."
        for name in changed
    ]
    return record.model_copy(
        update={"corrected": changed or None, "warnings": [*record.warnings, *notes]}
    )
