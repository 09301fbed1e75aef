"""Exact Betti numbers from blocks.

Components and voids are stitched. The Euler characteristic is that of the closed boxes, less that
of the slices that they share, by inclusion and exclusion. Loops follow from those three.
"""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Integers
from nnunet_dmt.blocks._stitching import Mask, Patch, Stitched, stitched
from nnunet_dmt.blocks._store import Store
from nnunet_dmt.blocks._tasks import Runner, load
from nnunet_dmt.images import shape_of
from nnunet_dmt.metrics import class_mask, euler_number
from nnunet_dmt.reports import ClassCounts


class _Topology(NamedTuple):
    pieces: Stitched
    gaps: Stitched
    euler: int

    def betti(self, is_plane: bool) -> list[int]:
        pieces, voids = len(self.pieces.sizes), int(np.count_nonzero(~self.gaps.at_border))
        return [pieces, voids] if is_plane else [pieces, pieces + voids - self.euler, voids]


def count_classes(
    store: Store, labels: Path, full: bool, speck_size: int, folder: Path, runner: Runner
) -> tuple[dict[str, ClassCounts], dict[str, Integers]]:
    """As `betti_with_and_without_specks` does. Also the sizes of each class's components."""
    blocks, classes = store.blocks, store.blank.scheme.classes
    # By class, the specks to remove and then the pinholes to fill, with the stitching of each.
    flips: dict[str, list[tuple[Stitched, Mask]]] = {name: [] for name in classes}

    def counted(step: str, names: Sequence[str]) -> dict[str, _Topology]:
        def changes(number: int) -> dict[str, list[Mask]]:
            return {name: [own.in_block(number, are) for own, are in flips[name]] for name in names}

        each = ((store, labels, number, full, changes(number)) for number in blocks if names)
        parts = list(map(load, runner.map(folder / step, _count, each, 0.1)))
        return {
            name: _Topology(
                stitched(blocks, parts, f"{row} pieces "),
                stitched(blocks, parts, f"{row} gaps "),
                sum(int(part[f"{row} euler"]) for part in parts),
            )
            for row, name in enumerate(names)
        }

    raw = counted("raw", [*classes])
    for name, own in raw.items():
        flips[name].append((own.pieces, own.pieces.sizes <= speck_size))
    clean = raw | counted(f"specks-{speck_size}", [n for n in classes if flips[n][0][1].any()])
    for name, own in clean.items():
        flips[name].append((own.gaps, (own.gaps.sizes <= speck_size) & ~own.gaps.at_border))
    clean |= counted(f"pinholes-{speck_size}", [n for n in classes if flips[n][1][1].any()])
    is_plane = store.blank.placement.grid.is_plane
    counts = {
        name: ClassCounts(
            betti=own.betti(is_plane),
            betti_without_specks=clean[name].betti(is_plane),
            voxels=int(own.pieces.sizes.sum()),
        )
        for name, own in raw.items()
    }
    return counts, {name: own.pieces.sizes for name, own in raw.items()}


def _count(
    store: Store, labels: Path, number: int, full: bool, changes: dict[str, list[Mask]]
) -> dict[str, NDArray[Any]]:
    blocks, arrays = store.blocks, dict[str, NDArray[Any]]()
    voxels, core = store.read(labels, blocks.closed(number)), shape_of(blocks.core(number))
    for row, (name, flips) in enumerate(changes.items()):
        mask = np.array(class_mask(voxels, store.blank.scheme.classes[name]), order="C")

        def patch(outside: bool, mask: Mask = mask) -> Patch:
            return Patch(mask, blocks, number, full=full != outside, outside=outside)

        for outside, is_chosen in zip((False, True), flips, strict=False):
            if is_chosen.any():
                mask.reshape(-1)[patch(outside).voxels_of(is_chosen)] = outside
        arrays |= patch(False).summary(f"{row} pieces ")
        arrays |= patch(True).summary(f"{row} gaps ", range(store.blank.placement.grid.is_plane, 3))
        arrays[f"{row} euler"] = np.array(_share_of_euler(mask, core, full))
    return arrays


def _share_of_euler(closed: Mask, core: Sequence[int], full: bool) -> int:
    total = 0
    for starts in product(*({0, n % size} for n, size in zip(core, closed.shape, strict=True))):
        shared = closed[*(slice(start, None) for start in starts)]
        total += (-1) ** sum(map(bool, starts)) * euler_number(shared, full)
    return total
