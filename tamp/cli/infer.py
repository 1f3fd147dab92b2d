"""`tamp infer`."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tamp import TampWarning
from tamp.cli._settings import with_flags
from tamp.data.settings import DatasetSettings
from tamp.perception.levels import Precision, Receiver
from tamp.perception.settings import InferenceSettings

if TYPE_CHECKING:
    from tamp.data import Dataset

Data = Annotated[Path, typer.Argument(help="Raw or converted RCooper data.")]
Thresholds = Annotated[
    str | None,
    typer.Option(help="Like 0,0.01,0.1. [default: the run's own, or about 12 chosen for you]"),
]
Volumes = Annotated[str | None, typer.Option(help="Megabits per frame (Split), like 0.5,2,8.")]
Fusion = Annotated[Receiver, typer.Option(help="Fuse at the first sensor, or at a base station.")]
Arithmetic = Annotated[Precision, typer.Option(help="Of the convolutions.")]
Fast = Annotated[bool, typer.Option("--fast", help="Allow shortcuts that keep AP within 0.005.")]
Tf32 = Annotated[bool, typer.Option("--tf32", help="Allow TF32 on CUDA.")]
Intensity = Annotated[
    bool, typer.Option("--intensity", help="Keep the files' intensity; by default it is 1.")
]
Split = Annotated[str, typer.Option(help="all, or RCooper's train or val sequences.")]
Scenario = Annotated[str | None, typer.Option(help="Only corridor or intersection.")]
Sequences = Annotated[str | None, typer.Option(help="Only these, like 106-105/seq-1,116-115.")]
MaxFrames = Annotated[int | None, typer.Option(help="At most this many frames.")]
SkipUnreadable = Annotated[
    bool, typer.Option("--skip-unreadable", help="List unreadable frames and go on.")
]


@with_flags()
def command(
    dataset: Data,
    checkpoint: Annotated[Path, typer.Option(help="A checkpoint folder, or one weights file.")],
    out: Annotated[Path, typer.Option(help="The run folder to make, resume or extend.")],
    settings: InferenceSettings,
    frames: DatasetSettings,
) -> None:
    """Detect at many volumes and store the results. Run it again to resume or to add more."""
    from tamp.data import open_dataset

    opened = open_dataset(dataset, settings=frames)

    from tamp.perception import infer  # torch takes seconds, so a mistyped path is told first

    run = infer(opened, checkpoint, out, settings=settings, show_progress=True)
    if not run.leader:
        return
    count = f"{run.frames} {'synthetic ' if run.synthetic else ''}frame(s)"
    skipped = f", {len(run.skipped)} skipped" if run.skipped else ""
    print(f"{out}: {count} of {len(run.sequences)} sequence(s){skipped}")
    for title, values in (
        ("thresholds", [level.threshold for level in run.levels]),
        ("volumes in Mb", [level.volume_mb for level in run.levels]),
    ):
        if shown := [f"{value:.10g}" for value in values if value is not None]:
            print(f"{title}: {','.join(shown)}")


def open_selection(
    dataset: Path,
    split: str,
    scenario: str | None,
    sequences: str | None,
    max_frames: int | None,
    frame_rate_hz: float | None,
) -> "Dataset":
    """The frames that these options select. Under torchrun, only the first worker comments."""
    from tamp.data import open_dataset

    names = sequences.split(",") if isinstance(sequences, str) else sequences
    with warnings.catch_warnings():
        if os.environ.get("RANK", "0") != "0" and os.environ.get("WORLD_SIZE", "1") != "1":
            warnings.simplefilter("ignore", TampWarning)
        return open_dataset(
            dataset,
            split=split,
            scenario=scenario,
            sequences=names,
            max_frames=max_frames,
            frame_rate_hz=frame_rate_hz,
        )
