"""A `CaseResult` in a file, from which a case's outputs are made again without the network.

It is a ZIP archive of `result.json` and of arrays. Each array is little-endian, has its bytes
sorted by their place in the number, which packs far better, and is then in gzip's format.

    labels              uint16, in the box
    likelihood/N/runs   int64: for the Nth class, the steps from one end of a run to the next
    likelihood/N/odds   float16
    edits               int64: likewise, the runs of all edits
    cells               int32, if there are any: the parts that the edits of kind "merge" join

Of a case that was predicted in blocks it has only the edits, and names the store with the rest.
"""

import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_type_hints

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, TypeAdapter

from nnunet_dmt._support.documents import MAX_DOCUMENT_BYTES
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.runs import positions_in, runs_of
from nnunet_dmt._support.types import Integers
from nnunet_dmt.decoding import NO_VOXELS, Cells, Edit, LabelScheme, SparseMargins
from nnunet_dmt.images import Grid, blank, require_room
from nnunet_dmt.inference import CaseResult, DecodingPlan, Placement

FORMAT = 1
_HEADER = "result.json"
_GZIP = 31
_PIECE = 2**20  # Numbers. Each piece of an array is sorted for itself, which bounds the memory.


class Origin(NamedTuple):
    """The digests of a result's input, and of the network with its settings."""

    inputs: str
    network: str


@dataclass(frozen=True)
class _Header:
    __pydantic_config__ = ConfigDict(defer_build=True)

    format: Literal[1]
    origin: Origin
    grid: dict[str, Any]
    box: list[tuple[int, int]]
    flips: tuple[int, ...]
    axes: tuple[int, int, int]
    is_evened: bool
    classes: dict[str, tuple[int, ...]]
    region_labels: tuple[int, ...] | None
    values: tuple[int, ...]
    spacing: tuple[float, float, float]
    unit: float
    warnings: tuple[str, ...]
    plan: DecodingPlan
    decoded: tuple[str, ...]
    edits: list[dict[str, Any]]  # Each with the number of its `runs`.
    lengths: dict[str, int]  # Of the arrays.
    blocks: str = ""


def save_result(result: CaseResult, origin: Origin, path: Path) -> None:
    edits = (*result.edits, *(result.cells.edits if result.cells else ()))
    placement, edit_runs = result.placement, [runs_of(edit.indices) for edit in edits]
    arrays: dict[str, NDArray[Any]] = {"edits": _steps(edit_runs)}
    arrays |= {} if result.blocks else {"labels": result.labels}
    for number, name in enumerate(() if result.blocks else result.scheme.classes):
        runs, odds = result.likelihood[name]
        arrays |= {f"likelihood/{number}/runs": _steps([runs]), f"likelihood/{number}/odds": odds}
    arrays |= {"cells": result.cells.parts} if result.cells and not result.blocks else {}
    plan = result.plan
    header = {
        "format": FORMAT,
        "origin": origin,
        "grid": vars(placement.grid),
        "box": [(side.start, side.stop) for side in placement.box],
        **{key: getattr(placement, key) for key in ("flips", "axes", "is_evened")},
        **{key: getattr(result.scheme, key) for key in ("classes", "region_labels")},
        **{
            key: getattr(result, key)
            for key in ("values", "spacing", "unit", "warnings", "decoded", "blocks")
        },
        "plan": vars(plan) | {"locked": sorted(plan.locked)},
        "edits": [
            vars(edit) | {"indices": None, "runs": len(runs)}
            for edit, runs in zip(edits, edit_runs, strict=True)
        ],
        "lengths": {name: array.size for name, array in arrays.items()},
    }
    with zipfile.ZipFile(path, "w") as archive:
        text = json.dumps(header, default=_as_json, allow_nan=False)
        archive.writestr(_HEADER, text, zipfile.ZIP_DEFLATED, 1)
        for name, array in arrays.items():
            archive.writestr(name, _packed(array.reshape(-1)))


def origin_of(path: Path) -> Origin | None:
    """None for a file that is absent, damaged, or of a later format."""
    with suppress(DMTError), _opened(path) as archive:
        return _read_header(archive).origin
    return None


def blocks_of(path: Path) -> str:
    """The store that a result names, if any."""
    with suppress(DMTError), _opened(path) as archive:
        return _read_header(archive).blocks
    return ""


def load_result(path: Path, origin: Origin | None = None) -> CaseResult:
    """With an `origin`, one of any other is refused."""
    with _opened(path) as archive:
        header = _read_header(archive)
        if origin not in (None, header.origin):
            raise ValueError("it is of another input or model")
        require_room(path, (sum(header.lengths.values()) + 1,), 2)

        def array(name: str, dtype: str) -> NDArray[Any]:
            return _unpacked(archive.read(name), np.dtype(dtype), header.lengths[name])

        placement, shape = _placement(header), [stop - start for start, stop in header.box]
        _require_known_classes(header)
        if not header.blocks:
            require_room(path, placement.view_shape, 1)
        labels = blank(shape, np.uint16) if header.blocks else array("labels", "<u2").reshape(shape)
        scheme, likelihood = LabelScheme(header.classes, header.region_labels), {}
        for number, name in enumerate(() if header.blocks else header.classes):
            runs = _runs(array(f"likelihood/{number}/runs", "<i8"), labels.size)
            likelihood[name] = SparseMargins(runs, array(f"likelihood/{number}/odds", "<f2"))
            # Kernels check no bounds.
            if np.diff(runs).sum() != len(likelihood[name].margins):
                raise ValueError("a likelihood does not fit its voxels")
        if not header.blocks and labels.max() >= min(len(scheme.members), len(header.values)):
            raise ValueError("a label belongs to no class")
        runs, edits = _runs(array("edits", "<i8"), labels.size), []
        for stored in header.edits:
            own, runs = np.split(runs, [stored.pop("runs")])
            edits.append(edit := _built(Edit, stored, indices=positions_in(own)))
            np.ravel_multi_index(edit.voxel, shape)  # It raises for one that lies beyond.
        merges = tuple(edit for edit in edits if edit.kind == "merge")
        cells = (
            Cells(blank(shape, np.int32), merges) if header.blocks and header.plan.cells else None
        )
        if "cells" in header.lengths:
            parts = array("cells", "<i4").reshape(labels.shape)
            if not 0 <= parts.min() <= parts.max() <= parts.size:
                raise ValueError("a cell has an impossible number")
            cells = Cells(parts, merges)
        return CaseResult(
            placement,
            scheme,
            header.values,
            labels,
            likelihood,
            header.spacing,
            header.unit,
            header.warnings,
            header.plan,
            header.decoded,
            tuple(edit for edit in edits if edit.kind != "merge"),
            cells,
            header.blocks,
        )


