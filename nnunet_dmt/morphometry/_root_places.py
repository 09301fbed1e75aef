"""Where the user wants a tree's root: at a side of the image, or near a point."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.images import Grid

# The direction of each side, in RAS and as (z, y, x) in the array.
_OF_THE_BODY = {
    "right": (1, 0, 0), "anterior": (0, 1, 0), "superior": (0, 0, 1), "top": (0, 0, 1),
    "left": (-1, 0, 0), "posterior": (0, -1, 0), "inferior": (0, 0, -1), "bottom": (0, 0, -1),
}  # fmt: skip
_OF_THE_ARRAY = {
    "z-max": (1, 0, 0), "y-max": (0, 1, 0), "x-max": (0, 0, 1),
    "z-min": (-1, 0, 0), "y-min": (0, -1, 0), "x-min": (0, 0, -1),
    "bottom": (0, 1, 0), "right": (0, 0, 1), "top": (0, -1, 0), "left": (0, 0, -1),
}  # fmt: skip


class RootPlace(NamedTuple):
    """A `side`, or a `point` (x, y, z) in voxels or RAS."""

    side: str = ""
    point: tuple[float, ...] = ()
    is_in_ras: bool = False

    def remoteness(self, grid: Grid, voxels: Doubles) -> Doubles:
        """Of rows of (z, y, x)."""
        if self.point:
            return np.asarray(np.linalg.norm(grid.positions(voxels) - self._on(grid), axis=1))
        if self.side in _OF_THE_ARRAY and not (grid.orientation and self.side in _OF_THE_BODY):
            return np.asarray(-voxels @ _OF_THE_ARRAY[self.side])
        return np.asarray(-grid.positions(voxels) @ _OF_THE_BODY[self.side])

    def objection(self, grid: Grid) -> str | None:
        """Why it makes no sense on that grid."""
        if self.point:
            if len(self.point) == 2 and not grid.is_plane:
                return "--root has two coordinates, but this is a volume. Give X,Y,Z."
            voxel = grid.voxels_at(self._on(grid)[None])[0]
            if (np.abs(voxel - np.divide(grid.shape, 2)) > np.add(grid.shape, 2) * 0.6).any():
                return "--root lies outside the image. Give voxels as X,Y,Z, or ras:X,Y,Z."
        elif self.side.startswith("z-") and grid.is_plane:
            return f"A plane has no side {self.side}. Give --root as left, right, top or bottom."
        elif self.side not in _OF_THE_ARRAY and not grid.orientation:
            return f"It does not say where {self.side} is. Give --root as a side such as y-min."
        return None

    def _on(self, grid: Grid) -> Doubles:
        point = np.array((*self.point, 0.0)[:3])
        return point if self.is_in_ras else grid.positions(point[::-1])


def parse_roots(texts: Iterable[str]) -> dict[str, RootPlace]:
    """By the class that each names, as in `vein=inferior`; under "" for all others."""
    roots = {}
    for text in texts:
        name, _, place = text.rpartition("=")
        if name in roots:
            raise DMTError(f"--root is given twice for {name or 'all classes'}. Keep one.")
        roots[name] = _place(place.strip().casefold())
    return roots


def _place(text: str) -> RootPlace:
    if text in _OF_THE_BODY or text in _OF_THE_ARRAY:
        return RootPlace(text)
    with suppress(ValueError):
        point = tuple(map(float, re.split(r"\s*,\s*", text.removeprefix("ras:"))))
        if len(point) in (2, 3) and (np.abs(point) < 1e12).all():
            return RootPlace("", point, text.startswith("ras:"))
    raise DMTError(
        f"--root is '{text[:60]}'. Give a voxel as X,Y,Z, a position as ras:X,Y,Z, or a side: "
        f"{', '.join(_OF_THE_BODY | _OF_THE_ARRAY)}."
    )
