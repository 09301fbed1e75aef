from pathlib import Path
from typing import Annotated

import typer

from dmt_cli._console import error, out, warn
from dmt_cli._read_options import Axes, Channel, Spacing, Stack, Threshold, read_options
from dmt_cli._report_options import ClassOption, parse_classes
from dmt_cli._tables import print_table, printable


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
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace edited or foreign files in FOLDER.")
    ] = False,
) -> None:
    """Trace the centrelines of each class, and measure their branches.

    \b
    dmt-cli centrelines masks/ -o measured/
    """
    from nnunet_dmt.outputs import LabelTracing, OutputFolder
    from nnunet_dmt.reports import BRANCHES_FILE, CentrelineTotals

    options, folder = (
        read_options(channel, axes, spacing, stack, threshold),
        OutputFolder(output, overwrite),
    )
    tracing, rows, has_failed = (
        LabelTracing(labels, folder, parse_classes(classes), options),
        [],
        False,
    )
    for skip in tracing.skipped:
        warn(printable(f"skipped {skip.paths[0]}: {skip.reason}"))
    for case, totals, notes in map(tracing.trace, tracing.cases):
        if totals is None:
            error(printable(notes[0]))
            has_failed = True
            continue
        for note in notes:
            warn(printable(f"{case}: {note}"))
        rows += [[case, name, *sums.as_json().values()] for name, sums in totals.items()]
    for notice in tracing.write_table():
        warn(printable(notice))
    if rows:
        print_table(["case", "class", *CentrelineTotals.model_fields], rows)
        out.print(f"Branches: {output / BRANCHES_FILE}. Curves and pictures are beside it.")
    if has_failed:
        raise typer.Exit(1)
