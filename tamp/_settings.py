"""Options, declared once: as fields of a frozen object, from which keywords and flags follow."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from enum import StrEnum
from types import NoneType, UnionType
from typing import Any, Self, get_args, get_origin

from tamp._errors import InputError


def option(default: Any, help: str, *, flag: str | None = None, unset: str = "") -> Any:
    """Declare a field of a `Settings` class. `unset` tells `--help` what None amounts to."""
    return field(default=default, metadata={"help": help, "flag": flag, "unset": unset})


def value_type(annotation: Any) -> Any:
    """The type that a field is normalised to: the first member of a union, other than None."""
    members = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    return next(member for member in members if member is not NoneType)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Text becomes an enum's member and a list a tuple. Subclasses combine by inheritance.

    A subclass that checks its values does so in `__post_init__`, after calling `super()`'s.
    """

    def __init_subclass__(cls) -> None:
        """Put each option's help into the docstring, for `help` and the API reference."""
        declared = {spec.name: spec for base in cls.__bases__ for spec in fields(base)}
        declared |= {name: spec for name, spec in vars(cls).items() if isinstance(spec, Field)}
        lines = (f"    {name}: {spec.metadata.get('help', '')}" for name, spec in declared.items())
        cls.__doc__ = "\n".join([inspect.cleandoc(cls.__doc__ or ""), "", "Attributes:", *lines])

    def __post_init__(self) -> None:
        for spec in fields(self):
            value, kind = getattr(self, spec.name), value_type(spec.type)
            if value is None and spec.default is None:
                continue
            if get_origin(kind) is tuple and isinstance(value, Iterable):
                items = [value] if isinstance(value, str) else value
                object.__setattr__(self, spec.name, tuple(items))
            elif inspect.isclass(kind) and issubclass(kind, StrEnum):
                if value not in list(kind):
                    raise InputError(f"{spec.name}: {value!r} is not one of {', '.join(kind)}")
                object.__setattr__(self, spec.name, kind(value))

    @classmethod
    def of(cls, settings: "Settings | None", options: Mapping[str, Any]) -> Self:
        """Combine a settings object with keywords.

        Args:
            settings: Of this class, a subclass or a base class; None for the defaults. Another
                class is refused if it sets an option that this class lacks.
            options: Values by field name, which win over `settings`.

        Returns:
            Settings of exactly this class.
        """
        if settings is not None and not isinstance(settings, Settings):
            raise TypeError(f"settings: expected {cls.__name__}, not {type(settings).__name__}")
        known = {spec.name for spec in fields(cls)}
        given = {spec.name: spec for spec in fields(settings)} if settings else {}
        if not isinstance(settings, cls):
            changed = (key for key, spec in given.items() if getattr(settings, key) != spec.default)
            if dropped := [key for key in changed if key not in known]:
                raise TypeError(
                    f"settings: {type(settings).__name__} sets {', '.join(dropped)}, "
                    f"which {cls.__name__} does not have"
                )
        return cls(**{key: getattr(settings, key) for key in given if key in known} | dict(options))
