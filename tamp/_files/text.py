"""Bytes and text from disk: the one place that knows about encodings and size limits."""

import codecs
import hashlib
import re
from pathlib import Path

from tamp._errors import InputError, warn
from tamp._files.names import on_disk

_MARKS = (  # UTF-32 first: its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel or Word file; save it as plain text or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"{\\rtf": "rich text; save it as plain text",
    b"version https://git-lfs": "a Git LFS pointer; fetch the real file with `git lfs pull`",
}
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)
}
_FENCED = re.compile(rb"```\w*(\n.*\n)```\s*", re.DOTALL)  # pasted from a chat or a README


def read_bytes(path: str | Path, *, max_bytes: int) -> bytes:
    """Read a file, or raise an `InputError` that says why not."""
    path = Path(on_disk(str(path)))
    try:
        size = path.stat().st_size
        if size <= max_bytes:
            with path.open("rb") as file:
                # A pipe claims to be empty, so only then is the limit applied while reading.
                content = file.read() if size else file.read(max_bytes + 1)
            size = len(content)
    except FileNotFoundError:
        cause = "a link to a file that is gone" if path.is_symlink() else "no such file"
        raise InputError(f"{path}: {cause}") from None
    except OSError as error:
        cause = "is a folder, not a file" if path.is_dir() else str(error.strerror)
        raise InputError(f"{path}: {cause}") from None
    if size > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes / 2**20:,.0f} MiB")
    for start, cause in _NOT_TEXT.items():
        if content.startswith(start):
            raise InputError(f"{path}: is {cause}")
    return content


def read_utf8(path: str | Path, *, max_bytes: int) -> bytes:
    """Read a text file in any common encoding."""
    content = read_bytes(path, max_bytes=max_bytes)
    encoding = _wide_encoding(content)
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise InputError(f"{path}: is {encoding.upper()} text, damaged or cut off") from None
    content = content.rstrip(b"\x1a\0")  # the end-of-file marks of old Windows tools
    if b"\0" in content:
        line = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise InputError(f"{path}: line {line}: holds binary data, not text")
    if not content.isascii():
        content = _as_utf8(content.replace(codecs.BOM_UTF8, b""), path)
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if fenced := _FENCED.fullmatch(content):
        content = fenced[1]
    if not content or content.isspace():
        raise InputError(f"{path}: the file is empty")
    return content


def file_version(path: Path) -> tuple[int, int] | None:
    """A file's date and size, to cache what was read from it; None if it is not there."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = content[:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _as_utf8(content: bytes, path: str | Path) -> bytes:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        warn(
            f"{path}: line {line}: not UTF-8, so read as Windows-1252; "
            "if names look wrong, save the file as UTF-8"
        )
        # Byte by byte, since one pasted character is often all that is not UTF-8.
        return content.decode(errors="surrogateescape").translate(_AS_WINDOWS).encode()
    return content


def file_sha256(path: Path) -> str:
    """The hash by which one file names another."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
