"""`tamp fit`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import Json, with_flags
from tamp.fitting.settings import FitSettings


@with_flags()
def command(
    table: Annotated[Path, typer.Argument(help="An AP table: volume_bytes, aoi_s and ap_50.")],
    out: Annotated[Path, typer.Option(help="Folder for <scenario>.json and the plots.")],
    settings: FitSettings,
    scenario: Annotated[
        str | None, typer.Option(help="Fit only this one; or its name, if the table names none.")
    ] = None,
    sensors: Annotated[
        int | None, typer.Option(help="Sensors per region. [default: from the table's protocol]")
    ] = None,
    plots: Annotated[bool, typer.Option(help="Draw the fit.")] = True,
    pdf: Annotated[bool, typer.Option("--pdf", help="Write the plots as PDF too.")] = False,
    json: Json = False,
) -> None:
    """Fit a penalty model to each scenario of an AP table."""
    from tamp._files.atomic import json_text
    from tamp.fitting import fit_table

    fits = fit_table(table, settings=settings, scenario=scenario, sensors=sensors)
    paths = {name: fit.write(out) for name, fit in fits.items()}
    if plots:
        from tamp.report import save_fit_figures

        for fit in fits.values():
            save_fit_figures(fit, out, formats=("png", "pdf") if pdf else ("png",))
    if json:
        print(json_text({name: fits[name].to_dict() | {"path": paths[name]} for name in fits}))
        return
    for name, fit in fits.items():
        print(fit.summary(with_warnings=False))  # those have gone to standard error
        print(f"  model: {paths[name] or 'none written'}\n")
