"""Safe writing: either the old file or the whole new one, and one writer to a folder at a time."""

import json
import math
import os
import secrets
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from tamp._errors import InputError, warn
from tamp._files.names import name_as_text, on_disk

PARTIAL_PREFIX = ".partial-"  # what a killed writer leaves behind


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Replace a file with what the block writes, if the block ends without an error."""
    with atomic_paths(path) as (partial,):
        yield partial


@contextmanager
def atomic_paths(*paths: str | Path, remove: Iterable[Path] = ()) -> Iterator[list[Path]]:
    """Replace several files, and delete those in `remove`, once the block has written them all.

    The block writes the paths that are yielded. If it fails, every file stays as it was.
    """
    targets = [_prepared(Path(on_disk(str(path)))) for path in paths]
    partials = [
        target.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{target.suffix[:16]}")
        for target in targets
    ]
    try:
        yield partials
        for partial in partials:  # a network disk may report that it is full only now
            _sync(partial, os.O_RDWR)
        for partial, target in zip(partials, targets, strict=True):
            partial.replace(target)
        for outdated in remove:
            outdated.unlink(missing_ok=True)
    except OSError as error:
        if error.errno:  # the user has never heard of the partial files
            names = {str(partial): str(path) for partial, path in zip(partials, paths, strict=True)}
            error.filename = names.get(str(error.filename), error.filename or str(paths[0]))
        raise
    finally:
        for partial in partials:
            with suppress(OSError):
                partial.unlink(missing_ok=True)
    for folder in {target.parent for target in targets}:
        with suppress(OSError):  # Windows and some network file systems cannot sync a folder
            _sync(folder, os.O_RDONLY)


def _prepared(path: Path) -> Path:
    """The file that `path` stands for, with its folder made."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file to write")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a device or a pipe; name a file to write")
    target = path.resolve() if path.is_symlink() else path
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path}: a file stands where its folder should be") from None
    return target


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 with Unix line ends."""
    with atomic_path(path) as partial:
        partial.write_text(name_as_text(text), encoding="utf-8", newline="\n")


def write_json(path: str | Path, value: object) -> None:
    """Write a JSON file."""
    write_text(path, json_text(value) + "\n")


def json_text(value: object) -> str:
    """Strict, indented JSON of plain data, numpy values and paths. NaN and infinity are null."""
    return json.dumps(_plain(value), indent=2, ensure_ascii=False, allow_nan=False)


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def exclusive(path: Path, *, busy: str) -> Iterator[bool]:
    """Hold a lock that the system frees if the process dies.

    Some cluster file systems have no locks. There the block runs unguarded, after a warning.
    """
    if cause := _why_no_locks(path.parent):
        warn(
            f"{path.parent}: this file system has no locks ({cause}), so a second command that "
            "writes here at the same time would not be noticed; start only one"
        )
        yield False
        return
    from filelock import FileLock, Timeout  # slow to import, and most commands take no lock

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
