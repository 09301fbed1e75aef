"""The options that settle how a file is read, shared by every command that reads images."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nnunet_dmt._support.errors import DMTError

if TYPE_CHECKING:
    from nnunet_dmt.images import ReadOptions

_reading = partial(typer.Option, rich_help_panel="Reading files")

Channel = Annotated[
    str | None,
    _reading(
        "--channel",
        metavar="C",
        help="Use one channel or time point: a number from 0, red, green, blue, alpha, or grey.",
    ),
]
Axes = Annotated[
    str | None,
    _reading("--axes", metavar="AXES", help="A TIFF's axes, slowest first: ZYX, CZYX, ..."),
]
Spacing = Annotated[
    str | None,
    _reading(
        "--spacing",
        metavar="SIZES",
        help="Voxel size in place of the file's, with named axes: z=5um,y=1um,x=1um.",
    ),
]
Stack = Annotated[
    bool, _reading("--stack", help="Read a folder of 2D files as the slices of one volume.")
]
Threshold = Annotated[
    float | None,
    _reading(
        "--threshold",
        metavar="VALUE",
        help="For anti-aliased or soft masks: values from this one up are foreground.",
    ),
]
Nan = Annotated[
    float | None,
    _reading("--nan", metavar="VALUE", help="Read NaN and infinite voxels as this value."),
]
UseImageGrid = Annotated[
    bool,
    _reading(
        "--use-image-grid", help="Take a label of the right shape as stored: it lost its header."
    ),
]
Swc = Annotated[
    str | None,
    _reading(
        "--swc",
        metavar="FRAME",
        help="The unit of tracings: voxels, um, nm, mm, ras or lps; add ,flip-y if y runs upwards.",
    ),
]
LeastRadius = Annotated[
    float | None,
    _reading("--least-radius", metavar="VOXELS", help="Of a tracing's tubes. [default: 1.5]"),
]
Array = Annotated[
    str | None,
    _reading("--array", metavar="NAME", help="The image within a Zarr, N5 or HDF5 file."),
]
LabelArray = Annotated[
    str | None, _reading("--label-array", metavar="NAME", help="The labels within such a file.")
]
Level = Annotated[
    int | None,
    _reading(
        "--level",
        metavar="N",
        help="Of a pyramid, from 0 for the finest; else that, or the one that suits the model.",
    ),
]
Roi = Annotated[
    str | None,
    _reading("--roi", metavar="RANGES", help="Only a part, in voxels from 0: z=0:100,x=256:512."),
]


def read_options(use_image_grid: bool = False, **given: Any) -> "ReadOptions":
    from nnunet_dmt.images import ReadOptions

    try:
        return ReadOptions(use_image_grid=use_image_grid or None, **given)
    except DMTError as error:
        raise typer.BadParameter(str(error)) from None
