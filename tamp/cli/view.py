"""`tamp view`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import with_flags
from tamp.data.settings import DatasetSettings
from tamp.pipeline.settings import ViewSettings


@with_flags(
    without=("sequences", "max_frames"),
    aliases={"thresholds": "--threshold", "volumes_mb": "--volume-mb"},
)
def command(
    dataset: Annotated[Path, typer.Argument(help="The dataset's folder.")],
    *,
    out: Annotated[Path, typer.Option(help="A .png, .pdf or .svg file.")] = Path("frame.png"),
    checkpoint: Annotated[
        Path | None, typer.Option(help="Adds detections and the cells sent.")
    ] = None,
    settings: ViewSettings,
    frames: DatasetSettings,
) -> None:
    """Draw one frame from above: points, ground truth and, with a checkpoint, cells and boxes."""
    from tamp.data.opening import survey
    from tamp.pipeline import view

    if settings.sequence is not None:
        frames = replace(frames, sequences=(settings.sequence,))
    opened, _ = survey(dataset, frames)  # its warnings are about AP, and a picture reports none
    print(view(opened, out, checkpoint=checkpoint, settings=replace(settings, sequence=None)))
