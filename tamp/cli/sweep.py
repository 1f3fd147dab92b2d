"""`tamp sweep`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._settings import with_flags
from tamp.scheduler.settings import SweepSettings


@with_flags()
def command(
    models: Annotated[Path, typer.Option(help="The folder of model files that `tamp fit` wrote.")],
    out: Annotated[Path, typer.Option(help="Folder for the CSV files and figures.")],
    settings: SweepSettings,
) -> None:
    """Run the paper's nine experiments, and set its claims beside the results."""
    from tamp.report.figures.sweeps import save_sweep_figures
    from tamp.scheduler import sweep
    from tamp.scheduler.experiments.paper_sweep import find_models

    find_models(models)
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # fail now, not after minutes of work
    result = sweep(models, settings=settings, show_progress=True)
    result.write(out)
    save_sweep_figures(result, out)
    print(result.claims_markdown())
    print(f"Tables and figures are in {out}")
