"""`tamp generate`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    out: Annotated[Path, typer.Option(help="A new or empty folder for the dataset.")],
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    sequences: Annotated[int, typer.Option(help="Sequences of each scenario.")] = 4,
    frames: Annotated[int, typer.Option(help="Frames of each sequence, three a second.")] = 12,
    scenario: Annotated[
        str | None, typer.Option(help="corridor or intersection. [default: both]")
    ] = None,
    traffic: Annotated[
        str, typer.Option(help="steady, or urban: a roundabout, a crossing and uneven demand.")
    ] = "steady",
) -> None:
    """Write synthetic roadside LiDAR scenes in the raw RCooper layout."""
    from tamp.data.scenes import generate_scenes

    generate_scenes(
        out, seed=seed, sequences=sequences, frames=frames, scenario=scenario, traffic=traffic
    )
    print(f"Synthetic scenes: {out}")
