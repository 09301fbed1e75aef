"""Locks between processes, which the system frees when their holder dies."""

import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def try_lock(path: Path) -> BaseFileLock | None:
    """A lock that any thread may release, or None if another holds it.

    Some network file systems have no locks. There every attempt succeeds, and two runs may do
    the same case twice.
    """
    lock = FileLock(path, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        return None
    except NotImplementedError:
        pass
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    return lock
