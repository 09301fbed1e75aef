"""The options that settle how a file is read, shared by every command that reads images."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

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


def read_options(
    channel: str | None = None,
    axes: str | None = None,
    spacing: str | None = None,
    stack: bool = False,
    threshold: float | None = None,
    nan: float | None = None,
    use_image_grid: bool = False,
    swc: str | None = None,
    least_radius: float | None = None,
) -> "ReadOptions":
    from nnunet_dmt.images import ReadOptions

    try:
        return ReadOptions(
            channel, axes, spacing, stack, threshold, nan, use_image_grid or None, swc, least_radius
        )
    except DMTError as error:
        raise typer.BadParameter(str(error)) from None
