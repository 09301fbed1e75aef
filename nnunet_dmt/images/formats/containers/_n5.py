"""An array in N5's format, which zarr-python has dropped.

Its metadata lists the axes from x. A block is a file of its own: a mode, the count of axes and the
block's sizes, and then its compressed numbers. All is big-endian, and a missing block is zeros.
"""

import bz2
import lzma
import math
import struct
import zlib
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.images._limits import truncated, unsupported

_ZLIB_OR_GZIP = 47
_STREAMS: dict[str, Any] = {
    "gzip": lambda: zlib.decompressobj(_ZLIB_OR_GZIP),
    "bzip2": bz2.BZ2Decompressor,
    "xz": lzma.LZMADecompressor,
}


class N5Array:
    def __init__(self, folder: Path, metadata: Mapping[str, Any]) -> None:
        self._folder = folder
        self.shape = tuple(map(int, metadata["dimensions"][::-1]))
        self.chunks = tuple(map(int, metadata["blockSize"][::-1]))
        self.dtype = np.dtype(str(metadata["dataType"]))
        stated = metadata.get("compression") or {"type": metadata.get("compressionType", "raw")}
        self._compression = stated["type"]
        if self._compression not in ("raw", "blosc", "zstd", *_STREAMS):
            raise unsupported(folder, f"its compression '{self._compression}'", "Save it with gzip")
        if metadata.get("isLabelMultiset"):
            raise unsupported(folder, "a multiset of labels", "Export it with one for each voxel")

    def __getitem__(self, box: tuple[slice, ...]) -> NDArray[Any]:
        low, high = np.array([(side.start, side.stop) for side in box]).T
        voxels = np.zeros(high - low, self.dtype)
        for place in product(*map(range, low // self.chunks, -(-high // self.chunks))):
            file = self._folder.joinpath(*map(str, place[::-1]))
            if file.exists():
                corner = np.multiply(place, self.chunks)
                start, stop = np.maximum(low, corner), np.minimum(high, corner + self.chunks)
                part = self._block(file)[*map(slice, start - corner, stop - corner)]
                if part.shape != tuple(stop - start):
                    raise truncated(file, "it is smaller than its place in the array")
                voxels[*map(slice, start - low, stop - low)] = part
        return voxels

    def _block(self, file: Path) -> NDArray[Any]:
        content, axes = file.read_bytes(), len(self.shape)
        mode, stated_axes, *sizes = struct.unpack_from(f">HH{axes}I", content)
        if mode > 1 or stated_axes != axes or np.greater(sizes[::-1], self.chunks).any():
            raise truncated(file, "its header does not fit the array")
        packed, length = content[4 * (1 + axes + mode) :], math.prod(sizes) * self.dtype.itemsize
        plain: Any = packed
        if self._compression in _STREAMS:
            plain = _STREAMS[self._compression]().decompress(packed, length + 1)
        elif self._compression != "raw":
            import numcodecs

            plain = numcodecs.get_codec({"id": self._compression}).decode(packed, bytearray(length))
        return np.frombuffer(plain, self.dtype.newbyteorder(">")).reshape(sizes[::-1])
