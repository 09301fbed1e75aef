"""The right to predict and publish under one name, and what is left to do for it."""

import shutil
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from filelock import BaseFileLock

from nnunet_dmt._support.atomic import digest_of_file
from nnunet_dmt.cases import Case
from nnunet_dmt.outputs._entries import Entry, Fingerprint, with_corrections_noted
from nnunet_dmt.outputs._folder import BLOCKS, EDITED, FINISHED, RESULT, OutputFolder
from nnunet_dmt.outputs._publisher import KeptError, Publisher
from nnunet_dmt.outputs._recipes import Recipe
from nnunet_dmt.outputs._request import OutputRequest
from nnunet_dmt.outputs._reviews import Review, ReviewLog
from nnunet_dmt.outputs._store import Origin, blocks_of, origin_of
from nnunet_dmt.reports import CaseRecord, PredictedCase, UnfinishedCase


class Relation(Enum):
    """Of an input to the one whose result has the name that it asks for."""

    SAME = auto()
    UNREADABLE = auto()
    SHRUNK = auto()  # It has lost slices, as while an inbox is cleared or a series is sent again.
    GROWN = auto()  # It was taken early, and the rest has arrived.
    CHANGED = auto()
    ANOTHER = auto()


def relation_to(entry: Entry, case: Case, inputs: Fingerprint) -> Relation:
    before, now = set(entry.instances), set(inputs.instances)
    if entry.inputs == inputs.whole:
        return Relation.SAME
    if entry.identity != case.identity and (entry.identity or case.series):
        return Relation.ANOTHER
    if now and now < before:
        return Relation.SHRUNK
    if not inputs.whole:
        return Relation.UNREADABLE
    is_replaced = not before <= now if case.series else case.is_arrival
    if is_replaced:
        return Relation.ANOTHER
    return Relation.GROWN if before and before < now else Relation.CHANGED


class Job(NamedTuple):
    """What a worker is to do, in this process or another.

    Attributes:
        output: The name of the segmentation.
        origin: Of the result, which is stored with it.
        stored: The file of a result of that origin, if there is one and it may be used.
        review: What people decided about the result in `reviewed`, which is of that origin too.
        predecessor: The segmentation that is in place, if it is of this input.
    """

    case: Case
    workspace: Path
    output: str
    origin: Origin
    stored: Path | None
    review: Review = Review()
    reviewed: Path | None = None
    predecessor: Path | None = None

    def with_absolute_paths(self) -> "Job":
        case, stored = self.case.with_absolute_paths(), self.stored and self.stored.absolute()
        return self._replace(case=case, workspace=self.workspace.absolute(), stored=stored)


