"""`tamp export`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    run: Annotated[Path, typer.Argument(help="A run folder of `tamp infer`.")],
    out: Annotated[Path, typer.Option(help="The CSV file of detections to write.")],
    truth_out: Annotated[Path | None, typer.Option(help="Write the ground truth here.")] = None,
    scenario: Annotated[str | None, typer.Option(help="Only this scenario.")] = None,
    allow_incomplete: Annotated[
        bool, typer.Option("--allow-incomplete", help="Use the finished frames of a run.")
    ] = False,
) -> None:
    """Write a run's detections as CSV."""
    from tamp.perception import export_run

    count = export_run(
        run, out, truth_out=truth_out, scenario=scenario, allow_incomplete=allow_incomplete
    )
    print(f"{out}: {count} detections")
