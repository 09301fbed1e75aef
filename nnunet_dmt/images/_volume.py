"""An image that is read a part at a time, and cutting parts out of one in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Box
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import naming_failures, require_room

ChannelReader = Callable[[Box], NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Volume:
    """Only the voxels that are asked for are read.

    Attributes:
        outline: All that is known of it but its voxels, for which `blank` stands in.
        chunk: The shape (z, y, x) of what has to be unpacked at once.
        nan: The value for voxels that are not finite. Without one, they are refused.
    """

    outline: Image
    readers: tuple[ChannelReader, ...]
    chunk: tuple[int, ...]
    nan: float | None = None

    @classmethod
    def of(cls, image: Image) -> "Volume":
        return cls(image, tuple(channel.__getitem__ for channel in image.array), (1, 1, 1))

    @property
    def whole(self) -> Box:
        return whole_box(self.outline.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of what is read. SciPy and most formats take neither bits nor half precision."""
        stored = self.outline.array.dtype
        return np.dtype({"?": "B", "e": "f"}.get(stored.char) or stored.newbyteorder("="))

    def read(self, box: Box) -> NDArray[Any]:
        """(C, z, y, x)."""
        parts = [reader(box).astype(self.dtype, copy=False) for reader in self.readers]
        array = np.stack(parts) if parts[1:] else parts[0][None]
        if array.dtype.kind == "f" and not np.isfinite([array.min(), array.max()]).all():
            if self.nan is None:
                raise DMTError(
                    f"{self.outline.path} has NaN or infinity. Give them a value, as in --nan 0."
                )
            array = np.where(np.isfinite(array), array, array.dtype.type(self.nan))
        return array

    def image(self) -> Image:
        array = self.outline.array
        assert self.outline.path is not None
        require_room(self.outline.path, array.shape, array.itemsize)
        return replace(self.outline, array=np.ascontiguousarray(self.read(self.whole)))

    def within(self, box: Box) -> "Volume":
        def moved(reader: ChannelReader) -> ChannelReader:
            return lambda inner: reader(shifted(inner, corner_of(box)))

        readers = tuple(map(moved, self.readers))
        return replace(self, outline=cropped(self.outline, box), readers=readers)

    def with_readers(self, readers: Sequence[ChannelReader], dtype: DTypeLike) -> "Volume":
        array = blank((len(readers), *self.outline.shape), dtype)
        return replace(self, outline=replace(self.outline, array=array), readers=tuple(readers))


def channel_readers(array: Any, axes: str, path: Path) -> tuple[ChannelReader, ...]:
    """Of an array that can be sliced. Beside Z, Y and X, one of its `axes` may be longer than 1."""
    space = [axes.index(axis) for axis in "ZYX" if axis in axes]

    def read(channel: int, box: Box) -> NDArray[Any]:
        sides = dict(zip("ZYX", box, strict=True))
        starts = [channel if size > 1 else 0 for size in array.shape]
        index = [sides.get(a, slice(at, at + 1)) for a, at in zip(axes, starts, strict=True)]
        with naming_failures(path):
            part = np.asarray(array[tuple(index)])
        return np.moveaxis(part, space, range(-len(space), 0)).reshape(shape_of(box))

    count = max((size for n, size in enumerate(array.shape) if n not in space), default=1)
    return tuple(partial(read, channel) for channel in range(count))


def blank(shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that take no memory."""
    return np.broadcast_to(np.zeros((), dtype), tuple(shape))


def cropped(image: Image, box: Box) -> Image:
    """It stays where it lay. Its header no longer fits, so it is left behind."""
    if box == whole_box(image.shape):
        return image
    corner, affine, origin = np.array(corner_of(box), float), image.affine, image.origin
    if image.slice_offsets and box[0] != slice(0, image.shape[0]):
        raise DMTError(
            f"{image.path} has unevenly spaced slices, so --roi cannot cut it along z. Convert it "
            "to NIfTI first."
        )
    if affine is None:
        z, y, x = (np.add(origin or 0, corner * image.spacing)).tolist()
        origin = z, y, x
    else:
        affine = affine.copy()
        affine[:3, 3] += affine[:3, :3] @ corner[::-1]
    array = image.array[:, *box]
    header = image.header if image.format == "zarr" else None  # There, it is only the version.
    return replace(
        image, array=array, affine=affine, origin=origin, viewer_affine=None, header=header
    )


def whole_box(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def corner_of(box: Box) -> tuple[int, ...]:
    return tuple(side.start for side in box)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def shifted(box: Box, by: Sequence[int]) -> Box:
    return tuple(slice(s.start + step, s.stop + step) for s, step in zip(box, by, strict=True))


def boxes_of(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Box]:
    """They cover the shape, in C order."""
    return product(
        *(
            [slice(at, min(at + side, size)) for at in range(0, size, side)]
            for size, side in zip(shape, sides, strict=True)
        )
    )
