"""Regions of a map and the contacts between them, with sums that add up when regions merge."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt.decoding._fragments import FARTHEST, Fragments, log_odds_within_reach

_CLEAR = 0.05
_SLAB_VOXELS = 2**19
_PLACE_BITS, _GRADES = 46, 1024  # Of a face's rank; see `ContactGraph.faces`.


class Regions(NamedTuple):
    """Sums over each region's voxels, in units."""

    size: Doubles
    likelihood: Doubles
    clearance: Doubles


class Walls(NamedTuple):
    """Sums over the faces at which two regions meet; in thick sections, those within a section."""

    area: Doubles
    likelihood: Doubles
    squares: Doubles
    log_odds: Doubles
    clear: Doubles  # The area at which the network sees nothing.


class Links(NamedTuple):
    """Sums over the faces at which two regions meet from one thick section to the next."""

    area: Doubles
    likelihood: Doubles
    core: Doubles  # The lesser clearance.
    overlap: Doubles  # The intersection over the union of the two profiles,
    core_overlap: Doubles  # and the same with each voxel weighed by its clearance.


@dataclass(frozen=True)
class ContactGraph:
    """A region that has merged into another keeps its number, with no size.

    Attributes:
        pairs: (2, contacts), the regions of each.
        sums: The rows of `Walls` and then, in thick sections, those of `Links`.
        faces: For each contact, where it is widest open, in a form that `voxels_of` reads.
    """

    region_sums: Doubles
    pairs: Integers
    sums: Doubles
    faces: Integers

    @property
    def regions(self) -> Regions:
        return Regions(*self.region_sums)

    @property
    def walls(self) -> Walls:
        return Walls(*self.sums[: len(Walls._fields)])

    @property
    def has_links(self) -> bool:
        return len(self.sums) > len(Walls._fields)

    @property
    def links(self) -> Links:
        return Links(*self.sums[len(Walls._fields) :])

    def totals(self, by_contact: Doubles) -> Doubles:
        """(2, contacts): for both regions of each, the sum over all that region's contacts."""
        return np.asarray(np.bincount(self.pairs.ravel(), np.tile(by_contact, 2))[self.pairs])

    def merged(self, into: Integers) -> "ContactGraph":
        """Each region goes `into` another, or itself."""
        region_sums = np.array(
            [np.bincount(into, row, len(into)) for row in self.region_sums], float
        )
        return ContactGraph(region_sums, *_summed(into[self.pairs], self.sums, self.faces))


def walls_between(
    fragments: Fragments, likelihood: Floats, steps: Doubles, across: int | None
) -> ContactGraph:
    axes = [axis for axis in range(3) if axis != across]
    size, count = float(steps[axes].prod()), int(fragments.ids.max()) + 1
    region_sums = np.zeros((len(Regions._fields), count))
    for slab in _slabs(likelihood.shape):
        ids, values = fragments.ids[slab].ravel(), likelihood[slab].ravel()
        columns = (None, values, fragments.clearance[slab].ravel().clip(0))
        region_sums += [size * np.bincount(ids, column, count) for column in columns]

    def measure(axis: int, higher: Floats, clearance: Floats) -> Doubles:
        rows = (higher, higher**2, log_odds_within_reach(higher), higher < _CLEAR)
        return np.asarray(np.array([np.ones(len(higher)), *rows]) * (size / steps[axis]))

    return ContactGraph(region_sums, *_contacts(fragments, likelihood, axes, measure))


def with_links(
    profiles: ContactGraph, fragments: Fragments, likelihood: Floats, steps: Doubles, across: int
) -> ContactGraph:
    """`fragments` must have the numbers of the `profiles`, each of which lies in one section."""
    face = steps.prod() / steps[across]

    def measure(axis: int, higher: Floats, clearance: Floats) -> Doubles:
        return np.asarray(np.array([np.ones(len(higher)), higher, clearance]) * face)

    pairs, (area, total, core), faces = _contacts(fragments, likelihood, [across], measure)
    sizes, cores = (
        own[pairs].sum(axis=0) for own in (profiles.regions.size, profiles.regions.clearance)
    )
    links = [area, total, core, area * area / (sizes - area), area * core / (cores - core + 1)]
    walls = len(profiles.sums)
    sums = np.zeros((walls + len(links), len(profiles.faces) + len(faces)))
    sums[:walls, : len(profiles.faces)], sums[walls:, len(profiles.faces) :] = profiles.sums, links
    pairs, faces = np.hstack([profiles.pairs, pairs]), np.append(profiles.faces, faces)
    return replace(profiles, pairs=pairs, sums=sums, faces=faces)


def voxels_of(faces: Integers, shape: tuple[int, ...]) -> Integers:
    """(2, faces): the flat indices of the voxels on either side."""
    first, axis = np.divmod(faces % 2**_PLACE_BITS, 3)
    return np.stack([first, first + np.array([shape[1] * shape[2], shape[2], 1])[axis]])


def _contacts(
    fragments: Fragments,
    likelihood: Floats,
    axes: list[int],
    measure: Callable[[int, Floats, Floats], Doubles],
) -> tuple[Integers, Doubles, Integers]:
    """`measure` takes an axis, and each face's higher likelihood and lesser clearance."""
    parts, plane = [], math.prod(likelihood.shape[1:])
    ids, clearances, values = (each.reshape(-1) for each in (*fragments, likelihood))
    for slab in _slabs(likelihood.shape):
        for axis in axes:
            faces = (slab.start * plane + _where_ids_change(fragments.ids, slab, axis)) * 3 + axis
            sides = voxels_of(faces, likelihood.shape)
            higher, clearance = values[sides].max(axis=0), clearances[sides].min(axis=0)
            grades = ((clearance - higher + 2 * FARTHEST) * _GRADES).astype(np.int64)
            sums = measure(axis, higher, clearance.clip(0))
            parts.append(_summed(ids[sides].astype(np.int64), sums, faces | grades << _PLACE_BITS))
    pairs, sums, faces = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    del parts
    return _summed(pairs, sums, faces)


def _where_ids_change(ids: Indices, slab: slice, axis: int) -> Integers:
    """The voxels of the slab, flat, whose next one along the axis has another id."""
    changes = np.zeros(ids[slab].shape, np.bool_)
    block = np.moveaxis(ids[slab.start : slab.stop + (axis == 0)], axis, 0)
    np.moveaxis(changes, axis, 0)[: len(block) - 1] = block[1:] != block[:-1]
    return np.flatnonzero(changes)


def _slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    depth = math.ceil(_SLAB_VOXELS / (shape[1] * shape[2]))
    return (slice(start, start + depth) for start in range(0, shape[0], depth))


def _summed(pairs: Integers, sums: Doubles, faces: Integers) -> tuple[Integers, Doubles, Integers]:
    """One contact for each pair of different regions."""
    keys = np.minimum(*pairs) << 32 | np.maximum(*pairs)
    rows = np.flatnonzero(pairs[0] != pairs[1])
    rows = rows[np.argsort(keys[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(keys[rows], prepend=-1))
    return (
        np.stack(np.divmod(keys[rows[starts]], 2**32)),
        np.add.reduceat(sums.take(rows, axis=1), starts, axis=1),
        np.maximum.reduceat(faces[rows], starts),
    )
