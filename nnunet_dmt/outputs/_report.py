"""The report of an output folder, gathered from all the runs that wrote to it."""

import csv
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.cases import Case, is_prediction_report
from nnunet_dmt.outputs._entries import input_stamp, with_corrections_noted
from nnunet_dmt.outputs._folder import BRANCHES, OutputFolder
from nnunet_dmt.outputs._joint_tables import JointTable
from nnunet_dmt.outputs._ledger import Ledger
from nnunet_dmt.outputs._rules import Standing, action_for
from nnunet_dmt.outputs._setup import Setup
from nnunet_dmt.quality import model_notices
from nnunet_dmt.reports import (
    BRANCHES_FILE,
    MEASUREMENTS_FILE,
    CaseRecord,
    ModelFacts,
    PredictedCase,
    PredictionReport,
    SkippedInput,
    counted,
    measurement_rows,
    write_branch_rows,
    write_measurements,
    write_report,
)

REPORT_FILES = ("report.json", "report.csv", "report.html")


class Gathered(NamedTuple):
    records: list[CaseRecord]
    missing: int  # Cases of the input that have no record.
    stale: int  # Results of another recipe.


def gather(ledger: Ledger, cases: Sequence[Case], pictured: int | None, of_inbox: bool) -> Gathered:
    """The records of `cases`, and after them those of the same recipe whose input is gone.

    Only the latest `pictured` keep their pictures, if that is given. Failures go with their input,
    except in an inbox, which is cleared whether or not they have been seen to.
    """
    finished: dict[str, CaseRecord] = {}
    unfinished: dict[str, CaseRecord] = {}
    names: dict[str, str] = {}  # By identity or, for entries that have none, by themselves.
    stamps: dict[str, str | None] = {}
    stale = 0
    for entry in ledger.entries(pictured):
        conditions, name = entry.conditions(ledger.folder.path), entry.record.case
        if entry.result and conditions.get(entry.result.output) not in ("intact", "changed"):
            continue
        if not ledger.recipe.is_met_by(entry):
            stale += bool(entry.result)
        elif entry.result:
            finished[name] = with_corrections_noted(entry.result, conditions)
            stamps[name] = entry.stamp
            names.setdefault(entry.identity or name, name)
        else:
            unfinished[name], names[entry.identity or name] = entry.record, name

    records = []
    for case in cases:
        name = names.get(case.identity) or names.get(case.name, "")
        if name in unfinished:
            finished.pop(name, None)
            records.append(unfinished.pop(name))
        elif name in finished and stamps[name] in (None, input_stamp(case)):
            records.append(finished.pop(name))
        elif not of_inbox:  # The input has changed, and this run has not got to it.
            finished.pop(name, None)
    missing = len(cases) - len(records)
    gone = {n: r for n, r in unfinished.items() if not os.path.lexists(r.input or ".")}
    earlier = (gone if of_inbox else {}) | finished
    return Gathered(records + [earlier[name] for name in sorted(earlier)], missing, stale)


def write_folder_report(
    setup: Setup,
    ledger: Ledger,
    gathered: Gathered,
    *,
    skipped: list[SkippedInput],
    unreadable: int,
    timings: dict[str, float],
    was_complete: bool = True,
) -> JSONObject:
    bundle, checks = setup.bundle, setup.request.checks
    kept = [record for record in gathered.records if record.status == "skipped"]
    cases = [checks.judge(record) for record in gathered.records if record.status != "skipped"]
    notices = []
    predicted = [case for case in cases if isinstance(case, PredictedCase)]
    if predicted and not any(case.topology_checked for case in predicted):
        notices.append(
            "Topology was not checked: this bundle has no expectations and no rules apply. "
            "The Betti numbers are reported as they are; set expectations with --rules."
        )
    notices += model_notices(predicted, checks.expectations, checks.connectivity, checks.fit)
    if missing := gathered.missing + len(kept):
        notices.append(f"The input has {counted(missing, 'cases')} still to be predicted.")
    if unreadable:
        notices.append("Part of the input could not be read, and may hold more cases.")
    if not was_complete:
        notices.append("The last run of `predict` did not get through all of its input.")
    if gathered.stale:
        notices.append(
            f"This folder also holds {counted(gathered.stale, 'cases')} from another model or "
            "other settings, which this report leaves out."
        )
    notices += _write_tables(ledger, predicted)
    training = bundle.manifest.training
    report = PredictionReport(
        model=ModelFacts(
            bundle=str(bundle.path),
            fingerprint=bundle.fingerprint,
            **training.model_dump(include={"dataset", "trainer", "configuration"}),
            classes={name: list(values) for name, values in bundle.classes.items()},
            background=bundle.background,
        ),
        settings=ledger.recipe.settings,
        timings={stage: round(seconds, 2) for stage, seconds in timings.items()},
        notices=notices,
        complete=was_complete and not missing and not unreadable,
        cases=cases,
        skipped=[
            *(SkippedInput(name=r.case, paths=[r.input or ""], reason=r.reasons[0]) for r in kept),
            *skipped,
        ],
    )
    setup.save(ledger.folder)
    return write_report(ledger.folder.path, "report", report)


