"""Which predicted case has which name in an output folder.

A name belongs to the first input that got a result under it. Another input of the same name gets
a suffix, so that no patient's result replaces another's.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import count
from pathlib import Path

from nnunet_dmt._support.locks import try_lock
from nnunet_dmt.cases import NAME_SUFFIX_DIGITS, Case
from nnunet_dmt.outputs._claims import Claim
from nnunet_dmt.outputs._entries import Entry, Fingerprint, output_stamp
from nnunet_dmt.outputs._folder import OutputFolder
from nnunet_dmt.outputs._recipes import Recipe


class Ledger:
    def __init__(self, folder: OutputFolder, recipe: Recipe) -> None:
        self.folder, self.recipe = folder, recipe
        folder.state.mkdir(parents=True, exist_ok=True)
        self._known: dict[Path, tuple[object, Entry | None]] = {}

    def claim(self, case: Case, inputs: Fingerprint) -> Claim | None:
        """The sole right to a name for `case`, or None while another run has that right."""
        for name in self._candidates(case, inputs):
            if (claim := self.claim_name(name, case, inputs)) is None:
                return None
            if claim.is_free():
                self._names[claim.identity] = name
                return claim
            claim.release()
        raise AssertionError

    def claim_name(self, name: str, case: Case, inputs: Fingerprint) -> Claim | None:
        """Whether or not the name is free."""
        lock = try_lock(self.folder.stem(name).with_suffix(".lock"))
        return None if lock is None else Claim(self.folder, self.recipe, lock, name, case, inputs)

    def _candidates(self, case: Case, inputs: Fingerprint) -> Iterable[str]:
        identity = case.identity
        # Other series in its folder decide a series' name, so it may have had another one.
        if earlier := self._names.get(identity) or (
            case.series and self._names.pop(inputs.whole, None)
        ):
            yield earlier
        yield case.name
        yield (suffixed := f"{case.name}_{identity[:NAME_SUFFIX_DIGITS]}")
        yield from (f"{suffixed}-{number}" for number in count(2))

    @cached_property
    def _names(self) -> dict[str, str]:
        """By identity or, for entries that have none, by the input's content."""
        entries = reversed(self.entries(pictured=0))
        return {entry.identity or entry.inputs: entry.record.case for entry in entries}

    def entries(self, pictured: int | None = None) -> list[Entry]:
        """Those with outputs, latest first, and then the others; of any recipe.

        Only the first `pictured` have their pictures. The others are read once, while unchanged.
        """
        stamps = {path: output_stamp(path) or (0, 0) for path in self.folder.state.glob("*.json")}
        stamps = dict(sorted(stamps.items(), key=lambda item: -item[1][1]))
        stamps |= {
            path: output_stamp(path) or (0, 0) for path in self.folder.state.glob("*.failed")
        }
        earlier, self._known, entries = self._known, {}, []
        for number, (path, stamp) in enumerate(stamps.items()):
            is_pictured = pictured is None or number < pictured
            seen, entry = earlier.get(path, (None, None))
            entry = Entry.read(path) if is_pictured or seen != stamp else entry
            if not is_pictured:
                if entry and seen != stamp:
                    entry.record = entry.record.without_pictures()
                self._known[path] = stamp, entry
            entries.append(entry)
        return list(filter(None, entries))
