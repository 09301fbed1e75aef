"""From a case's files to one checked image."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case
from nnunet_dmt.cases._finding import DEFAULTS, find_cases
from nnunet_dmt.cases._slices import read_slices
from nnunet_dmt.cases._spacing import axes_of, with_given_spacing
from nnunet_dmt.cases._volumes import open_volume, region_of
from nnunet_dmt.images import (
    Image,
    ReadOptions,
    Volume,
    cropped,
    describe_spacing,
    fit_channels,
    is_usable_affine,
    label_channels,
    parse_spacing,
    require_same_grid,
    select_channels,
)
from nnunet_dmt.images.formats import CONTAINERS, is_container, listing, read_file, stem_of


def read_image(path: Path | str, options: ReadOptions = DEFAULTS) -> Image:
    """One file, or a folder that holds one DICOM series or stack."""
    return read_case(only_case(Path(path), options), options)


def read_case(case: Case, options: ReadOptions = DEFAULTS, channels: int | None = None) -> Image:
    """The case's image, fitted to a model that takes `channels` channels."""
    image = read_voxels(case, options, channels, as_labels=False)
    named_as_channel = stem_of(case.files[0]).endswith("_0000") and case.kind == "channels"
    image = fit_channels(image, channels, may_repeat=not named_as_channel)
    return _with_notes(image, case, options)


def open_case(case: Case, options: ReadOptions, channels: int | None = None) -> Volume | None:
    """As `read_case`, without reading any voxel. None if it can only be read whole."""
    if (volume := open_volume(case, options)) is None:
        return None
    outline = fit_channels(volume.outline, channels, may_repeat=False)
    return replace(volume, outline=_with_notes(outline.noting(*case.notes), case, options))


def _with_notes(image: Image, case: Case, options: ReadOptions) -> Image:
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
    has_arrays = image.format in CONTAINERS
    if options.axes and not has_arrays and (image.format != "tiff" or case.kind == "slices"):
        notes.append("--axes has no effect on it, as it is no single TIFF file.")
    if (options.array or options.level) and not has_arrays:
        notes.append("--array and --level have no effect on it, as it is no Zarr, N5 or HDF5.")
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
    is_in_parts = options.roi or is_container(case.files[0])
    if is_in_parts and (volume := open_volume(case, options, as_labels=as_labels)):
        image = volume.image()
        image = label_channels(image, None) if as_labels else image.noting(*case.notes)
        return _checked(image, options.nan)

    if case.kind == "dicom":
        from nnunet_dmt.images.formats.dicom import read_series

        parts = [replace(read_series(case.files, case.path), path=case.path, format="dicom")]
    elif case.kind == "slices":
        parts = [read_slices(case, as_labels)]
    else:
        parts = [read_file(file, axes_of(case, options), as_labels) for file in case.files]
    if len(parts) == 1 and as_labels:
        image = label_channels(parts[0], options.channel)
    elif len(parts) == 1:
        image = select_channels(parts[0], options.channel, channels)
    else:
        image = _join_channels([select_channels(part, None, None) for part in parts])
        image = select_channels(image, options.channel, channels)

    image = with_given_spacing(image, case, options)
    image = cropped(image, region_of(options, image, image, case.path))
    return _checked(image, options.nan).noting(*(() if as_labels else case.notes))


def _join_channels(parts: list[Image]) -> Image:
    for part in parts[1:]:
        require_same_grid(parts[0], part)
    array = np.concatenate([part.array for part in parts])
    joined = replace(parts[0], array=array, is_colour=False)
    return joined.noting(*(note for part in parts for note in part.notes))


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
