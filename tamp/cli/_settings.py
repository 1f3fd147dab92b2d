"""Command-line flags, made from the fields of settings classes."""

import functools
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import Field, fields
from enum import StrEnum
from typing import Annotated, Any, get_args, get_origin

import typer

from tamp._errors import InputError
from tamp._settings import Settings, value_type


def with_flags(
    *,
    without: tuple[str, ...] = (),
    only: tuple[str, ...] = (),
    aliases: dict[str, str] | None = None,
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Turn each parameter of a command that is a `Settings` class into one flag a field.

    Args:
        without: Fields that get no flag, and so keep their defaults.
        only: If given, the only fields that get one.
        aliases: A second flag for some fields, by field name.

    Returns:
        A decorator. The command receives the settings objects, already checked.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(command)
        parameters: dict[str, inspect.Parameter] = {}
        groups: dict[str, list[Field[Any]]] = {}
        for name, parameter in signature.parameters.items():
            kind = parameter.annotation
            if inspect.isclass(kind) and issubclass(kind, Settings):
                names = set(only or (one.name for one in fields(kind))) - set(without)
                groups[name] = [one for one in fields(kind) if one.name in names]
                parameters |= {one.name: _parameter(one, aliases or {}) for one in groups[name]}
            else:
                parameters[name] = parameter.replace(kind=parameter.KEYWORD_ONLY)

        @functools.wraps(command)
        def run(**given: Any) -> None:
            own = {name: given[name] for name in signature.parameters if name not in groups}
            for name, group in groups.items():
                values = {one.name: _parsed(one, given[one.name]) for one in group}
                own[name] = signature.parameters[name].annotation(**values)
            command(**own)

        vars(run)["__signature__"] = signature.replace(parameters=list(parameters.values()))
        run.__annotations__ = {name: one.annotation for name, one in parameters.items()}
        return run

    return decorate


def _flag(one: Field[Any]) -> str:
    return str(one.metadata["flag"] or "--" + one.name.replace("_", "-"))


def _parameter(one: Field[Any], aliases: dict[str, str]) -> inspect.Parameter:
    kind = value_type(one.type)
    default: Any = one.default
    if get_origin(kind) is tuple:  # typed as one comma-separated word
        kind = str
        default = default and ",".join(str(item).removesuffix(".0") for item in default)
    metavar = None
    if inspect.isclass(kind) and issubclass(kind, StrEnum):  # the settings check it themselves
        metavar = f"[{'|'.join(kind.__members__.values())}]"
        kind, default = str, default and str(default)
    flags = [_flag(one), *([aliases[one.name]] if one.name in aliases else [])]
    unset = f" [default: {one.metadata['unset']}]" if one.metadata["unset"] else ""
    described = typer.Option(*flags, help=one.metadata["help"] + unset, metavar=metavar)
    annotation = Annotated[kind | None if default is None else kind, described]  # type: ignore[valid-type]
    return inspect.Parameter(
        one.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _parsed(one: Field[Any], value: Any) -> Any:
    kind = value_type(one.type)
    if value is None or get_origin(kind) is not tuple:
        return value
    items = [item.strip() for item in value.split(",")]
    return items if get_args(kind)[0] is str else [_number(item, _flag(one)) for item in items]


def _number(text: str, flag: str) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise InputError(f"{flag}: {text!r} is not a number; write like 0.1,0.2")
