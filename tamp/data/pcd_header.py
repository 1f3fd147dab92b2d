"""The header of a PCD file."""

import io
from dataclasses import dataclass
from pathlib import Path

from tamp._errors import warn

MAX_POINTS = 50_000_000
MAX_HEADER_BYTES = 2**16
ENCODINGS = ("ascii", "binary", "binary_compressed")


@dataclass(frozen=True)
class PcdField:
    """One of the values that each point has."""

    name: str
    kind: str  # F, I or U
    size: int
    count: int

    @property
    def bytes(self) -> int:
        """Its width in one binary point."""
        return self.size * self.count

    @property
    def dtype(self) -> str:
        """numpy's name for the type of its values."""
        return f"<{self.kind.lower()}{self.size}"


@dataclass(frozen=True)
class PcdHeader:
    """What stands before the points."""

    fields: tuple[PcdField, ...]
    points: int
    encoding: str
    lines: int
    end: int  # the byte at which the data begins


class Malformed(Exception):
    """The cause of a refusal, before the file's name is put to it."""


def parse_header(content: bytes, path: str | Path) -> PcdHeader:
    """Read the header, or raise `Malformed`."""
    if not content:
        raise Malformed("the file is empty")
    stream = io.BytesIO(content[:MAX_HEADER_BYTES])
    entries: dict[str, list[str]] = {}
    lines = 0
    while "DATA" not in entries:
        line = stream.readline()
        if not line:
            if "FIELDS" not in entries:
                raise Malformed("not a PCD file: it has no FIELDS line")
            raise Malformed("the header is cut off: it has no DATA line")
        lines += 1
        words = line.decode("utf-8-sig", "replace").partition("#")[0].split()
        if words:
            key = words[0].upper().replace("COLUMNS", "FIELDS")  # its name before version 0.7
            if entries.setdefault(key, words[1:]) != words[1:] and "FIELDS" in entries:
                raise Malformed(f"line {lines}: {key[:20]!r} is given twice; is DATA missing?")
    encoding = " ".join(entries["DATA"]).lower()
    if encoding not in ENCODINGS:
        raise Malformed(f"line {lines}: DATA {encoding[:40]!r} is none of {', '.join(ENCODINGS)}")
    return PcdHeader(_fields(entries), _point_count(entries, path), encoding, lines, stream.tell())


def _integers(entries: dict[str, list[str]], key: str, count: int, default: int) -> list[int]:
    words = entries.get(key, [str(default)] * count)
    if len(words) != count:
        raise Malformed(f"{key} has {len(words)} values, not {count}")
    for word in words:
        if not (word.isascii() and word.isdigit() and len(word) < 40):
            raise Malformed(f"{key}: {word[:40]!r} is not a whole number of 0 or more")
    return [int(word) for word in words]


def _fields(entries: dict[str, list[str]]) -> tuple[PcdField, ...]:
    names = [name.lower() for name in entries.get("FIELDS", [])]
    if not names:
        raise Malformed("the header names no FIELDS")
    kinds = [kind.upper() for kind in entries.get("TYPE", ["F"] * len(names))]
    if len(kinds) != len(names):
        raise Malformed(f"TYPE has {len(kinds)} values, not {len(names)}")
    sizes = _integers(entries, "SIZE", len(names), default=4)
    counts = _integers(entries, "COUNT", len(names), default=1)
    return tuple(map(PcdField, names, kinds, sizes, counts))


def _point_count(entries: dict[str, list[str]], path: str | Path) -> int:
    if "POINTS" not in entries and "WIDTH" not in entries:
        raise Malformed("the header has neither POINTS nor WIDTH")
    grid = _integers(entries, "WIDTH", 1, 0)[0] * _integers(entries, "HEIGHT", 1, 1)[0]
    points = _integers(entries, "POINTS", 1, 0)[0] if "POINTS" in entries else grid
    if max(points, grid) > MAX_POINTS:
        raise Malformed(
            f"the header claims {max(points, grid):,} points; the limit is {MAX_POINTS:,}"
        )
    if grid not in (0, points):
        warn(f"{path}: WIDTH x HEIGHT is {grid:,} but POINTS is {points:,}; going by POINTS")
    return points
