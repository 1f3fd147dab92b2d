"""`tamp train`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import Json, with_flags
from tamp.perception.training.settings import TrainingSettings


@with_flags()
def command(
    dataset: Annotated[Path, typer.Argument(help="The dataset to learn from.")],
    out: Annotated[
        Path, typer.Option(help="The checkpoint folder. The same command resumes there.")
    ],
    settings: TrainingSettings,
    validation: Annotated[
        Path | None,
        typer.Option(help="A dataset to validate on. [default: its split, or 1 sequence in 10]"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Train Where2comm, on one device or under torchrun."""
    from tamp._files.atomic import json_text
    from tamp.perception import train

    result = train(dataset, out, validation=validation, settings=settings)
    if not result.leader:
        return
    if as_json:
        summary = {"synthetic": result.synthetic, "history": result.history}
        print(json_text({"checkpoint": result.path, **summary}))
        return
    print(f"Checkpoint: {result.path}")
    for name, ap in result.history[-1]["ap"].items():
        kind = f"synthetic {name}" if result.synthetic else name
        values = " / ".join(f"{value:.3f}" for value in ap.values())
        print(f"Validation AP@0.3/0.5/0.7, {kind}, fresh, everything sent: {values}")
