"""What users can say about a file that the file does not say itself."""

import html
import math
import re
from dataclasses import dataclass

from nnunet_dmt._support.errors import DMTError

COLOURS = ("red", "green", "blue")
_CHANNEL_NAMES = (*COLOURS, "alpha", "grey", "gray")
_MILLIMETRES = {
    spelling: size
    for size, spellings in {
        1e3: "m meter metre",
        25.4: "in inch inche",
        100.0: "dm decimeter decimetre",
        10.0: "cm centimeter centimetre",
        1.0: "mm mms millimeter millimetre",
        1e-3: r"um ums μm μms μ mum μmeter μmetre micron micrometer micrometre microm"
        + r" mikrometer mikron \mum"
        # The micro sign as ImageJ escapes it, and as other code pages garble it.
        + r" \u00b5m \u03bcm \xb5m âμm î¼m ?m �m",
        1e-6: "nm nms nanometer nanometre",
        1e-7: r"å \u00c5 \u212b angstrom ångström angstroem",
        1e-9: "pm picometer picometre",
    }.items()
    for spelling in spellings.split()
}
_MOST_LEAST_RADIUS = 100
_SIZE = re.compile(r"([xyz]+)\s*[=:]\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)", re.I)


@dataclass(frozen=True)
class ReadOptions:
    """The command line's reading options, as plain values.

    Attributes:
        channel: The channel or time point to use: a number from 0, a colour, or "grey".
        axes: A TIFF's axes, slowest first, such as "ZYX" or "CZYX".
        spacing: Voxel sizes that replace the file's, such as "z=5um,y=1um,x=1um".
        stack: A folder's 2D files are the slices of one volume.
        threshold: In a label file, values from this one up are foreground.
        nan: The value for voxels that are NaN or infinite.
        use_image_grid: A label of its image's shape lies on that, whatever its own header says.
        swc: The frame of tracings, such as "voxels", "um" or "um,flip-y". By default, inferred.
        least_radius: Of a tracing's tubes, in the finest voxel step.
        array: The image within a Zarr, N5 or HDF5 file that has several.
        label_array: Likewise, the labels.
        level: Of a pyramid, from 0 for the finest. By default, that or the one that suits a model.
        roi: The part to read, in voxels of the finest level, such as "z=0:100,x=256:512".
    """

    channel: str | int | None = None
    axes: str | None = None
    spacing: str | None = None
    stack: bool = False
    threshold: float | None = None
    nan: float | None = None
    use_image_grid: bool | None = None
    swc: str | None = None
    least_radius: float | None = None
    array: str | None = None
    label_array: str | None = None
    level: int | None = None
    roi: str | None = None

    def __post_init__(self) -> None:
        channel = str(self.channel).lower()
        if self.channel is not None and not channel.isdecimal() and channel not in _CHANNEL_NAMES:
            raise DMTError(
                f"--channel is '{self.channel}'. Give a number from 0, or one of red, green, "
                "blue, alpha and grey."
            )
        if self.axes is not None:
            parse_axes(self.axes, "--axes")
        if self.spacing is not None:
            parse_spacing(self.spacing)
        parse_swc_frame(self.swc or "")
        if self.roi is not None:
            parse_roi(self.roi)
        if self.level is not None and self.level < 0:
            raise DMTError(f"--level is {self.level}. Give a number from 0, for the finest.")
        if self.least_radius is not None and not 0 <= self.least_radius <= _MOST_LEAST_RADIUS:
            raise DMTError(
                f"--least-radius is {self.least_radius}. Give 0 to {_MOST_LEAST_RADIUS} voxels."
            )
        for name, value in (("threshold", self.threshold), ("nan", self.nan)):
            if value is not None and not math.isfinite(value):
                raise DMTError(f"--{name} is {value}. Give a finite number.")


def millimetres_per(unit: str) -> float | None:
    unit = re.sub(r"[-_.\s]", "", html.unescape(unit)).casefold()
    return _MILLIMETRES.get(unit) or _MILLIMETRES.get(unit[:-1] if len(unit) > 4 else "")


def parse_swc_frame(text: str) -> tuple[str | None, bool]:
    """The unit or axes that it names, and whether y runs up from the image's last row."""
    words = {word.strip().casefold() for word in text.split(",")} - {""}
    frames = [
        "voxels" if word.startswith(("voxel", "pixel")) else word for word in words - {"flip-y"}
    ]
    if frames[1:] or not all(f in ("voxels", "ras", "lps") or millimetres_per(f) for f in frames):
        raise DMTError(
            f"--swc is '{text}'. Give one of voxels, um, nm, mm, ras and lps, and add ,flip-y if y "
            "runs upwards."
        )
    return next(iter(frames), None), "flip-y" in words


def parse_roi(text: str) -> dict[str, tuple[int, int | None]]:
    """The first voxel along each axis that it names, and the first beyond.

    >>> parse_roi("z=10:,x=:64")
    {'z': (10, None), 'x': (0, 64)}
    """
    sides: dict[str, tuple[int, int | None]] = {}
    for part in text.lower().replace(" ", "").split(","):
        match = re.fullmatch(r"([zyx])=(\d{0,12}):(\d{0,12})", part)
        if not match or match[1] in sides or (match[3] and int(match[3]) <= int(match[2] or 0)):
            raise DMTError(
                f"--roi is '{text}'. Name each axis once, with its first voxel and the first "
                "beyond, as in z=0:100,x=256:512."
            )
        sides[match[1]] = int(match[2] or 0), int(match[3]) if match[3] else None
    return sides


def parse_axes(text: str, source: object) -> str:
    axes = text.strip().upper()
    if len(set(axes)) != len(axes) or not {"X", "Y"} <= set(axes) <= set("TCSZYX"):
        raise DMTError(
            f"{source}: '{text}' is no axis order. Name X, Y and any of Z, C (channels), "
            "S (colours) and T (time) once each, slowest first, as in ZYX."
        )
    return axes


def parse_spacing(text: str) -> dict[str, float]:
    """Millimetres by axis. A unit on the last size alone holds for all of them.

    >>> parse_spacing("z=2,xy=0.5cm")
    {'z': 20.0, 'x': 5.0, 'y': 5.0}
    """
    example = "as in z=5um,y=0.8um,x=0.8um (mm where no unit is given)"
    matches = [_SIZE.fullmatch(part.strip()) for part in re.split("[,;]", text)]
    parts = [match.groups() for match in matches if match]
    if len(parts) != len(matches):
        raise DMTError(
            f"--spacing is '{text}'. Programs disagree on the order of axes, so name each, "
            f"{example}."
        )
    units = [unit for _, _, unit in parts]
    if any(units[:-1]) and not all(units):
        raise DMTError(f"--spacing '{text}' gives only some sizes a unit. Give all one, {example}.")
    sizes: dict[str, float] = {}
    for axes, number, unit in parts:
        scale = millimetres_per(unit or units[-1] or "mm")
        if scale is None:
            raise DMTError(f"--spacing '{text}' has an unknown unit. Use nm, um, mm, cm or m.")
        for axis in axes.lower():
            if axis in sizes or not 0 < float(number) < math.inf:
                raise DMTError(f"--spacing '{text}' must give {axis} one size above 0, {example}.")
            sizes[axis] = float(number) * scale
    return sizes
