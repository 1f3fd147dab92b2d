"""The Point Cloud Library's PCD format: ascii, binary and binary_compressed."""

import io
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tamp._errors import InputError, warn
from tamp._files.text import read_bytes, read_utf8

MAX_BYTES = 2 * 2**30  # of the file, and of its data once decompressed
MAX_POINTS = 50_000_000
MAX_HEADER_BYTES = 2**16

_PADDING = "_"
_INTENSITY_NAMES = ("intensity", "i", "reflectivity", "reflectance")
_COLOUR_NAMES = ("rgb", "rgba")
_ARROW_FROM_POINTS = 2000  # fewer are not worth loading pyarrow
_SIZES = {"F": (2, 4, 8), "I": (1, 2, 4, 8), "U": (1, 2, 4, 8)}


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


def read_pcd(path: str | Path, *, dtype: type = np.float32) -> NDArray[Any]:
    """Read a point cloud.

    Args:
        path: A PCD file: ascii, binary or binary_compressed.
        dtype: `numpy.float64` keeps the precision of map coordinates.

    Returns:
        (N, 4) x, y, z, intensity, in file order. Non-finite points are kept. Intensity is on the
        file's own scale; without that field it is the red byte of `rgb` / 255, or else 1.
    """
    return read_pcd_with_header(path, dtype)[0]


def read_pcd_with_header(path: str | Path, dtype: type) -> tuple[NDArray[Any], PcdHeader]:
    content = read_bytes(path, max_bytes=MAX_BYTES)
    start = content[:1024]
    if b"F\0I\0E\0L\0D" in start or (b"\rFIELDS" in start and b"\n" not in start):
        content = read_utf8(path, max_bytes=MAX_BYTES)  # text saved as UTF-16, or on an old Mac
    try:
        header = _header(content, path)
        wanted = _wanted_fields(header.fields)
        body = memoryview(content)[header.end :]
        columns = _DECODERS[header.encoding](body, header, wanted, path) if header.points else []
    except InputError as error:  # the steps give only the cause
        raise InputError(f"{path}: {error}") from None
    if len(columns) == 4 and header.fields[wanted[3]].name in _COLOUR_NAMES:
        columns[3] = _red(columns[3], header.fields[wanted[3]], header.encoding) / 255
    points: NDArray[Any] = np.empty((header.points, 4), dtype)
    with np.errstate(over="ignore", invalid="ignore"):  # doubles beyond float32 become infinite
        for place, column in enumerate([*columns, 1][:4]):
            points[:, place] = column
    if dtype is np.float64 and columns and columns[0].dtype == np.float32:
        _check_precision(points, path)
    return points, header


def _header(content: bytes, path: str | Path) -> PcdHeader:
    if not content:
        raise InputError("the file is empty")
    stream = io.BytesIO(content[:MAX_HEADER_BYTES])
    entries: dict[str, list[str]] = {}
    lines = 0
    while "DATA" not in entries:
        line = stream.readline()
        if not line:
            if "FIELDS" not in entries:
                raise InputError("not a PCD file: it has no FIELDS line")
            raise InputError("the header is cut off: it has no DATA line")
        lines += 1
        words = line.decode("utf-8-sig", "replace").partition("#")[0].split()
        if words:
            key = words[0].upper().replace("COLUMNS", "FIELDS")  # its name before version 0.7
            if entries.setdefault(key, words[1:]) != words[1:] and "FIELDS" in entries:
                raise InputError(f"line {lines}: {key[:20]!r} is given twice; is DATA missing?")
    encoding = " ".join(entries["DATA"]).lower()
    if encoding not in _DECODERS:
        raise InputError(f"line {lines}: DATA {encoding[:40]!r} is none of {', '.join(_DECODERS)}")
    return PcdHeader(_fields(entries), _point_count(entries, path), encoding, lines, stream.tell())


def _integers(entries: dict[str, list[str]], key: str, count: int, default: int) -> list[int]:
    words = entries.get(key, [str(default)] * count)
    if len(words) != count:
        raise InputError(f"{key} has {len(words)} values, not {count}")
    for word in words:
        if not (word.isascii() and word.isdigit() and len(word) < 40):
            raise InputError(f"{key}: {word[:40]!r} is not a whole number of 0 or more")
    return [int(word) for word in words]