def _placement(header: _Header) -> Placement:
    affines = {
        key: np.array(value, float).reshape(4, 4)
        for key, value in header.grid.items()
        if key.endswith("affine") and value is not None
    }
    stored = {key: value for key, value in header.grid.items() if value is not None}
    grid = _built(Grid, stored, **affines)
    if sorted(header.axes) != [0, 1, 2] or not {*header.flips} <= {0, 1, 2} or len(grid.shape) != 3:
        raise ValueError("its axes are not those of a volume")
    if min(*grid.spacing, *header.spacing, grid.unit, header.unit) <= 0:
        raise ValueError("a voxel has no size")
    box = tuple(slice(*ends) for ends in header.box)
    placement = Placement(grid, box, header.flips, header.axes, header.is_evened)
    sides = zip(header.box, placement.view_shape, strict=True)
    if not all(0 <= start < stop <= size for (start, stop), size in sides):
        raise ValueError("its box lies beyond the image")
    return placement


def _require_known_classes(header: _Header) -> None:
    named = {*header.decoded, *header.plan.classes, *(edit["class_name"] for edit in header.edits)}
    if not named <= header.classes.keys():
        raise ValueError("it has edited a class that it lacks")
    scheme = LabelScheme(header.classes, header.region_labels)
    labels = [n for name, own in header.classes.items() for n in (*own, scheme.painted(name))]
    if not 0 <= min(labels) <= max(labels) < len(header.values):
        raise ValueError("a class has no value")


def _built(kind: Any, stored: dict[str, Any], **arrays: NDArray[Any]) -> Any:
    """A dataclass, with each stored field checked against its type."""
    own = {k: _adapter(kind, k).validate_python(v) for k, v in stored.items() if k not in arrays}
    return kind(**own, **arrays)


@cache
def _adapter(kind: type, field: str) -> TypeAdapter[Any]:
    return TypeAdapter(get_type_hints(kind)[field])


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            if any(
                m.file_size > max(MAX_DOCUMENT_BYTES, m.compress_size) for m in archive.filelist
            ):
                raise ValueError("it unpacks to too much")
            yield archive
    except (DMTError, MemoryError):
        raise
    except Exception as error:  # Archives and unpackers have many ways to tell of damage.
        cause = str(error).partition("\n")[0]
        raise DMTError(f"{path} cannot be read: {cause}. Predict the case again.") from None


def _read_header(archive: zipfile.ZipFile) -> _Header:
    content = json.loads(archive.read(_HEADER), parse_constant=int)  # Which refuses NaN.
    if content["format"] != FORMAT:
        raise DMTError(f"{archive.filename} has format {content['format']}. Upgrade nnunet-dmt.")
    return _header_adapter().validate_python(content)


@cache
def _header_adapter() -> TypeAdapter[_Header]:
    return TypeAdapter(_Header)


def _as_json(value: Any) -> Any:
    return value.model_dump() if isinstance(value, BaseModel) else value.tolist()


def _steps(runs: Sequence[Integers]) -> Integers:
    return np.diff(np.concatenate([NO_VOXELS, *(each.reshape(-1) for each in runs)]), prepend=0)


def _runs(steps: Integers, voxels: int) -> Integers:
    runs = steps.cumsum().reshape(-1, 2)
    if runs.min(initial=0) < 0 or runs.max(initial=0) > voxels or (steps[1::2] <= 0).any():
        raise ValueError("some voxels lie beyond the image")
    return runs


def _packed(numbers: NDArray[Any]) -> bytes:
    packer, parts = isal_zlib.compressobj(1, wbits=_GZIP), []
    numbers = numbers.astype(numbers.dtype.newbyteorder("<"), copy=False)
    for start in range(0, len(numbers), _PIECE):
        piece = numbers[start : start + _PIECE].view(np.uint8).reshape(-1, numbers.itemsize)
        parts.append(packer.compress(piece.T.tobytes()))
    return b"".join([*parts, packer.flush()])


def _unpacked(packed: bytes, dtype: np.dtype[Any], length: int) -> NDArray[Any]:
    numbers = np.empty(length, dtype)
    plain = isal_zlib.decompressobj(_GZIP).decompress(packed, numbers.nbytes + 1)
    if len(plain) != numbers.nbytes:
        raise ValueError("an array is not as long as stated")
    for start in range(0, length, _PIECE):
        piece = numbers[start : start + _PIECE].view(np.uint8).reshape(-1, dtype.itemsize)
        planes = np.frombuffer(plain, np.uint8, piece.size, start * dtype.itemsize)
        piece[...] = planes.reshape(dtype.itemsize, -1).T
    return numbers
