"""`tamp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import Json
from tamp.cli._settings import with_flags
from tamp.pipeline.settings import PipelineSettings


@with_flags(only=("model", "device"))
def command(
    *,
    out: Annotated[Path, typer.Option(help="The folder for everything.")] = Path("tamp-demo"),
    settings: PipelineSettings,
    json: Json = False,
) -> None:
    """See the whole pipeline work, on synthetic scenes with the bundled weights."""
    from tamp.pipeline import run_demo
    from tamp.report.headline import summary_text

    if result := run_demo(out, model=settings.model, device=settings.device, show_progress=True):
        print(summary_text(result, as_json=json))
