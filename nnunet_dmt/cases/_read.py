"""From a case's files to one checked image."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case
from nnunet_dmt.cases._finding import DEFAULTS, find_cases
from nnunet_dmt.cases._legends import palettes_disagree
from nnunet_dmt.images import (
    Image,
    ReadOptions,
    describe_shape,
    describe_spacing,
    fit_channels,
    is_usable_affine,
    label_channels,
    parse_axes,
    parse_spacing,
    require_room,
    require_same_grid,
    select_channels,
    spacing_of,
)
from nnunet_dmt.images.formats import listing, read_file, stem_of


def read_image(path: Path | str, options: ReadOptions = DEFAULTS) -> Image:
    """One file, or a folder that holds one DICOM series or stack."""
    return read_case(only_case(Path(path), options), options)


def read_case(case: Case, options: ReadOptions = DEFAULTS, channels: int | None = None) -> Image:
    """The case's image, fitted to a model that takes `channels` channels."""
    image = read_voxels(case, options, channels, as_labels=False)
    named_as_channel = stem_of(case.files[0]).endswith("_0000") and case.kind == "channels"
    image = fit_channels(image, channels, may_repeat=not named_as_channel)
    image = image.noting(*unheeded(image, case, options))
    if not image.spacing_known and image.format != "picture":
        image = image.noting(
            f"It gives no voxel size; {describe_spacing(image)} was assumed. Set it with --spacing."
        )
    return image


def only_case(path: Path, options: ReadOptions) -> Case:
    cases = find_cases(path, 1, options)
    if len(cases) > 1:
        raise DMTError(
            f"{path} holds {len(cases)} images ({listing([case.name for case in cases])}), and one "
            "was expected. Name one, or add --stack if they are the slices of a volume."
        )
    return cases[0]


def unheeded(image: Image, case: Case, options: ReadOptions) -> list[str]:
    """A note for each option that cannot apply to this case."""
    notes = []
    if options.axes and (image.format != "tiff" or case.kind == "slices"):
        notes.append("--axes has no effect on it, as it is no single TIFF file.")
    if options.stack and case.kind != "slices":
        notes.append("--stack has no effect on it, as it is no folder of 2D files.")
    if options.spacing and image.is_plane and set(parse_spacing(options.spacing)) == {"z"}:
        notes.append("--spacing gives only z, which a plane does not have.")
    return notes


def read_voxels(
    case: Case, options: ReadOptions, channels: int | None, *, as_labels: bool
) -> Image:
    if case.fault:
        raise DMTError(case.fault)
    if case.parts:
        whole = replace(options, channel=None)
        parts = [read_voxels(part, whole, None, as_labels=as_labels) for part in case.parts]
        return select_channels(_join_channels(parts), options.channel, channels)
    axes = parse_axes(options.axes, "--axes") if options.axes else None
    sidecar = None
    if sidecar_path := case.sidecar:
        from nnunet_dmt.images.formats import read_sidecar

        sidecar = read_sidecar(sidecar_path)
        axes = axes or sidecar.axes

    if case.kind == "dicom":
        from nnunet_dmt.images.formats.dicom import read_series

        parts = [replace(read_series(case.files, case.path), path=case.path, format="dicom")]
    elif case.kind == "slices":
        parts = [_read_slices(case, as_labels)]
    else:
        parts = [read_file(file, axes, as_labels) for file in case.files]
    if len(parts) == 1 and as_labels:
        image = label_channels(parts[0], options.channel)
    elif len(parts) == 1:
        image = select_channels(parts[0], options.channel, channels)
    else:
        image = _join_channels([select_channels(part, None, None) for part in parts])
        image = select_channels(image, options.channel, channels)

    if sidecar:
        image = _respaced(image.noting(*sidecar.notes), sidecar.millimetres, "sidecar")
        image = replace(image, unit=sidecar.unit) if sidecar.millimetres else image
    if options.spacing:
        image = _respaced(image, parse_spacing(options.spacing), "option")
    return _checked(image, options.nan).noting(*(() if as_labels else case.notes))


def _join_channels(parts: list[Image]) -> Image:
    for part in parts[1:]:
        require_same_grid(parts[0], part)
    array = np.concatenate([part.array for part in parts])
    joined = replace(parts[0], array=array, is_colour=False)
    return joined.noting(*(note for part in parts for note in part.notes))


