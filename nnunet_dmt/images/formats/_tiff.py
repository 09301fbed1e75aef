"""Plain, ImageJ, OME and Big TIFF, through tifffile."""

import math
import struct
import weakref
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._grid import spacing_of
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import require_held, require_room, truncated
from nnunet_dmt.images._options import millimetres_per
from nnunet_dmt.images._volume import ChannelReader, Volume, blank, channel_readers
from nnunet_dmt.images.formats._ome import (
    companion_of,
    open_tiff,
    pixels_of,
    require_few_planes,
    stated_sizes,
)
from nnunet_dmt.images.formats._tiff_values import Meaning, palette_of, require_known_coding

_DESCRIPTION_TAG, _ORIENTATION_TAG = 270, 274
_OVERVIEW_SHARE = 1 / 16  # Of the image's voxels, at most.
_SEPARATE_IMAGES = {
    "R": "stage positions", "M": "mosaic tiles", "A": "angles", "P": "phases", "H": "lifetimes",
    "L": "exposures", "V": "events", "J": "mosaic columns", "K": "mosaic rows",
}  # fmt: skip
_INCH = 25.4
_MILLIMETRES_BY_RESOLUTION_UNIT = {2: _INCH, 3: 10.0, 4: 1.0, 5: 0.001}
# What programs write when they know nothing of the specimen: ITK's 1 mm, screens and printers.
_SCREEN_DPI = (72, 96)
_DENSE_SCREEN_DPI = (120, 144, 168, 192, 216, 220, 240, 288, 330)
_PRINTER_DPI = (75, 90, 100, 150, 180, 200, 300, 350, 400, 600, 1200)
_DEFAULT_DPI = (_INCH, *_SCREEN_DPI, *_DENSE_SCREEN_DPI, *_PRINTER_DPI)
_MOST_PRINTED_DPI = 2400


class _Layout(NamedTuple):
    """What a segmentation must repeat to lie on its image in a viewer."""

    order: str  # Of Z, Y and X.
    orientation: int


def is_single_plane(path: Path) -> bool:
    try:
        with tifffile.TiffFile(path) as tiff:
            return not tiff.pages.is_multipage
    except Exception:  # Reading the case will name the damage.
        return True


def read(path: Path, axes: str | None, *, as_labels: bool, alone: bool = False) -> Image:
    with open_tiff(path, alone=alone) as tiff:
        series = _checked_series(tiff, path)
        voxels, stored_axes, pages = _read_voxels(tiff, series, path)
        meaning = Meaning.of(series[0].keyframe, tiff, path, as_labels)
        colours = None if meaning.palette is None else _by_own_palettes(voxels, pages, tiff)
        if colours is not None:
            voxels, stored_axes, axes = colours, stored_axes + "S", axes and axes + "S"
            meaning = replace(meaning, palette=None, photometric=tifffile.PHOTOMETRIC.RGB)
        image, named = _image(tiff, series[0], voxels, stored_axes, axes, meaning)
    return meaning.applied_to(image, has_samples="S" in named)


