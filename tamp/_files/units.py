"""Units in column headers: `time_ms`, `Yaw (deg)`, `Volume (MB)`, `log2(bytes)`."""

import math
import re
from typing import NamedTuple

from tamp._arrays import Floats

_SIMPLE = {
    kind: {name: size for names, size in sizes.items() for name in names.split()}
    for kind, sizes in {
        "time": {
            "s sec secs second seconds": 1.0,
            "ms msec millis millisecond milliseconds": 1e-3,
            "us µs μs usec microsecond microseconds": 1e-6,
            "ns nsec nanosecond nanoseconds": 1e-9,
            "min minute minutes": 60.0,
        },
        "length": {
            "m metre metres meter meters": 1.0,
            "cm": 1e-2,
            "mm": 1e-3,
            "km": 1e3,
            "ft feet": 0.3048,
        },
        "angle": {"rad radian radians": 1.0, "deg degree degrees °": math.pi / 180},
    }.items()
}
_PREFIXES = {
    **{"": 1.0, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "g": 1e9, "giga": 1e9},
    **{"ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30},
}
_DATA = re.compile(rf"({'|'.join(_PREFIXES)})(b|bits?|bytes?)(ps|/s|/?sec|pers(?:ec|econd)?|s)?")
_WORD = re.compile(r"[^\W_]+|[°/]")
_CAMEL = re.compile(r"(?<=[a-z]{3})(?=[A-Z])")
_OWN_SPELLING = re.compile(r"[a-z]+_mb")  # tamp's own names use mb for megabits


class Conversion(NamedTuple):
    """From the numbers under a header to those that the reader asked for."""

    given: float = 1.0  # the size of the header's unit
    wanted: float = 1.0
    log2: bool = False
    warning: str = ""  # what was assumed

    def apply(self, values: Floats) -> Floats:
        """Bring a column, as the file has it, to the unit that was asked for."""
        values = 2.0**values if self.log2 else values
        if self.given >= self.wanted:
            return values * (self.given / self.wanted)
        # Dividing by 1000 turns 300 into exactly the float of 0.3; multiplying by 0.001 may not.
        ratio = self.wanted / self.given
        return values / (round(ratio) if math.isclose(ratio, round(ratio)) else ratio)


class Quantity:
    """A column wanted in `unit` ("s", "B", "Mbit/s"), which headers call one of the `stems`."""

    def __init__(self, unit: str, *stems: str) -> None:
        self._stems = {"".join(_WORD.findall(stem)).casefold() for stem in stems}
        self._kind = next(kind for kind in (*_SIMPLE, "data", "rate") if _size(unit, kind))
        self._size = _size(unit, self._kind) or 1.0

    def conversion(self, header: str) -> Conversion | None:
        """None if the header is no such quantity with a unit; `ValueError` for an unknown unit."""
        words = _WORD.findall(_CAMEL.sub(" ", header.replace("₂", "2")))
        rest = [word for word in words if word.lower() not in ("log2", "in", "of")]
        log2 = self._kind == "data" and "log2" in map(str.lower, words)
        words = rest if log2 else [word for word in words if word.lower() != "in"]
        for cut in range(len(words), -1 if log2 else 0, -1):
            if cut and "".join(words[:cut]).casefold() not in self._stems:
                continue
            unit = "".join(words[cut:]) or ("B" if log2 else "")
            warning = ""
            if self._kind in ("data", "rate") and _is_caseless(header, unit):
                unit = unit.lower()
                warning = f"{header.strip()!r} is taken as bits, not bytes: its case does not tell"
            if size := _size(unit, self._kind):
                return Conversion(size, self._size, log2, warning)
            if cut and unit and re.fullmatch(r"[^(\[]*[(\[][^(\[]*[)\]]\s*", header):
                inside = "".join(_WORD.findall(re.split(r"[(\[]", header)[1]))
                if inside.casefold() == unit.casefold():
                    raise ValueError(f"{header.strip()!r}: {unit!r} is no unit of {self._kind}")
        return None


def _size(unit: str, kind: str) -> float | None:
    """The unit in seconds, metres, radians, bits, or bits per second."""
    if kind in _SIMPLE:
        return _SIMPLE[kind].get(unit.lower())
    match = _DATA.fullmatch(unit.lower())
    if not match or bool(match[3]) != (kind == "rate"):
        return None
    in_bytes = match[2].startswith("byte") or unit[match.start(2) : match.end(2)] == "B"
    in_bytes &= not unit.endswith("BPS")
    return _PREFIXES[match[1]] * (8 if in_bytes else 1)


def _is_caseless(header: str, unit: str) -> bool:
    """Whether a lone b or B stands in a header whose writer may not have minded the case."""
    match = _DATA.fullmatch(unit.lower())
    if not match or match[2] != "b" or match[3] == "ps" or _OWN_SPELLING.fullmatch(header.strip()):
        return False
    return unit.islower() or (header.isupper() and unit != "B")
