"""Options that several commands share, and their parsing."""

import math
from typing import Annotated

import typer

from tamp import InputError

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Device = Annotated[str, typer.Option(help="auto, cpu, cuda, cuda:1, mps or any torch device.")]


def numbers(option: str, text: str | None) -> list[float] | None:
    """Read a comma-separated option.

    Args:
        option: The flag, for messages.
        text: Its value, if it was given.

    Returns:
        The finite numbers; None if the option was not given.
    """
    if text is None:
        return None
    values = []
    for item in text.split(","):
        try:
            value = float(item)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{option}: {item.strip()!r} is not a number; write like 0.1,0.2")
        values.append(value)
    return values
