"""The hash by which one file names another."""

import hashlib
from pathlib import Path


def file_sha256(path: Path) -> str:
    """Hash a file.

    Args:
        path: A file of any size; it is read in pieces.

    Returns:
        Its SHA-256 in hexadecimal.
    """
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
