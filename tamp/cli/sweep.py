"""`tamp sweep`."""

import tempfile
from pathlib import Path
from typing import Annotated

import typer


def command(
    models: Annotated[Path, typer.Option(help="The folder of model files that `tamp fit` wrote.")],
    out: Annotated[Path, typer.Option(help="Folder for the CSV files and figures.")],
    seeds: Annotated[int, typer.Option(help="How many runs to average at each setting.")] = 20,
    slots: Annotated[int, typer.Option(help="The length of a run.")] = 5000,
    volumes: Annotated[int, typer.Option(help="How many candidate volumes.")] = 32,
    scale: Annotated[
        float | None,
        typer.Option(
            help="Multiplies the paper's rates, budgets and volumes. "
            "[default: 1, unless the models do not cover 8 and 14 Mb]"
        ),
    ] = None,
) -> None:
    """Run the paper's nine experiments, and set its claims beside the results."""
    from tamp.report.figures.sweeps import save_sweep_figures
    from tamp.scheduler import sweep
    from tamp.scheduler.experiments.paper_sweep import find_models

    find_models(models)
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # fail now, not after minutes of work
    result = sweep(
        models, seeds=seeds, slots=slots, volumes=volumes, scale=scale, show_progress=True
    )
    result.write(out)
    save_sweep_figures(result, out)
    print(result.claims_markdown())
    print(f"Tables and figures are in {out}")
