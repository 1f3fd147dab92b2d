"""`tamp infer`."""

import os
import warnings
from pathlib import Path
from typing import Annotated

import typer

from tamp import TampWarning
from tamp.cli._options import Device, FrameRate, numbers
from tamp.perception.levels import Precision, Receiver


def command(
    dataset: Annotated[Path, typer.Argument(help="Raw or converted RCooper data.")],
    checkpoint: Annotated[Path, typer.Option(help="A checkpoint folder, or one weights file.")],
    out: Annotated[Path, typer.Option(help="The run folder to make, resume or extend.")],
    thresholds: Annotated[
        str | None,
        typer.Option(help="Like 0,0.01,0.1. [default: the run's own, or about 12 chosen for you]"),
    ] = None,
    volumes_mb: Annotated[
        str | None, typer.Option(help="Megabits to send per frame (Split), like 0.5,2,8.")
    ] = None,
    receiver: Annotated[
        Receiver, typer.Option(help="Fuse at the first sensor, or at a base station.")
    ] = Receiver.EGO,
    device: Device = "auto",
    precision: Annotated[Precision, typer.Option(help="Of the convolutions.")] = Precision.FP32,
    fast: Annotated[
        bool, typer.Option("--fast", help="Allow shortcuts that keep AP within 0.005.")
    ] = False,
    tf32: Annotated[bool, typer.Option("--tf32", help="Allow TF32 on CUDA.")] = False,
    intensity: Annotated[
        bool, typer.Option("--intensity", help="Keep the files' intensity; by default it is 1.")
    ] = False,
    split: Annotated[str, typer.Option(help="all, or RCooper's train or val sequences.")] = "all",
    scenario: Annotated[str | None, typer.Option(help="Only corridor or intersection.")] = None,
    sequences: Annotated[
        str | None, typer.Option(help="Only these, like 106-105/seq-1,116-115.")
    ] = None,
    max_frames: Annotated[int | None, typer.Option(help="At most this many frames.")] = None,
    frame_rate: FrameRate = None,
    skip_unreadable: Annotated[
        bool, typer.Option("--skip-unreadable", help="List unreadable frames and go on.")
    ] = False,
) -> None:
    """Detect at many volumes and store the results. Run it again to resume or to add more."""
    from tamp.data import open_dataset

    chosen, volumes = numbers("--thresholds", thresholds), numbers("--volumes-mb", volumes_mb)
    if os.environ.get("RANK", "0") != "0" and os.environ.get("WORLD_SIZE", "1") != "1":
        warnings.simplefilter("ignore", TampWarning)  # the first worker says the same
    opened = open_dataset(
        dataset,
        split=split,
        scenario=scenario,
        sequences=None if sequences is None else [name.strip() for name in sequences.split(",")],
        max_frames=max_frames,
        frame_rate_hz=frame_rate,
    )

    from tamp.perception import infer  # torch takes seconds, so a mistyped path is told first

    run = infer(
        opened,
        checkpoint,
        out,
        thresholds=chosen,
        volumes_mb=volumes,
        receiver=receiver,
        device=device,
        precision=precision,
        fast=fast,
        keep_intensity=intensity,
        tf32=tf32,
        skip_unreadable=skip_unreadable,
        show_progress=True,
    )
    if not run.leader:
        return
    frames = f"{run.frames} {'synthetic ' if run.synthetic else ''}frame(s)"
    skipped = f", {len(run.skipped)} skipped" if run.skipped else ""
    print(f"{out}: {frames} of {len(run.sequences)} sequence(s){skipped}")
    for title, values in (
        ("thresholds", [level.threshold for level in run.levels]),
        ("volumes in Mb", [level.volume_mb for level in run.levels]),
    ):
        if shown := [f"{value:.10g}" for value in values if value is not None]:
            print(f"{title}: {','.join(shown)}")
