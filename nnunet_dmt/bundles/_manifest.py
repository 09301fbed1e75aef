"""The contents of a bundle's `manifest.json`. docs/bundles.md describes every key."""

import hashlib
import json
import math
from typing import Annotated, Any, Final, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from nnunet_dmt.decoding import Decoding, Fit, Parting

FORMAT: Final = 3
MANIFEST_NAME = "manifest.json"
_MAX_PATCH_VOXELS = 2**28

Length = Annotated[float, Field(gt=0)]
Label = Annotated[int, Field(ge=0, lt=2**16)]
SplineOrder = Annotated[int, Field(ge=0, le=5)]


class _Record(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Normalization(_Record):
    scheme: Literal["zscore", "masked_zscore", "ct", "rescale", "rgb", "none"]
    # For "ct" only.
    window: tuple[float, float] = (0.0, 0.0)
    mean: float = 0.0
    std: float = 1.0


class Resampling(_Record):
    """One of nnU-Net's resampling functions, with its arguments."""

    method: Literal["spline", "torch", "none"] = "spline"
    order: SplineOrder = 1
    order_z: SplineOrder = 0
    separate_z: bool | None = None
    anisotropy: Length = 3.0
    label_rule: Literal["argmax", "majority"] = "argmax"


class Weights(_Record):
    """The file of one fold's network."""

    file: str
    size: int
    sha256: str


class Stage(_Record):
    """One nnU-Net configuration. Spacing, patch and mirror axes are in transposed order."""

    configuration: str
    spacing: tuple[Length, ...]
    patch_size: tuple[Annotated[int, Field(gt=0)], ...] = Field(min_length=2, max_length=3)
    mirror_axes: tuple[int, ...]
    normalization: tuple[Normalization, ...]
    image_resampling: Resampling
    label_resampling: Resampling
    logit_resampling: Resampling
    features: int = Field(gt=0)
    folds: dict[str, Weights] = Field(min_length=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        axes = range(len(self.patch_size))
        if len(self.spacing) != len(axes):
            raise ValueError("spacing and patch_size differ in length")
        if sorted(self.mirror_axes) != [axis for axis in axes if axis in self.mirror_axes]:
            raise ValueError("mirror_axes must be distinct axes of the patch")
        if math.prod(self.patch_size) > _MAX_PATCH_VOXELS:
            raise ValueError(f"a patch may hold at most {_MAX_PATCH_VOXELS:,} voxels")
        return self


class KeepLargest(_Record):
    """A postprocessing step: of the union of `labels`, only the largest component stays."""

    labels: tuple[Label, ...]
    background: Label = 0


class Model(_Record):
    """Everything that decides a prediction."""

    network_format: Literal["onnx", "torchscript"]
    channels: tuple[str, ...] = Field(min_length=1)
    picked_channel: str | None
    classes: dict[str, tuple[Label, ...]] = Field(min_length=1)
    region_labels: tuple[Label, ...] | None
    label_values: dict[Label, Annotated[int, Field(ge=-(2**31), lt=2**32)]]
    file_ending: str
    reorient: bool
    spacing_from: Literal["header", "sidecar", "pixels"]
    spacing_unit: Length | None = None
    transpose: tuple[int, int, int]
    stages: tuple[Stage, ...] = Field(min_length=1, max_length=8)
    postprocessing: tuple[KeepLargest, ...] | None
    decoding: dict[str, Decoding] = {}
    cells: Parting | None = Field(None, exclude_if=lambda value: value is None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if sorted(self.transpose) != [0, 1, 2]:
            raise ValueError("transpose must be an order of 0, 1 and 2")
        if any(len(stage.normalization) != len(self.channels) for stage in self.stages):
            raise ValueError("each channel needs one normalization")
        if self.region_labels is not None and len(self.region_labels) != len(self.classes):
            raise ValueError("each region needs one entry in region_labels")
        if not self.decoding.keys() <= self.classes.keys():
            raise ValueError("decoding names a class that the model does not have")
        if self.cells and self.cells.membranes not in self.classes:
            raise ValueError("cells names a class that the model does not have")
        return self

    @property
    def heads_by_class(self) -> dict[str, int]:
        if self.region_labels is not None:
            return {name: head for head, name in enumerate(self.classes)}
        return {name: labels[0] for name, labels in self.classes.items()}

    @property
    def slice_axis(self) -> int | None:
        """For a 2D model, the axis that it walks along, before the transpose."""
        is_2d = all(len(stage.patch_size) == 2 for stage in self.stages)
        return self.transpose[0] if is_2d else None

    @property
    def foreground_labels(self) -> list[int]:
        return sorted({label for labels in self.classes.values() for label in labels} - {0})

    @property
    def heads(self) -> int:
        """The number of the network's output channels."""
        return len(self.region_labels or [0, *self.foreground_labels])


class Training(_Record):
    """Where the model came from. Spacing is (z, y, x), before the transpose."""

    dataset: str
    trainer: str
    plans: str
    configuration: str
    checkpoint: str
    epochs: dict[str, int | None] = {}
    dmt_settings: dict[str, Any] | None = None
    median_spacing: tuple[float, ...] | None = None
    intensities: tuple[dict[str, float], ...] = ()
    orientations: tuple[str, ...] = ()


class CaseComparison(_Record):
    """One whole case, as predicted by the bundle and by nnU-Net."""

    shape: tuple[int, ...]
    differing_voxels: int
    agreement: float
    betti: dict[str, tuple[int, ...]]
    nnunet_betti: dict[str, tuple[int, ...]]


class Verification(_Record):
    logit_error: float
    case: CaseComparison | None = None


class Manifest(_Record):
    format: Literal[1, 2, 3]
    fingerprint: str
    model: Model
    training: Training
    versions: dict[str, str]
    verification: Verification
    expectations: dict[str, Any] = {}
    fit: Fit | None = None


def fingerprint_of(model: object) -> str:
    """The hash of the manifest's `model` as JSON data, and so of the weights that it lists.

    Keys are not sorted: the order of the classes is the order of the network's heads.
    """
    return hashlib.sha256(json.dumps(model, separators=(",", ":")).encode()).hexdigest()
