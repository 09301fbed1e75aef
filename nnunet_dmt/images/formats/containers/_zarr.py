"""An array of zarr-python's, whose failures leave no work running."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from numpy.typing import NDArray

_MOST_SECONDS = 10


class ZarrArray:
    def __init__(self, path: Path, mode: Literal["r", "r+"]) -> None:
        import zarr

        self._array = array = zarr.open_array(path, mode=mode)
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks

    def __getitem__(self, box: tuple[slice, ...]) -> Any:
        with _settling():
            return self._array[box]

    def __setitem__(self, box: tuple[slice, ...], voxels: NDArray[Any]) -> None:
        with _settling():
            self._array[box] = voxels


@contextmanager
def _settling() -> Iterator[None]:
    """When one chunk fails, Zarr goes on with the others, and each prints a traceback at exit."""
    try:
        yield
    except (Exception, KeyboardInterrupt):
        from zarr.core.sync import sync

        sync(_other_tasks())
        raise


async def _other_tasks() -> None:
    if others := asyncio.all_tasks() - {asyncio.current_task()}:
        await asyncio.wait(others, timeout=_MOST_SECONDS)
