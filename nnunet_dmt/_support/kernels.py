"""How every kernel is compiled."""

import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Widens an integer within a kernel, where `int` keeps its type. To a type checker it is an int.
as_int64 = cast(Callable[[Any], int], np.int64)


def kernel(function: Function, **more: bool) -> Function:
    """Compile on first use, cache on disk, and release the GIL.

    Numba caches beside the source or, where that is read-only, in the user's cache folder. With
    neither writable (a container under an arbitrary uid) the temporary folder serves. A
    read-only NUMBA_CACHE_DIR, as in the Docker images, is read from but not added to.
    """
    options = {"nogil": True, "error_model": "numpy", **more}
    prebuilt = numba.config.CACHE_DIR
    if prebuilt and Path(prebuilt).is_dir() and not os.access(prebuilt, os.W_OK):
        return cast(Function, _reading_from_cache(numba.njit(function, **options)))
    for _ in range(2):
        try:
            return cast(Function, numba.njit(function, cache=True, **options))
        except RuntimeError:
            numba.config.CACHE_DIR = _private_temporary_folder()
    return cast(Function, numba.njit(function, **options))


def lean_kernel(function: Function) -> Function:
    """A kernel that may not allocate. It hands tuples of arrays to its leaves a third faster."""
    return kernel(function, _nrt=False)


def leaf(function: Function) -> Function:
    """A helper for hot loops, which may not allocate, and so counts no references to its arrays.

    Numba's cache notices changes to a kernel's own file only, so keep it in its callers' file.
    """
    return cast(Function, numba.njit(function, _nrt=False, forceinline=True, error_model="numpy"))


def _reading_from_cache(dispatcher: Any) -> Any:
    """Numba on its own passes over a cache that it cannot write to."""
    from numba.core import caching

    locator = type(
        "Locator", (caching.UserProvidedCacheLocator,), {"ensure_cache_path": lambda _: None}
    )
    contents = type("Contents", (caching.CompileResultCacheImpl,), {"_locator_classes": [locator]})
    members = {"_impl_class": contents, "save_overload": lambda *_: None}
    dispatcher._cache = type("Cache", (caching.FunctionCache,), members)(dispatcher.py_func)
    return dispatcher


def _private_temporary_folder() -> str:
    """Empty when there is none. The cache holds pickles, so no one else may write to it."""
    uid = os.getuid() if hasattr(os, "getuid") else None
    try:
        owner = getpass.getuser() if uid is None else uid
        folder = Path(tempfile.gettempdir()) / f"nnunet-dmt-kernels-{owner}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return ""
    private = uid is None or (status.st_uid == uid and not status.st_mode & 0o022)
    return str(folder) if private else ""
