"""NRRD and MetaImage, through SimpleITK."""

import math
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.atomic import failed_write
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.names import utf8_alias
from nnunet_dmt.images._geometry import affine_or_default
from nnunet_dmt.images._grid import LPS_TO_RAS, spacing_of
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import DEFLATE_RATIO, require_room, truncated
from nnunet_dmt.images._options import millimetres_per
from nnunet_dmt.images._uneven import RESAMPLED
from nnunet_dmt.images.formats import _nrrd
from nnunet_dmt.images.formats._editors import named_layers
from nnunet_dmt.images.formats._endings import ending_of
from nnunet_dmt.images.formats._text_header import TextHeader, data_file, read_header

_FIELDS_OF_SPACING = {"spacedirections", "spacings", "axismaxs", "elementspacing", "elementsize"}
_RAW = ("raw", "False")  # NRRD's encoding, and MetaImage's CompressedData.


class ITKGrid(NamedTuple):
    """In ITK's terms and the file's own unit."""

    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    direction: tuple[float, ...]
    unit: str = ""


def read(path: Path) -> Image:
    if (data := data_file(path)) and not data.is_file():
        raise DMTError(f"{path} keeps its voxels in {data}, which is missing. Copy both files.")
    header = read_header(path)
    with _nrrd.restated(path, header) if header.is_nrrd else nullcontext() as copy:
        if copy:
            return _image(_load(path, copy, copy, header), header)
    with utf8_alias(path, with_siblings=ending_of(path) in (".mhd", ".nhdr")) as alias:
        return _image(_load(path, alias, data or path, header), header)


