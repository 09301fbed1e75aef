"""Options that `betti`, `predict` and `evaluate` share."""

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
    ),
]
ClassOption = Annotated[
    list[str] | None,
    typer.Option(
        "--class",
        metavar="NAME=VALUES",
        help="A class and its label values, as in vessel=255 or tumour=2,3. Repeat for more.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]


def parse_classes(texts: list[str] | None) -> dict[str, tuple[int, ...]] | None:
    classes = {}
    for text in texts or ():
        name, _, values = text.rpartition("=")
        name = name or values
        if name in classes:
            raise typer.BadParameter(f"'{name}' is given twice.", param_hint="--class")
        try:
            classes[name] = tuple(int(value) for value in values.split(","))
        except ValueError:
            raise typer.BadParameter(
                f"'{text}' is no class. Write NAME=VALUES, as in tumour=2,3.", param_hint="--class"
            ) from None
    return classes or None
