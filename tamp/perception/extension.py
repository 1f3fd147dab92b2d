"""Users' methods, selection rules and codecs: checked, registered, and told apart in a run."""

import hashlib
import inspect
import linecache
import re
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from tamp._errors import InputError
from tamp._user_code import lookup

_Class = TypeVar("_Class", bound=type)


def register(registry: dict[str, Any], own: Any, base: type, reserved: Container[str] = ()) -> None:
    """Enter a subclass of `base` under its name. It may replace a user's class, but not tamp's."""
    _require_subclass(own, base, f"{own!r:.80}")
    name = vars(own).get("name")
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.+-]*", name):
        raise InputError(f"{own.__name__}: give it a `name` of letters, digits and . + -")
    if name in reserved or (name in registry and is_built_in(registry[name])):
        raise InputError(f"{own.__name__}: the name {name!r} is tamp's own; choose another")
    registry[name] = own


def find(registry: Mapping[str, _Class], text: str, base: type, flag: str) -> _Class:
    """The subclass of `base` that a name or `FILE.py:CLASS` stands for."""
    found = lookup(registry, text, flag)
    _require_subclass(found, base, f"{flag} {text}")
    return found


def is_built_in(kind: type) -> bool:
    """Whether this very class, and not only one of its bases, comes with tamp."""
    return kind.__module__.startswith("tamp.perception.")


def code_sha256(classes: Iterable[type | None]) -> str | None:
    """A hash of the users' classes among these, and of their files; None if there are none."""
    texts = []
    for kind in classes:
        if kind is not None and not is_built_in(kind):
            for base in kind.__mro__:
                package = base.__module__.partition(".")[0]
                if package not in ("tamp", "torch", "abc", "builtins", "typing"):
                    texts += [base.__qualname__.encode(), _source(base)]
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else None


def _source(kind: type) -> bytes:
    try:
        return Path(inspect.getfile(kind)).read_bytes()
    except (OSError, TypeError):  # a notebook has no file, but keeps each function's cell
        members = (getattr(member, "__func__", member) for member in vars(kind).values())
        cells = [own.__code__.co_filename for own in members if inspect.isfunction(own)]
        return repr(list(map(linecache.getlines, cells))).encode()


def _require_subclass(found: Any, base: type, named: str) -> None:
    if not (inspect.isclass(found) and issubclass(found, base)):
        raise InputError(f"{named}: is not a subclass of tamp.perception.{base.__name__}")
    if missing := sorted(getattr(found, "__abstractmethods__", ())):
        raise InputError(f"{named}: must define {' and '.join(missing)}")
