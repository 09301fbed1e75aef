"""The output folder's `branches.csv`.

It is joined from our own copies of the cases' tables, since users may edit or move theirs.
"""

import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from nnunet_dmt._support.atomic import atomic_file, digest_of_file, write_text
from nnunet_dmt.outputs._folder import BRANCHES, CENTRELINES_FOLDER, OutputFolder
from nnunet_dmt.outputs._request import centreline_file
from nnunet_dmt.outputs._rules import Standing, action_for
from nnunet_dmt.reports import (
    BRANCHES_FILE,
    CentrelineTotals,
    TracedClass,
    write_branch_rows,
    write_centrelines,
)

_OWN_DIGESTS = "branches.digests"


def write_traced(
    workspace: Path, case: str, classes: Sequence[TracedClass]
) -> dict[str, CentrelineTotals]:
    """A case's centrelines, and the copy of their table. Returns the totals by class."""
    write_centrelines(workspace / CENTRELINES_FOLDER, case, classes)
    shutil.copyfile(workspace / centreline_file(case, ".csv"), workspace / BRANCHES)
    return {traced.name: traced.totals() for traced in classes}


class BranchTable:
    """As one command sees it. `memory` is the folder in which that notes what it wrote."""

    def __init__(self, folder: OutputFolder, memory: Path) -> None:
        self._folder, self._digests = folder, memory / _OWN_DIGESTS
        self.path = folder.path / BRANCHES_FILE

    def own_digest(self) -> str | None:
        """The file's, if it is as this command wrote it."""
        with suppress(OSError, ValueError):
            if (digest := digest_of_file(self.path)) in self._digests.read_text().split():
                return digest
        return None

    def adopt(self) -> None:
        """For a file that holds nothing of a user's."""
        write_text(self._digests, digest_of_file(self.path))

    def write(self, rows: Iterable[Mapping[str, str]]) -> list[str]:
        """Returns a notice if someone else's file is in the way."""
        own = self.own_digest()
        standing: Standing = (
            "ours" if own else "foreign" if os.path.lexists(self.path) else "absent"
        )
        if action_for("table", standing, overwrite=self._folder.overwrite) == "keep":
            return [
                f"{self.path} was written or changed by someone else, so it was kept, and does not "
                "describe these results. Move it away and run again, or use --overwrite."
            ]
        with atomic_file(self.path) as partial:
            write_branch_rows(rows, partial)
            # Both are ours, in case the run dies before the new one is in place.
            write_text(self._digests, f"{own or ''} {digest_of_file(partial)}")
        return []

    def remove(self) -> None:
        """Beside a report without centrelines, it would pass for current."""
        if self.own_digest():
            self.path.unlink()
