"""The groups and arrays of a container, whichever its format."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.memory import format_bytes
from nnunet_dmt.images._limits import unsupported
from nnunet_dmt.images.formats.containers._n5 import N5Array
from nnunet_dmt.images.formats.containers._zarr import ZarrArray

MOST_AXES, MOST_SIDE, MOST_VOXELS = 5, 2**24, 2**43
MOST_CHUNK_BYTES, MOST_CHUNKS, MOST_METADATA_BYTES = 2**31, 2**27, 2**24
# Others, such as "pickle", would run code that the file brings.
_NUMERIC_CODECS = {"blosc", "zstd", "zlib", "gzip", "bz2", "lzma", "lz4", "delta", "shuffle"}
_NUMERIC_CODECS |= {"fixedscaleoffset", "quantize", "bitround", "astype", "packbits"}
_NUMERIC_CODECS |= {"crc32", "crc32c", "adler32", "fletcher32"}


class Node(Protocol):
    """`array` is None for a group. Else it has NumPy's `shape`, `dtype` and slicing, and `chunks`.

    With `is_x_first`, its attributes list the axes in the reverse of the array's order.
    """

    @property
    def is_x_first(self) -> bool: ...
    @property
    def attributes(self) -> Mapping[str, Any]: ...
    @property
    def array(self) -> Any: ...
    @property
    def parent(self) -> "Node | None": ...
    @property
    def name(self) -> str: ...
    def names(self) -> Iterator[str]: ...
    def child(self, name: str) -> "Node | None": ...


@dataclass
class FolderNode:
    """Of Zarr 2, Zarr 3 or N5."""

    path: Path
    is_x_first: bool

    @property
    def name(self) -> str:
        return self.path.resolve().name

    def _document(self, name: str) -> dict[str, Any]:
        file = self.path / name
        return read_document(file, MOST_METADATA_BYTES) if file.is_file() else {}

    @cached_property
    def _metadata(self) -> dict[str, Any]:
        if self.is_x_first:
            return self._document("attributes.json")
        return self._document("zarr.json") or self._document(".zarray")

    @cached_property
    def attributes(self) -> Mapping[str, Any]:
        if self.is_x_first:
            return self._metadata
        own = dict(self._metadata.get("attributes") or self._document(".zattrs"))
        names = self._metadata.get("dimension_names") or ()
        return ({"axes": names} if names and all(names) else {}) | own

    @cached_property
    def array(self) -> Any:
        metadata = self._metadata
        if self.is_x_first:
            return N5Array(self.path, metadata) if "dimensions" in metadata else None
        if "shape" not in metadata:
            return None
        for codec in filter(None, [metadata.get("compressor"), *(metadata.get("filters") or ())]):
            if codec["id"] not in _NUMERIC_CODECS:
                raise unsupported(self.path, f"its codec '{codec['id']}'", "Save it with Blosc")
        return ZarrArray(self.path, "r")

    @property
    def parent(self) -> "FolderNode":
        return FolderNode(self.path.resolve().parent, self.is_x_first)

    def names(self) -> Iterator[str]:
        return (path.name for path in self.path.iterdir() if path.is_dir())

    def child(self, name: str) -> "FolderNode | None":
        path = self.path / name
        is_within = ".." not in Path(name).parts and not Path(name).is_absolute()
        return FolderNode(path, self.is_x_first) if is_within and path.is_dir() else None


@dataclass
class Hdf5Node:
    item: Any
    is_x_first = False

    @classmethod
    def of(cls, path: Path) -> "Hdf5Node":
        import h5py

        return cls(h5py.File(path, "r", locking=False))  # Shared file systems often have no locks.

    @property
    def name(self) -> str:
        return str(self.item.name).rpartition("/")[2]

    @cached_property
    def attributes(self) -> Mapping[str, Any]:
        def plain(value: Any) -> Any:
            value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            if isinstance(value, list):
                return list(map(plain, value))
            return value.decode(errors="replace") if isinstance(value, bytes) else value

        return {key: plain(value) for key, value in self.item.attrs.items()}

    @cached_property
    def array(self) -> Any:
        if not hasattr(item := self.item, "shape"):
            return None
        if item.is_virtual or item.external:  # HDF5 gives zeros for any such file that is missing.
            remedy = "Copy it into one file with h5repack"
            raise unsupported(Path(item.file.filename), "an array that lies in other files", remedy)
        return item

    @property
    def parent(self) -> "Hdf5Node | None":
        return Hdf5Node(self.item.parent) if self.name else None

    def names(self) -> Iterator[str]:
        return map(str, self.item)

    def child(self, name: str) -> "Hdf5Node | None":
        item = self.item.get(name) if hasattr(self.item, "get") else None
        return None if item is None else Hdf5Node(item)


def require_sound(array: Any, path: Path) -> None:
    """Metadata costs nothing to write, whatever it claims."""
    shape, sizes = array.shape, "×".join(map(str, array.shape))
    if array.dtype.kind not in "buif":
        raise DMTError(f"{path} holds {array.dtype} values. Save real ones, like magnitudes.")
    if not 2 <= len(shape) <= MOST_AXES or min(shape) < 1:
        raise DMTError(f"{path} has the shape {shape}, which is no image. Name another array.")
    if max(shape) > MOST_SIDE or math.prod(shape) > MOST_VOXELS:
        raise DMTError(
            f"{path} claims {sizes} voxels, and the limits are {MOST_SIDE:,} a side and "
            f"{MOST_VOXELS:,} in all. Check its metadata."
        )
    if array.chunks is None:
        return
    chunk = math.prod(array.chunks) * array.dtype.itemsize
    counts = (-(-size // max(side, 1)) for size, side in zip(shape, array.chunks, strict=True))
    if min(array.chunks) < 1 or chunk > MOST_CHUNK_BYTES or math.prod(counts) > MOST_CHUNKS:
        raise DMTError(
            f"{path} claims {sizes} voxels in chunks of {'×'.join(map(str, array.chunks))}. The "
            f"limits are {format_bytes(MOST_CHUNK_BYTES)} a chunk and {MOST_CHUNKS:,} chunks. "
            "Check its metadata, or save it in chunks of about 128 voxels a side."
        )
