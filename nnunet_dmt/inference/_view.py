"""How a model sees an image: in which axis order, at which spacing, and resampled how."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Box
from nnunet_dmt.bundles import Model, Resampling, Stage, heeded_axes, model_spacing, takes_spacing
from nnunet_dmt.images import Image, turn_to_ras
from nnunet_dmt.inference._placement import Placement
from nnunet_dmt.inference._resampling import Resampler

# Scanners differ by less than this; a wrong unit makes a factor of 10 or 1000 on every axis.
MAX_MEAN_ENLARGEMENT = 8
MAX_MEAN_REDUCTION = 25
MAX_FACTOR_ON_ONE_AXIS = 64


class ModelView:
    """An image with its axes in the model's order, and with the spacing that the model goes by."""

    def __init__(self, image: Image, model: Model, box: Box | None = None) -> None:
        """The `box` within the view is by default that around all which is not 0."""
        if image.is_plane and any(len(stage.patch_size) == 3 for stage in model.stages):
            raise DMTError(
                "it is a single plane, but this is a 3D model. Give a volume (--stack reads a "
                "folder of slices as one), or use a 2D model."
            )
        flips, axes = turn_to_ras(image) if model.reorient else ((), (0, 1, 2))
        axes = axes if image.is_plane else tuple(axes[axis] for axis in model.transpose)
        # A 2D model takes slices one by one, however far apart they are.
        is_evened = bool(image.slice_offsets) and 0 in heeded_axes(image, model)
        whole = Placement(image.grid, (), flips, axes, is_evened)
        self.image, self.array = image, whole.view_of(image)
        self.placement = replace(whole, box=box or nonzero_box(self.array))
        self.warnings: list[str] = []
        self.spacing = self._spacing(model)
        if model.reorient and image.affine is None and not image.is_plane:
            self.warnings.append(
                "It has no orientation, and the model expects one. Its x, y and z were taken to "
                "run to the right, front and top."
            )

    @property
    def millimetres(self) -> tuple[float, ...]:
        """The spacing as the file gives it, or else as the model takes it."""
        return self.placement.spacing if self.image.spacing_known else self.spacing

    def _spacing(self, model: Model) -> tuple[float, ...]:
        source = self.image.spacing_source
        if model.spacing_from == "header" and source == "assumed":
            spacing = model.stages[-1].spacing
            self.warnings.append(
                f"It gives no voxel size, so it was taken to be the model's, {_sizes(spacing)} mm. "
                "If that is wrong, set it with --spacing."
            )
            return spacing if len(spacing) == 3 else (999 * max(spacing), *spacing)
        if takes_spacing(self.image, model):
            unit = model_spacing(self.image, model)[1]
            spacing = tuple(_in_unit(step, unit) for step in self.placement.spacing)
            if unit not in (1, model.spacing_unit):
                self.warnings.append(
                    f"Its voxel size was taken in the file's own unit, {unit:g} mm, as nnU-Net's "
                    "reader takes it. The model seems to have been trained on such files."
                )
            return spacing
        if model.spacing_from == "sidecar" and set(model.stages[-1].spacing) != {1.0}:
            self.warnings.append(
                "Like nnU-Net, this model takes the voxel size only from a JSON sidecar, and 1 mm "
                "where there is none. Set it with --spacing."
            )
        return (999.0 if self.image.is_plane else 1.0, 1.0, 1.0)


def nonzero_box(channels: NDArray[np.generic]) -> Box:
    """The box around the voxels that are nonzero in any channel; everything, if there are none."""
    mask = np.asarray(channels.any(axis=0))
    footprint = np.asarray(mask.any(axis=0))
    profiles = map(
        np.asarray, (mask.any(axis=(1, 2)), footprint.any(axis=1), footprint.any(axis=0))
    )
    return tuple(slice(int(p.argmax()), len(p) - int(p[::-1].argmax())) for p in profiles)


def _in_unit(millimetres: float, unit: float) -> float:
    """The file's own number to the last bit, which decides how nnU-Net rounds a shape."""
    size = millimetres / unit
    stored = (float(np.float32(size)), float(f"{size:.15g}"))
    return next((number for number in stored if number * unit == millimetres), size)


@dataclass(frozen=True)
class Sampling:
    """The box's sampling in the image, and in one stage's network."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    network_shape: tuple[int, ...]
    network_spacing: tuple[float, ...]

    @classmethod
    def of(cls, shape: Sequence[int], spacing: Sequence[float], stage: Stage) -> "Sampling":
        target = (spacing[0], *stage.spacing)[-3:]  # A 2D model keeps the slices.
        new_shape = tuple(shape)
        if stage.image_resampling.method != "none":
            _require_plausible(spacing[-len(stage.spacing) :], stage.spacing)
            sizes = zip(spacing, target, shape, strict=True)
            new_shape = tuple(max(round(old / new * size), 1) for old, new, size in sizes)
        return cls(tuple(shape), tuple(spacing), new_shape, target)

    def to_network(self, spec: Resampling) -> Resampler:
        return Resampler.between(
            spec, self.shape, self.network_shape, self.spacing, self.network_spacing
        )

    def from_network(self, spec: Resampling) -> Resampler:
        return Resampler.between(
            spec, self.network_shape, self.shape, self.network_spacing, self.spacing
        )


def _require_plausible(spacing: Sequence[float], target: Sequence[float]) -> None:
    factors = [old / new for old, new in zip(spacing, target, strict=True)]
    extreme = max(*factors, 1 / min(factors))
    mean = math.prod(factors) ** (1 / len(factors))
    if (
        extreme > MAX_FACTOR_ON_ONE_AXIS
        or not 1 / MAX_MEAN_REDUCTION <= mean <= MAX_MEAN_ENLARGEMENT
    ):
        raise DMTError(
            f"its voxels measure {_sizes(spacing)} mm and the model's {_sizes(target)} mm, which "
            f"would mean resampling by a factor of {extreme:,.0f}. The units are probably wrong. "
            "Give the true size with --spacing, as in z=2mm,y=0.5mm,x=0.5mm."
        )


def _sizes(spacing: Sequence[float]) -> str:
    return "×".join(f"{size:.4g}" for size in spacing)
