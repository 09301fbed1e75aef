import json
from pathlib import Path
from typing import Annotated

import typer

from dmt_cli._console import out, warn
from dmt_cli._read_options import Array, Axes, Channel, Level, Roi, Stack, Threshold, read_options
from dmt_cli._report_options import (
    ClassOption,
    ConnectivityOption,
    JsonOption,
    Neighbours,
    parse_classes,
)
from dmt_cli._tables import print_table, printable


def betti(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A label image or mask.")],
    connectivity: ConnectivityOption = Neighbours.full,
    classes: ClassOption = None,
    image: Annotated[
        Path | None, typer.Option(help="The scan on whose grid to fill an RT structure set.")
    ] = None,
    speck_size: Annotated[
        int, typer.Option(min=0, help="Specks have at most this many voxels.")
    ] = 10,
    as_json: JsonOption = False,
    threshold: Threshold = None,
    channel: Channel = None,
    axes: Axes = None,
    stack: Stack = False,
    array: Array = None,
    level: Level = None,
    roi: Roi = None,
) -> None:
    """Count the components, loops and voids of each class in a label image.

    \b
    dmt-cli betti mask.nii.gz
    dmt-cli betti labels.nrrd --class vessel=artery,vein --json
    """
    from nnunet_dmt.quality import measure_label_file
    from nnunet_dmt.reports import feature_names

    result, notes = measure_label_file(
        file,
        classes=parse_classes(classes),
        image=image,
        connectivity=connectivity.literal(),
        speck_size=speck_size,
        options=read_options(
            channel=channel,
            axes=axes,
            stack=stack,
            threshold=threshold,
            label_array=array,
            level=level,
            roi=roi,
        ),
    )
    for note in notes:
        warn(printable(note))
    if as_json:
        typer.echo(json.dumps(result.as_json(), indent=2))
        return
    print_table(
        ["class", *feature_names(len(result.shape)), "without specks", "voxels"],
        (
            [name, *counts.betti, counts.betti_without_specks, counts.voxels]
            for name, counts in result.classes.items()
        ),
    )
    out.print(f"Connectivity: {result.connectivity}. Specks: at most {speck_size} voxels.")