def open_volume(path: Path, axes: str | None, *, as_labels: bool) -> Volume | None:
    """None for colours, and for pages that tifffile does not take for one image."""
    import zarr

    with ExitStack() as closer:
        tiff = closer.enter_context(open_tiff(path))
        first, *others = _checked_series(tiff, path)
        meaning = Meaning.of(first.keyframe, tiff, path, as_labels)
        if others or meaning.is_colour or meaning.palette is not None:
            return None
        _require_planes(tiff, first, path)
        stand_in = blank(first.shape, first.dtype)
        outline, named = _image(tiff, first, stand_in, first.axes.upper(), axes, meaning)
        if outline.has_alpha:
            return None
        array: Any = zarr.open(first.aszarr(level=0), mode="r")
        weakref.finalize(array, closer.pop_all().close)

    def meant(voxels: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(meaning.applied_to(Image(voxels[None]), has_samples=False).array[0])

    def as_meant(reader: ChannelReader) -> ChannelReader:
        return lambda box: meant(reader(box))

    chunk = dict(zip(named, array.chunks, strict=True))
    volume = Volume(outline, (), tuple(chunk.get(axis, 1) for axis in "ZYX"))
    readers = [*map(as_meant, channel_readers(array, named, path))]
    return volume.with_readers(readers, meant(np.zeros((1, 1, 1), first.dtype)).dtype)


def _checked_series(tiff: Any, path: Path) -> list[Any]:
    _require_whole(tiff, path)
    require_few_planes(tiff, path)
    series = _image_series(tiff)
    require_known_coding(series[0].keyframe, path)
    return series


def _image(
    tiff: Any,
    series: Any,
    voxels: NDArray[Any],
    stored_axes: str,
    axes: str | None,
    meaning: Meaning,
) -> tuple[Image, str]:
    """With the values as they are stored. Also a letter for each axis of `voxels`."""
    page, path = series.keyframe, meaning.path
    sizes, orientation = _voxel_sizes(tiff, page), int(page.tags.valueof(_ORIENTATION_TAG, 1))
    has_alpha = any(page.extrasamples)
    is_composite = (tiff.imagej_metadata or {}).get("channels", 1) > 1
    from_bare_array = tiff.is_shaped and '"axes"' not in page.description
    notes = list(meaning.notes)
    if (companion := companion_of(tiff)) and not companion.is_file():
        notes.append(
            f"Its axes and voxel size are in {companion.name[:80]}, which is missing. Put that "
            "beside it; or check that its planes are slices, and give --spacing."
        )
    if orientation != 1:
        notes.append("Its orientation tag asks viewers to turn it; pixels are used as stored.")
    if from_bare_array and stored_axes == "SYX" and axes is None:
        # tifffile tags any array of three or four slices as colours unless told otherwise.
        stored_axes = "ZYX"
        notes.append(f"Its {len(voxels)} planes were read as slices. For colours, give --axes SYX.")
    named = _name_axes(path, voxels.shape, stored_axes, axes)
    space = [named.index(axis) for axis in "ZYX" if axis in named]
    voxels = np.moveaxis(voxels, space, range(-len(space), 0))
    is_plane = "Z" not in named
    voxels = voxels.reshape(-1, 1 if is_plane else voxels.shape[-3], *voxels.shape[-2:])

    if "T" in named and is_plane and axes is None:
        notes.append("Its time points were read as channels. If they are slices, give --axes ZYX.")
    known = "x" in sizes and "y" in sizes
    z, y, x = (sizes.get(axis, sizes["x"]) if known else 1.0 for axis in "zyx")
    if known and not is_plane and "z" not in sizes:
        notes.append(f"It gives no slice spacing; z={z:.6g} mm was assumed. Set it with --spacing.")
    if known and _may_be_for_display(_INCH / x, tiff, page):
        notes.append(
            f"Its pixel size comes from {_INCH / x:.4g} dpi, which may be a screen's or a "
            "printer's. If so, set it with --spacing."
        )
    coloured = "S" in named and meaning.is_colour and not is_composite
    image = Image(
        voxels,
        spacing=spacing_of(z, y, x, is_plane=is_plane),
        is_plane=is_plane,
        spacing_source="header" if known else "assumed",
        notes=tuple(notes),
        is_colour=coloured or (is_plane and len(voxels) == 1),
        has_alpha="S" in named and has_alpha and not is_composite,
        header=_Layout("".join(axis for axis in named if axis in "ZYX"), orientation),
    )
    return image, named


def _require_whole(tiff: Any, path: Path) -> None:
    if not len(tiff.pages):
        raise truncated(path, "it has no page")
    file = tiff.filehandle
    file.seek(tiff.pages.next_page_offset)
    link = file.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
        raise truncated(path, f"the pages after page {len(tiff.pages)} are missing")
    # The description, which names the axes, is often last in the file; tifffile drops a cut one.
    file.seek(tiff.pages.first.offset)
    (count,) = struct.unpack(tiff.tiff.tagnoformat, file.read(tiff.tiff.tagnosize))
    entries = struct.iter_unpack(tiff.tiff.tagheaderformat, file.read(count * tiff.tiff.tagsize))
    for code, _, length, place in entries:
        (start,) = struct.unpack(tiff.tiff.offsetformat, place)
        if code == _DESCRIPTION_TAG and length > len(place) and start + length > file.size:
            raise truncated(path, "it ends inside its description")
    last = tiff.pages[-1]
    ends = (start + n for start, n in zip(last.dataoffsets, last.databytecounts, strict=False))
    if max(ends, default=0) > file.size:
        raise truncated(path, "it ends before its last pixel")


def _image_series(tiff: Any) -> list[Any]:
    """Labels, overviews and thumbnails of a slide are no images in their own right."""
    first, *others = [s for s in tiff.series if not s.keyframe.is_reduced] or tiff.series[:1]
    least = math.prod(first.shape) * _OVERVIEW_SHARE
    return [first] + [
        s for s in others if math.prod(s.shape) > least or s.keyframe.shape == first.keyframe.shape
    ]


def _read_voxels(tiff: Any, series: list[Any], path: Path) -> tuple[NDArray[Any], str, Any]:
    """The voxels, their axes, and the pages that they come from."""
    first = series[0]
    if len(series) > 1:
        # tifffile parts pages that were appended one by one, or that differ in their compression.
        forms = {(s.keyframe.shape, s.dtype, s.keyframe.photometric) for s in series}
        are_pages = all(s.axes.removeprefix("I") in ("YX", "YXS") for s in series)
        if len(forms) > 1 or not are_pages or tiff.is_ome:
            raise DMTError(f"{path} holds {len(series)} separate images. Save each on its own.")
        pages = sorted((page for own in series for page in own.pages), key=lambda p: p.index)
        require_room(path, (len(pages), *first.keyframe.shape), first.dtype.itemsize)
        return np.stack([page.asarray() for page in pages]), "I" + first.keyframe.axes, pages

    _require_planes(tiff, first, path)
    require_room(path, first.shape, first.dtype.itemsize)
    return first.asarray(), first.axes.upper(), first.pages


def _require_planes(tiff: Any, first: Any, path: Path) -> None:
    if len(first.keyframe.dataoffsets) < math.prod(first.keyframe.chunked):
        raise truncated(path, f"it claims {first.shape} voxels, more than its strips hold")
    plain = first.keyframe.compression == tifffile.COMPRESSION.NONE and not tiff.is_ome
    capacity = tiff.filehandle.size * 8 if plain else None  # Eight 1-bit pixels to the byte.
    require_held(path, first.shape, first.dtype.itemsize, capacity)
    planes = math.prod(first.shape) // (first.keyframe.imagelength * first.keyframe.imagewidth)
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if planes < promised or (tiff.is_ome and any(page is None for page in first.pages)):
        raise truncated(path, "planes that its header lists are missing")


def _by_own_palettes(voxels: NDArray[Any], pages: Any, tiff: Any) -> NDArray[Any] | None:
    """With a last axis of RGB; None if all pages have the same palette."""
    palettes: list[Any] = [palette_of(page.aspage(), tiff) for page in pages]
    if all(np.array_equal(palette, palettes[0]) for palette in palettes):
        return None
    planes = voxels.reshape(-1, *voxels.shape[-2:])
    colours = [palette.take(plane, 0) for palette, plane in zip(palettes, planes, strict=True)]
    return np.reshape(colours, (*voxels.shape, 3))


def _name_axes(path: Path, shape: tuple[int, ...], stored: str, given: str | None) -> str:
    """One letter per axis, with "-" for an axis of length one that does not matter."""
    if given is not None:
        # One option serves images and their labels, which have no axis of channels.
        for axes in (given, "".join(axis for axis in given if axis in "ZYX")):
            if len(axes) == len(shape):
                return axes
        raise DMTError(f"{path} has the shape {shape}, which does not fit the axes {given}.")
    axes = "".join(a if n > 1 or a in "YX" else "-" for a, n in zip(stored, shape, strict=True))
    axes = axes.replace("E", "C") if "C" not in axes else axes  # Wavelengths are channels.
    if kinds := [_SEPARATE_IMAGES[axis] for axis in axes if axis in _SEPARATE_IMAGES]:
        raise DMTError(
            f"{path} holds separate images: its axes {stored} include {kinds[0]}. Save each on its "
            "own. If they are slices after all, say so with an option such as --axes ZYX."
        )
    unnamed = [axis for axis in axes if axis not in "-TCSZYX"]
    if unnamed in (["I"], ["Q"]) and "Z" not in axes:  # Pages, or an array's axis with no name.
        axes, unnamed = axes.replace(unnamed[0], "Z"), []
    if not unnamed and "T" in axes and {"C", "S"} & set(axes):
        as_slices = f" If they are slices, give --axes {stored.replace('T', 'Z')}."
        raise DMTError(
            f"{path} has both channels and time points. Save each time point alone."
            + ("" if "Z" in axes else as_slices)
        )
    if unnamed or sum(axis in axes for axis in "TCS") > 1:
        raise DMTError(
            f"{path} has the shape {shape} and the axes {stored}, which leaves open what is depth "
            "and what is a channel. Name them, slowest first, with an option such as --axes CZYX."
        )
    return axes


def _voxel_sizes(tiff: Any, page: Any) -> dict[str, float]:
    """Millimetres for each axis that the tags calibrate."""
    sizes = {}
    per_unit = dict(zip("xy", page.resolution, strict=True))
    if pixels := pixels_of(tiff):
        sizes = stated_sizes(pixels[0])
    elif "unit" in (imagej := tiff.imagej_metadata or {}):
        # ImageJ leaves out a slice spacing of one unit.
        steps = {a: 1 / n for a, n in per_unit.items() if n} | {"z": imagej.get("spacing", 1)}
        for axis, step in steps.items():
            scale = millimetres_per(str(imagej.get(f"{axis}unit", imagej["unit"]))) or 0
            sizes[axis] = abs(float(step)) * scale
        if millimetres_per(str(imagej["unit"])) == _INCH and _is_default(sizes.get("x") or _INCH):
            return {}  # ImageJ has taken over the resolution of a screen or printer.
    elif scale := _MILLIMETRES_BY_RESOLUTION_UNIT.get(page.resolutionunit, 0):
        for axis, count in per_unit.items():
            # Some programs round a default to whole pixels per centimetre; people choose tens.
            slack = 2.1 if scale == 10 and count % 1 == 0 and count % 10 else 0.1
            if count not in (0, 1) and not _is_default(scale / count, slack=slack):
                sizes[axis] = scale / count
    if sizes.get("x") and _is_default(sizes["x"], _SCREEN_DPI, slack=0.02):
        return {}  # A converter has taken a screen's resolution for the specimen's.
    return {axis: size for axis, size in sizes.items() if 0 < size < math.inf}


def _may_be_for_display(dpi: float, tiff: Any, page: Any) -> bool:
    """A printer's resolution is stated in inches. A screen's may be converted to centimetres."""
    if pixels_of(tiff) or "unit" in (tiff.imagej_metadata or {}):
        return False
    if page.resolutionunit == tifffile.RESUNIT.INCH:
        return dpi <= _MOST_PRINTED_DPI
    return min(_SCREEN_DPI) <= dpi <= max(_DENSE_SCREEN_DPI)


def _is_default(
    millimetres: float, among: tuple[float, ...] = _DEFAULT_DPI, slack: float = 0.1
) -> bool:
    return any(abs(_INCH / millimetres - dpi) <= slack for dpi in among)


def write(image: Image, path: Path, ending: str) -> None:
    sizes = dict(zip("zyx", image.spacing, strict=True)) if image.spacing_known else {}
    voxels = image.array[:, 0] if image.is_plane else image.array
    space = "YX" if image.is_plane else "ZYX"
    layout = image.header if isinstance(image.header, _Layout) else _Layout(space, 1)
    extras: list[Any] = []
    if layout.orientation != 1:
        extras.append((_ORIENTATION_TAG, "H", 1, layout.orientation, False))
    if layout.order != space:
        # Neither ImageJ nor OME can describe such an order, so it goes without a spacing.
        tifffile.imwrite(
            path,
            voxels[0].transpose([space.index(axis) for axis in layout.order]),
            photometric="minisblack",
            compression="zlib",
            metadata={"axes": layout.order},
            extratags=extras,
        )
        return
    if image.is_plane:
        sizes.pop("z", None)

    is_rgb = image.is_colour and len(voxels) == 3 and voxels.dtype == np.uint8
    if len(voxels) == 1:
        voxels, axes = voxels[0], space
    elif is_rgb:
        voxels, axes = np.moveaxis(voxels, 0, -1), space + "S"
    else:
        voxels, axes = np.moveaxis(voxels, 0, -3), space.replace("Y", "CY")

    unit = "mm" if sizes.get("x", 1) >= 0.05 else "um"
    sizes = {axis: size * (1 if unit == "mm" else 1000) for axis, size in sizes.items()}
    big = voxels.nbytes > 2**32 - 2**26
    # As ImageJ, tifffile would take a width of 1 for the number of samples.
    is_ome = ".ome" in ending or big or voxels.dtype.char not in "BHf" or voxels.shape[-1] == 1
    tags: dict[str, Any] = {"axes": axes}
    if is_ome:
        for axis, size in sizes.items():
            tags[f"PhysicalSize{axis.upper()}"] = size
            tags[f"PhysicalSize{axis.upper()}Unit"] = unit.replace("u", "µ")
    elif sizes:
        tags |= {"unit": unit} | ({"spacing": sizes["z"]} if "z" in sizes else {})
    tifffile.imwrite(
        path,
        voxels,
        bigtiff=big,
        imagej=not is_ome,
        ome=is_ome,
        photometric="rgb" if is_rgb else "minisblack",
        resolution=(1 / sizes["x"], 1 / sizes["y"]) if sizes else None,
        resolutionunit="none",
        metadata=tags,
        extratags=extras,
        compression="zlib",
        compressionargs={"level": 1},
    )