def _fields(entries: dict[str, list[str]]) -> tuple[PcdField, ...]:
    names = [name.lower() for name in entries.get("FIELDS", [])]
    if not names:
        raise InputError("the header names no FIELDS")
    kinds = [kind.upper() for kind in entries.get("TYPE", ["F"] * len(names))]
    if len(kinds) != len(names):
        raise InputError(f"TYPE has {len(kinds)} values, not {len(names)}")
    sizes = _integers(entries, "SIZE", len(names), default=4)
    counts = _integers(entries, "COUNT", len(names), default=1)
    return tuple(map(PcdField, names, kinds, sizes, counts))


def _point_count(entries: dict[str, list[str]], path: str | Path) -> int:
    if "POINTS" not in entries and "WIDTH" not in entries:
        raise InputError("the header has neither POINTS nor WIDTH")
    grid = _integers(entries, "WIDTH", 1, 0)[0] * _integers(entries, "HEIGHT", 1, 1)[0]
    points = _integers(entries, "POINTS", 1, 0)[0] if "POINTS" in entries else grid
    if max(points, grid) > MAX_POINTS:
        raise InputError(
            f"the header claims {max(points, grid):,} points; the limit is {MAX_POINTS:,}"
        )
    if grid not in (0, points):
        warn(f"{path}: WIDTH x HEIGHT is {grid:,} but POINTS is {points:,}; going by POINTS")
    return points


def _red(colours: NDArray[Any], field: PcdField, encoding: str) -> NDArray[Any]:
    """Bits 16 to 23 of a packed colour, in which Open3D users keep the intensity."""
    if encoding != "ascii":
        packed = colours.view("<u4")
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            packed = colours.astype(np.int64)
            if field.kind == "F":  # the bits of a float32, unless PCL wrote the whole number
                # Most are denormal, which a processor may be set to flush to zero.
                bits = np.rint(np.abs(colours) * 2.0**149)
                normal = ~(bits < 2**23)
                bits[normal] = colours[normal].astype(np.float32).view(np.uint32)
                packed = np.where((packed == colours) & (packed > 0), packed, bits.astype(np.int64))
    red: NDArray[Any] = (packed >> 16) & 255
    return red


def _check_precision(points: NDArray[Any], path: str | Path) -> None:
    xyz = np.abs(points[np.isfinite(points[:, :3]).all(axis=1), :3])
    if len(xyz) and (step_m := np.spacing(np.float32(np.median(xyz, axis=0).max()))) > 0.01:
        warn(
            f"{Path(path).parent}: clouds hold map coordinates as float32, which has rounded them "
            f"to steps of {step_m:.2g} m; save them as doubles, or in the sensor's frame"
        )


def _wanted_fields(fields: tuple[PcdField, ...]) -> list[int]:
    """The places of x, y, z and, if there is one, the intensity."""
    names = [field.name for field in fields]
    present = [field.name for field in fields if field.count]
    colours = [
        field.name
        for field in fields
        if field.name in _COLOUR_NAMES and field.bytes == 4 == field.size
    ]
    intensity = [name for name in (*_INTENSITY_NAMES, *colours) if name in present][:1]
    for name in ("x", "y", "z", *intensity):
        if names.count(name) != 1:
            shown = " ".join(names)[:200]
            raise InputError(f"FIELDS must name {name} exactly once, but is {shown!r}")
        field = fields[names.index(name)]
        if field.size not in _SIZES.get(field.kind, ()):
            raise InputError(f"field {name}: TYPE {field.kind[:9]!r} has no SIZE {field.size}")
        if field.count != 1 and name not in intensity:
            raise InputError(f"field {name}: COUNT is {field.count}, not 1")
    return [names.index(name) for name in ("x", "y", "z", *intensity)]


def _starts(header: PcdHeader, widths: list[int], total: int) -> list[int] | None:
    """Where each field starts if they add up to `total`, with padding fields or without.

    PCL leaves padding out of ascii and compressed data; other writers keep it.
    """
    unpadded = [0 if f.name == _PADDING else w for w, f in zip(widths, header.fields, strict=True)]
    for stored in (widths, unpadded):
        if sum(stored) == total:
            return [sum(stored[:place]) for place in range(len(stored))]
    return None


