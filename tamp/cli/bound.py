"""`tamp bound`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import Json


def command(
    scenario: Annotated[Path, typer.Argument(help="The scenario's TOML file.")],
    floor_ap: Annotated[
        float | None, typer.Option(help="Only policies that give every region this AP.")
    ] = None,
    any_volume: Annotated[
        bool,
        typer.Option("--any-volume", help="Cover all volumes in range, not only the candidates."),
    ] = False,
    json: Json = False,
) -> None:
    """The highest long-run mean AP that any policy can reach on a scenario."""
    from tamp._files.atomic import json_text
    from tamp.scheduler import bound, load_scenario
    from tamp.scheduler.text import describe_bound

    ceiling = bound(load_scenario(scenario).with_floor(floor_ap), any_volume=any_volume)
    print(json_text(ceiling.to_dict()) if json else describe_bound(ceiling))
