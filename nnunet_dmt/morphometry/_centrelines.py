"""The centrelines of an array."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.metrics import as_mask, as_spacing
from nnunet_dmt.morphometry._graphs import Centrelines
from nnunet_dmt.morphometry._roots import Remoteness
from nnunet_dmt.morphometry._tracing import trace


def centrelines(
    mask: ArrayLike,
    spacing: Sequence[float] | None = None,
    *,
    root: str | Sequence[float] | None = None,
) -> Centrelines:
    """The centrelines of a 2D or 3D mask of tubes. No seed points are needed.

    The graph has the mask's components and loops under full connectivity, but for specks of up to
    10 voxels and loops around pinholes. Voids are filled. Flipping or swapping the axes does not
    change it.

    Args:
        mask: (Y, X) or (Z, Y, X); non-zero is foreground.
        spacing: The voxel's size along the array's axes. All results are in its unit.
        root: A position, or a side of the array such as "z-min" or "x-max". Each component is then
            rooted at its nearest free end. By default it is at the soma, or the thickest free end.

    Examples:
        >>> import numpy as np
        >>> tee = np.zeros((50, 81))
        >>> tee[2:7] = tee[2:, 38:43] = 1
        >>> graph = centrelines(tee, spacing=(0.4, 0.4))
        >>> sorted(graph.degrees.tolist())
        [1, 1, 1, 3]
        >>> sorted((round(branch.length), round(branch.radius, 1)) for branch in graph.branches)
        [(16, 1.0), (16, 1.0), (18, 1.0)]
    """
    foreground = as_mask(mask)
    sizes = as_spacing(spacing, foreground.ndim)
    axes, steps = slice(-foreground.ndim, None), np.diag((1.0, *sizes)[-3:])
    remoteness = None if root is None else _remoteness(root, foreground.ndim)
    graph = trace(foreground.reshape((1, *foreground.shape)[-3:]), steps, remoteness)
    branches = [
        replace(each, points=each.points[:, axes], voxels=each.voxels[:, axes])
        for each in graph.branches
    ]
    return replace(graph, nodes=graph.nodes[:, axes], branches=branches)


def _remoteness(root: str | Sequence[float], axes: int) -> Remoteness:
    names = "zyx"[-axes:]
    if isinstance(root, str) and re.fullmatch(f"[{names}]-(min|max)", root):
        return lambda places: places[:, "zyx".index(root[0])] * (1 if "min" in root else -1)
    with suppress(TypeError, ValueError):
        if (point := np.array(root, np.float64)).shape == (axes,) and np.isfinite(point).all():
            return lambda places: np.linalg.norm(places[:, -axes:] - point, axis=1)
    raise DMTError(
        f"The root must be a position ({', '.join(names)}) or a side such as 'x-min', but it is "
        f"{root!r}."
    )
