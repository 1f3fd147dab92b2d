"""`tamp view`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import Device, FrameRate, numbers


def command(
    dataset: Annotated[Path, typer.Argument(help="A raw or converted dataset.")],
    out: Annotated[Path, typer.Option(help="A .png, .pdf or .svg file.")] = Path("frame.png"),
    sequence: Annotated[str | None, typer.Option(help="Like 106-105/seq-0.")] = None,
    frame: Annotated[
        int | None, typer.Option(help="Its place in the sequence, from 0. [default: a busy one]")
    ] = None,
    scenario: Annotated[str | None, typer.Option(help="corridor or intersection.")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Adds detections and the cells sent.")
    ] = None,
    thresholds: Annotated[
        str | None,
        typer.Option("--thresholds", "--threshold", help="A panel for each. [default: 0.01]"),
    ] = None,
    volumes_mb: Annotated[
        str | None, typer.Option("--volumes-mb", "--volume-mb", help="A panel for each.")
    ] = None,
    aoi: Annotated[str, typer.Option(help="Ages in seconds; a panel for each.")] = "0",
    labels: Annotated[str, typer.Option(help="Truth that is earlier or later.")] = "earlier",
    receiver: Annotated[str, typer.Option(help="ego or edge.")] = "ego",
    device: Device = "auto",
    frame_rate: FrameRate = None,
    width_m: Annotated[
        float | None, typer.Option(help="Of the ground shown. [default: fits the traffic]")
    ] = None,
    window: Annotated[
        bool, typer.Option("--window", help="Also open a 3D window; needs Open3D.")
    ] = False,
) -> None:
    """Draw one frame from above: points, truth and, with a checkpoint, cells and detections."""
    import warnings

    from tamp.data import open_dataset
    from tamp.pipeline.viewing import view

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*use --split val")  # a picture reports no AP
        opened = open_dataset(
            dataset,
            scenario=scenario,
            sequences=None if sequence is None else [sequence],
            frame_rate_hz=frame_rate,
        )
    picture = view(
        opened,
        out,
        frame=frame,
        checkpoint=checkpoint,
        thresholds=numbers("--thresholds", thresholds),
        volumes_mb=numbers("--volumes-mb", volumes_mb),
        aoi_s=numbers("--aoi", aoi) or (),
        labels=labels,
        receiver=receiver,
        device=device,
        width_m=width_m,
        window=window,
    )
    print(picture)
