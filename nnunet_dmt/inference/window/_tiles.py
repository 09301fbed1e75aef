"""The sliding window: overlapping tiles, mirrored, blended with Gaussian weights.

The Gaussian is a product over the axes and the tiles form a grid, so the sum of weights at a voxel
is such a product too. Dividing each axis's weights by their sum in advance saves the weight volume
and the final division. Tiles come in order of z: once a row of them is done, the planes before the
next row are final, and can be handed on and forgotten.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Box, Floats
from nnunet_dmt.inference.backends import OverflowedError

Value = TypeVar("Value", bound=np.generic)
Tile = tuple[int, ...]  # Its number along each axis.
Mirror = tuple[int, ...]  # The axes of a batch (B, C, *patch) that are flipped.


def tile_origins(size: int, patch: int, step: float) -> list[int]:
    """Evenly spread origins, at most `step` patches apart, from one end to the other."""
    gaps = math.ceil((size - patch) / (patch * step))
    return [round((size - patch) / gaps * i) for i in range(gaps + 1)] if gaps > 0 else [0]


class _Axis:
    """The tiles along one axis. An image shorter than the patch lies in its middle."""

    def __init__(self, size: int, patch: int, step: float) -> None:
        margin = max(patch - size, 0) // 2
        length = min(size, patch)
        self.in_patch = slice(margin, margin + length)
        self.in_image = [slice(at, at + length) for at in tile_origins(size, patch, step)]
        self.is_one_tile = len(self.in_image) == 1
        bell = np.exp(-0.5 * ((np.arange(patch) - patch // 2) / (patch / 8)) ** 2)[self.in_patch]
        total = np.zeros(size)
        for span in self.in_image:
            total[span] += bell
        self.weights = [(bell / total[span]).astype(np.float32) for span in self.in_image]

    @cached_property
    def finished(self) -> list[slice]:
        starts = [*(span.start for span in self.in_image), self.in_image[-1].stop]
        return list(itertools.starmap(slice, itertools.pairwise(starts)))

    def part(self, tiles: slice) -> "_Axis":
        part, start = copy.copy(self), self.in_image[tiles][0].start
        part.in_image = [slice(s.start - start, s.stop - start) for s in self.in_image[tiles]]
        part.weights = self.weights[tiles]
        vars(part).pop("finished", None)
        return part


class SlidingWindow:
    """The tiles of a volume of `shape`. A 2D patch tiles each plane along z."""

    def __init__(
        self, shape: Sequence[int], patch: Sequence[int], step: float, mirror_axes: Sequence[int]
    ) -> None:
        self.patch = tuple(patch)
        steps = (1.0 if len(patch) == 2 else step, step, step)
        self.axes = [_Axis(*axis) for axis in zip(shape, (1, *patch)[-3:], steps, strict=True)]
        choices = itertools.product(*(((), (2 + axis,)) for axis in mirror_axes))
        self.mirrors: list[Mirror] = [sum(choice, ()) for choice in choices]
        self.first: Tile = (0, 0, 0)  # Of a part, its first tile's number in the whole.

    def part(self, tiles: Box) -> "SlidingWindow":
        """Some of the tiles, over their `extent`. The logits of all parts add up to the whole's."""
        part = copy.copy(self)
        part.axes = [axis.part(own) for axis, own in zip(self.axes, tiles, strict=True)]
        part.first = tuple(own.start for own in tiles)
        return part

    def extent(self, tiles: Box) -> Box:
        first, last = (
            self.in_image(t) for t in zip(*((s.start, s.stop - 1) for s in tiles), strict=True)
        )
        return tuple(slice(a.start, b.stop) for a, b in zip(first, last, strict=True))

    @property
    def passes(self) -> int:
        """How many patches each fold's network will see."""
        return len(self.mirrors) * math.prod(len(axis.in_image) for axis in self.axes)

    def tiles(self) -> Iterator[Tile]:
        return itertools.product(*(range(len(axis.in_image)) for axis in self.axes))

    def in_image(self, tile: Tile) -> tuple[slice, ...]:
        return tuple(axis.in_image[i] for axis, i in zip(self.axes, tile, strict=True))

    def weights_of(self, tile: Tile, passes: int = 1) -> Floats:
        """The share (z, y, x) that each of its `passes` has in the image's voxels."""
        z, y, x = (axis.weights[i] for axis, i in zip(self.axes, tile, strict=True))
        shares: Floats = z[:, None, None] * y[:, None] / passes * x
        return shares

    def finished_by(self, tile: Tile) -> tuple[slice, ...]:
        """The part of the image that no later tile touches."""
        return tuple(axis.finished[i] for axis, i in zip(self.axes, tile, strict=True))

    def patches(
        self, data: Floats, tiles: Sequence[Tile], mirrors: Sequence[Mirror] | None = None
    ) -> Floats:
        """(B, C, *patch), padded with zeros, from `data` (C, z, y, x)."""
        patches = np.zeros((len(tiles), len(data), *self.patch), np.float32)
        for row, tile in enumerate(tiles):
            inner = self.inside(patches[row : row + 1], mirrors[row] if mirrors else ())
            inner[...] = data[:, *self.in_image(tile)]
        return patches

    def inside(self, patch: NDArray[Value], mirror: Mirror = ()) -> NDArray[Value]:
        """A view (C, z, y, x) of a `patch` (1, C, ...), flipped, and then without its padding."""
        steps = (-1 if axis in mirror else 1 for axis in range(patch.ndim))
        flipped = patch[tuple(slice(None, None, step) for step in steps)]
        volume = flipped[0] if len(self.patch) == 3 else flipped[0, :, None]
        return volume[:, *(axis.in_patch for axis in self.axes)]


def finite(logits: Floats) -> Floats:
    if not (np.isfinite(logits.min()) and np.isfinite(logits.max())):
        raise overflowed()
    return logits


def overflowed() -> OverflowedError:
    return OverflowedError(
        "the network's output holds NaN or infinity. Check that the image's intensities are "
        "of the kind the model was trained on, and that the precision is not half."
    )
