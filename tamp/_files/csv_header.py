"""Finding a CSV file's header, and matching its cells to the columns that a reader asks for."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._files.units import Conversion, Quantity

MAX_COLUMNS = 1000
MAX_TITLE_LINES = 100

SEPARATORS = (",", ";", "\t", "|", " ")
_MAX_HEADER_BYTES = 100_000
_MAX_NAME = 100
FORMULA = re.compile(r"'*[=+\-@\t\r]")
# Names that look alike must be equal, or one sequence would silently become two.
_LOOK_ALIKES = {
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060"), ""),
    **{0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)},  # full-width ASCII
}


@dataclass(frozen=True)
class CsvHeader:
    """The row that names the columns."""

    line: int
    end: int  # the byte at which the rows begin
    separator: str
    cells: list[str]


def folded(cell: str) -> str:
    """Make spellings that look alike equal."""
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_LOOK_ALIKES))


def unguard(cell: str) -> str:
    """Undo `tables.guard`."""
    cell = folded(cell).strip()
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", folded(name)).casefold()


def _meaning(cell: str, units: Mapping[str, Quantity]) -> str:
    """The key of the column that a header stands for, whatever its unit."""
    is_name = len(cell) < _MAX_NAME and cell[:1] not in "-.0123456789"
    for name, quantity in units.items() if is_name else ():
        try:
            if quantity.conversion(folded(cell)):
                return _key(name)
        except ValueError:  # refused once this line is known to be the header
            return _key(name)
    return _key(cell)


def row_reader(lines: Iterable[str], separator: str) -> Any:
    """Split lines into cells."""
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def find_header(
    content: bytes,
    asked: Sequence[str],
    required: Sequence[str],
    units: Mapping[str, Quantity],
    path: str | Path,
) -> CsvHeader:
    """Find the line and separator that show the most of the columns asked for."""
    stream = io.BytesIO(content)
    known = set(map(_key, asked))
    needed = {_key(name) for name in required}
    best, best_score = None, (-1, -1)
    for line in range(1, MAX_TITLE_LINES + 2):
        row = stream.readline(_MAX_HEADER_BYTES)
        if len(row) == _MAX_HEADER_BYTES:
            raise InputError(f"{path}: line {line}: longer than {_MAX_HEADER_BYTES:,} bytes")
        if not row.strip():
            continue
        for separator in SEPARATORS:
            cells = next(row_reader([row.decode()], separator))
            keys = {_meaning(cell, units) for cell in cells[: MAX_COLUMNS + 1]}
            # Spaces must show every column, or a title that mentions some would win.
            if separator == " " and not (needed <= keys and len(keys & known) > len(keys) / 2):
                continue
            score = (len(keys & needed), len(keys & known))
            if score > best_score:
                best, best_score = CsvHeader(line, stream.tell(), separator, cells), score
    if best is None:
        raise InputError(f"{path}: no header in the first {MAX_TITLE_LINES} lines")
    if len(best.cells) > MAX_COLUMNS:
        raise InputError(f"{path}: line {best.line}: more than the limit of {MAX_COLUMNS} columns")
    found = {_meaning(cell, units) for cell in best.cells}
    others = [cell.strip() for cell in best.cells if _meaning(cell, units) not in known]
    missing = [
        f"{name!r}{suggestion(name, others)}" for name in required if _key(name) not in found
    ]
    if missing:
        shown = ", ".join(cell.strip() for cell in best.cells)[:200]
        raise InputError(
            f"{path}: line {best.line}: no column {', '.join(missing)}; the header has: {shown}"
        )
    return best


def column_names(
    header: CsvHeader, asked: Sequence[str], units: Mapping[str, Quantity], path: str | Path
) -> tuple[list[str], dict[str, Conversion]]:
    """Name the columns."""
    known = {_key(name): name for name in asked}
    names: list[str] = []
    conversions = {}
    spelt_as_asked = {_key(cell) for cell in header.cells}
    for cell in header.cells:
        key = _meaning(cell, units)
        if key != _key(cell) and key in spelt_as_asked:
            key = _key(cell)  # the same quantity again, in another unit
        name = known.get(key, unguard(cell))
        if name in names and _key(name) in known:
            raise InputError(f"{path}: line {header.line}: the column {name!r} is there twice")
        names.append("" if name in names else name)
        try:
            if name in units and (conversion := units[name].conversion(folded(cell))):
                conversions[name] = conversion
        except ValueError as error:
            raise InputError(f"{path}: line {header.line}: {error}") from None
    return names, conversions
