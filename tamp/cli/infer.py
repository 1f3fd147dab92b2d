"""`tamp infer`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import with_flags
from tamp.data.settings import DatasetSettings
from tamp.perception.runs.settings import InferenceSettings


@with_flags()
def command(
    dataset: Annotated[Path, typer.Argument(help="The dataset's folder.")],
    checkpoint: Annotated[Path, typer.Option(help="A checkpoint folder, or one weights file.")],
    out: Annotated[Path, typer.Option(help="The run folder to make, resume or extend.")],
    settings: InferenceSettings,
    frames: DatasetSettings,
) -> None:
    """Detect at many volumes and store the results. Run it again to resume or to add more."""
    from tamp.data import open_dataset

    opened = open_dataset(dataset, settings=frames)

    from tamp.perception import infer  # torch takes seconds, so a mistyped path is told first
    from tamp.perception.runs.folder import method_title

    run = infer(opened, checkpoint, out, settings=settings, show_progress=True)
    if not run.leader:
        return
    count = f"{run.frames} {'synthetic ' if run.synthetic else ''}frame(s)"
    skipped = f", {len(run.skipped)} skipped" if run.skipped else ""
    print(f"{out}: {count} of {len(run.sequences)} sequence(s){skipped}")
    if run.codec:
        shared_once = f"{run.calibration_bytes / 1000:.1f} kB of calibration shared once"
        print(f"codec {run.codec}: volumes are real bytes, besides {shared_once}")
    if settings.opencood is not None:
        print(run.volume_formula)
    if run.one_volume:
        print(f"{method_title(run.method, run.no_fusion)}: one volume")
        return
    for title, values in (
        ("thresholds", [level.threshold for level in run.levels]),
        ("volumes in Mb", [level.volume_mb for level in run.levels]),
    ):
        if shown := [f"{value:.10g}" for value in values if value is not None]:
            print(f"{title}: {','.join(shown)}")
