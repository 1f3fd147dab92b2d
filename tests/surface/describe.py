"""The public surface as plain data. `python -m tests.surface.describe` prints it for a release."""

import dataclasses
import enum
import inspect
import json
import typing
from importlib import import_module
from types import FunctionType

import pydantic
import typer

from tamp.cli import _app

PACKAGES = (
    *("tamp", "tamp.cli", "tamp.data", "tamp.data.scenes", "tamp.fitting", "tamp.scheduler"),
    *("tamp.perception", "tamp.perception.training", "tamp.perception.verification"),
    *("tamp.perception.weights", "tamp.report", "tamp.pipeline", "tamp.envs"),
)
REQUIRED = "<required>"


def plain(default):
    """A default as text. Those that are no literal are only known to exist."""
    if default is inspect.Parameter.empty:
        return REQUIRED
    default = default.value if isinstance(default, enum.Enum) else default
    return repr(default) if isinstance(default, str | int | float | tuple | None) else "<object>"


def parameters(function):
    """Each parameter's kind and default, in order."""
    try:
        found = inspect.signature(function).parameters
    except ValueError:  # an exception class
        return {}
    # Each field of the settings is a keyword too.
    if {"settings", "options"} <= set(found) and found["options"].kind.name == "VAR_KEYWORD":
        kind = typing.get_args(found["settings"].annotation)[0]
        own = {name: one for name, one in found.items() if name != "options"}
        found = own | {k: v for k, v in inspect.signature(kind).parameters.items() if k not in own}
    return {name: f"{one.kind.name} {plain(one.default)}" for name, one in found.items()}


def members(kind):
    """A class's own public attributes and fields, with the parameters of its methods."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("tamp"):
            for name, value in vars(base).items():
                method = isinstance(value, FunctionType | classmethod | staticmethod)
                method &= not name.startswith("_")
                found[name] = parameters(getattr(kind, name)) if method else {}
    if dataclasses.is_dataclass(kind):
        found |= {field.name: {} for field in dataclasses.fields(kind)}
    if issubclass(kind, pydantic.BaseModel):
        found = {
            name: value for name, value in found.items() if not hasattr(pydantic.BaseModel, name)
        }
        found |= {name: {} for name in kind.model_fields}
    if issubclass(kind, enum.Enum):
        found |= {f"{one.name}={one.value}": {} for one in kind}
    return {name: value for name, value in found.items() if not name.startswith("_")}


def describe(name, value):
    """The parameters of `value` and of each of its members, by dotted name."""
    if not callable(value):
        return {name: {}}
    if not inspect.isclass(value):
        return {name: parameters(value)}
    own = {} if issubclass(value, enum.Enum) else parameters(value)
    return {name: own} | {f"{name}.{key}": one for key, one in members(value).items()}


def names():
    """Everything that the packages export."""
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            found |= describe(f"{package.__name__}.{name}", getattr(package, name))
    return found


def commands():
    """Each command's arguments by position, and its flags, with how they are given."""
    found = {}
    for name, command in typer.main.get_command(_app([])).commands.items():
        found[name], position = {}, 0
        for one in command.params:
            keys = [*one.opts, *one.secondary_opts]
            if one.param_type_name == "argument":
                position += 1
                keys = [f"argument {position}"]
            form = "switch" if getattr(one, "is_flag", False) else "value"
            form += "s" if one.multiple or one.nargs == -1 else ""
            default = REQUIRED if one.required else plain(one.default)
            found[name] |= dict.fromkeys(keys, f"{form} {default}")
    return found


if __name__ == "__main__":
    print(json.dumps({"names": names(), "commands": commands()}, indent=1))
