"""Options that callers may give as plain text."""

from enum import StrEnum
from typing import TypeVar

from tamp._errors import InputError

_Choice = TypeVar("_Choice", bound=StrEnum)


def choice(kind: type[_Choice], value: str) -> _Choice:
    """`value` as a member of `kind`, or an `InputError` that lists the members."""
    try:
        return kind(value)
    except ValueError:
        raise InputError(
            f"{kind.__name__.lower()}: {value!r} is not one of {', '.join(kind)}"
        ) from None
