"""Connected components across blocks.

Each block labels its closed box, so two neighbours have one slice in common, and any two voxels
that touch lie in one box. Both find the same 2D components in that slice, in the same order. So
each need only tell, for those, which of its own components they belong to.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.runs import positions_in
from nnunet_dmt._support.types import Indices, Integers
from nnunet_dmt.blocks._layout import Blocks, flat, points_of
from nnunet_dmt.blocks._tasks import Arrays
from nnunet_dmt.decoding import trees_of
from nnunet_dmt.images import shape_of
from nnunet_dmt.metrics import Components

Mask = NDArray[np.bool_]


class Patch:
    """The components of a `mask` of one block's closed box or, with `outside`, of the rest."""

    def __init__(
        self, mask: Mask, blocks: Blocks, number: int, *, full: bool, outside: bool = False
    ) -> None:
        self._mask, self._blocks, self._number = mask, blocks, number
        self._kind, self.components = (full, outside), Components.of(mask, full, outside)

    def firsts(self) -> Integers:
        """A voxel of each component, as a flat index."""
        return _first_voxels(self.components)

    def voxels_of(self, is_chosen: Mask) -> Integers:
        own = self.components
        return positions_in(np.stack([own.starts, own.stops], axis=1)[is_chosen[own.numbers]])

    def summary(self, prefix: str, border_axes: Sequence[int] = ()) -> dict[str, NDArray[Any]]:
        """For `stitched`: its voxels in the core, and whether it meets the volume's border."""
        own, shape, core = self.components, self._mask.shape, self._blocks.core(self._number)
        starts, sides = points_of(own.starts, shape), shape_of(core)
        stops = np.minimum(starts[:, 2] + own.stops - own.starts, sides[2])
        lengths = (stops - starts[:, 2]) * (starts[:, :2] < sides[:2]).all(axis=1)
        at_border = np.zeros(own.count, np.bool_)
        for axis in border_axes:
            last = stops - 1 if axis == 2 else starts[:, axis]
            is_there = starts[:, axis] + core[axis].start == 0
            is_there |= last + core[axis].start == self._blocks.shape[axis] - 1
            at_border[own.numbers[is_there]] = True
        sizes = np.bincount(own.numbers, lengths, own.count).astype(np.int64)
        arrays = {"sizes": sizes, "at_border": at_border}
        for axis in range(3):
            if core[axis].start:
                arrays[f"low{axis}"] = self._on_slice(axis, 0)
            if sides[axis] < shape[axis]:
                arrays[f"high{axis}"] = self._on_slice(axis, sides[axis])
        return {prefix + key: values for key, values in arrays.items()}

    def _on_slice(self, axis: int, index: int) -> Integers:
        plane = np.moveaxis(self._mask, axis, 0)[index]
        places = np.divmod(_first_voxels(Components.of(plane, *self._kind)), plane.shape[1])
        points = np.insert(np.stack(places, axis=1), axis, index, axis=1)
        return self.components.at(flat(points, self._mask.shape))


def _first_voxels(components: Components) -> Integers:
    return components.starts[np.unique(components.numbers, return_index=True)[1]]


class Stitched(NamedTuple):
    """`owner` has the component of each block's own in turn, which start at `offsets`."""

    offsets: Integers
    owner: Integers
    sizes: Integers
    at_border: Mask

    def in_block(self, number: int, values: NDArray[Any]) -> NDArray[Any]:
        """From a value for each component, one for each of that block's."""
        return values[self.owner[self.offsets[number] : self.offsets[number + 1]]]


def stitched(blocks: Blocks, parts: Sequence[Arrays], prefix: str) -> Stitched:
    offsets = offsets_of([len(part[f"{prefix}sizes"]) for part in parts])
    links = [np.empty((0, 2), np.int64)]
    for number in blocks:
        for axis in range(3):
            if (other := blocks.next_along(number, axis)) is not None:
                high, low = parts[number][f"{prefix}high{axis}"], parts[other][f"{prefix}low{axis}"]
                links.append(np.stack([high + offsets[number], low + offsets[other]], axis=1))
    owner = numbered(trees_of(np.concatenate(links), int(offsets[-1])))
    sizes, at_border = (
        np.bincount(owner, joined(parts, prefix + key)) for key in ("sizes", "at_border")
    )
    return Stitched(offsets, owner, sizes.astype(np.int64), at_border > 0)


def offsets_of(counts: Sequence[int]) -> Integers:
    return np.cumsum([0, *counts], dtype=np.int64)


def numbered(roots: Indices) -> Integers:
    """From 0, without gaps."""
    return np.asarray(np.cumsum(roots == np.arange(len(roots)), dtype=np.int64)[roots] - 1)


def joined(parts: Sequence[Arrays], key: str, axis: int = 0) -> NDArray[Any]:
    return np.concatenate([part[key] for part in parts], axis)
