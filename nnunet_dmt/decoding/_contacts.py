"""Regions of a map and the contacts between them, with sums that add up when regions merge."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt.decoding._fragments import FARTHEST, Fragments, log_odds_within_reach

_CLEAR = 0.05
_LEAST_LEAP = 0.5  # Of intersection over union. Less is as likely to be a neighbour that drifts.
_SLAB_VOXELS = 2**19
_MOVES = 6  # One or two voxels along each axis.
_PLACE_BITS, _GRADES = 46, 1024  # Of a face's rank; see `ContactGraph.faces`.


class Regions(NamedTuple):
    """Sums over each region's voxels, in units."""

    size: Doubles
    likelihood: Doubles
    clearance: Doubles
    rim: Doubles  # The area that it has on the image's sides.


class Walls(NamedTuple):
    """Sums over the faces at which two regions meet; in thick sections, those within a section."""

    area: Doubles
    likelihood: Doubles
    squares: Doubles
    log_odds: Doubles
    clear: Doubles  # The area at which the network sees nothing.


class Links(NamedTuple):
    """Sums over the voxels at which one region lies over another, in thick sections."""

    area: Doubles
    likelihood: Doubles
    core: Doubles  # The lesser clearance.
    overlap: Doubles  # The intersection over the union of the two profiles,
    core_overlap: Doubles  # and the same with each voxel weighed by its clearance.


class Contacts(NamedTuple):
    """As in `ContactGraph`."""

    pairs: Integers
    sums: Doubles
    faces: Integers

    @classmethod
    def joined(cls, parts: Sequence["Contacts"]) -> "Contacts":
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def merged(self, into: Integers) -> "Contacts":
        return _summed(into[self.pairs], self.sums, self.faces)

    def moved(self, to_whole: Callable[[Integers], Integers]) -> "Contacts":
        """From a part of a map. `to_whole` takes its flat indices."""
        first = self.faces % 2**_PLACE_BITS // _MOVES
        return self._replace(faces=self.faces + (to_whole(first) - first) * _MOVES)


@dataclass(frozen=True)
class ContactGraph:
    """A region that has merged into another keeps its number, with no size.

    Attributes:
        pairs: (2, contacts), the regions of each.
        sums: The rows of `Walls` and then, in thick sections, those of `links` and `leaps`.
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
        """From one section to the next."""
        return Links(*self.sums[len(Walls._fields) : -len(Links._fields)])

    @property
    def leaps(self) -> Links:
        """To the next but one, which leads past a section that is damaged or misread."""
        return Links(*self.sums[-len(Links._fields) :])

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
    sums = sums_of_regions(fragments, likelihood, steps, across, int(fragments.ids.max()) + 1)
    return ContactGraph(sums, *wall_contacts(fragments, likelihood, steps, across))


def sums_of_regions(
    fragments: Fragments,
    likelihood: Floats,
    steps: Doubles,
    across: int | None,
    count: int,
    rims: Sequence[Sequence[int]] = (),
) -> Doubles:
    """For a part of a map, `rims` has for each axis its slices that lie on the whole's sides."""
    axes = [axis for axis in range(3) if axis != across]
    size, sums = float(steps[axes].prod()), np.zeros((len(Regions._fields), count))
    for slab in _slabs(likelihood.shape):
        ids, values = fragments.ids[slab].ravel(), likelihood[slab].ravel()
        columns = (None, values, fragments.clearance[slab].ravel().clip(0))
        sums[:-1] += [size * np.bincount(ids, column, count) for column in columns]
    for axis in axes:
        own = rims[axis] if rims else (0, -1) * (likelihood.shape[axis] > 1)
        sides = fragments.ids.take(np.array(own, int), axis).ravel()
        sums[-1] += size / steps[axis] * np.bincount(sides, minlength=count)
    return sums


def wall_contacts(
    fragments: Fragments,
    likelihood: Floats,
    steps: Doubles,
    across: int | None,
    within: Sequence[int] = (),
) -> Contacts:
    """With a shape `within`, only the faces whose first voxel lies in that."""
    axes = [axis for axis in range(3) if axis != across]
    size = float(steps[axes].prod())

    def measure(axis: int, higher: Floats, clearance: Floats) -> Doubles:
        rows = (higher, higher**2, log_odds_within_reach(higher), higher < _CLEAR)
        return np.asarray(np.array([np.ones(len(higher)), *rows]) * (size / steps[axis]))

    return _contacts(fragments, likelihood, axes, 1, measure, within)


