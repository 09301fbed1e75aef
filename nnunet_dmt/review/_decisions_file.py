"""Decisions without a browser: {"CASE": {"EDIT_ID": "accept"}}."""

from pathlib import Path
from typing import get_args

from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.inference import Verdict
from nnunet_dmt.review._desk import Desk


def apply_decisions(desk: Desk, file: Path, who: str) -> list[str]:
    """All are checked before any is saved. Returns the cases. One with none is signed off."""
    content, entries = read_document(file), {}
    for name, verdicts in content.items():
        is_table = isinstance(verdicts, dict)
        if not is_table or any(own not in (*get_args(Verdict), None) for own in verdicts.values()):
            raise DMTError(
                f"{file} has no list of decisions under '{name[:60]}'. Write them as in "
                '{"CASE": {"EDIT_ID": "reject"}}, with "accept", "reject" or "unsure".'
            )
        try:
            entries[name] = desk.entry(name)
            desk.require_edits(entries[name], verdicts)
        except DMTError as error:
            raise DMTError(f"{file}: {error} Nothing was decided.") from None
    for name, entry in entries.items():
        log = desk.log(entry)
        standing = log.read().verdicts
        if changes := {k: own for k, own in content[name].items() if standing.get(k) != own}:
            log.decide(who, changes)
        elif not content[name] and log.read().is_blank:
            log.decide(who, {})
    return [*entries]
