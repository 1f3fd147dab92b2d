"""Options that several commands share and that are no settings."""

from typing import Annotated

import typer

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
LIST = "A,B,..."  # the metavar of an option whose repeats are joined by commas
