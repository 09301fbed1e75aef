"""Drawing a bridge: as thick as the thinner of the tubes that it joins, and centred on both.

A cheapest path starts at the nearest voxels of its two tubes, which may lie at their edges:

    #########o...o#########      o  the path's ends
    ######*##     ##*######      *  the deepest voxels near them, whose depths are the radii
    #########     #########

So the path is shifted sideways by the offsets of the deepest voxels, and then swollen.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import as_int64, kernel, leaf
from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt.decoding._chunks import Chunks, coordinates
from nnunet_dmt.decoding._class_map import TAKEN, ClassMap

_GREATEST_RADIUS = 12.0  # In units.
_CLIMBS = 3
_MUCH_THICKER = 2
_FACES = np.concatenate([np.eye(3, dtype=np.int64), -np.eye(3, dtype=np.int64)])


class BridgePainter:
    def __init__(self, class_map: ClassMap, chunks: Chunks) -> None:
        self._map, self._chunks = class_map, chunks
        self._shape = np.array(class_map.shape, np.int64)
        reach = np.minimum(_GREATEST_RADIUS / class_map.steps, self._shape - 1).astype(int)
        reach = np.minimum(reach, 2 * int(_GREATEST_RADIUS))
        offsets = np.indices(tuple(2 * reach + 1)).reshape(3, -1).T - reach
        distances = np.linalg.norm(offsets * class_map.steps, axis=1)
        order = np.argsort(distances, kind="stable")[: np.sum(distances <= _GREATEST_RADIUS)]
        self._offsets, self._distances = offsets[order], distances[order]

    def paint(self, path: Integers) -> Integers:
        """The voxels to add: none of the mask's or another class's, and connected by faces."""
        class_map, mask = self._map, (self._chunks.slots, self._chunks.of_node)
        ball = (self._offsets, self._distances)
        (first, radius), (last, other_radius) = (
            _deepest_near(end, *mask, self._shape, *ball) for end in (path[0], path[-1])
        )
        if radius > other_radius:
            path, first, last, radius, other_radius = (
                path[::-1].copy(),
                last,
                first,
                other_radius,
                radius,
            )
        # A much thicker tube is met from the side, where it has no centre to aim for.
        last = last if other_radius < _MUCH_THICKER * radius else -1
        return _swell(
            path, first, last, radius, *mask, self._shape, class_map.steps,
            class_map.labels.reshape(-1), class_map.roles,
        )  # fmt: skip


@leaf
def _moved(z: int, y: int, x: int, shape: Integers) -> int:
    """The flat index, or -1 beyond the image."""
    within = 0 <= z < shape[0] and 0 <= y < shape[1] and 0 <= x < shape[2]
    return int((z * shape[1] + y) * shape[2] + x) if within else -1


@leaf
def _in_mask(voxel: int, slots: Indices, chunk_of: Indices) -> bool:
    return bool(0 < slots[voxel] <= len(chunk_of) and chunk_of[slots[voxel] - 1] >= 0)


@leaf
def _depth(
    voxel: int, slots: Indices, chunk_of: Indices, shape: Integers, offsets: Integers, far: Doubles
) -> float:
    """The distance to the nearest voxel of the image that is not in the mask."""
    z, y, x = coordinates(voxel, shape)
    for i in range(len(far)):
        other = _moved(z + offsets[i, 0], y + offsets[i, 1], x + offsets[i, 2], shape)
        if other >= 0 and not _in_mask(other, slots, chunk_of):
            return float(far[i])
    return float(far[-1])


@kernel
def _deepest_near(
    end: int, slots: Indices, chunk_of: Indices, shape: Integers, offsets: Integers, far: Doubles
) -> tuple[int, float]:
    best, depth = as_int64(end), _depth(end, slots, chunk_of, shape, offsets, far)
    for _ in range(_CLIMBS):
        start, (z, y, x), reach = best, coordinates(best, shape), depth + 1.0
        for i in range(np.searchsorted(far, reach, "right")):
            other = _moved(z + offsets[i, 0], y + offsets[i, 1], x + offsets[i, 2], shape)
            if other >= 0 and _in_mask(other, slots, chunk_of):
                deeper = _depth(other, slots, chunk_of, shape, offsets, far)
                if deeper > depth:
                    best, depth = other, deeper
        if best == start:
            break
    return best, depth


@kernel
def _point(voxel: int, shape: Integers, steps: Doubles) -> Doubles:
    z, y, x = coordinates(voxel, shape)
    return np.array([z * steps[0], y * steps[1], x * steps[2]])


@kernel
def _centre_line(path: Integers, first: int, last: int, shape: Integers, steps: Doubles) -> Doubles:
    line = np.empty((len(path) + 2, 3))
    line[0], line[-1] = (
        _point(first, shape, steps),
        _point(path[-1] if last < 0 else last, shape, steps),
    )
    for i, voxel in enumerate(path):
        line[i + 1] = _point(voxel, shape, steps)
    along = line[-2] - line[1] if last < 0 else line[-1] - line[0]
    along /= max(np.sqrt((along**2).sum()), 1e-9)
    start, stop = line[0] - line[1], line[-1] - line[-2]
    start, stop = start - (start * along).sum() * along, stop - (stop * along).sum() * along
    if last < 0:
        stop = start
        line[-1] += start
    for i in range(len(path)):
        share = i / (len(path) - 1)
        line[i + 1] += (1 - share) * start + share * stop
    return line


@leaf
def _is_near(z: float, y: float, x: float, line: Doubles, radius: float) -> bool:
    for i in range(len(line) - 1):
        dz, dy, dx = (
            line[i + 1, 0] - line[i, 0],
            line[i + 1, 1] - line[i, 1],
            line[i + 1, 2] - line[i, 2],
        )
        pz, py, px = z - line[i, 0], y - line[i, 1], x - line[i, 2]
        t = (pz * dz + py * dy + px * dx) / max(dz * dz + dy * dy + dx * dx, 1e-9)
        t = min(max(t, 0.0), 1.0)
        if (pz - t * dz) ** 2 + (py - t * dy) ** 2 + (px - t * dx) ** 2 < radius * radius:
            return True
    return False


@kernel
def _swell(
    path: Integers,
    first: int,
    last: int,
    depth: float,
    slots: Indices,
    chunk_of: Indices,
    shape: Integers,
    steps: Doubles,
    labels: NDArray[Any],
    roles: NDArray[np.uint8],
) -> Integers:
    """A flood from the path, so that nothing is drawn on the far side of another class."""
    line, radius = _centre_line(path, first, last, shape, steps), depth - 0.25 * steps.min()
    reached = [as_int64(voxel) for voxel in path]
    for i in range(len(path) - 1):  # The steps that the search checked for other classes.
        (z, y, _), (_, to_y, to_x) = (
            coordinates(min(path[i], path[i + 1]), shape),
            coordinates(max(path[i], path[i + 1]), shape),
        )
        reached += [_moved(z, y, to_x, shape), _moved(z, to_y, to_x, shape)]
    seen = set(reached)
    while len(reached):
        z, y, x = coordinates(reached.pop(), shape)
        for face in range(len(_FACES)):
            a, b, c = z + _FACES[face, 0], y + _FACES[face, 1], x + _FACES[face, 2]
            voxel = _moved(a, b, c, shape)
            if voxel < 0 or voxel in seen or roles[labels[voxel]] == TAKEN:
                continue
            if _is_near(a * steps[0], b * steps[1], c * steps[2], line, radius):
                seen.add(voxel)
                reached.append(voxel)
    return np.array([voxel for voxel in seen if not _in_mask(voxel, slots, chunk_of)], np.int64)