class Claim:
    def __init__(
        self,
        folder: OutputFolder,
        recipe: Recipe,
        lock: BaseFileLock,
        name: str,
        case: Case,
        inputs: Fingerprint,
    ) -> None:
        self.name, self.identity = name, case.identity
        self._folder, self._recipe, self._lock = folder, recipe, [lock]
        self._case, self._inputs, self._stem = case, inputs, folder.stem(name)
        self._failure, self._begun = map(self._stem.with_suffix, (".failed", ".begun"))
        self._has_begun = False
        self._carried: list[str] = []
        self._entry = entry = Entry.read(self._stem.with_suffix(".json"))
        self._conditions = entry.conditions(folder.path) if entry else {}
        self._relation = relation = entry and relation_to(entry, case, inputs)
        self._origins = [Origin(inputs.whole, network) for network in recipe.networks]
        self.log = ReviewLog(folder, name, self._origins)
        is_same = bool(entry and relation is Relation.SAME and recipe.has_network_of(entry))
        was_reviewed = bool(entry and entry.result and entry.result.review)
        self._publisher = Publisher(
            folder,
            self._stem.with_suffix(".work"),
            self._stem.with_suffix(".json"),
            entry,
            is_outdated=relation in (Relation.CHANGED, Relation.SHRUNK)
            or (was_reviewed and not is_same),
            is_same_result=is_same,
        )

    def is_free(self) -> bool:
        """Whether the name is this input's own, or no one's."""
        if set(self._conditions.values()) <= {"missing"}:
            return self._has_no_others_failure()
        if self._relation in (Relation.CHANGED, Relation.GROWN):
            # A correction of an earlier input must neither be lost nor pass for this one's result.
            return self._folder.overwrite or "changed" not in self._conditions.values()
        return self._relation is not Relation.ANOTHER

    def _has_no_others_failure(self) -> bool:
        failure = Entry.read(self._failure) if self._case.series or self._case.is_arrival else None
        if failure and self._case.series:
            return failure.identity in (None, self.identity)
        return not failure or failure.inputs in ("", self._inputs.whole)

    def finished(self) -> PredictedCase | None:
        """The record, if the outputs in place, corrected or not, are of this input and recipe.

        Raises `KeptError` if they are of more of this input than is left, but of another recipe.
        """
        entry, conditions = self._entry, self._conditions
        if self._folder.overwrite or not entry or not entry.result:
            return None
        if (segmentation := conditions.get(entry.result.output)) not in ("intact", "changed"):
            return None
        if self._relation is Relation.SHRUNK:
            note = (
                f"The series had {len(entry.instances)} files and now has {len(self._case.files)}. "
                "The result for all of them was kept; --overwrite replaces it."
            )
            if not self._recipe.is_met_by(entry):
                raise KeptError(f"{note} It is of other settings, which need the whole series.")
        elif self._relation is not Relation.SAME or self._case.fault:
            return None
        else:
            # The network is not run again only for the companions of a corrected segmentation.
            is_settled = segmentation == "changed" and not self._stem.with_suffix(RESULT).exists()
            is_whole = is_settled or not entry.lacks_files(self._folder.path)
            if not (is_whole and self._recipe.is_met_by(entry)):
                return None
            note = ""
        self._bring_up_to_date(entry)
        self._failure.unlink(missing_ok=True)
        entry.result.warnings += [note] if note else []
        return with_corrections_noted(entry.result, conditions)

    def _bring_up_to_date(self, entry: Entry) -> None:
        """For an input that has been moved or copied, an old entry, or one whose run died."""
        root, now = self._folder.path, (self.identity, self._inputs.stamp)
        if (entry.identity, entry.stamp) != now or entry.obsolete:
            entry.remove_obsolete(root)
            intact = {name for name, condition in self._conditions.items() if condition == "intact"}
            entry.digests |= {
                name: digest_of_file(root / name) for name in intact - {*entry.digests}
            }
            (entry.identity, entry.stamp), entry.obsolete = now, {}
            entry.instances = entry.instances or self._inputs.instances
            entry.input_folder = str(self._case.files[0].absolute().parent)
            entry.write(self._publisher.entry_file)

    def deaths(self) -> int:
        """How many runs in a row have died with this input in hand."""
        with suppress(OSError, ValueError):
            inputs, count = self._begun.read_text().split()
            return int(count) if inputs == self._inputs.whole else 0
        return 0

    def begin(self) -> None:
        """Count a death in advance. Releasing the claim takes it back."""
        self._has_begun = True
        self._begun.write_text(f"{self._inputs.whole} {self.deaths() + 1}")

    def job(self, case: Case, request: OutputRequest) -> Job:
        """For `case`, under this name. Raises `KeptError` if its segmentation has no room."""
        names, publisher = request.outputs(case), self._publisher
        review = self.log.read()
        publisher.taken_in = {step.mask for step in review.steps if step.mask}
        output, earlier = names["labels"], self._entry and self._entry.result
        # A corrected segmentation stays the case's, or another format would pass for the last word.
        is_renamed = earlier and earlier.output != output
        if earlier and is_renamed and publisher.action("segmentation", earlier.output) == "keep":
            note = (
                f"No {output} was written beside the corrected {earlier.output}. `dmt-cli convert` "
                "gives that another format."
            )
            case, output = replace(case, notes=(*case.notes, note)), earlier.output
        publisher.action("segmentation", output)
        stored = self._stem.with_suffix(RESULT)
        own = stored if origin_of(stored) in self._origins else None
        maps = [names["probabilities"]] if request.probabilities else []
        has_maps = all(self._conditions.get(name) in ("intact", "changed") for name in maps)
        is_stored = not self._folder.overwrite and has_maps and bool(own)
        self._carried = maps if is_stored else []
        return Job(
            case,
            publisher.open_workspace(),
            output,
            self._origins[0],
            stored if is_stored else None,
            review,
            own and own.absolute(),
            self._folder.path.absolute() / output if self._relation is Relation.SAME else None,
        )

    def publish(self, record: PredictedCase) -> PredictedCase:
        """The files of the job's workspace. Returns the record as the report will have it."""
        entry = self._new_entry(record)
        record.warnings += self.log.notice()
        entry.edited_after = self._keep_what_was_edited(record.output)
        self._publisher.publish(entry, record.warnings, record.output, self._carried)
        self.log.settle()
        if entry.edited_after is None:
            self._stem.with_suffix(EDITED).unlink(missing_ok=True)
        self._failure.unlink(missing_ok=True)
        self._clear_blocks()
        return with_corrections_noted(record, entry.conditions(self._folder.path))

    def _clear_blocks(self) -> None:
        """All but those that the stored result rests on, and those of a run that may yet resume."""
        if (folder := self._stem.with_suffix(BLOCKS)).exists():
            kept = folder / (blocks_of(self._stem.with_suffix(RESULT)) or "none")
            for run in [mark.parent for mark in folder.glob(f"*/{FINISHED}")]:
                for path in (*run.glob("decoded-*"), run):
                    if not (kept.exists() and kept.is_relative_to(path)):
                        shutil.rmtree(path, ignore_errors=True)
            with suppress(OSError):
                folder.rmdir()

    def _keep_what_was_edited(self, output: str) -> int | None:
        """A mask that stays must later be compared with what it showed, and not with the new."""
        earlier, stored = self._entry, self._stem.with_suffix(RESULT)
        if (
            not earlier
            or not stored.exists()
            or self._publisher.action("segmentation", output) != "keep"
        ):
            return None
        if earlier.edited_after is not None:
            return earlier.edited_after
        shutil.copyfile(stored, self._stem.with_suffix(EDITED))
        return earlier.result.review.steps if earlier.result and earlier.result.review else 0

    def fail(self, record: UnfinishedCase) -> None:
        """Earlier outputs of the same input survive, since a mistyped option fails every case."""
        if self._relation is Relation.CHANGED and not self._case.series:
            record.reasons += self._publisher.withdraw()
        self._new_entry(record).write(self._failure)

    def _new_entry(self, record: CaseRecord) -> Entry:
        recipe, inputs = self._recipe, self._inputs
        return Entry(
            inputs=inputs.whole,
            outputs={},
            recipe=recipe.digests[0],
            record=record,
            network=recipe.networks[0],
            labels=recipe.labels,
            identity=self.identity,
            stamp=inputs.stamp,
            instances=inputs.instances,
            input_folder=str(self._case.files[0].absolute().parent),
        )

    def release(self) -> None:
        """May be called again, and from another thread."""
        with suppress(IndexError):
            lock = self._lock.pop()
            shutil.rmtree(self._publisher.workspace, ignore_errors=True)
            if self._has_begun:
                self._begun.unlink(missing_ok=True)
            lock.release()
