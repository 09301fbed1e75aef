"""Which of an image's steps a model goes by, and in which unit."""

from statistics import geometric_mean

from nnunet_dmt.bundles._manifest import Model
from nnunet_dmt.images import Grid, turn_to_ras

# By how much better another unit than the millimetre must fit the model. It matters only for cm.
_UNIT_MARGIN = 3


def heeded_spacing(grid: Grid, model: Model) -> list[float]:
    """The grid's steps that matter to the model, in millimetres and in the grid's order."""
    return [float(grid.spacing[axis]) for axis in heeded_axes(grid, model)]


def model_spacing(grid: Grid, model: Model) -> tuple[list[float], float]:
    """`heeded_spacing`, and the millimetres per unit in which the model takes it.

    Most of nnU-Net's readers ignore a file's unit, so plans made from files in µm are in µm, and do
    not say so. Units lie so far apart that the one that fits the plans is the right one.
    """
    steps = heeded_spacing(grid, model)
    if model.spacing_unit == 1 or not takes_spacing(grid, model):
        return steps, 1.0
    ratio = geometric_mean(steps) / geometric_mean(model.stages[-1].spacing)

    def misfit(unit: float) -> float:
        return max(ratio / unit, unit / ratio) * (1 if unit == 1 else _UNIT_MARGIN)

    return steps, min(1.0, grid.unit, model.spacing_unit or 1.0, key=misfit)


def heeded_axes(grid: Grid, model: Model) -> list[int]:
    ignored = 0 if grid.is_plane else model.slice_axis
    if ignored is not None and model.reorient:
        ignored = turn_to_ras(grid)[1][ignored]
    return [axis for axis in range(3) if axis != ignored]


def takes_spacing(grid: Grid, model: Model) -> bool:
    if model.spacing_from == "sidecar":
        # nnU-Net reads no container, so there is no habit of its to follow.
        if grid.spacing_source == "container":
            return set(model.stages[-1].spacing) != {1.0}
        return grid.spacing_source in ("sidecar", "option")
    return model.spacing_from == "header"
