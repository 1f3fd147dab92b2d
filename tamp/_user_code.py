"""A user's own Python files, which run only when the user names them."""

import hashlib
import sys
from collections.abc import Mapping
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from tamp._errors import InputError
from tamp._files.documents import suggestion

_T = TypeVar("_T")
_PREFIX = "tamp_user_"


def load_file(file: str | Path) -> ModuleType:
    """Import a file by its path. It runs again only if its content has changed."""
    path = Path(file).resolve()
    if not path.is_file():
        raise InputError(f"there is no file {file}")
    name = _PREFIX + hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:16]
    if name not in sys.modules:
        spec = spec_from_file_location(name, path)
        if spec is None:
            raise InputError(f"{file}: not a Python file")
        module = sys.modules[name] = module_from_spec(spec)
        try:
            # Compiled here, since cached bytecode misses an edit made within the same second.
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def loaded_files() -> list[str]:
    """The files imported so far, which a worker process passes to `load_file` in its turn."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(_PREFIX)]
    return [*dict.fromkeys(str(module.__file__) for module in modules)]


def lookup(registry: Mapping[str, _T], text: str, what: str) -> _T:
    """The entry of that name in `registry`, or the object that `FILE.py:NAME` names."""
    file, _, name = text.rpartition(":")
    if text.endswith(".py"):
        raise InputError(f"{what}: name the class too, like {text}:NAME")
    if file.endswith(".py"):
        defined: dict[str, Any] = vars(load_file(file))
        if name not in defined:
            raise InputError(f"{file}: defines no {name!r}{suggestion(name, defined)}")
        return cast(_T, defined[name])
    if text not in registry:
        raise InputError(
            f"{what}: {text!r} is unknown{suggestion(text, registry)}; "
            f"choose from {', '.join(registry)}"
        )
    return registry[text]
