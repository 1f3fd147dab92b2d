"""File names made from users' text."""

import hashlib
import re
import unicodedata

_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE | re.DOTALL)
_MAX_BYTES = 150  # leaves room for suffixes under the usual limit of 255


def safe_name(text: str) -> str:
    """A file name that is valid on Linux, macOS and Windows, and differs for different texts.

    Letters, digits, `-`, `_` and inner dots and spaces stay; the rest is percent-encoded.
    Texts that differ only in case still meet on a file system that ignores case.

    Args:
        text: Any text, such as a scenario's name.

    Returns:
        The name, at most 150 bytes long, which leaves room for a suffix.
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
        return f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:32]}"
    return name


def _escaped(character: str) -> str:
    return "".join(f"%{byte:02X}" for byte in character.encode(errors="surrogatepass"))
