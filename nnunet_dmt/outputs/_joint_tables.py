"""The output folder's tables of all cases: `branches.csv` and `measurements.csv`.

They are joined from our own copies of the cases' rows, since users may edit or move theirs.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from nnunet_dmt._support.atomic import atomic_file, digest_of_file, write_text
from nnunet_dmt.outputs._folder import OutputFolder
from nnunet_dmt.outputs._rules import Standing, action_for


class JointTable:
    """As one command sees it. `memory` is the folder in which that notes what it wrote."""

    def __init__(self, folder: OutputFolder, name: str, memory: Path) -> None:
        self._folder, self.path = folder, folder.path / name
        self._digests = memory / f"{self.path.stem}.digests"

    def own_digest(self) -> str | None:
        """The file's, if it is as this command wrote it."""
        with suppress(OSError, ValueError):
            if (digest := digest_of_file(self.path)) in self._digests.read_text().split():
                return digest
        return None

    def adopt(self) -> None:
        """For a file that holds nothing of a user's."""
        write_text(self._digests, digest_of_file(self.path))

    def write(self, fill: Callable[[Path], None]) -> list[str]:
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
            fill(partial)
            # Both are ours, in case the run dies before the new one is in place.
            write_text(self._digests, f"{own or ''} {digest_of_file(partial)}")
        return []

    def remove(self) -> None:
        """Beside a report without centrelines, it would pass for current."""
        if self.own_digest():
            self.path.unlink()