def refresh_folder_report(setup: Setup, ledger: Ledger) -> None:
    """With the results as they are now. What failed or was skipped stays as it was."""
    with ledger.folder.summing_up():
        gathered, earlier = gather(ledger, (), None, of_inbox=False), None
        with suppress(DMTError, OSError, ValueError):
            earlier = PredictionReport.model_validate(
                read_document(ledger.folder.path / REPORT_FILES[0])
            )
        if Setup.read(ledger.folder).recipe.digests != setup.recipe.digests:
            return  # A run with other settings has written its own meanwhile.
        now = {record.case: record for record in gathered.records}
        records: list[CaseRecord] = []
        for record in earlier.cases if earlier else ():
            if current := now.pop(record.case, None) or (record.status == "failed" and record):
                records.append(record if record.status == "failed" else current)
        write_folder_report(
            setup,
            ledger,
            gathered._replace(records=[*records, *now.values()]),
            skipped=earlier.skipped if earlier else [],
            unreadable=0,
            timings=earlier.timings if earlier else {},
            was_complete=bool(earlier and earlier.complete),
        )


def _write_tables(ledger: Ledger, cases: Sequence[PredictedCase]) -> list[str]:
    """Returns notices."""
    folder = ledger.folder
    branches, measurements = (
        JointTable(folder, name, folder.state) for name in (BRANCHES_FILE, MEASUREMENTS_FILE)
    )
    if not ledger.recipe.settings.get("centrelines"):
        branches.remove()
        measurements.remove()
        return []
    rows = [
        row
        for case in cases
        for row in measurement_rows(
            case.case, case.length_unit, case.centrelines or {}, case.dicom_fields
        )
    ]
    by_branch = (row for case in cases for row in _branches(folder, case))
    notices = branches.write(partial(write_branch_rows, by_branch))
    notices += measurements.write(partial(write_measurements, rows))
    if older := len({row["case"] for row in rows if row["volume"] is None}):
        notices.append(
            f"The centrelines of {counted(older, 'cases')} are by release 0.2, whose method was "
            "less true. Measure their masks with `dmt-cli centrelines` before you pool them."
        )
    return notices


def _branches(folder: OutputFolder, case: PredictedCase) -> Iterator[dict[str, str]]:
    """The rows of an earlier release lack their unit."""
    file = folder.stem(case.case).with_suffix(BRANCHES)
    # It is our own copy, and may have millions of rows.
    with suppress(FileNotFoundError), file.open(encoding="utf-8", newline="") as lines:
        yield from (row | {"unit": case.length_unit} for row in csv.DictReader(lines))


def require_room_for_report(folder: OutputFolder) -> None:
    has_predicted = any(any(folder.state.glob(f"*{ending}")) for ending in (".json", ".failed"))
    is_ours = has_predicted or is_prediction_report(folder.path / REPORT_FILES[0])
    for path in (folder.path / name for name in REPORT_FILES):
        standing: Standing = "ours" if is_ours else "foreign" if path.exists() else "absent"
        if action_for("report", standing, overwrite=folder.overwrite) == "refuse":
            raise DMTError(
                f"{path} is not a prediction's report, and would be replaced by one. Choose "
                "another output folder with -o, or replace it with --overwrite."
            )
