"""Writes that leave either the old file or the whole new one."""

import json
import math
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from tamp._errors import InputError
from tamp._files.names import name_as_text, on_disk

PARTIAL_PREFIX = ".partial-"  # what a killed writer leaves behind


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Replace a file with what the block writes, if the block ends without an error."""
    path = Path(on_disk(str(path)))
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file to write")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: is a device or a pipe; name a file to write")
    target = path.resolve() if path.is_symlink() else path
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path}: a file stands where its folder should be") from None
    partial = target.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{target.suffix[:16]}")
    try:
        yield partial
        _sync(partial, os.O_RDWR)
        partial.replace(target)
    except OSError as error:
        if error.errno and (error.filename is None or str(error.filename) == str(partial)):
            error.filename = str(path)  # the user has never heard of the partial file
        raise
    finally:
        with suppress(OSError):
            partial.unlink(missing_ok=True)
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        _sync(target.parent, os.O_RDONLY)


def write_text(path: str | Path, text: str) -> None:
    """Write UTF-8 with Unix line ends."""
    with atomic_path(path) as partial:
        partial.write_text(name_as_text(text), encoding="utf-8", newline="\n")


def write_json(path: str | Path, value: object) -> None:
    """Write a JSON file."""
    write_text(path, json_text(value) + "\n")


def json_text(value: object) -> str:
    """Strict, indented JSON.

    Args:
        value: Plain data, numpy values and paths.

    Returns:
        The text, in which NaN and infinity are null.
    """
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