def _read_slices(case: Case, as_labels: bool) -> Image:
    _require_even_numbering(case)
    first = read_file(case.files[0], None, as_labels, alone=True)
    shape = (len(first.array), len(case.files), *first.shape[1:])
    require_room(case.path, shape, first.array.itemsize)
    voxels = np.empty(shape, first.array.dtype)
    palettes, notes = [], [f"Its {len(case.files)} files were read as the slices of one volume."]
    for index, file in enumerate(case.files):
        plane = read_file(file, None, as_labels, alone=True) if index else first
        if plane.shape[0] > 1:
            raise DMTError(f"{file} is a volume among slices. Move it away, or name it alone.")
        if (plane.array.shape, plane.array.dtype) != (first.array.shape, first.array.dtype):
            forms = [f"{len(p.array)}×{describe_shape(p)} {p.array.dtype}" for p in (plane, first)]
            raise DMTError(
                f"{file} is {forms[0]}, but the first slice is {forms[1]}. If these files are "
                f"separate images, give {case.path} itself as the input, without --stack."
            )
        voxels[:, index] = plane.array[:, 0]
        palettes.append(plane.segments or {})
        notes += plane.notes
    if as_labels and palettes_disagree(palettes):
        return _read_slices(case, as_labels=False)  # By their colours, then.
    colours: dict[str, tuple[int, ...]] = {}
    for colour, indices in (item for palette in palettes for item in palette.items()):
        colours[colour] = tuple(sorted({*colours.get(colour, ()), *indices}))

    _, y, x = first.spacing
    if first.spacing_known:
        notes.append(f"It gives no slice spacing; z={x:.6g} mm was assumed. Set it with --spacing.")
    return Image(
        voxels,
        spacing=(x, y, x),
        spacing_source=first.spacing_source,
        path=case.path,
        notes=tuple(dict.fromkeys(notes)),
        format="tiff",
        is_colour=first.is_colour and len(voxels) > 1,
        has_alpha=first.has_alpha,
        segments=colours or None,
        naming=first.naming,
    )


def _require_even_numbering(case: Case) -> None:
    if len(case.files) < 2:
        return
    patterns = {re.sub(r"\d+", "#", stem_of(file).lower()) for file in case.files}
    fields = zip(*(map(int, re.findall(r"\d+", stem_of(f))) for f in case.files), strict=False)
    counters = [numbers for numbers in fields if len(set(numbers)) > 1]
    if len(patterns) > 1 or len(counters) != 1:
        raise DMTError(
            f"The files in {case.path} ({listing([file.name for file in case.files], 3)}) differ "
            "in more than one number, so their order as slices is unclear. Keep one stack, of "
            "one channel, in a folder."
        )
    steps = np.diff(counters[0])
    if steps.min() != steps.max() or steps.min() == 0:
        gap = int(steps.argmax() if steps.min() else steps.argmin())
        raise DMTError(
            f"{case.path} has missing or repeated slices between {case.files[gap].name} and "
            f"{case.files[gap + 1].name}. Restore them, or renumber the files if none is lost."
        )


def _respaced(image: Image, sizes: dict[str, float], source: Literal["sidecar", "option"]) -> Image:
    if not sizes:
        return image
    missing = [axis for axis in "zyx"[image.is_plane :] if axis not in sizes]
    if missing and not image.spacing_known:
        raise DMTError(
            f"{image.path} has no voxel size of its own, and the {source} gives none for "
            f"{' and '.join(missing)}. Give all axes, as in --spacing z=5um,y=1um,x=1um."
        )
    z, y, x = (sizes.get(axis, old) for axis, old in zip("zyx", image.spacing, strict=True))
    affine = image.affine
    if affine is not None:
        affine = affine * (*np.divide((x, y, z), image.spacing[::-1]), 1)
    return replace(
        image,
        spacing=spacing_of(z, y, x, is_plane=image.is_plane),
        affine=affine,
        viewer_affine=image.affine if image.viewer_affine is None else image.viewer_affine,
        spacing_source=source,
        notes=tuple(n for n in image.notes if "z" not in sizes or "--spacing" not in n),
    )


def _checked(image: Image, nan: float | None) -> Image:
    array = image.array
    if array.dtype.kind not in "buif":
        raise DMTError(f"{image.path} holds {array.dtype} values. Save real ones, like magnitudes.")
    if image.affine is not None and not is_usable_affine(image.affine):
        raise DMTError(f"{image.path} has axes that span no volume. Correct its header.")
    # SciPy and most formats take neither bits nor half precision.
    widened = {"?": np.uint8, "e": np.float32}.get(array.dtype.char)
    array = array.astype(widened or array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind == "f" and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        bad = ~np.isfinite(array)
        if bad.all():
            raise DMTError(f"{image.path} holds nothing but NaN or infinity. Export it again.")
        count = f"{np.count_nonzero(bad)} of {bad.size} voxels"
        if nan is None:
            raise DMTError(
                f"{image.path} has NaN or infinity in {count}. Give them a value, as in --nan 0."
            )
        array = np.where(bad, array.dtype.type(nan), array)
        image = image.noting(f"{count} were NaN or infinite, and were read as {nan:g}.")
    return replace(image, array=array)
