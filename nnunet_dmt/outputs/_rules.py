"""What may happen to a file that is in an output's way. docs/reports.md has the same table."""

from typing import Literal

FileKind = Literal["segmentation", "companion", "table", "report"]
"""Companions are a case's other files. The tables are `branches.csv` and `measurements.csv`."""

Standing = Literal["absent", "ours", "outdated", "edited", "foreign"]
"""Ours is as we wrote it, and so is outdated, but for another input, perhaps another patient.

A corrected mask that a review has taken in is outdated too.
"""

Action = Literal["write", "set aside", "keep", "refuse"]
"""What is set aside moves to `.dmt/outdated`. Refusing skips the case, or for a report, the run."""

# fmt: off
STANDINGS: tuple[Standing, ...] = (
                     "absent", "ours",  "outdated",  "edited", "foreign")
RULES: dict[FileKind, tuple[Action, ...]] = {
    "segmentation": ("write",  "write", "set aside", "keep",   "refuse"),
    "companion":    ("write",  "write", "set aside", "keep",   "keep"),
    "table":        ("write",  "write", "write",     "keep",   "keep"),
    "report":       ("write",  "write", "write",     "write",  "refuse"),
}
# fmt: on


def action_for(kind: FileKind, standing: Standing, *, overwrite: bool) -> Action:
    action = RULES[kind][STANDINGS.index(standing)]
    return "write" if overwrite and action in ("keep", "refuse") else action
