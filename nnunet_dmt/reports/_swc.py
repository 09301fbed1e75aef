"""Centrelines as SWC: in micrometres from the stack's first voxel, and along its own axes."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.images import Grid
from nnunet_dmt.reports._traced import TracedClass

_SOMA_TYPE = 1
_CUSTOM_TYPES = range(5, 20)  # Lower ones are parts of a neuron, and MorphIO knows no higher.


def swc_of(classes: Sequence[TracedClass]) -> str:
    """Each class has a type of its own, if there are enough."""
    header, samples = ["# Columns: id, type, x, y, z, radius, parent."], list[str]()
    for grid in (own.grid for own in classes[:1]):  # In the words of Fiji's SNT.
        sizes = ", ".join(f"{size:.8g}" for size in _voxel_size(grid))
        header.append(f"# All positions and radii in {'um' if grid.spacing_known else 'pixels'}")
        header.append(f"# Voxel separation (x,y,z): {sizes}")
    has_one_soma = sum(len(own.graph.somas) for own in classes) == 1  # Readers refuse more.
    for index, traced in enumerate(classes):
        kind, first = (
            _CUSTOM_TYPES[index if len(classes) <= len(_CUSTOM_TYPES) else 0],
            len(samples) + 1,
        )
        samples += _samples(traced, first, kind, _SOMA_TYPE if has_one_soma else kind)
        if len(samples) >= first:
            header.append(
                f"# Ids {first} to {len(samples)}, of type {kind}, are {json.dumps(traced.name)}; "
                f"loops cut: {traced.graph.loops}."
            )
    return "\n".join((*header, *samples, ""))


def _scale(grid: Grid) -> int:
    return 1000 if grid.spacing_known else 1


def _voxel_size(grid: Grid) -> Doubles:
    z, y, x = grid.spacing
    return np.multiply(_scale(grid), [x, y, x if grid.is_plane else z], dtype=np.float64)


def _samples(traced: TracedClass, number: int, kind: int, soma_kind: int) -> Iterator[str]:
    """The format holds only trees, so the branch that closes a loop ends beside its junction."""
    grid, somas = traced.grid, traced.graph.somas
    ids: dict[int, int] = {}
    for branch in traced.graph.branches:
        start, end = branch.ends
        places = grid.evened(traced.to_voxels(branch.points))[:, ::-1] * _voxel_size(grid)
        radii = branch.radii.copy()
        radii[[0, -1]] = somas.get(start, radii[0]), somas.get(end, radii[-1])
        parent = ids.get(start, -1)
        for row in np.column_stack([places, _scale(grid) * radii])[int(start in ids) :].tolist():
            own = soma_kind if parent < 0 and start in somas else kind
            yield f"{number} {own} {' '.join(f'{value:.8g}' for value in row)} {parent}"
            ids.setdefault(start, number)
            parent, number = number, number + 1
        ids.setdefault(end, parent)