def _binary(body: memoryview, header: PcdHeader, wanted: list[int], path: str | Path) -> list[Any]:
    widths = [field.bytes for field in header.fields]
    stride = sum(widths)
    needed = stride * header.points
    if len(body) < needed:
        raise InputError(
            f"cut off: {header.points:,} points need {needed:,} bytes, but {len(body):,} are there"
        )
    # PCL fills the file up with zeros to a whole page.
    if len(body) >= needed + stride and np.frombuffer(body[needed:], np.uint8).any():
        warn(f"{path}: {len(body) - needed:,} bytes after the last point are ignored")
    return [
        np.ndarray(header.points, header.fields[place].dtype, body, sum(widths[:place]), (stride,))
        for place in wanted
    ]


def _compressed(body: memoryview, header: PcdHeader, wanted: list[int], _: object) -> list[Any]:
    if len(body) < 8:
        raise InputError("cut off: no data after the header")
    packed_size, size = struct.unpack_from("<II", body)
    if len(body) - 8 < packed_size:
        raise InputError(f"cut off: {len(body) - 8:,} of {packed_size:,} compressed bytes")
    widths = [field.bytes * header.points for field in header.fields]  # stored field by field
    starts = _starts(header, widths, size)
    if starts is None:
        raise InputError(
            f"{header.points:,} points need {sum(widths):,} bytes, but the data holds {size:,}"
        )
    if size > MAX_BYTES:
        raise InputError(f"expands to {size:,} bytes; the limit is {MAX_BYTES:,}")
    from tamp.data.lzf import decompress  # numba takes a while to import

    data = decompress(body[8 : 8 + packed_size], size)
    return [
        np.ndarray(header.points, field.dtype, data, starts[place], (field.bytes,))
        for place, field in ((place, header.fields[place]) for place in wanted)
    ]


def _ascii(body: memoryview, header: PcdHeader, wanted: list[int], _: object) -> list[Any]:
    text = bytes(body).rstrip(b"\0\x1a")  # the end-of-file marks of old Windows tools
    values = _regular_rows(text, header.points) if header.points >= _ARROW_FROM_POINTS else None
    if values is None:
        values = _any_rows(text, header)
    counts = [field.count for field in header.fields]
    starts = _starts(header, counts, values.shape[1])
    if starts is None:
        raise InputError(f"rows have {values.shape[1]} values, but the header says {sum(counts)}")
    return [values[:, starts[place]] for place in wanted]


def _regular_rows(text: bytes, rows: int) -> NDArray[Any] | None:
    """So many equal rows of numbers, one space apart; else None. Several times as fast as numpy."""
    import pyarrow as pa
    from pyarrow import csv

    names = [str(place) for place in range(len(text[:4096].partition(b"\n")[0].split()))]
    try:
        table = csv.read_csv(
            pa.BufferReader(text.replace(b" \n", b"\n") if b" \n" in text[:4096] else text),
            csv.ReadOptions(use_threads=False, column_names=names or ["0"]),
            csv.ParseOptions(delimiter=" ", quote_char=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.float64()), null_values=[]),
        )
    except pa.ArrowInvalid:
        return None
    return np.stack([*map(np.asarray, table.columns)]).T if names and len(table) == rows else None


def _any_rows(text: bytes, header: PcdHeader) -> NDArray[Any]:
    lines = text.decode("ascii", "replace").splitlines()
    rows = [line for line in lines if line.partition("#")[0].strip()]
    if len(rows) != header.points:
        cut_off = "cut off: " if len(rows) < header.points else ""
        raise InputError(f"{cut_off}{len(rows):,} rows, but the header says {header.points:,}")
    try:
        return np.loadtxt(rows, ndmin=2)
    except ValueError:
        raise InputError(_first_bad_row(lines, header)) from None


def _first_bad_row(lines: list[str], header: PcdHeader) -> str:
    counts = [field.count for field in header.fields]
    for number, line in enumerate(lines, header.lines + 1):
        words = line.partition("#")[0].split()
        for word in words:
            try:
                float(word.replace("_", "?"))  # Python allows 1_000; numpy does not
            except ValueError:
                return f"line {number}: {word[:40]!r} is not a number"
        if words and _starts(header, counts, len(words)) is None:
            return f"line {number}: {len(words)} values, but the header says {sum(counts)}"
    return "some rows hold the padding fields and others do not"


_DECODERS = {"ascii": _ascii, "binary": _binary, "binary_compressed": _compressed}
