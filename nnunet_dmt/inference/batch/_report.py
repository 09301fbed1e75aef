"""The report of an output folder, gathered from all the runs that wrote to it."""

from collections.abc import Sequence

from nnunet_dmt import __version__
from nnunet_dmt.inference.batch._ledger import Ledger
from nnunet_dmt.inference.batch._worker import CaseWorker
from nnunet_dmt.reports import Record, counted, without_pictures, write_report


def write_folder_report(
    worker: CaseWorker, ledger: Ledger, names: Sequence[str], timings: dict[str, float]
) -> Record:
    """`names` are all the cases of the input. Earlier cases of the same recipe follow them."""
    bundle, checks = worker.predictor.bundle, worker.checks
    with ledger.reporting():
        entries = list(ledger.entries())
        current = {e.record["case"]: e.record for e in entries if e.recipe == ledger.recipe}
        cases = [current.pop(name) for name in names if name in current]
        missing = len(names) - len(cases)
        cases += [record for _, record in sorted(current.items()) if record["status"] != "failed"]
        cases = [checks.judge(record) for record in cases]

        notices = []
        if not any(case.get("topology_checked") for case in cases) and any(
            case["classes"] for case in cases
        ):
            notices.append(
                "Topology was not checked: this bundle has no expectations and no rules apply. "
                "The Betti numbers are reported as they are; set expectations with --rules."
            )
        if missing:
            notices.append(f"The input has {counted(missing, 'cases')} still to be predicted.")
        if stale := sum(bool(e.outputs) and e.recipe != ledger.recipe for e in entries):
            notices.append(
                f"This folder also holds {counted(stale, 'cases')} from another model or other "
                "settings, which this report leaves out."
            )
        training = bundle.manifest.training
        report = {
            "format": 1,
            "kind": "prediction",
            "version": __version__,
            "model": {
                "bundle": str(bundle.path),
                "fingerprint": bundle.fingerprint,
                **training.model_dump(include={"dataset", "trainer", "configuration"}),
                "classes": {name: list(values) for name, values in bundle.classes.items()},
                "background": bundle.background,
            },
            "settings": {k: v for k, v in worker.settings.items() if k != "version"},
            "timings": {stage: round(seconds, 2) for stage, seconds in timings.items()},
            "notices": notices,
            "complete": not missing,
            "cases": cases,
        }
        write_report(ledger.folder, "report", report)
    return without_pictures(report)
