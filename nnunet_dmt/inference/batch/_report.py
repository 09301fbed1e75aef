"""The report of an output folder, gathered from all the runs that wrote to it."""

from collections.abc import Sequence

from nnunet_dmt import __version__
from nnunet_dmt.inference._bundle import Bundle
from nnunet_dmt.inference.batch._ledger import Ledger
from nnunet_dmt.reports import Checks, Record, counted, unpictured, without_pictures, write_report


def write_folder_report(
    bundle: Bundle,
    checks: Checks,
    settings: Record,
    ledger: Ledger,
    names: Sequence[str],
    timings: dict[str, float],
    pictured: int | None = None,
) -> Record:
    """`names` are all the cases of the input. Earlier cases of the same recipe follow them.

    Only the latest `pictured` cases keep their pictures, if that is given.
    """
    with ledger.reporting():
        current: dict[str, Record] = {}
        stale = 0
        for entry in ledger.entries():
            if entry.recipe != ledger.recipe:
                stale += bool(entry.outputs)
                continue
            plain = pictured is not None and len(current) >= pictured
            current[entry.record["case"]] = unpictured(entry.record) if plain else entry.record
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
        if stale:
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
            "settings": {k: v for k, v in settings.items() if k != "version"},
            "timings": {stage: round(seconds, 2) for stage, seconds in timings.items()},
            "notices": notices,
            "complete": not missing,
            "cases": cases,
        }
        write_report(ledger.folder, "report", report)
    return without_pictures(report)
