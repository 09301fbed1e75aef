"""Options that several commands share."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from nnunet_dmt.metrics import Connectivity


class Neighbours(StrEnum):
    full = "full"
    face = "face"

    def literal(self) -> "Connectivity":
        return "full" if self is Neighbours.full else "face"


ConnectivityOption = Annotated[
    Neighbours,
    typer.Option(
        "--connectivity",
        help="Voxels are joined by any corner (full: 8 or 26 neighbours) or by faces (4 or 6).",
        rich_help_panel="Topology",
    ),
]
ClassOption = Annotated[
    list[str] | None,
    typer.Option(
        "--class",
        metavar="NAME=VALUES",
        help="A class and its values or segments: tumour=2,3 or vessel=artery,vein. Repeatable.",
    ),
]
_MEASURING = "Measuring"
RootOption = Annotated[
    list[str] | None,
    typer.Option(
        "--root",
        metavar="[CLASS=]PLACE",
        help="Where generations count from: a voxel X,Y,Z; ras:X,Y,Z; or a side, such as "
        "superior, left, top or y-max. Repeatable.",
        rich_help_panel=_MEASURING,
    ),
]
MeshOption = Annotated[
    bool,
    typer.Option(
        "--mesh",
        help="Also write each class's surface, as STL and VTP.",
        rich_help_panel=_MEASURING,
    ),
]
DicomFieldOption = Annotated[
    list[str] | None,
    typer.Option(
        "--dicom-field",
        metavar="KEYWORD",
        help="Add a field such as AccessionNumber to the table of cases. Repeatable.",
        rich_help_panel=_MEASURING,
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]


def parse_members(texts: list[str]) -> tuple[int | str, ...]:
    """Values, and names of segments. Empty if any is blank."""
    members = [text.strip() for text in texts]
    numbered = (int(m) if re.fullmatch(r"[-+]?[0-9]{1,18}", m) else m for m in members)
    return tuple(numbered) if all(members) else ()


def parse_classes(texts: list[str] | None) -> dict[str, tuple[int | str, ...]] | None:
    classes = {}
    for text in texts or ():
        name, _, values = text.rpartition("=")
        name = name or values
        if name in classes:
            raise typer.BadParameter(f"'{name}' is given twice.", param_hint="--class")
        classes[name] = parse_members(values.split(","))
        if not classes[name]:
            raise typer.BadParameter(
                f"'{text}' is no class. Write NAME=VALUES, as in tumour=2,3.", param_hint="--class"
            )
    return classes or None
