from pathlib import Path
from typing import Annotated

import typer

from dmt_cli._console import error, out
from dmt_cli._tables import printable


def send(
    sources: Annotated[
        list[Path], typer.Argument(metavar="OUTPUT", help="A folder that `predict` wrote, or SEGs.")
    ],
    to: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS", help="dicom://TITLE@HOST:PORT, or DICOMweb's https://HOST/PATH."
        ),
    ],
    own_title: Annotated[
        str, typer.Option("--from", metavar="TITLE", help="Our own AE title.")
    ] = "NNUNET-DMT",
    only_reviewed: Annotated[
        bool, typer.Option("--only-reviewed", help="Leave out cases that no one has reviewed.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="List them, and send nothing.")
    ] = False,
) -> None:
    """Store each case's DICOM SEG in a PACS, and say which were refused.

    \b
    dmt-cli send predictions/ --to dicom://ARCHIVE@pacs.example.org:104 --only-reviewed
    dmt-cli send predictions/ --to https://pacs.example.org/dicom-web
    """
    from nnunet_dmt.review import Archive, segs_to_send

    archive, stored = Archive(to, own_title), 0
    parcels = [parcel for source in sources for parcel in segs_to_send(source, only_reviewed)]
    try:
        for file, objection in parcels:
            if objection:
                error(printable(f"{file} was not sent: {objection}"))
            elif dry_run:
                out.print(printable(f"Would send {file}"))
            elif refusal := archive.store(file):
                error(printable(f"{file} was refused: {refusal}"))
            else:
                out.print(printable(f"Stored {file}"))
                stored += 1
    finally:
        out.print(f"{stored} of {len(parcels)} stored.")
    if any(parcel.objection for parcel in parcels) or (not dry_run and stored < len(parcels)):
        raise typer.Exit(1)
