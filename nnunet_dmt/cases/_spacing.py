"""The axes and voxel size that a sidecar or an option gives, in place of the file's own."""

from dataclasses import replace
from typing import Literal

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case
from nnunet_dmt.images import Image, ReadOptions, formats, parse_axes, parse_spacing, spacing_of


def axes_of(case: Case, options: ReadOptions) -> str | None:
    if options.axes:
        return parse_axes(options.axes, "--axes")
    return formats.read_sidecar(file).axes if (file := case.sidecar) else None


def with_given_spacing(image: Image, case: Case, options: ReadOptions) -> Image:
    if file := case.sidecar:
        sidecar = formats.read_sidecar(file)
        image = _respaced(image.noting(*sidecar.notes), sidecar.millimetres, "sidecar")
        image = replace(image, unit=sidecar.unit) if sidecar.millimetres else image
    return _respaced(image, parse_spacing(options.spacing), "option") if options.spacing else image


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
    origin = image.origin
    if origin is not None:
        top, back, left = np.multiply(origin, np.divide((z, y, x), image.spacing)).tolist()
        origin = top, back, left
    return replace(
        image,
        origin=origin,
        spacing=spacing_of(z, y, x, is_plane=image.is_plane),
        affine=affine,
        viewer_affine=image.affine if image.viewer_affine is None else image.viewer_affine,
        spacing_source=source,
        notes=tuple(n for n in image.notes if "z" not in sizes or "--spacing" not in n),
    )
