"""`tamp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import Device, Json
from tamp.cli.fit import Model
from tamp.cli.run import print_result


def command(
    out: Annotated[Path, typer.Option(help="The folder for everything.")] = Path("tamp-demo"),
    model: Model = None,
    device: Device = "auto",
    json: Json = False,
) -> None:
    """See the whole pipeline work, on synthetic scenes with the bundled weights."""
    from tamp.report import run_demo

    print_result(run_demo(out, model=model, device=device, show_progress=True), as_json=json)
