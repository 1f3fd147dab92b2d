"""`tamp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp.cli._options import Json, with_flags
from tamp.pipeline.settings import PipelineSettings

_OPTIONS = ("model", "device", "scan_rate_hz")


@with_flags(only=_OPTIONS)
def command(
    *,
    out: Annotated[Path, typer.Option(help="The folder for everything.")] = Path("tamp-demo"),
    settings: PipelineSettings,
    json: Json = False,
) -> None:
    """See the whole pipeline work, on synthetic scenes with the bundled weights."""
    from tamp.pipeline import run_demo
    from tamp.report.tables import summary_text

    options = {name: getattr(settings, name) for name in _OPTIONS}
    if result := run_demo(out, show_progress=True, **options):
        print(summary_text(result, as_json=json))
