"""The output folder's `branches.csv`, which like the report describes the predictions.

It is joined from the ledger's copies of the cases' tables, since users may edit or move their own.
"""

from collections.abc import Sequence

from nnunet_dmt._support.atomic import digest_of_file, write_text
from nnunet_dmt.outputs._ledger import Ledger
from nnunet_dmt.reports import BRANCHES_FILE, join_branch_tables

_OWN_DIGESTS = "branches.digests"
_NEXT_TABLE = "branches.next"


def write_branch_table(ledger: Ledger, cases: Sequence[str], *, overwrite: bool) -> list[str]:
    """Returns a notice if someone else's file is in the way."""
    target, table = ledger.folder / BRANCHES_FILE, ledger.state / _NEXT_TABLE
    own = _digest_if_ours(ledger)
    if target.exists() and not own and not overwrite:
        return [
            f"{target} was written or changed by someone else, so it was kept, and does not "
            "describe this report. Move it away and run again."
        ]
    join_branch_tables([path for path in map(ledger.branches_of, cases) if path.is_file()], table)
    # Both are ours, in case the run dies before the new one is in place.
    write_text(ledger.state / _OWN_DIGESTS, f"{own or ''} {digest_of_file(table)}")
    table.replace(target)
    return []


def remove_branch_table(ledger: Ledger) -> None:
    """Beside a report without centrelines, it would pass for current."""
    if _digest_if_ours(ledger):
        (ledger.folder / BRANCHES_FILE).unlink()


def _digest_if_ours(ledger: Ledger) -> str | None:
    try:
        known = (ledger.state / _OWN_DIGESTS).read_text().split()
        digest = digest_of_file(ledger.folder / BRANCHES_FILE)
    except OSError:
        return None
    return digest if digest in known else None
