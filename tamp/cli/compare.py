"""`tamp compare`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._settings import with_flags
from tamp.pipeline.method_settings import MethodComparisonSettings


@with_flags()
def command(
    runs: Annotated[list[Path], typer.Argument(help="Run folders of one dataset, one a method.")],
    out: Annotated[Path, typer.Option(help="The folder for methods.csv and its figure.")],
    settings: MethodComparisonSettings,
    scenario: Annotated[str | None, typer.Option(help="The scenario to keep.")] = None,
    pdf: Annotated[bool, typer.Option("--pdf", help="Write the figure as PDF too.")] = False,
) -> None:
    """Set methods side by side: AP against volume, against age, and on one link."""
    from tamp.pipeline import compare_methods

    found = compare_methods(runs, settings=settings, scenario=scenario, show_progress=True)
    paths = found.write(out, formats=("png", "pdf") if pdf else ("png",))
    print(found.summary(), "", *paths, sep="\n")
