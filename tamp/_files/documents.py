"""JSON and TOML as plain data, and its validation with messages that name the key."""

import difflib
import json
import re
import reprlib
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ValidationError
from pydantic_core import ErrorDetails

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.numbers import parse_number
from tamp._files.text import read_utf8

MAX_JSON_BYTES = 64 * 2**20
MAX_TOML_BYTES = 16 * 2**20
MAX_DEPTH = 64
MAX_MAGNITUDE = 1e9  # beyond any coordinate on Earth, and far from overflow

_Data = TypeVar("_Data")
_Model = TypeVar("_Model", bound=BaseModel)
_PROBLEMS_SHOWN = 5
_JSON_STRING = r'"(?:[^"\\\n]|\\.)*+"?'
_JSON_COMMENT = re.compile(rf"({_JSON_STRING})|//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)")
_JSON_LAST_COMMA = re.compile(rf"({_JSON_STRING})|,(?=\s*+[\]}}])")
_TOML_LONG_KEY = re.compile(rf"^(?:[^.=#\n,]*+\.){{{MAX_DEPTH}}}", re.MULTILINE)


def read_json(path: str | Path) -> Any:
    """Read JSON, in which comments and trailing commas are allowed."""
    text = read_utf8(path, max_bytes=MAX_JSON_BYTES).decode()

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            for key, value in pairs:
                if value is not result[key] and value != result[key]:
                    raise InputError(f"{path}: the key {key!r} is given twice, with two values")
        return result

    try:
        try:
            data = json.loads(text, object_pairs_hook=mapping)
        except json.JSONDecodeError:
            strict = _JSON_LAST_COMMA.sub(_blank, _JSON_COMMENT.sub(_blank, text))
            data = json.loads(strict, object_pairs_hook=mapping)
    except json.JSONDecodeError as error:
        cut_off = error.pos >= len(text.rstrip())
        hint = "; the file is cut off" if cut_off else _typing_hint(text, error.lineno)
        raise InputError(
            f"{path}: line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}{hint}"
        ) from None
    except RecursionError:
        raise _too_deep(path) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{path}: holds a number with thousands of digits") from None
    return _within_depth(data, path)


def read_toml(path: str | Path) -> dict[str, Any]:
    """Read TOML."""
    text = read_utf8(path, max_bytes=MAX_TOML_BYTES).decode()
    if _TOML_LONG_KEY.search(text):  # tomllib takes quadratic time over a.b.c.d...
        raise _too_deep(path)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise _too_deep(path) from None
    except ValueError as error:
        place = re.search(r" \(at line (\d+), column (\d+)\)", str(error))
        if not place:
            raise InputError(f"{path}: not valid TOML: {error}") from None
        cause = str(error)[: place.start()].replace("Cannot overwrite a value", "key given twice")
        hint = _typing_hint(text, int(place[1]))
        raise InputError(
            f"{path}: line {place[1]}, column {place[2]}: not valid TOML: {cause}{hint}"
        ) from None
    return _within_depth(data, path)


def validate(model: type[_Model], data: object, path: str | Path) -> _Model:
    """Check a document, or raise an `InputError` that names each key and its fault."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A refused value often explains unknown keys, and a misspelt key explains a missing one.
        rank = {"literal_error": 0, "value_error": 0, "extra_forbidden": 1}
        problems = sorted(error.errors(), key=lambda problem: rank.get(problem["type"], 2))
        lines = [_describe(problem, model) for problem in problems[:_PROBLEMS_SHOWN]]
        if len(problems) > _PROBLEMS_SHOWN:
            lines.append(f"and {len(problems) - _PROBLEMS_SHOWN} more")
        raise InputError(f"{path}: {'; '.join(lines)}") from None


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


NUMBER = BeforeValidator(_no_boolean)  # pydantic would take true for 1


def check_format(data: object, path: str | Path, name: str, newest_version: int) -> int:
    """Refuse a document of another format, or of a version newer than we know."""
    if not isinstance(data, Mapping):
        raise InputError(f"{path}: not a {name} file: expected keys and values")
    if data.get("format") != name:
        found = f"is {reprlib.repr(data['format'])}" if "format" in data else "is missing"
        raise InputError(f"{path}: not a {name} file: the key 'format' {found}")
    if "version" not in data:
        raise InputError(f"{path}: the key 'version' is missing; the newest is {newest_version}")
    digits = re.fullmatch(r"\s*([1-9]\d{0,8})(\.0*)?\s*", str(data["version"]))
    if not digits:
        raise InputError(f"{path}: version {reprlib.repr(data['version'])} is not 1, 2, 3, ...")
    version = int(digits[1])
    if version > newest_version:
        raise InputError(
            f"{path}: {name} version {version} is newer than this tamp reads "
            f"(up to {newest_version}); upgrade tamp"
        )
    return version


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


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about a word that may be misspelt."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word[:100].strip().lower(), by_lower, n=1)
    return f" (did you mean {by_lower[near[0]]!r}?)" if near else ""


def _blank(match: re.Match[str]) -> str:
    """Keep a string; turn anything else into spaces, so that lines and columns stay."""
    return match[1] or re.sub(r"[^\n]", " ", match[0])


def _typing_hint(text: str, line_number: int) -> str:
    line = text.split("\n")[line_number - 1][:1000]
    if re.search("[“”„‘’]", line):
        return "; replace curly quotes with straight ones"
    if re.search("[\u00a0\u202f\u200b]", line):
        return "; the line holds an invisible character, such as a no-break space"
    if re.search(r"[:=]\s*-?\d+,\d", line):
        return "; write numbers with a decimal point and no commas"
    if "\\" in line:
        return "; write paths with / in place of \\"
    return f": {line.strip()}" if 0 < len(line.strip()) <= 60 and line.isprintable() else ""


def _too_deep(path: str | Path) -> InputError:
    return InputError(f"{path}: nested deeper than the limit of {MAX_DEPTH} levels")


def _within_depth(data: _Data, path: str | Path) -> _Data:
    level: list[Any] = [data] if isinstance(data, dict | list) else []
    for _ in range(MAX_DEPTH):
        level = [
            item
            for parent in level
            for item in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(item, (dict, list))
        ]
        if not level:
            return data
    raise _too_deep(path)


def _describe(problem: ErrorDetails, model: type[BaseModel]) -> str:
    location = problem["loc"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    key = key.removeprefix(".")
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key!r}{suggestion(str(location[-1]), _keys_at(model, location[:-1]))}"
    if problem["type"] == "missing":
        return f"the key {key!r} is missing"
    if problem["type"] in ("value_error", "assertion_error"):
        cause = problem["msg"].split(", ", 1)[-1]
    else:
        wanted = problem["msg"].removeprefix("Input ")
        if problem["type"] in ("model_type", "dict_type"):
            wanted = "should hold keys and values"
        cause = f"{wanted[0].lower()}{wanted[1:]}, not {reprlib.repr(problem['input'])}"
    return f"{key}: {cause}" if key else cause


def _keys_at(model: type[BaseModel], location: Sequence[int | str]) -> list[str]:
    """The keys allowed at a place in the document."""
    models = [model]
    for part in location:
        inner = [
            found
            for outer in models
            for name, field in outer.model_fields.items()
            if part in (name, field.alias)
            for found in _models_in(field.annotation)
        ]
        models = inner or models  # list indices and union tags lead to no new model
    return [field.alias or name for found in models for name, field in found.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and hasattr(annotation, "model_fields"):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
