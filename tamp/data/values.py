"""Numbers out of label and calibration files, with messages that name the key."""

import reprlib
from pathlib import Path
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import read_json, suggestion
from tamp._files.numbers import parse_number

MAX_MAGNITUDE = 1e9  # beyond any coordinate on Earth, and far from overflow


def read_list(path: str | Path, what: str) -> list[tuple[Any, str]]:
    """The items of a JSON list, each with its place in the file for messages."""
    data = read_json(path)
    if not isinstance(data, list):
        raise InputError(f"{path}: not a {what} file: expected a list with one item per {what}")
    return [(item, f"{path}: {what} {count}") for count, item in enumerate(data, 1)]


def entry(mapping: object, key: str, place: str | Path) -> Any:
    """Look up a key in any case."""
    if not isinstance(mapping, dict):
        raise InputError(f"{place}: expected keys such as {key!r}, not {reprlib.repr(mapping)}")
    if key in mapping:
        return mapping[key]
    found = [value for name, value in mapping.items() if str(name).strip().lower() == key]
    if len(found) != 1:
        near = suggestion(key, map(str, mapping)).replace("did you mean", "misspelt as")
        raise InputError(f"{place}: the key {key!r} is missing{near}")
    return found[0]


def number(mapping: object, key: str, place: str | Path, limit: float = MAX_MAGNITUDE) -> float:
    """Look up a finite number, which the file may spell as a string."""
    return _finite(entry(mapping, key, place), key, place, limit)


def numbers(mapping: object, key: str, place: str | Path, *, counts: tuple[int, ...]) -> Floats:
    """Look up a list of finite numbers, or a list of equal rows."""
    value = entry(mapping, key, place)
    items = value if isinstance(value, list) else [value]
    if all(isinstance(row, list) and len(row) == len(items[0]) for row in items):
        items = [item for row in items for item in row]
    if len(items) not in counts:
        expected = " or ".join(map(str, counts))
        raise InputError(f"{place}: {key} must hold {expected} numbers, not {reprlib.repr(value)}")
    return np.array([_finite(item, key, place) for item in items])


def _finite(value: object, key: str, place: str | Path, limit: float = MAX_MAGNITUDE) -> float:
    try:
        parsed = parse_number(value) if isinstance(value, str) else value
    except ValueError as error:
        raise InputError(f"{place}: {key}: {error}") from None
    if isinstance(parsed, (float, int)) and not isinstance(parsed, bool):
        if abs(parsed) <= limit:
            return float(parsed)
        if abs(parsed) > limit:  # NaN is neither
            raise InputError(f"{place}: {key}: {reprlib.repr(value)} is beyond ±{limit:g}")
    raise InputError(f"{place}: {key}: {reprlib.repr(value)} is not a number")
