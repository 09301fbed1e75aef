"""The persistence pairs of a prediction that its label does not account for."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.runs import runs_of
from nnunet_dmt.morse._field import Positions
from nnunet_dmt.morse._runs import components, first_swept, runs_between
from nnunet_dmt.morse._sweep import Sweep

NO_SADDLE = -1


class Pairs(NamedTuple):
    """Flat image indices. An island's pair ends in the sea, and has NO_SADDLE for `low`."""

    high: Positions
    low: Positions


def false_pairs(sweep: Sweep, label: Positions, threshold: float, least_island: float) -> Pairs:
    """The pairs of persistence above `threshold` whose younger side is unexplained.

    An island, which the sea surrounds, counts if it is higher than `least_island`.

    Every component of the label (of its background, in a sweep from below) explains the basin that
    holds its best-predicted voxel, and a component inherits what it absorbs. The label is taken
    with full connectivity and its background with face connectivity, as in the scores.
    """
    field, merges = sweep.field, sweep.merges
    runs = runs_of(label) if sweep.sign > 0 else runs_between(field, label)
    piece = components(field, runs, full=sweep.sign > 0)
    best = first_swept(field, sweep.sign, runs, piece)
    explained = np.zeros(len(sweep.summits), bool)
    explained[sweep.basins_at(best)] = True
    unexplained = ~_inherit(merges.younger, merges.older, explained)
    false = merges.where(unexplained & (sweep.persistence > threshold))
    summits, saddles = map(field.image_indices, (sweep.summits[false.younger], false.saddle))
    if sweep.sign < 0:
        return Pairs(saddles, summits)
    unmerged = sweep.unmerged()
    islands = sweep.summits[unmerged[~explained[unmerged]]]
    islands = field.image_indices(islands[field.levels(islands) > least_island])
    return Pairs(
        np.concatenate([summits, islands]),
        np.concatenate([saddles, np.full(len(islands), NO_SADDLE, np.int32)]),
    )


@kernel
def _inherit(
    younger: Positions, older: Positions, explained: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Pass `explained` on at each merge, in place, and tell whether its younger side had it."""
    had = np.empty(len(younger), np.bool_)
    for merge in range(len(younger)):
        had[merge] = explained[younger[merge]]
        explained[older[merge]] |= had[merge]
    return had
