"""The output folder's memory of what is finished, shared by all runs that write to it.

    OUTPUT/.dmt/<id>.json      the entry of the case of one name; <id> is a digest of that name
                <id>.branches  its rows of branches.csv, if it has centrelines
                <id>.failed    an entry without outputs, if the last attempt failed or was skipped
                <id>.lock      held while a run works on the case
                <id>.begun     there while it does, and so after a death
                <id>.work/     where its outputs are written, before they are moved into OUTPUT
                outdated/      results of inputs that have changed since

A name belongs to the first input that got a result under it. Another input of the same name gets
a suffix, so that no patient's result replaces another's.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import count
from pathlib import Path

from nnunet_dmt._support.atomic import PARTIAL_PREFIX
from nnunet_dmt._support.locks import try_lock
from nnunet_dmt.cases import LEDGER_FOLDER, Case
from nnunet_dmt.outputs._claims import BRANCHES_SUFFIX, Claim
from nnunet_dmt.outputs._entries import Entry, Fingerprint, digest_of, output_stamp

SECONDS_BETWEEN_ATTEMPTS = 0.1
_SUFFIX_DIGITS = 10


class Ledger:
    """`recipes` are digests of the model and the settings: this run's, then any as good."""

    def __init__(self, folder: Path, recipes: Sequence[str]) -> None:
        self.folder, self.recipes, self.state = folder, recipes, folder / LEDGER_FOLDER
        self.state.mkdir(parents=True, exist_ok=True)
        self._known: dict[Path, tuple[object, Entry | None]] = {}

    def claim(
        self, case: Case, inputs: Fingerprint, *, overwrite: bool, spare: set[Path]
    ) -> Claim | None:
        """The sole right to a name for `case`, or None while another run has that right.

        The files in `spare`, which are resolved, are never removed.
        """
        for name in self._candidates(case, inputs):
            stem = self._stem(name)
            if (lock := try_lock(stem.with_suffix(".lock"))) is None:
                return None
            claim = Claim(stem, lock, self.recipes, name, case, inputs, overwrite, spare)
            if claim.is_free():
                self._names[claim.identity] = name
                return claim
            claim.release()
        raise AssertionError

    def branches_of(self, name: str) -> Path:
        return self._stem(name).with_suffix(BRANCHES_SUFFIX)

    def _stem(self, name: str) -> Path:
        return self.state / digest_of(name)[:24]

    def _candidates(self, case: Case, inputs: Fingerprint) -> Iterable[str]:
        identity = case.identity
        # Other series in its folder decide a series' name, so it may have had another one.
        if earlier := self._names.get(identity) or (
            case.series and self._names.pop(inputs.whole, None)
        ):
            yield earlier
        yield case.name
        yield (suffixed := f"{case.name}_{identity[:_SUFFIX_DIGITS]}")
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
        stamps = {path: output_stamp(path) or (0, 0) for path in self.state.glob("*.json")}
        stamps = dict(sorted(stamps.items(), key=lambda item: -item[1][1]))
        stamps |= {path: output_stamp(path) or (0, 0) for path in self.state.glob("*.failed")}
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

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Runs take turns to gather and write the report, so that the last one holds it all."""
        while (lock := try_lock(self.state / "report.lock")) is None:
            time.sleep(SECONDS_BETWEEN_ATTEMPTS)
        try:
            for leftover in self.folder.glob(f"{PARTIAL_PREFIX}????????-report.*"):
                leftover.unlink(missing_ok=True)
            yield
        finally:
            lock.release()
