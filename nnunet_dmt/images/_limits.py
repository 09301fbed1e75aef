"""Checks on what a header claims, made before any voxel is read; and words for what fails."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from nnunet_dmt._support.errors import DMTError, PassingError, TooLargeError
from nnunet_dmt._support.memory import available_memory, format_bytes

DEFLATE_RATIO = 1032  # The most by which zlib and gzip can shrink anything.
_COPIES_WHILE_READING = 2
_LACK_OF_SUPPORT = re.compile(r"not (supported|implemented|a known)|Cannot currently handle")


def require_held(path: Path, shape: Sequence[int], itemsize: int, at_most: int | None) -> None:
    """Refuse a shape that needs over `at_most` bytes of the file."""
    sizes = "×".join(map(str, shape))
    if not len(shape) or min(shape) < 1:
        raise DMTError(f"{path} holds no voxels: its header gives the size {sizes}. Replace it.")
    claimed = math.prod(map(int, shape)) * itemsize
    if at_most is not None and claimed > at_most:
        raise DMTError(
            f"{path} is truncated, or its header is damaged: it claims {sizes} voxels "
            f"({format_bytes(claimed)}), more than the file can hold. Copy or export it again."
        )


def require_room(
    path: Path, shape: Sequence[int], itemsize: int, *, at_most: int | None = None
) -> None:
    """As `require_held`, and refuse a shape that memory cannot hold."""
    require_held(path, shape, itemsize, at_most)
    sizes, available = "×".join(map(str, shape)), available_memory()
    needed = math.prod(map(int, shape)) * itemsize * _COPIES_WHILE_READING
    if needed > available:
        raise TooLargeError(
            f"{path} is too large: reading its {sizes} voxels needs about {format_bytes(needed)} "
            f"of memory, and {format_bytes(available)} is available. Take a part with --roi, or "
            "allow more memory."
        )


def unsupported(path: Path, what: str, remedy: str = "Export it uncompressed") -> DMTError:
    return DMTError(f"{path} may well be sound, but {what} is not supported. {remedy}.")


def truncated(path: Path, detail: str) -> DMTError:
    return DMTError(f"{path} is truncated or damaged: {detail}. Copy or export it again.")


@contextmanager
def naming_failures(path: Path) -> Iterator[None]:
    """Decoders raise all sorts of errors on damaged files, and few of them name the file."""
    try:
        yield
    except (DMTError, ImportError):
        raise
    except MemoryError:
        raise PassingError(f"{path} does not fit in memory. Take a part with --roi.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise DMTError(f"{path} cannot be read: {error.strerror}. Check the file.") from error
        lines = str(error).strip().splitlines() or [type(error).__name__]
        detail = re.sub(r"^ITK ERROR: \w+\(\w+\): (\w+: )?", "", lines[-1]).strip(" .")[:200]
        if isinstance(error, NotImplementedError) or _LACK_OF_SUPPORT.search(detail):
            raise unsupported(path, f"its coding ({detail})", "Export it in another one") from error
        raise truncated(path, detail) from error
