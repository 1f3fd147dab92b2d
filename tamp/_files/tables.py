"""CSV files: pyarrow's parser for clean ones, a forgiving one for what spreadsheets save."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path
from tamp._files.documents import suggestion
from tamp._files.numbers import MISSING, decimal_marks, parse_number
from tamp._files.text import read_utf8
from tamp._files.units import Conversion, Quantity

MAX_CSV_BYTES = 4 * 2**30
MAX_COLUMNS = 1000
MAX_TITLE_LINES = 100

_ROWS_PER_BATCH = 50_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_MAX_HEADER_BYTES = 100_000
_MAX_NAME = 100
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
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


def read_csv(
    path: str | Path,
    *,
    required: Sequence[str],
    numeric: Sequence[str] = (),
    text: Sequence[str] = (),
    units: Mapping[str, Quantity] | None = None,
    header: CsvHeader | None = None,
) -> pd.DataFrame:
    """Read a table. Named columns are found in any case and punctuation, and spelt as asked.

    `numeric` columns are float64, with NaN for an empty cell and 0.5 for `50%`; those in `units`
    are converted from their header's unit. All others are trimmed text, "" if empty. For a file
    with no header, the caller makes one up, with line and end 0. Rows are indexed by their line
    number, and `attrs["headers"]` has each column's header as it is written.
    """
    content = read_utf8(path, max_bytes=MAX_CSV_BYTES)
    asked = (*required, *numeric, *text)
    header = header or find_header(content, asked, required, units or {}, path)
    names, conversions = _column_names(header, asked, units or {}, path)
    is_number = [name in numeric for name in names]

    table = _parse_clean(content, header, is_number)
    if table is None:
        table, lines = _parse_forgiving(content, header, path)
    else:
        lines = np.arange(table.num_rows) + header.line + 1
    del content
    index = pd.Index(lines, name="line")

    columns: dict[str, Any] = {}
    spelt: dict[str, tuple[list[str], Any]] = {}
    for name, number, column in zip(names, is_number, table.columns, strict=True):
        if not name:
            continue
        if pa.types.is_floating(column.type):
            columns[name] = column.to_numpy()
            continue
        # Cleaning each distinct cell once is far quicker than cleaning every row.
        encoded = column.combine_chunks().dictionary_encode()
        cells, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        if number:
            columns[name] = None  # keeps its place until the decimal mark is known
            spelt[name] = list(map(folded, cells)), codes
        else:
            columns[name] = pd.Series([_unguard(cell) for cell in cells], dtype=str).array[codes]
    marks = decimal_marks(cell for cells, _ in spelt.values() for cell in cells)
    for name, (cells, codes) in spelt.items():
        values = np.empty(len(cells))
        for code, cell in enumerate(cells):
            try:
                values[code] = parse_number(cell, marks)
            except ValueError as error:
                line = lines[np.argmax(codes == code)]
                raise InputError(f"{path}: line {line}, column {name}: {error}") from None
        columns[name] = values[codes]
    for name, conversion in conversions.items():
        with np.errstate(over="ignore"):
            columns[name] = conversion.apply(columns[name])
        if conversion.warning:
            warn(f"{path}: line {header.line}: {conversion.warning}")
    frame = pd.DataFrame(columns, index=index)
    frame.attrs["headers"] = dict(zip(names, map(str.strip, header.cells), strict=True))
    return frame


def write_csv(path: str | Path, frame: pd.DataFrame) -> None:
    """Write a table. Text that a spreadsheet would run gets a leading apostrophe."""
    guarded = frame.rename(columns=guard)
    for name in guarded.columns:
        column = guarded[name]
        if not pd.api.types.is_numeric_dtype(column):
            changes = {cell: guard(cell) for cell in column.dropna().unique()}
            if any(cell != changed for cell, changed in changes.items()):
                guarded[name] = column.astype(object).map(changes)
    with atomic_path(path) as partial:
        guarded.to_csv(
            partial, index=False, lineterminator="\n", compression=None, errors="backslashreplace"
        )


def guard(cell: Any) -> Any:
    """Keep a spreadsheet from running a cell, for code that streams its own rows."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def folded(cell: str) -> str:
    """Make spellings that look alike equal."""
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.translate(_LOOK_ALIKES))


def _unguard(cell: str) -> str:
    """Undo `guard`."""
    cell = folded(cell).strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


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
        for separator in [mark for mark in _SEPARATORS if mark == "," or mark.encode() in row]:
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


