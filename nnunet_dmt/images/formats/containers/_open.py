"""Finding the image in a container, and the level of its pyramid."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._geometry import is_usable_affine
from nnunet_dmt.images._grid import spacing_of
from nnunet_dmt.images._image import Format, Image
from nnunet_dmt.images._limits import naming_failures
from nnunet_dmt.images._options import millimetres_per
from nnunet_dmt.images._volume import Volume, blank, channel_readers
from nnunet_dmt.images.formats._endings import listing
from nnunet_dmt.images.formats.containers._levels import (
    Level,
    MetadataError,
    levels_of,
    ome_part,
    pyramid_with,
)
from nnunet_dmt.images.formats.containers._nodes import FolderNode, Hdf5Node, Node, require_sound
from nnunet_dmt.images.formats.containers._write import OUR_KEY

_MOST_NODES, _MOST_DEPTH, _MOST_CHANNELS = 500, 8, 1024
_FEW = 4  # An axis so short may hold channels.
_SIZES = (1e-12, 1e6)  # Of a voxel, in millimetres.


def open_container(
    path: Path, kind: Format, name: str | None, axes: str | None, *, as_labels: bool
) -> list[Volume]:
    """The levels of the array of that `name`, or of the only one; the finest first."""
    with naming_failures(path):
        root: Node = Hdf5Node.of(path) if kind == "hdf5" else FolderNode(path, kind == "n5")
        try:
            node, notes = _chosen(root, path, name, as_labels)
            owner = pyramid_with(node) or node
            levels, ours = levels_of(owner), owner.attributes.get(OUR_KEY)
            volumes = [_volume(level, levels[0], path, kind, axes) for level in levels]
            volumes = [
                _oriented(own, volumes[0], ours)
                for own, level in zip(volumes, levels, strict=True)
                if owner is node or level.node.name == node.name
            ]
        except (DMTError, OSError):
            raise
        except Exception as error:  # Any key may be missing, or hold anything.
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
            raise DMTError(
                f"{path} has metadata that cannot be used: {cause}. Correct it, or export it again."
            ) from error
    is_labels = "image-label" in ome_part(owner)
    version = ome_part(owner).get("version")
    return [
        replace(v, outline=replace(v.outline.noting(*notes), is_labels=is_labels, header=version))
        for v in volumes
    ]


def _chosen(root: Node, path: Path, name: str | None, as_labels: bool) -> tuple[Node, list[str]]:
    option = "--label-array" if as_labels else "--array"
    # An OME-Zarr image keeps its labels within it, and lists them by their names in there.
    places = [name.strip("/"), f"labels/{name.strip('/')}"][: 1 + as_labels] if name else []
    named = next(filter(None, map(root.child, places)), None)
    start = named or root
    start = (as_labels and not named and levels_of(root) and root.child("labels")) or start
    found = dict(islice(_images(start, "", _MOST_DEPTH, [_MOST_NODES]), 10))
    if not found:
        raise DMTError(f"{path} holds no image. Check that it is whole, and is Zarr, N5 or HDF5.")
    # A lone image is read whatever its name, as one option serves all files. Labels are not:
    # under another name they are of another structure, or the scan itself.
    if len(found) > 1 or (as_labels and name and not named and "" not in found):
        lacks = f"has no '{name}'. It " if name and not named else ""
        prefix = f"{name}/" if named else "labels/" if start is not root else ""
        raise DMTError(
            f"{path} {lacks}holds {listing([prefix + own for own in found])}. Name one with "
            f"{option}."
        )
    ((own_name, node),) = found.items()
    notes = [f"It has no '{name}', so its only image was read."] if name and not named else []
    if start is not root and not named:
        notes.append(f"Its labels '{own_name}' were read.")
    if len(ome_part(node).get("multiscales") or ()) > 1:
        notes.append("It lists several pyramids, and the first was read.")
    return node, notes


def _images(node: Node, name: str, depth: int, budget: list[int]) -> Iterator[tuple[str, Node]]:
    """Links can make a container's tree endless, so `budget` counts the nodes down."""
    budget[0] -= 1
    if budget[0] < 0 or depth < 0:
        raise MetadataError("it has too many groups to search; name its image with --array")
    if node.array is not None:
        shape = node.array.shape or ()
        if not name or (len(shape) > 1 and min(sorted(shape)[-2:]) > _FEW):  # Else it is a table.
            yield name, node
    elif levels_of(node):
        yield name, node
    else:
        for own in sorted(islice(node.names(), _MOST_NODES + 1)):
            if child := node.child(own):
                yield from _images(child, f"{name}/{own}".lstrip("/"), depth - 1, budget)


