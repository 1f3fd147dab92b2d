"""`tamp run`."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from tamp import InputError
from tamp.cli._options import Json, with_flags
from tamp.data.settings import DatasetSettings
from tamp.pipeline.settings import PipelineSettings


@with_flags()
def command(
    dataset: Annotated[Path, typer.Argument(help="The dataset's folder.")],
    checkpoint: Annotated[
        list[str],
        typer.Option(
            metavar="[SCENARIO=]PATH",
            help="One for all scenarios, or once each as corridor=PATH and intersection=PATH.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for everything; the same one resumes.")],
    frames: DatasetSettings,
    settings: PipelineSettings,
    json: Json = False,
) -> None:
    """From point clouds to a report: infer, table, fit and simulate."""
    from tamp.data import open_dataset

    opened = open_dataset(dataset, settings=frames)
    checkpoints = _by_scenario(checkpoint, {sequence.scenario for sequence in opened.sequences})

    from tamp.pipeline import run_pipeline  # torch takes seconds, so a mistyped path is told first
    from tamp.report.tables import summary_text

    if result := run_pipeline(opened, checkpoints, out, settings=settings, show_progress=True):
        print(summary_text(result, as_json=json))


def _by_scenario(options: list[str], scenarios: set[str]) -> dict[str, Path]:
    """A path with no name serves every scenario that has none of its own."""
    given: dict[str, Path] = {}
    for option in options:
        named = re.fullmatch(r"([\w-]+)=(.*)", option)
        if named and not os.path.lexists(option):  # epoch=3.pth may well be a file
            name, path = named[1].lower(), named[2]
        else:
            name, path = "", option
        if not path:
            raise InputError(f"--checkpoint {option}: the path is missing")
        if name in given:
            raise InputError(
                f"--checkpoint: given twice for {name or 'all scenarios'}; write one per "
                "scenario, like --checkpoint corridor=PATH --checkpoint intersection=PATH"
            )
        given[name] = Path(os.path.expanduser(path))  # noqa: PTH111 (shells leave name=~/x alone)
    general = given.pop("", None)
    return dict.fromkeys(scenarios, general) | given if general else given
