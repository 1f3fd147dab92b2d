"""Numbers as spreadsheets and people spell them."""

import math
import re
from collections.abc import Iterable

MISSING = ("", "nan", "NaN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "<NA>", "-")

_MISSING = {word.lower() for word in MISSING} | {"–", "—"}
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{group}\d{{3}})+(?:\{mark}\d*)?")
    for mark, group in (".,", ",.")
}
_PLAIN = {
    mark: re.compile(rf"[-+]?(?:(?:\d++\{mark}?\d*+|\{mark}\d++)(?:e[-+]?\d+)?|inf|infinity)")
    for mark in ".,"
}


def decimal_marks(cells: Iterable[str]) -> str:
    """Find the decimal marks that a file proves to be in use."""
    proven: set[str] = set()
    for cell in cells:
        if "," in cell or "." in cell:
            readings = _readings(cell)
            if len(readings) == 1:
                proven.update(readings)
    return "".join(sorted(proven))


def parse_number(cell: str, marks: str = "") -> float:
    """Read a number, NaN if empty, or raise `ValueError`. `decimal_marks` settle what 1,234 is."""
    if cell.strip().lower() in _MISSING:
        return math.nan
    readings = _readings(cell)
    if not readings:
        raise ValueError(f"{cell[:40]!r} is not a number")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if marks in readings:
        return readings[marks]
    if not marks and "," not in cell:
        return readings["."]
    low, high = sorted(readings.values(), key=abs)
    raise ValueError(
        f"{cell!r} could be {low:g} or {high:g}; use one decimal mark and no thousands separators"
    )


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can explain it."""
    text = cell.strip().lower().replace("−", "-").replace("–", "-")
    text = text.removeprefix("'").removeprefix("=").strip('"')  # how spreadsheets force text
    percent = text.endswith("%")
    text = _SPACED_GROUP.sub("", text.removesuffix("%").strip())
    readings = {}
    for mark, group in (".,", ",."):
        if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
            value = float(text.replace(group, "").replace(mark, "."))
            # Shifting the digits gives exactly the float of 0.556 for 55.6%; dividing does not.
            readings[mark] = float(f"{value / 100:.15g}") if percent else value
    return readings