def _volume(level: Level, finest: Level, path: Path, kind: Format, given: str | None) -> Volume:
    require_sound(array := level.node.array, path)
    axes = _axes(path, array.shape, level.axes, given)
    sizes = dict(zip(axes, array.shape, strict=True))
    is_plane = "Z" not in axes or _has_z_for_padding(finest, axes)
    others = [axis for axis in axes if axis in "TCS" and sizes[axis] > 1]
    if others[1:] or (count := sizes[others[0]] if others else 1) > _MOST_CHANNELS:
        raise DMTError(
            f"{path} has both channels and time points, or over {_MOST_CHANNELS} of either. Save "
            "each time point alone."
        )
    # Its lists cover all axes, or those of space alone.
    listed = axes if len(level.scale) == len(axes) else [axis for axis in axes if axis in "ZYX"]
    if len(axes) == 2 and len(level.scale) == 3:  # Fiji gives a plane three sizes too.
        listed = ["Z", *axes]
    if len(listed) != len(level.scale) or len(level.units) != len(listed):
        raise MetadataError(f"its voxel size or units do not fit its {len(axes)} axes")
    rows = [listed.index(axis) for axis in "ZYX"[is_plane:]]
    units = [millimetres_per(str(level.units[row] or "")) for row in rows]
    scale, notes = level.scale[rows], list(level.notes)
    if is_known := None not in units:
        scale = scale * np.array(units)
    elif set(scale) != {1} or any(level.units[row] for row in rows):
        stated = " ".join(
            ["×".join(f"{s:g}" for s in scale), str(level.units[rows[-1]] or "")[:20]]
        )
        notes.append(f"Its voxel size, {stated.strip()}, has no known unit, and was not used.")
    if not (_SIZES[0] < scale.min() <= scale.max() < _SIZES[1]):
        raise MetadataError(f"its voxel size is {level.scale[rows].tolist()}")
    z, y, x = [1.0, *scale.tolist()][-3:] if is_known else (1.0, 1.0, 1.0)
    origin = None
    if level.shift is not None:
        in_voxels = [0.0, *(level.shift[rows] / level.scale[rows]).tolist()][-3:]
        origin = in_voxels[0] * z, in_voxels[1] * y, in_voxels[2] * x
    shape = [sizes.get(axis, 1) for axis in "ZYX"]
    outline = Image(
        blank((count, *shape), array.dtype),
        spacing=spacing_of(z, y, x, is_plane=is_plane),
        origin=origin,
        is_plane=is_plane,
        spacing_source="container" if is_known else "assumed",
        path=path,
        notes=tuple(notes),
        format=kind,
    )
    chunk = dict(zip(axes, array.chunks or (), strict=False))
    return Volume(
        outline, channel_readers(array, axes, path), tuple(chunk.get(axis, 1) for axis in "ZYX")
    )


def _has_z_for_padding(level: Level, axes: str) -> bool:
    """Converters give a plane all five axes, and its z a size of 1 or no unit."""
    row = axes.index("Z")
    if level.node.array.shape[row] > 1 or not len(level.scale) == len(level.units) == len(axes):
        return False
    has_a_place = level.shift is not None and level.shift[row] != 0
    has_a_size = level.scale[row] != 1 and level.units[row]
    return len(axes) > 3 and not (has_a_place or has_a_size)


def _axes(path: Path, shape: Sequence[int], stated: str | None, given: str | None) -> str:
    """One letter for each, with "-" for one of length 1 that does not matter."""
    if given:
        # One option serves images and their labels, which have no axis of channels.
        for axes in (given, "".join(axis for axis in given if axis in "ZYX")):
            if len(axes) == len(shape):
                return axes
        raise DMTError(f"{path} has the shape {shape}, which does not fit the axes {given}.")
    if stated is None and (len(shape) == 2 or shape[-1] > _FEW):
        stated = "ZYX"[-len(shape) :].rjust(len(shape), "?")
    if stated and len(stated) == len(shape):
        axes = "".join("-" if (a, n) == ("?", 1) else a for a, n in zip(stated, shape, strict=True))
        named = axes.replace("-", "")
        if "?" not in named and len(set(named)) == len(named) and {"X", "Y"} <= set(named):
            return axes
    raise DMTError(
        f"{path} has the shape {shape}, and does not tell which axes are z, y, x and channels. "
        "Name them, slowest first, with an option such as --axes CZYX."
    )


def _oriented(volume: Volume, finest: Volume, ours: Any) -> Volume:
    """By the affine that we keep beside the metadata, unless another program has changed that."""
    own, first = volume.outline, finest.outline
    if not ours or ours["shape"] != list(first.shape) or not first.spacing_known:
        return volume
    affine, axes = np.array(ours["affine"], np.float64).reshape(4, 4), slice(3 - first.is_plane)
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    if not is_usable_affine(affine) or not np.allclose(
        steps[axes], first.spacing[::-1][axes], 1e-3
    ):
        return volume
    to_finest = np.eye(4)
    factors = np.divide(own.spacing, first.spacing)[::-1]
    to_finest[axes, 3], to_finest[axes, axes] = (factors[axes] - 1) / 2, np.diag(factors[axes])
    return replace(volume, outline=replace(own, affine=affine @ to_finest, origin=None))
