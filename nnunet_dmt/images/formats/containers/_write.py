"""Writing OME-Zarr with a pyramid, a part at a time and from any number of processes."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnunet_dmt._support.colours import DISTINCT_COLOURS
from nnunet_dmt._support.types import Box, JSONObject
from nnunet_dmt.images._grid import LPS_TO_RAS, Grid
from nnunet_dmt.images._volume import boxes_of
from nnunet_dmt.images.formats.containers._zarr import ZarrArray

OUR_KEY = "nnunet_dmt"  # OME-Zarr has no place for an orientation.
_TOP_SIDE = 128  # Of the pyramid's coarsest level, at most.
_SIDE, _LARGE_SIDE, _PLANE_SIDE, _LARGE_VOXELS = 64, 128, 1024, 2**30
_MICROMETRES = 1000


def new_array(
    path: Path, shape: Sequence[int], dtype: DTypeLike, chunks: Sequence[int], **options: Any
) -> Any:
    """Each chunk is a file that appears whole. One of only `fill_value` has none."""
    import numcodecs
    import zarr

    compressor: Any = zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
    if options.get("zarr_format") == 2:
        compressor = numcodecs.Blosc("zstd", 1)
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    layout: Any = {"shape": tuple(shape), "dtype": np.dtype(dtype), "chunks": tuple(chunks)}
    options = {"fill_value": 0, "overwrite": True, "compressors": compressor} | options
    return zarr.create_array(path, **layout, **options)


def open_array(path: Path) -> ZarrArray:
    return ZarrArray(path, "r+" if path.exists() else "r")


@dataclass(frozen=True)
class OmeZarr:
    """`create` it, `write` its finest level, `reduce` the others in turn, and `describe` it.

    Until then it is no OME-Zarr to any reader. Boxes must hold whole chunks.

    Attributes:
        depth: Of a chunk, at most.
    """

    path: Path
    grid: Grid
    channels: int = 1
    version: str = "0.4"
    depth: int = _LARGE_SIDE
    name: str = ""

    @cached_property
    def chunk(self) -> tuple[int, ...]:
        shape = self.grid.shape
        side = _LARGE_SIDE if math.prod(shape) > _LARGE_VOXELS else _SIDE
        depth = min(side, self.depth, shape[0])
        across = min(side * math.isqrt(side // depth), _PLANE_SIDE)
        return depth, min(across, shape[1]), min(across, shape[2])

    @cached_property
    def factors(self) -> list[NDArray[np.int64]]:
        """By level, its voxel in those of the finest. Thick slices wait for the other axes."""
        levels = [np.ones(3, np.int64)]
        while (shape := -(-np.array(self.grid.shape) // levels[-1])).max() > (
            _TOP_SIDE if levels[1:] else 1
        ):
            steps = np.where(shape > 1, levels[-1] * self.grid.spacing, np.inf)
            levels.append(levels[-1] * np.where(steps < 1.5 * steps.min(), 2, 1))
        return levels

    def shape(self, level: int) -> tuple[int, ...]:
        return tuple((-(-np.array(self.grid.shape) // self.factors[level])).tolist())

    def boxes(self, level: int, side: int) -> Iterator[Box]:
        """Whole chunks, of about that `side`."""
        return boxes_of(self.shape(level), [max(side // own, 1) * own for own in self.chunk])

    def _own_axes(self, channel: Any, space: Sequence[Any]) -> tuple[Any, ...]:
        return (*[channel] * (self.channels > 1), *space[self.grid.is_plane :])

    def create(self, dtype: DTypeLike) -> None:
        names = {"dimension_names": self._own_axes("c", "zyx")}
        options: JSONObject = {"zarr_format": 2} if self.version == "0.4" else names
        for level in range(len(self.factors)):
            shape = self._own_axes(self.channels, self.shape(level))
            chunk = self._own_axes(1, self.chunk)
            new_array(self.path / str(level), shape, dtype, chunk, **options)

    def write(self, box: Box, voxels: NDArray[Any], level: int = 0) -> None:
        """`voxels` are (C, z, y, x)."""
        shape = self._own_axes(self.channels, voxels.shape[1:])
        open_array(self.path / str(level))[self._own_axes(slice(None), box)] = voxels.reshape(shape)

    def read(self, box: Box, level: int = 0) -> NDArray[Any]:
        voxels = open_array(self.path / str(level))[self._own_axes(slice(None), box)]
        return np.reshape(voxels, (self.channels, *(side.stop - side.start for side in box)))

    def reduce(self, box: Box, level: int, *, is_labels: bool) -> None:
        """Fill in a box from the level before. Labels keep the highest, so that no tube breaks."""
        steps = (self.factors[level] // self.factors[level - 1]).tolist()
        sides = zip(box, steps, self.shape(level - 1), strict=True)
        finer = tuple(slice(s.start * n, min(s.stop * n, size)) for s, n, size in sides)
        voxels = stored = self.read(finer, level - 1)
        for axis in (axis + 1 for axis in range(3) if steps[axis] > 1):
            along = voxels.swapaxes(0, axis)
            even, odd = along[::2].astype(along.dtype if is_labels else np.float32), along[1::2]
            pairs = even[: len(odd)]
            pairs[...] = np.maximum(pairs, odd) if is_labels else (pairs + odd) / 2
            voxels = even.swapaxes(0, axis)
        is_rounded = not is_labels and stored.dtype.kind != "f"
        self.write(box, (voxels.round() if is_rounded else voxels).astype(stored.dtype), level)

    def describe(self, labels: Mapping[int, str] | None) -> None:
        """`labels` has the names of the values, as far as they are known; None for an image."""
        grid, versioned = self.grid, {"version": self.version} if self.version == "0.4" else {}
        unit = {"unit": "micrometer"} if grid.spacing_known else {}
        axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
        multiscale = {
            **versioned,
            "name": self.name or self.path.name.partition(".")[0],
            "axes": self._own_axes({"name": "c", "type": "channel"}, axes),
            "datasets": [self._dataset(level) for level in range(len(self.factors))],
            "type": "mean" if labels is None else "max",
        }
        ome: JSONObject = {"multiscales": [multiscale]}
        if labels is not None:
            ome["image-label"] = versioned | _label_table(labels)
        ours = {}
        if grid.affine is not None:
            ours[OUR_KEY] = {"shape": grid.shape, "affine": grid.affine.tolist()}
        documents: JSONObject = {".zgroup": {"zarr_format": 2}, ".zattrs": ome | ours}
        if self.version != "0.4":
            attributes = {"ome": {"version": self.version, **ome}, **ours}
            documents = {
                "zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attributes}
            }
        for name, content in documents.items():
            (self.path / name).write_text(json.dumps(content, indent=2), "ascii")

    def _dataset(self, level: int) -> JSONObject:
        grid, factors = self.grid, self.factors[level]
        origin = (LPS_TO_RAS[:3, :3] @ grid.positions((0, 0, 0)))[::-1]
        shift, unit = origin + (factors - 1) / 2 * grid.spacing, _MICROMETRES**grid.spacing_known

        def listed(of_a_channel: float, values: NDArray[Any]) -> tuple[float, ...]:
            return self._own_axes(of_a_channel, [float(f"{v * unit:.15g}") + 0.0 for v in values])

        return {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": listed(1.0, factors * grid.spacing)},
                {"type": "translation", "translation": listed(0.0, shift)},
            ],
        }


def _label_table(labels: Mapping[int, str]) -> JSONObject:
    def rgba(number: int) -> list[int]:
        return [*bytes.fromhex(DISTINCT_COLOURS[number % len(DISTINCT_COLOURS)][1:]), 255]

    return {
        "colors": [{"label-value": v, "rgba": rgba(n)} for n, v in enumerate(labels or (1,))],
        "properties": [
            {"label-value": value, "name": name} for value, name in (labels or {1: "1"}).items()
        ],
    }
