"""Moving one case's files from its workspace into the output folder, by the rules.

All that takes room is written before anything is moved, and nothing is removed until its successor
is in place. The entry moves first, and knows the files that it replaces. So whenever a run dies, or
the disk fills, each case is either finished or will be done again.
"""

import itertools
import os
import shutil
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from nnunet_dmt._support.atomic import digest_of_file, sync
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images.formats import is_folder
from nnunet_dmt.outputs._entries import Published, output_stamp
from nnunet_dmt.outputs._folder import BRANCHES, RESULT, OutputFolder, digest_of
from nnunet_dmt.outputs._rules import Action, FileKind, Standing, action_for


class KeptError(DMTError):
    """A case is skipped, because its output would replace a file that is not ours to replace."""


@dataclass
class Publisher:
    """For one case, whose lock is held.

    Attributes:
        entry_file: Where the case's entry is kept, beside its stored result and its branches.
        earlier: What was published under its name before.
        is_outdated: That was for another input, or was reviewed for another network.
        is_same_result: That was for this input and network, so a person's edits still apply.
        taken_in: The digests of corrected masks that the new result holds.
    """

    folder: OutputFolder
    workspace: Path
    entry_file: Path
    earlier: Published | None
    is_outdated: bool
    is_same_result: bool
    taken_in: Collection[str] = ()

    def open_workspace(self) -> Path:
        shutil.rmtree(self.workspace, ignore_errors=True)
        self.workspace.mkdir()
        return self.workspace

    def standing(self, name: str) -> Standing:
        path, earlier = self.folder.path / name, self.earlier
        if output_stamp(path) is None:
            return "absent"
        if not earlier or path.resolve() in self.folder.inputs:
            return "foreign"
        if name not in earlier.outputs:
            if not earlier.is_obsolete(self.folder.path, name):
                return "foreign"
        elif earlier.condition(self.folder.path, name, trust_dates=False) == "changed":
            if self.taken_in and path.is_file() and digest_of_file(path) in self.taken_in:
                return "outdated"
            if self.is_same_result:
                return "edited"
            # Even --overwrite does not destroy the correction of another input.
            return "outdated" if self.is_outdated and self.folder.overwrite else "foreign"
        return "outdated" if self.is_outdated else "ours"

    def action(self, kind: FileKind, name: str) -> Action:
        """Raises `KeptError` in place of refusing."""
        action = action_for(kind, self.standing(name), overwrite=self.folder.overwrite)
        if action == "refuse":
            raise KeptError(f"{self._why_kept(name)} Move it away, or replace it with --overwrite.")
        return action

    def _why_kept(self, name: str) -> str:
        path = self.folder.path / name
        if self.earlier and name in self.earlier.outputs:
            return f"{path} was changed after it was written, so it was kept."
        return f"{path} is already there and is not known to be ours, so it was kept."

    def publish(
        self,
        entry: Published,
        notes: list[str],
        segmentation: str | None = None,
        carried: Collection[str] = (),
    ) -> None:
        """Fill in `entry`, and put it in place with the workspace's files.

        Earlier files that are not among those go, unless they are `carried` over. What the user
        should know is added to `notes`, before the entry is written.
        """
        root = self.folder.path
        actions = {
            name: self._enter_new(
                name, "segmentation" if name == segmentation else "companion", entry
            )
            for name in self._written(last=segmentation)
        }
        aside = [name for name, action in actions.items() if action == "set aside"]
        aside += self._enter_earlier(entry, actions.keys(), carried, notes)
        notes += map(self._not_of_this_result, entry.withheld)
        notes += [self._set_aside_note()] if aside else []
        entry.write(draft := self.workspace / ".entry")
        for ending in (RESULT, BRANCHES):
            if (self.workspace / ending).exists():
                sync(self.workspace / ending)

        self._set_aside(aside)
        draft.replace(self.entry_file)
        for ending in (RESULT, BRANCHES):
            if (self.workspace / ending).exists():
                (self.workspace / ending).replace(self.entry_file.with_suffix(ending))
            else:
                self.entry_file.with_suffix(ending).unlink(missing_ok=True)
        for name in (name for name, action in actions.items() if action != "keep"):
            if (self.workspace / name).is_dir() and os.path.lexists(root / name):
                (root / name).replace(self.workspace / f".replaced-{digest_of(name)}")
            (self.workspace / name).replace(root / name)
        entry.remove_obsolete(root)

    def _enter_new(self, name: str, kind: FileKind, entry: Published) -> Action:
        """Decide on one of the workspace's files, and note it in `entry`."""
        new, place = self.workspace / name, self.folder.path / name
        sync(new)
        action, digest = self.action(kind, name), digest_of_file(new)
        present = digest_of_file(place) if place.exists() else None
        if present == digest:
            action = "write"  # Nothing is lost where nothing changes.
        if action == "keep" and self.standing(name) != "edited":
            entry.withheld += (name,)
            return action
        entry.outputs[name], entry.digests[name] = output_stamp(new) or (0, 0), digest
        # If a correction is undone, the file that comes back is no longer current.
        replaced = self.earlier.digests.get(name) if self.earlier and action == "keep" else present
        entry.superseded += (replaced,) if replaced else ()
        place.parent.mkdir(exist_ok=True)
        return action

    def _enter_earlier(
        self, entry: Published, new: Collection[str], carried: Collection[str], notes: list[str]
    ) -> list[str]:
        """Decide on the earlier files that have no `new` one. Returns those to set aside."""
        earlier, aside = self.earlier or Published(inputs="", outputs={}), []
        for name in sorted({*earlier.outputs, *earlier.obsolete} - {*new}):
            standing = self.standing(name)
            if name in carried or (standing == "edited" and not self.folder.overwrite):
                entry.take_over(earlier, name)
            elif standing == "ours":
                entry.obsolete[name] = digest_of_file(self.folder.path / name)
            elif standing in ("outdated", "edited"):
                aside.append(name)
            elif standing == "foreign" and name in earlier.outputs:
                notes.append(self._not_of_this_result(name))
        return aside

    def _not_of_this_result(self, name: str) -> str:
        return f"{self._why_kept(name)} It does not belong to this result."

    def withdraw(self) -> list[str]:
        """Set aside what is outdated, as it would pass for current. Returns a note if it does."""
        names = self.earlier.outputs if self.earlier else ()
        self._set_aside(outdated := [name for name in names if self.standing(name) == "outdated"])
        return [self._set_aside_note()] if outdated else []

    def _written(self, last: str | None) -> list[str]:
        """The segmentation goes `last`: once it is there, the case is finished."""
        files: list[Path] = []
        for entry in self.workspace.iterdir():
            files += (
                itertools.filterfalse(is_folder, entry.iterdir()) if is_folder(entry) else [entry]
            )
        names = {path.relative_to(self.workspace).as_posix() for path in files} - {RESULT, BRANCHES}
        return sorted(names, key=lambda name: (name == last, name))

    @cached_property
    def _aside(self) -> Path:
        """A new folder, since what is set aside must not replace anything either."""
        first = self.folder.state / "outdated" / (self.earlier.inputs[:12] if self.earlier else "")
        others = (first.with_name(f"{first.name}-{number}") for number in itertools.count(2))
        return next(path for path in itertools.chain([first], others) if not path.exists())

    def _set_aside_note(self) -> str:
        cause = "may be of another input or model" if self.is_outdated else "gave way"
        return f"The earlier files of this name {cause}, and are now in {self._aside}."

    def _set_aside(self, names: Sequence[str]) -> None:
        for name in names:
            (self._aside / name).parent.mkdir(parents=True, exist_ok=True)
        for name in names:
            (self.folder.path / name).replace(self._aside / name)
        stored = self.entry_file.with_suffix(RESULT)
        if names and not self.is_same_result and stored.exists():
            stored.replace(self._aside / stored.name)