def _load(path: Path, alias: Path, data: Path, header: TextHeader) -> Any:
    """SimpleITK's image from `alias`, whose voxels are in `data`."""
    import SimpleITK as sitk

    is_nrrd = ending_of(path) in (".nrrd", ".nhdr")
    if not is_nrrd and not re.fullmatch("[1-9]", header.fields.get("ndims", "")):
        raise truncated(path, "its NDims is not a number of axes")  # ITK would crash.
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
    reader.SetFileName(str(alias))
    reader.ReadImageInformation()
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    bits = re.search(r"\d+", sitk.GetPixelIDValueAsString(reader.GetPixelID()))
    itemsize = components * (int(bits[0]) // 8 if bits else 1)
    capacity = None
    if not header.has_several_data_files:
        is_raw = header.fields.get("encoding", header.fields.get("compresseddata")) in _RAW
        capacity = data.stat().st_size * (1 if is_raw else DEFLATE_RATIO)
    elif not is_nrrd:
        _require_all_files(path, header, size)
    require_room(path, size, itemsize, at_most=capacity)
    if len(size) > 4 or (len(size) == 4 and components > 1):
        raise DMTError(f"{path} has more than one axis of channels or time. Split it into volumes.")
    try:
        return reader.Execute()
    except RuntimeError as error:
        if "Reason:" in str(error):  # The system's last error, which is often "Success".
            raise truncated(path, "some of its voxels are missing") from error
        raise


def _require_all_files(path: Path, header: TextHeader, size: tuple[int, ...]) -> None:
    """ITK leaves the slices for which a MetaImage names no file as it finds them in memory."""
    _, *words = header.data_name.split()
    needed = size[-1]
    if header.data_name.startswith("LIST"):
        count = len(header.listed)
        needed = math.prod(size[int(words[0][0]) :]) if words else needed
    elif len(words) == 3 and all(map(str.isdecimal, words)):
        first, last, step = map(int, words)
        count = len(range(first, last + 1, step))
    else:
        return
    if count < needed:
        raise truncated(path, f"it names {count} data files, and needs {needed}")


def _image(loaded: Any, header: TextHeader) -> Image:
    import SimpleITK as sitk

    size, components = loaded.GetSize(), loaded.GetNumberOfComponentsPerPixel()
    voxels = sitk.GetArrayFromImage(loaded)
    if components > 1:
        voxels = np.moveaxis(voxels, -1, 0)
    axes, notes = min(len(size), 3), []
    kinds = header.fields.get("kinds", "").lower().split()
    voxels = _rescaled(voxels.reshape(-1, *(*size[:axes], 1)[2::-1]), header)
    if "time" in kinds and len(voxels) > 1:
        notes.append("Its time points were read as channels.")
    if 0 < len(re.findall(r"[\d.]\S*", header.fields.get("spacings", ""))) < axes:
        notes.append("It leaves a voxel size open, and 1 was assumed. Set it with --spacing.")

    direction = np.reshape(loaded.GetDirection(), (len(size), -1))[:axes, :axes]
    units = _units(header, axes)
    grid = ITKGrid(
        loaded.GetSpacing()[:axes], loaded.GetOrigin()[:axes], tuple(direction.flat), units[0]
    )
    has_one_unit = len(set(units)) == 1
    scales = np.array([millimetres_per(own) or 1.0 for own in units])
    if unknown := [own for own in units if own and not millimetres_per(own)]:
        notes.append(f"Its unit '{unknown[0][:20]}' was taken for mm. Set it with --spacing.")
    affine = np.eye(4)
    affine[:axes, :axes] = direction * grid.spacing * scales[:, None]
    affine[:axes, 3] = np.multiply(grid.origin, scales)
    if has_one_unit:
        steps = np.abs(grid.spacing) * scales[0]
    else:
        steps = np.linalg.norm(affine[:axes, :axes], axis=0)
    x, y, z = (*steps, 1.0)[:3]
    layers = named_layers(header.extras, voxels)
    is_colour = components in (3, 4) and not layers and _are_rgb(kinds, voxels, axes)
    return Image(
        voxels,
        spacing=spacing_of(z, y, x, is_plane=axes == 2),
        affine=LPS_TO_RAS @ affine,
        is_plane=axes == 2,
        spacing_source="header" if _FIELDS_OF_SPACING & header.fields.keys() else "assumed",
        is_colour=is_colour,
        has_alpha=is_colour and components == 4,
        notes=tuple(notes),
        header=grid if has_one_unit else None,
        unit=float(scales[0]),
        layers=layers,
    )


def _are_rgb(kinds: list[str], voxels: NDArray[Any], axes: int) -> bool:
    """ITK writes a picture's colours as a plain vector."""
    if {"rgb-color", "rgba-color"} & set(kinds):
        return True
    is_other = {"hsv-color", "xyz-color", "time"} & set(kinds)
    return axes == 2 and voxels.dtype == np.uint8 and not is_other


def _units(header: TextHeader, axes: int) -> list[str]:
    """For each axis of space; empty where none is stated."""
    if not header.is_nrrd:
        return [header.fields.get("distanceunits", "").strip("?")] * axes
    units = _nrrd.units_of(header.fields) or [""]
    return (units + units[-1:] * axes)[:axes]


def _rescaled(voxels: NDArray[Any], header: TextHeader) -> NDArray[Any]:
    """MetaImage's line from stored values to intensities, which ITK does not apply."""
    slope = float(header.fields.get("elementtointensityfunctionslope") or 1)
    offset = float(header.fields.get("elementtointensityfunctionoffset") or 0)
    if (slope, offset) == (1, 0) or voxels.dtype.kind == "c":
        return voxels
    return voxels.astype(np.float32) * np.float32(slope) + np.float32(offset)


def write(image: Image, path: Path, ending: str) -> None:
    import SimpleITK as sitk

    voxels = image.array[:, 0] if image.is_plane else image.array
    if len(voxels) > 1:
        result = sitk.GetImageFromArray(np.moveaxis(voxels, 0, -1), isVector=True)
    else:
        result = sitk.GetImageFromArray(voxels[0], isVector=False)
    grid = image.header
    if not isinstance(grid, ITKGrid) or (millimetres_per(grid.unit) or 1.0) != 1.0:
        grid = _grid_in_millimetres(image)  # SimpleITK writes no unit.
    result.SetSpacing(grid.spacing)
    result.SetOrigin(grid.origin)
    result.SetDirection(grid.direction)
    if RESAMPLED in image.notes:
        result.SetMetaData("Note", RESAMPLED)
    # A .mhd may hold its voxels itself, as a .mha does, and one file can appear atomically.
    single = path.with_suffix(".mha") if ending == ".mhd" else path
    try:
        with utf8_alias(single) as alias:
            sitk.WriteImage(result, str(alias), useCompression=True, compressionLevel=1)
        single.replace(path)
    except RuntimeError:
        raise failed_write(single) from None


def _grid_in_millimetres(image: Image) -> ITKGrid:
    axes = 2 if image.is_plane else 3
    affine = LPS_TO_RAS @ affine_or_default(image)
    lengths = np.linalg.norm(affine[:3, :axes], axis=0)
    direction = affine[:axes, :axes] / lengths
    # A 2D file cannot place a plane that stands upright.
    if image.is_plane and abs(np.linalg.det(direction)) < 0.5:
        direction = np.eye(axes)
    return ITKGrid(tuple(lengths), tuple(affine[:axes, 3]), tuple(direction.flat))