def _column_names(
    header: CsvHeader, asked: Sequence[str], units: Mapping[str, Quantity], path: str | Path
) -> tuple[list[str], dict[str, Conversion]]:
    """Each column's name as it was asked for ("" for a repeat), and the conversions of units."""
    known = {_key(name): name for name in asked}
    names: list[str] = []
    conversions = {}
    spelt_as_asked = {_key(cell) for cell in header.cells}
    for cell in header.cells:
        key = _meaning(cell, units)
        if key != _key(cell) and key in spelt_as_asked:
            key = _key(cell)  # the same quantity again, in another unit
        name = known.get(key, _unguard(cell))
        if name in names and _key(name) in known:
            raise InputError(f"{path}: line {header.line}: the column {name!r} is there twice")
        names.append("" if name in names else name)
        try:
            if name in units and (conversion := units[name].conversion(folded(cell))):
                conversions[name] = conversion
        except ValueError as error:
            raise InputError(f"{path}: line {header.line}: {error}") from None
    return names, conversions


def _parse_clean(content: bytes, header: CsvHeader, is_number: list[bool]) -> Any:
    """An Arrow table if each line is one full row of plain numbers, else None."""
    end = len(content)
    while end > header.end and content[end - 1] == ord("\n"):
        end -= 1
    if header.separator == " " or not any(is_number):
        return None
    names = [str(place) for place in range(len(is_number))]
    types = [pa.float64() if number else pa.string() for number in is_number]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[header.end : end]),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=header.separator),
            arrow_csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)), null_values=list(MISSING)
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != content.count(b"\n", header.end, end) + 1:
        return None  # blank lines or line breaks inside cells: rows are not lines
    no_number = np.ones(table.num_rows, bool)
    for column, number in zip(table.columns, is_number, strict=True):
        if number:
            no_number &= np.isnan(column.to_numpy())
    spaced_quote = content.find(f'{header.separator} "'.encode(), header.end) >= 0
    return None if no_number.any() or spaced_quote else table


def _parse_forgiving(content: bytes, header: CsvHeader, path: str | Path) -> tuple[Any, Any]:
    """An Arrow table of text, and each row's line number."""
    rows = _rows(content, header, path)
    chunks: list[list[Any]] = [[] for _ in header.cells]
    lines: list[int] = []
    while batch := list(islice(rows, _ROWS_PER_BATCH)):
        lines.extend(line for line, _ in batch)
        for chunk, cells in zip(chunks, zip(*(row for _, row in batch), strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
    columns = {str(place): pa.chunked_array(c, pa.string()) for place, c in enumerate(chunks)}
    return pa.table(columns), np.array(lines, np.int64)


def _rows(content: bytes, header: CsvHeader, path: str | Path) -> Iterator[tuple[int, list[str]]]:
    stream = io.BytesIO(content)
    stream.seek(header.end)
    reader = row_reader((line.decode() for line in stream), header.separator)
    width = len(header.cells)
    named = max(place + 1 for place, cell in enumerate(header.cells) if cell.strip() or not place)
    short = []
    line = next_line = header.line + 1
    try:
        for row in reader:
            line, next_line = next_line, header.line + reader.line_num + 1
            if not "".join(row).strip() or row == header.cells:  # files were concatenated
                continue
            if row[0].startswith("#") and (len(row) < named or not "".join(row[1:]).strip()):
                continue
            if "".join(row[width:]).strip():
                hint = "; are decimal commas unquoted?" if header.separator == "," else ""
                raise InputError(
                    f"{path}: line {line}: {len(row)} cells, but the header has {width}{hint}"
                )
            if len(row) < named:
                if next_line > line + 1:
                    raise InputError(f"{path}: line {line}: a quote is opened and never closed")
                if stream.tell() == len(content) and not content.endswith(b"\n"):
                    raise InputError(
                        f"{path}: line {line}: {len(row)} of {named} cells; is the file cut off?"
                    )
                short.append(line)
            yield line, row if len(row) == width else (row + [""] * width)[:width]
    except csv.Error as error:
        raise InputError(f"{path}: line {next_line}: {error}; is a quote left open?") from None
    if short:
        warn(
            f"{path}: {len(short)} row(s), first at line {short[0]}, have fewer cells than the "
            "header; their last columns are taken as empty"
        )