def link_contacts(
    fragments: Fragments,
    likelihood: Floats,
    steps: Doubles,
    across: int,
    within: Sequence[int] = (),
) -> list[Contacts]:
    """To the next section, and to the next but one."""
    face = steps.prod() / steps[across]

    def measure(axis: int, higher: Floats, clearance: Floats) -> Doubles:
        return np.asarray(np.array([np.ones(len(higher)), higher, clearance]) * face)

    return [_contacts(fragments, likelihood, [across], reach, measure, within) for reach in (1, 2)]


def with_links(profiles: ContactGraph, contacts: Sequence[Contacts]) -> ContactGraph:
    """`link_contacts` must have the numbers of the `profiles`, each of which is in a section."""
    from scipy.linalg import block_diag

    parts = [(profiles.pairs, profiles.sums, profiles.faces)]
    for reach, (pairs, (area, total, core), faces) in enumerate(contacts, 1):
        sizes, _, cores, _ = profiles.region_sums[:, pairs].sum(axis=1)
        links = [area, total, core, area * area / (sizes - area), area * core / (cores - core + 1)]
        counts = (reach == 1) | (area >= _LEAST_LEAP * (sizes - area))
        parts.append((pairs[:, counts], np.array(links)[:, counts], faces[counts]))
    all_pairs, sums, all_faces = zip(*parts, strict=True)
    return ContactGraph(
        profiles.region_sums, np.hstack(all_pairs), block_diag(*sums), np.concatenate(all_faces)
    )


def voxels_of(faces: Integers, shape: tuple[int, ...]) -> Integers:
    """(2, faces): the flat indices of the voxels on either side."""
    first, move = np.divmod(faces % 2**_PLACE_BITS, _MOVES)
    offsets = np.outer((1, 2), (shape[1] * shape[2], shape[2], 1)).ravel()
    return np.stack([first, first + offsets[move]])


def _contacts(
    fragments: Fragments,
    likelihood: Floats,
    axes: list[int],
    reach: int,
    measure: Callable[[int, Floats, Floats], Doubles],
    within: Sequence[int],
) -> Contacts:
    """`measure` takes an axis, and each face's higher likelihood and lesser clearance."""
    parts, plane = [], math.prod(likelihood.shape[1:])
    ids, clearances, values = (each.reshape(-1) for each in (*fragments, likelihood))
    for slab in _slabs(likelihood.shape):
        for axis in axes:
            voxels = slab.start * plane + _where_ids_change(fragments.ids, slab, axis, reach)
            if within:
                voxels = voxels[
                    np.less(np.transpose(np.unravel_index(voxels, likelihood.shape)), within).all(
                        axis=1
                    )
                ]
            faces = voxels * _MOVES + 3 * (reach - 1) + axis
            sides = voxels_of(faces, likelihood.shape)
            higher, clearance = values[sides].max(axis=0), clearances[sides].min(axis=0)
            grades = ((clearance - higher + 2 * FARTHEST) * _GRADES / reach).astype(np.int64)
            sums = measure(axis, higher, clearance.clip(0))
            parts.append(_summed(ids[sides].astype(np.int64), sums, faces | grades << _PLACE_BITS))
    joined = Contacts.joined(parts)
    del parts
    return _summed(*joined)


def _where_ids_change(ids: Indices, slab: slice, axis: int, reach: int) -> Integers:
    """The voxels of the slab, flat, that have another id than the one so far along the axis."""
    changes = np.zeros(ids[slab].shape, np.bool_)
    block = np.moveaxis(ids[slab.start : slab.stop + reach * (axis == 0)], axis, 0)
    np.moveaxis(changes, axis, 0)[: max(len(block) - reach, 0)] = block[reach:] != block[:-reach]
    return np.flatnonzero(changes)


def _slabs(shape: tuple[int, ...]) -> Iterator[slice]:
    depth = math.ceil(_SLAB_VOXELS / (shape[1] * shape[2]))
    return (slice(start, start + depth) for start in range(0, shape[0], depth))


def _summed(pairs: Integers, sums: Doubles, faces: Integers) -> Contacts:
    """One contact for each pair of different regions."""
    keys = np.minimum(*pairs) << 32 | np.maximum(*pairs)
    rows = np.flatnonzero(pairs[0] != pairs[1])
    rows = rows[np.argsort(keys[rows], kind="stable")]
    starts = np.flatnonzero(np.diff(keys[rows], prepend=-1))
    return Contacts(
        np.stack(np.divmod(keys[rows[starts]], 2**32)),
        np.add.reduceat(sums.take(rows, axis=1), starts, axis=1),
        np.maximum.reduceat(faces[rows], starts),
    )
