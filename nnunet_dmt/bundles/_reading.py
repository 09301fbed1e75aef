"""How a case is read for a model: which channel, and which level of a pyramid."""

from dataclasses import replace

import numpy as np

from nnunet_dmt.bundles._manifest import Model
from nnunet_dmt.bundles._spacing import model_spacing, takes_spacing
from nnunet_dmt.cases import Case, levels_of
from nnunet_dmt.images import Image, ReadOptions, turn_to_ras

_AS_FINE = 1.05  # A level may be so much coarser than the model.


def options_for(model: Model, case: Case, options: ReadOptions) -> ReadOptions:
    """With what the user left open. The level is the coarsest that need not be enlarged."""
    if options.channel is None:
        options = replace(options, channel=model.picked_channel)
    if options.level is None and not options.spacing and (levels := levels_of(case, options)):
        suitable = [n for n, own in enumerate(levels) if _is_fine_enough(own, levels[0], model)]
        options = replace(options, level=max(suitable, default=0))
    return options


def _is_fine_enough(level: Image, finest: Image, model: Model) -> bool:
    if level.is_labels or not level.spacing_known or not takes_spacing(level, model):
        return False
    turned = turn_to_ras(level)[1] if model.reorient else (0, 1, 2)
    axes = [0, 1, 2] if level.is_plane else [turned[axis] for axis in model.transpose]
    # A 2D model takes every slice.
    wanted = np.multiply((0, *model.stages[-1].spacing)[-3:], model_spacing(finest, model)[1])
    steps, least = np.take(level.spacing, axes), np.take(finest.spacing, axes)
    return bool((steps <= _AS_FINE * np.maximum(wanted, least))[level.is_plane :].all())
