"""The measurements that speak for or against a piece, a bridge or a wall. Lengths are in units."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Doubles, Floats, Indices, Integers
from nnunet_dmt.decoding._chunks import Chunks
from nnunet_dmt.decoding._class_map import DECODING_REACH, ClassMap
from nnunet_dmt.decoding._paths import CheapestPaths

Evidence = dict[str, Doubles]
"""By name, a number for each piece, bridge or wall."""

_SURE = 8.0  # Higher margins are all alike.
_NEARBY, _MOST_NEARBY = 24, 40
_AROUND = np.array(list(product((0, -1, 1), repeat=3)))  # A cube, and then its neighbours.
_BESIDE = 3  # How far from a gap its surroundings are sampled.


class PieceShapes(NamedTuple):
    """Of each piece: its voxels, its centre (3, n) and spread in units, and its highest margin."""

    sizes: Integers
    centres: Doubles
    variance: Doubles
    peaks: Floats

    @classmethod
    def of(cls, class_map: ClassMap, nodes: Integers, piece: Indices, count: int = 0) -> Self:
        """Of the components, numbered by `piece`, of some of the map's voxels."""
        counts = np.bincount(piece, minlength=count)
        variance, centres, divisor = np.zeros(len(counts)), [], np.maximum(counts, 1)
        places = np.unravel_index(class_map.indices[nodes], class_map.shape)
        for along, step in zip(places, class_map.steps, strict=True):
            centres.append(np.bincount(piece, along, count) / divisor * step)
            away = along * step - centres[-1][piece]
            variance += np.bincount(piece, away**2, count) / divisor
        peaks = np.zeros(len(counts), np.float32)
        np.maximum.at(peaks, piece, class_map.margins[nodes].clip(0, _SURE))
        return cls(counts, np.array(centres), variance, peaks)

    def merged(self, into: Integers) -> "PieceShapes":
        sizes = np.bincount(into, self.sizes)
        centres = np.array([np.bincount(into, self.sizes * own) / sizes for own in self.centres])
        spreads = self.variance + ((self.centres - centres[:, into]) ** 2).sum(axis=0)
        peaks = np.zeros(len(sizes), np.float32)
        np.maximum.at(peaks, into, self.peaks)
        variance = np.bincount(into, self.sizes * spreads) / sizes
        return PieceShapes(sizes.astype(np.int64), centres, variance, peaks)


def piece_evidence(class_map: ClassMap, shapes: PieceShapes) -> Evidence:
    counts, centres, variance, peaks = shapes
    length, sizes = np.sqrt(12 * variance + 1), counts * class_map.voxel_size
    axes = max(sum(size > 1 for size in class_map.shape), 2)
    certainty = np.log(peaks + 0.3, dtype=float)
    return {
        "length": np.log(length.clip(max=100)),
        "elongation": np.log(length / (sizes / length) ** (1 / (axes - 1))).clip(max=3),
        "certainty": certainty,
        "lag": certainty - certainty.max(initial=-np.inf),  # Behind the class's surest piece.
        "clutter": _others_nearby(np.transpose(centres)) ** (1 / axes),
    }


def _others_nearby(centres: Doubles) -> Doubles:
    """Where specks are everywhere, one that lies at a tube's end is no surprise."""
    cubes = (centres // _NEARBY).astype(np.int64)
    side = cubes.max(initial=0) + 2  # With an empty cube between the rows.
    strides = np.array([side**2, side, 1])
    order = np.argsort(cubes @ strides, kind="stable")
    counts = np.empty(len(centres))
    counts[order] = _count_nearby(centres[order], cubes[order] @ strides, _AROUND @ strides)
    return counts


@kernel
def _count_nearby(centres: Doubles, cubes: Integers, around: Integers) -> Integers:
    """`cubes` ascend. A k-d tree would count on past the most, which on noise takes seconds."""
    counts = np.full(len(centres), -1)  # Each finds itself.
    for own, (z, y, x) in enumerate(centres):
        for step in around:
            if counts[own] == _MOST_NEARBY:
                break
            other = np.searchsorted(cubes, cubes[own] + step)
            while other < len(cubes) and cubes[other] == cubes[own] + step:
                a, b, c = centres[other]
                counts[own] += (a - z) ** 2 + (b - y) ** 2 + (c - x) ** 2 <= (_NEARBY - 1e-9) ** 2
                other = len(cubes) if counts[own] == _MOST_NEARBY else other + 1
    return counts


def bridge_evidence(
    class_map: ClassMap, chunks: Chunks, paths: CheapestPaths, joined: Integers, pieces: Evidence
) -> Evidence:
    """`joined` has the two `pieces` of each path."""
    alignment, width = _end_shapes(class_map, chunks, paths)
    shorter = joined[np.arange(len(joined)), pieces["length"][joined].argmin(axis=1)]
    steps = np.diag(np.ceil(_BESIDE / class_map.steps))[np.greater(class_map.shape, 1)]
    around = np.transpose(np.unravel_index(paths.weakest, class_map.shape))[:, None]
    around = np.moveaxis(around + np.concatenate([steps, -steps]).astype(int), -1, 0)
    beside = class_map.margins_at(np.ravel_multi_index(tuple(around), class_map.shape, "clip"))
    return {
        "cost": np.log1p(paths.cost, dtype=float),
        "length": np.log1p(paths.lengths(class_map.shape, class_map.steps)),
        # Where all around is as likely as the gap, that says nothing for it.
        "surroundings": np.median(beside.clip(-DECODING_REACH, 0), axis=1).astype(float)
        if beside.size
        else np.empty(0),
        "best_alignment": alignment.max(axis=1, initial=0),
        "worst_alignment": alignment.min(axis=1, initial=1),
        "width": np.log(width.min(axis=1, initial=np.inf)),
        "loop": (joined[:, 0] == joined[:, 1]).astype(float),
        **{
            f"piece_{name}": pieces[name][shorter]
            for name in ("length", "elongation", "lag", "clutter")
        },
    }


def wall_evidence(class_map: ClassMap, leaks: Sequence[Integers], walls: Doubles) -> Evidence:
    """`walls` has, for each leak, the mean likelihood of the whole wall that it lies in."""
    margins = [class_map.margins_at(leak).clip(-DECODING_REACH - 1) for leak in leaks]
    return {
        "wall": np.asarray(walls, float),
        "depth": np.array([own.min() for own in margins], float),
        "size": np.log([float(len(leak)) for leak in leaks]),
    }


def _end_shapes(
    class_map: ClassMap, chunks: Chunks, paths: CheapestPaths
) -> tuple[Doubles, Doubles]:
    """At both ends of each path, the mask's alignment with it, and the mask's width.

    The alignment is near 1 where a tube points into the gap, and near 0 where it runs across.
    """
    used, rows = np.unique(paths.chunks, return_inverse=True)
    around = chunks.moments_around(used)
    mean = around[:, 0, 1:] / around[:, 0, :1]
    spread = around[:, 1:, 1:] / around[:, :1, :1] - mean[:, :, None] * mean[:, None]
    spread += np.diag((np.array(class_map.shape) > 1) * class_map.steps**2 / 12)
    variances = np.linalg.eigvalsh(spread)
    spread /= variances[:, -1, None, None].clip(1e-12)
    ends = np.stack(np.unravel_index(paths.ends, class_map.shape), axis=-1) * class_map.steps
    along = ends[:, 1] - ends[:, 0]
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    alignment = np.einsum("pi,peij,pj->pe", along, spread[rows], along)
    return alignment, np.sqrt(variances[:, 1].clip(1 / 12))[rows]
