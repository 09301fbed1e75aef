"""What `predict` prints: a summary for people, or a line for each event of a hot folder."""

import json
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from dmt_cli._console import error, out, warn
from dmt_cli._tables import print_table, print_warnings, printable

if TYPE_CHECKING:
    from nnunet_dmt.batch import BatchResult
    from nnunet_dmt.reports import CaseRecord, SkippedInput

_MOST_ROWS = 60
_LOGGED_KEYS = {
    "case", "status", "reasons", "risk", "warnings", "input", "output", "classes", "timings",
    "cells",
}  # fmt: skip


def log_event(as_json: bool, event: str, message: str, **details: Any) -> None:
    time = datetime.now(UTC).isoformat(timespec="seconds")
    if as_json:
        typer.echo(json.dumps({"time": time, "event": event, "message": message, **details}))
    else:
        typer.echo(printable(f"{time} {message}"))


def log_case(as_json: bool, case: "CaseRecord") -> None:
    details = {key: value for key, value in case.as_json().items() if key in _LOGGED_KEYS}
    words = [*case.reasons, *(() if as_json else details.get("warnings", ()))]
    log_event(as_json, "case", " ".join([f"{case.case}: {case.status}.", *words]), **details)


def log_skipped(as_json: bool, skip: "SkippedInput") -> None:
    log_event(as_json, "skipped", f"{skip.name}: skipped. {skip.reason}", **skip.as_json())


def print_failure(case: "CaseRecord") -> None:
    if case.status == "failed":
        error(printable(f"{case.case}: {' '.join(case.reasons)}"))


def log_result(result: "BatchResult") -> None:
    from nnunet_dmt.reports import SkippedInput

    for skip in result.report["skipped"]:
        log_skipped(True, SkippedInput(**skip))
    for notice in result.report["notices"]:
        log_event(True, "notice", notice)


def print_result(result: "BatchResult", output: Path, start_up: float = 0) -> None:
    """The Betti table, the reasons for distrust, where the time went, and the report's path."""
    from nnunet_dmt.reports import counted, feature_names

    cases = result.cases
    print_warnings(cases)

    if done := [case for case in cases if case["classes"]]:
        widest = max(done, key=lambda case: len(case["shape"]))
        features = feature_names(len(widest["shape"]))
        edited, mended = (any(key in case for case in done) for key in ("edits", "unedited"))
        rows = [
            [
                *(case["case"], case["status"], case["risk"], name),
                *[*counts["betti"], None][: len(features)],
                counts["betti_without_specks"],
                *[counts.get("unedited_betti")] * mended,
                *[_edits_of(case, name)] * edited,
            ]
            for case in sorted(done, key=lambda c: c["status"] == "ok")
            for name, counts in case["classes"].items()
        ]
        headings = ["case", "status", "risk", "class", *features, "without specks"]
        print_table(headings + ["before edits"] * mended + ["edits"] * edited, rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            out.print(f"… and {len(rows) - _MOST_ROWS} more rows in report.csv.")
        specks = result.report["settings"]["speck_size"]
        out.print(f"Connectivity: {widest['connectivity']}. Specks: at most {specks} voxels.")
    for case in [case for case in done if "cells" in case][:_MOST_ROWS]:
        count, file = case["cells"]["count"], output / case["cells"]["output"]
        out.print(printable(f"{case['case']}: {counted(count, 'cells')} in {file}"))
    flags = [(c["case"], why) for c in cases if c["status"] == "flagged" for why in c["reasons"]]
    for name, reason in flags[:_MOST_ROWS]:
        out.print(printable(f"flagged {name}: {reason}"))
    skipped = result.report["skipped"]
    for skip in skipped[:_MOST_ROWS]:
        warn(printable(f"skipped {skip['name']}: {skip['reason']}"))
    if len(skipped) > _MOST_ROWS:
        warn(f"… and {len(skipped) - _MOST_ROWS} more, which the report names.")
    for notice in result.report["notices"]:
        out.print(printable(notice))

    stages = {"start-up": start_up, **result.timings}
    total = stages.pop("total") + start_up
    spent = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in stages.items())
    out.print(f"Time: {total:.1f} s ({spent}; stages overlap).")
    tally = Counter(case["status"] for case in cases)
    verdicts = ", ".join(f"{tally[status]} {status}" for status in ("ok", "flagged", "failed"))
    kept = f" ({result.reused} kept from an earlier run)" if result.reused else ""
    also = f" Skipped: {len(skipped)}." if skipped else ""
    out.print(f"{counted(len(cases), 'cases')}: {verdicts}{kept}.{also}")
    out.print(printable(f"Report: {output / 'report.html'}"))


def _edits_of(case: dict[str, Any], name: str) -> str:
    from nnunet_dmt.reports import counted

    kinds = Counter(edit["kind"] for edit in case.get("edits", ()) if edit["class"] == name)
    return ", ".join(counted(count, f"{kind}s") for kind, count in kinds.items()) or "none"
