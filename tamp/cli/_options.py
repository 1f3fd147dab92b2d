"""Command-line flags: those that commands share, and those made from settings classes."""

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

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
LIST = "A,B,..."  # the metavar of an option whose repeats are joined by commas


def with_flags(
    *,
    without: tuple[str, ...] = (),
    only: tuple[str, ...] = (),
    aliases: dict[str, str] | None = None,
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Turn each parameter of a command that is a `Settings` class into one flag a field.

    Fields in `without`, or outside `only`, keep their defaults. `aliases` adds flags by field name.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        signature = inspect.signature(command)
        context = inspect.Parameter("_context", inspect.Parameter.KEYWORD_ONLY)
        parameters = {context.name: context.replace(annotation=typer.Context)}
        groups: dict[str, list[Field[Any]]] = {}
        for name, parameter in signature.parameters.items():
            kind = parameter.annotation
            if inspect.isclass(kind) and issubclass(kind, Settings):
                names = set(only or (spec.name for spec in fields(kind))) - set(without)
                groups[name] = [spec for spec in fields(kind) if spec.name in names]
                parameters |= {spec.name: _parameter(spec, aliases or {}) for spec in groups[name]}
            else:
                parameters[name] = parameter.replace(kind=parameter.KEYWORD_ONLY)

        @functools.wraps(command)
        def run(_context: Any, **given: Any) -> None:
            own = {name: given[name] for name in signature.parameters if name not in groups}
            for name, group in groups.items():
                # A flag that was left out is not passed, so settings can tell it from a typed one.
                values = {
                    spec.name: _parsed(spec, given[spec.name])
                    for spec in group
                    if _context.get_parameter_source(spec.name).name != "DEFAULT"
                }
                own[name] = signature.parameters[name].annotation(**values)
            command(**own)

        vars(run)["__signature__"] = signature.replace(parameters=list(parameters.values()))
        run.__annotations__ = {name: spec.annotation for name, spec in parameters.items()}
        return run

    return decorate


def _flag(spec: Field[Any]) -> str:
    return str(spec.metadata["flag"] or "--" + spec.name.replace("_", "-"))


def _parameter(spec: Field[Any], aliases: dict[str, str]) -> inspect.Parameter:
    kind = value_type(spec.type)
    default: Any = spec.default
    metavar = None
    if get_origin(kind) is tuple:  # typed as a comma-separated word
        kind, metavar = str, LIST
        default = default and ",".join(str(item).removesuffix(".0") for item in default)
    if inspect.isclass(kind) and issubclass(kind, StrEnum):  # the settings check it themselves
        metavar = f"[{'|'.join(kind.__members__.values())}]"
        kind, default = str, default and str(default)
    flags = [_flag(spec), *([aliases[spec.name]] if spec.name in aliases else [])]
    unset = f" [default: {spec.metadata['unset']}]" if spec.metadata["unset"] else ""
    described = typer.Option(*flags, help=spec.metadata["help"] + unset, metavar=metavar)
    annotation = Annotated[kind | None if default is None else kind, described]  # type: ignore[valid-type]
    return inspect.Parameter(
        spec.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _parsed(spec: Field[Any], value: Any) -> Any:
    kind = value_type(spec.type)
    if value is None or get_origin(kind) is not tuple:
        return value
    items = [item.strip() for item in value.split(",")]
    return items if get_args(kind)[0] is str else [_number(item, _flag(spec)) for item in items]


def _number(text: str, flag: str) -> float:
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    raise InputError(f"{flag}: {text!r} is not a number; write like 0.1,0.2")
