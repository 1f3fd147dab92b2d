"""`tamp view`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._settings import with_flags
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
    """Draw one frame from above: points, truth and, with a checkpoint, cells and detections."""
    from tamp.data import open_dataset
    from tamp.pipeline import view

    if settings.sequence is not None:
        frames = replace(frames, sequences=(settings.sequence,))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*use --split val")  # a picture reports no AP
        opened = open_dataset(dataset, settings=frames)
    print(view(opened, out, checkpoint=checkpoint, settings=replace(settings, sequence=None)))
