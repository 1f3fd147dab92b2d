"""One writer to a folder at a time."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tamp._errors import InputError, warn


@contextmanager
def exclusive(path: Path, *, busy: str) -> Iterator[bool]:
    """Hold a lock that the system frees if the process dies.

    Some cluster file systems have no locks. There the block runs unguarded, after a warning.
    """
    from filelock import FileLock, Timeout

    if cause := _why_no_locks(path.parent):
        warn(
            f"{path.parent}: this file system has no locks ({cause}), so a second command that "
            "writes here at the same time would not be noticed; start only one"
        )
        yield False
        return
    lock = FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(busy) from None
    try:
        yield True
    finally:
        lock.release()


def _why_no_locks(folder: Path) -> str:
    """By its version, filelock takes this for a held lock, or uses a file that outlives a kill."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder, prefix=".") as unshared:
            try:
                fcntl.flock(unshared, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return str(error.strerror or error)
    return ""
