"""Options that callers may give as plain text."""

from enum import StrEnum
from typing import TypeVar

from tamp._errors import InputError

_Choice = TypeVar("_Choice", bound=StrEnum)


def choice(kind: type[_Choice], value: str) -> _Choice:
    """Read an option that has a few named values; any other is an `InputError` that lists them.

    Args:
        kind: The enum.
        value: A member, or its text.

    Returns:
        The member.
    """
    try:
        return kind(value)
    except ValueError:
        raise InputError(
            f"{kind.__name__.lower()}: {value!r} is not one of {', '.join(kind)}"
        ) from None
