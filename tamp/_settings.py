"""Options, declared once: as fields of a frozen object, from which keywords and flags follow."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from enum import StrEnum
from types import NoneType, UnionType
from typing import Any, Self, TypeVar, get_args, get_origin

from tamp._errors import InputError

_Function = TypeVar("_Function", bound=Callable[..., Any])


def option(default: Any, help: str, *, flag: str | None = None, unset: str = "") -> Any:
    """Declare one field of a `Settings` class.

    Args:
        default: The value when none is given.
        help: One or two sentences, for `--help`.
        flag: The command-line flag, if it is not the field's name with hyphens.
        unset: What a default of None amounts to, for `--help`.

    Returns:
        The dataclass field.
    """
    return field(default=default, metadata={"help": help, "flag": flag, "unset": unset})


def value_type(annotation: Any) -> Any:
    """The type that a field has once it is normalised.

    Args:
        annotation: The field's annotation, in which a union names that type first.

    Returns:
        The type; never None.
    """
    members = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    return next(member for member in members if member is not NoneType)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Text becomes an enum's member and a list a tuple. Subclasses combine by inheritance.

    A subclass that checks its values does so in `__post_init__`, after calling `super()`'s.
    """

    def __init_subclass__(cls) -> None:
        """Put each option's help into the docstring, for `help` and the API reference."""
        declared = {one.name: one for base in cls.__bases__ for one in fields(base)}
        declared |= {name: one for name, one in vars(cls).items() if isinstance(one, Field)}
        lines = (f"    {name}: {one.metadata.get('help', '')}" for name, one in declared.items())
        cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__ or ""), "", "Attributes:", *lines])

    def __post_init__(self) -> None:
        for one in fields(self):
            value, kind = getattr(self, one.name), value_type(one.type)
            if value is None and one.default is None:
                continue
            if get_origin(kind) is tuple and isinstance(value, Iterable):
                items = [value] if isinstance(value, str) else value
                object.__setattr__(self, one.name, tuple(items))
            elif inspect.isclass(kind) and issubclass(kind, StrEnum):
                if value not in list(kind):
                    raise InputError(f"{one.name}: {value!r} is not one of {', '.join(kind)}")
                object.__setattr__(self, one.name, kind(value))

    @classmethod
    def of(cls, settings: "Settings | None", options: Mapping[str, Any]) -> Self:
        """Combine a settings object with keywords.

        Args:
            settings: Supplies the fields that it shares with this class; None for the defaults.
            options: Values by field name, which win over `settings`.

        Returns:
            Settings of exactly this class.
        """
        if settings is not None and not isinstance(settings, Settings):
            raise TypeError(f"settings: expected {cls.__name__}, not {type(settings).__name__}")
        shared = (one.name for one in fields(cls) if hasattr(settings, one.name))
        return cls(**{name: getattr(settings, name) for name in shared} | dict(options))


def keywords_of(kind: type[Settings]) -> Callable[[_Function], _Function]:
    """Let `help` and completion show a function's `**options` as the fields of a settings class.

    Args:
        kind: The class whose `of` the function gives its options to.

    Returns:
        A decorator that changes the signature alone.
    """

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        own = {k: v for k, v in signature.parameters.items() if v.kind is not v.VAR_KEYWORD}
        added = [v for k, v in inspect.signature(kind).parameters.items() if k not in own]
        vars(function)["__signature__"] = signature.replace(parameters=[*own.values(), *added])
        return function

    return decorate
