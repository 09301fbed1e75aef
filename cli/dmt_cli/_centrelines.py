from pathlib import Path
from typing import Annotated

import typer

from dmt_cli._console import error, out, warn
from dmt_cli._read_options import (
    Array,
    Axes,
    Channel,
    Level,
    Roi,
    Spacing,
    Stack,
    Threshold,
    read_options,
)
from dmt_cli._report_options import (
    ClassOption,
    DicomFieldOption,
    MeshOption,
    RootOption,
    parse_classes,
)
from dmt_cli._tables import print_table, printable

_COUNTS = ("branches", "ends", "junctions", "components", "loops")


def centrelines(
    labels: Annotated[
        Path, typer.Argument(metavar="LABELS", help="A label image, or a folder of them.")
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="FOLDER", help="For the tables and curves.")
    ],
    classes: ClassOption = None,
    root: RootOption = None,
    mesh: MeshOption = False,
    dicom_fields: DicomFieldOption = None,
    spacing: Spacing = None,
    threshold: Threshold = None,
    channel: Channel = None,
    axes: Axes = None,
    stack: Stack = False,
    array: Array = None,
    level: Level = None,
    roi: Roi = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace edited or foreign files in FOLDER.")
    ] = False,
) -> None:
    """Trace the centrelines of each class, and measure their branches.

    \b
    dmt-cli centrelines masks/ -o measured/
    dmt-cli centrelines airway.nii.gz -o measured/ --root superior --mesh
    """
    from nnunet_dmt.outputs import LabelTracing, Measuring, OutputFolder
    from nnunet_dmt.reports import BRANCHES_FILE, MEASUREMENTS_FILE, show_size

    options = read_options(
        channel=channel,
        axes=axes,
        spacing=spacing,
        stack=stack,
        threshold=threshold,
        level=level,
        roi=roi,
        label_array=array,
    )
    measuring, folder = Measuring.parse(root, mesh, dicom_fields), OutputFolder(output, overwrite)
    tracing = LabelTracing(labels, folder, parse_classes(classes), options, measuring)
    rows, has_failed = [], False
    for skip in tracing.skipped:
        warn(printable(f"skipped {skip.paths[0]}: {skip.reason}"))
    for case, totals, notes, unit, ndim in map(tracing.trace, tracing.cases):
        if totals is None:
            error(printable(notes[0]))
            has_failed = True
            continue
        for note in notes:
            warn(printable(f"{case}: {note}"))
        for name, own in totals.items():
            sizes = show_size(own.volume, unit, ndim), show_size(own.mean_radius, unit)
            counts = (getattr(own, key) for key in _COUNTS)
            worst = None if own.worst_stenosis is None else f"{own.worst_stenosis:.0f}%"
            rows.append([case, name, show_size(own.length, unit), *counts, *sizes, worst])
    for notice in tracing.write_tables():
        warn(printable(notice))
    if rows:
        print_table(["case", "class", "length", *_COUNTS, "volume", "radius", "stenosis"], rows)
        out.print(f"Tables: {output / MEASUREMENTS_FILE} and {BRANCHES_FILE}, beside the curves.")
    if has_failed:
        raise typer.Exit(1)
