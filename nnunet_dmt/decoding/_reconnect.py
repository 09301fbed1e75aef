"""The decoders, for a likelihood map in memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.documents import validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.odds import sigmoid
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding._class_map import DECODING_REACH, FREE, TAKEN, ClassMap
from nnunet_dmt.decoding._decoding import LOOP_COST, Decoding, default_decoding
from nnunet_dmt.decoding._edits import Edit, best_suspects
from nnunet_dmt.decoding._search import Searches
from nnunet_dmt.metrics import as_mask, as_spacing

_SUREST = 1e-7


@dataclass(frozen=True, eq=False)
class Reconnection:
    """What `reconnect` made of a map.

    Attributes:
        mask: Booleans, of the likelihood's shape.
        edits: All that it differs by from `likelihood > 0.5`.
        left_open: Up to 20 gaps that were weighed and not closed, the likeliest first.
    """

    mask: NDArray[np.bool_]
    edits: list[Edit]
    left_open: list[Edit]


def reconnect(
    likelihood: ArrayLike,
    structure: Literal["tubes", "sheets"] = "tubes",
    spacing: Sequence[float] | None = None,
    *,
    avoid: ArrayLike | None = None,
    longest_bridge: float | None = None,
    threshold: float = 0.5,
    min_size: float | None = None,
    bridge_cost: float | None = None,
    wall: float | None = None,
    loops: bool | None = None,
) -> Reconnection:
    """Threshold a 2D or 3D likelihood map so that it comes out connected.

    Tubes are joined along the map's ridges, and the leaks of sheets are closed along its
    watershed. Pieces that stay small are dropped. A gap may be real, so look at the edits.

    Args:
        likelihood: (Y, X) or (Z, Y, X), from 0 to 1.
        structure: "tubes" for vessels and airways; "sheets" for membranes, which part regions.
        spacing: The voxel's size along the array's axes. Lengths are in its unit.
        avoid: A mask of other classes, which are neither entered nor crossed.
        longest_bridge: Longer gaps are left open. It also keeps `threshold` from going below 0.5.
        threshold: Where the mask starts, from 0.05 to 0.95.
        min_size: The smallest piece that stays, in squares or cubes of the finest step.
        bridge_cost: For tubes, the most that a bridge may cost: finest steps times −log p.
        wall: For sheets, the mean likelihood from which a leaking wall is closed.
        loops: For tubes, also close gaps within one piece. By default, only in a plane.

    Examples:
        >>> import numpy as np
        >>> vessel = np.zeros((9, 60))
        >>> vessel[3:6] = 0.9
        >>> vessel[3:6, 28:32] = 0.2
        >>> result = reconnect(vessel, "tubes", spacing=(0.5, 0.5))
        >>> bool(result.mask[3:6].all())
        True
        >>> [(edit.kind, edit.length, round(edit.likelihood, 2)) for edit in result.edits]
        [('bridge', 2.0, 0.2)]
    """
    values = np.asarray(likelihood)
    if structure not in ("tubes", "sheets"):
        raise DMTError(f"structure must be 'tubes' or 'sheets', but is {structure!r}.")
    if longest_bridge is not None and not (
        isinstance(longest_bridge, Real) and longest_bridge >= 0
    ):
        raise DMTError(f"longest_bridge must be a number from 0, but is {longest_bridge!r}.")
    given = {"threshold": threshold, "min_size": min_size, "bridge_cost": bridge_cost, "wall": wall}
    given = {name: value for name, value in given.items() if value is not None}
    foreign = (
        {"wall": wall} if structure == "tubes" else {"bridge_cost": bridge_cost, "loops": loops}
    )
    for name in (name for name, value in foreign.items() if value is not None):
        raise DMTError(f"{name} has no effect on {structure}. Leave it out, or set structure.")
    given |= {} if loops is None else {"loop_cost": LOOP_COST * bool(loops)}
    decoding = validate(
        Decoding, dict(default_decoding(structure, values.shape)) | given, "reconnect"
    )

    class_map = class_map_of(values, spacing, avoid)
    longest = math.inf if longest_bridge is None else longest_bridge
    edits = Searches(class_map, ThreadBudget(usable_cpus())).edits(decoding, longest)

    def on_own_axes(edit: Edit) -> Edit:
        voxel = edit.voxel[-values.ndim :]
        return replace(edit, voxel=voxel, likelihood=float(values[voxel]))

    return Reconnection(
        class_map.mask(edits).reshape(values.shape),
        [on_own_axes(edit) for edit in edits if edit.is_applied],
        [on_own_axes(edit) for edit in best_suspects(edits)],
    )


def require_likelihood(likelihood: ArrayLike) -> NDArray[Any]:
    values = np.asarray(likelihood)
    if values.ndim not in (2, 3) or values.dtype.kind not in "buif" or not values.size:
        raise DMTError(
            f"The likelihood is {values.dtype} of shape {values.shape}. Give one class's (Y, X) or "
            "(Z, Y, X) numbers."
        )
    if not 0 <= (low := values.min()) <= values.max() <= 1:
        raise DMTError(
            f"The likelihood spans {low:.4g} to {values.max():.4g}, and must lie in [0, 1]. "
            "Apply a sigmoid to logits, or divide 8-bit values by 255."
        )
    return values


def class_map_of(
    values: NDArray[Any], spacing: Sequence[float] | None, avoid: ArrayLike | None
) -> ClassMap:
    steps = as_spacing(spacing, require_likelihood(values).ndim)
    flat, lowest = values.reshape(-1), float(sigmoid(-DECODING_REACH))
    indices = np.flatnonzero(flat > lowest)
    near = flat[indices].astype(np.float64)
    labels, roles = np.zeros((1, *values.shape)[-3:], np.uint16), np.array([FREE], np.uint8)
    if avoid is not None:
        taken = as_mask(avoid, "mask to avoid")
        if taken.shape != values.shape:
            raise DMTError(f"avoid has the shape {taken.shape}. Give one of {values.shape}.")
        labels = np.ascontiguousarray(taken).astype(np.uint16).reshape(labels.shape)
        roles, free = np.array([FREE, TAKEN], np.uint8), labels.reshape(-1)[indices] == 0
        indices, near = indices[free], near[free]
    near = near.clip(max=1 - _SUREST)
    margins = np.log(near / (1 - near)).astype(np.float32)
    finest = float(steps[np.array(values.shape) > 1].min(initial=steps.max()))
    sizes = (finest, *map(float, steps))[-3:]
    return ClassMap(labels, roles, indices, margins, sizes, finest, sizes)
