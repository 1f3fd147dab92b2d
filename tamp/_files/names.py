"""File names made from users' text, the same bytes in every locale."""

import hashlib
import os
import re
import sys
import unicodedata

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE | re.DOTALL)
_MAX_BYTES = 150  # leaves room for suffixes under the usual limit of 255


def safe_name(text: str) -> str:
    """A file name that is valid on Linux, macOS and Windows, and differs for different texts.

    Letters, digits, `-`, `_` and inner dots and spaces stay; the rest is percent-encoded.
    Texts that differ only in case still meet on a file system that ignores case.
    """
    # macOS treats the composed and the decomposed spelling of an accent as one name.
    composed = unicodedata.is_normalized("NFC", text)
    pieces = []
    for place, character in enumerate(text):
        inner = 0 < place < len(text) - 1
        plain = (
            (character.isalnum() and (composed or character.isascii()))
            or character == "_"
            or (character == "-" and place > 0)
            or (character in ". " and inner)
        )
        if place == 0 and _RESERVED.fullmatch(text):
            plain = False
        pieces.append(character if plain else _escaped(character))
    name = "".join(pieces) or "%"
    if len(name.encode()) > _MAX_BYTES:
        start = name.encode()[: _MAX_BYTES - 33].decode(errors="ignore")
        name = f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:32]}"
    return on_disk(name)


def on_disk(path: str) -> str:
    """Make a path usable in a locale that lacks some of its characters, such as `LC_ALL=C`."""
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return os.fsdecode(_utf8(path))
    return path


def name_as_text(text: str) -> str:
    """Undo `on_disk`, so that a name can be stored and shown."""
    return text if text.isascii() else _utf8(text).decode(errors="backslashreplace")


def restart_in_utf8() -> None:
    """Start the `tamp` program anew in Python's UTF-8 mode, if the locale knows only ASCII.

    Arguments, folder names and every library's paths then work as in any other locale.
    """
    is_tamp = sys.argv[0].endswith(("tamp", f"tamp{os.sep}__main__.py"))
    if is_tamp and sys.getfilesystemencoding() == "ascii" and not sys.flags.utf8_mode:
        arguments = [sys.executable, "-X", "utf8", *sys.orig_argv[1:]]
        if "utf8=0" not in "".join(sys.orig_argv):
            os.execve(sys.executable, arguments, os.environ | {"PYTHONUTF8": "1"})


def _utf8(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text.encode(errors="backslashreplace")


def _escaped(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))
