from pathlib import Path
from typing import Annotated

import typer

from dmt_cli._console import error, out, warn
from dmt_cli._read_options import Axes, Channel, Spacing, Stack, Threshold, read_options
from dmt_cli._report_options import ClassOption, parse_classes
from dmt_cli._tables import print_table, printable
from nnunet_dmt._support.errors import DMTError


def centrelines(
    labels: Annotated[
        Path, typer.Argument(metavar="LABELS", help="A label image, or a folder of them.")
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FOLDER", help="For branches.csv and curves.")
    ],
    classes: ClassOption = None,
    spacing: Spacing = None,
    threshold: Threshold = None,
    channel: Channel = None,
    axes: Axes = None,
    stack: Stack = False,
) -> None:
    """Trace the centrelines of each class, and measure their branches.

    \b
    dmt-cli centrelines masks/ -o measured/
    """
    from nnunet_dmt.cases import Skipped
    from nnunet_dmt.outputs import trace_label_files
    from nnunet_dmt.reports import BRANCHES_FILE, CentrelineTotals

    options, rows = read_options(channel, axes, spacing, stack, threshold), []
    has_failed = False
    for case, outcome in trace_label_files(labels, output, parse_classes(classes), options):
        if isinstance(outcome, Skipped):
            warn(printable(f"skipped {outcome.paths[0]}: {outcome.reason}"))
        elif isinstance(outcome, DMTError):
            error(printable(str(outcome)))
            has_failed = True
        else:
            totals, notes = outcome
            for note in notes:
                warn(printable(f"{case}: {note}"))
            rows += [[case, name, *own.as_json().values()] for name, own in totals.items()]
    if rows:
        print_table(["case", "class", *CentrelineTotals.model_fields], rows)
        out.print(f"Branches: {output / BRANCHES_FILE}. Curves and pictures are beside it.")
    if has_failed:
        raise typer.Exit(1)
