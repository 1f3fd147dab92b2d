"""`tamp run`."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tamp import InputError
from tamp.cli import fit, infer, table
from tamp.cli._options import Device, FrameRate, Json, numbers
from tamp.perception.levels import Precision, Receiver

if TYPE_CHECKING:
    from tamp.report import PipelineResult


def command(
    dataset: infer.Data,
    checkpoint: Annotated[
        list[str],
        typer.Option(
            metavar="[SCENARIO=]PATH",
            help="One for all scenarios, or once each as corridor=PATH and intersection=PATH.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for everything; the same one resumes.")],
    thresholds: infer.Thresholds = None,
    volumes_mb: infer.Volumes = None,
    receiver: infer.Fusion = Receiver.EGO,
    device: Device = "auto",
    precision: infer.Arithmetic = Precision.FP32,
    fast: infer.Fast = False,
    tf32: infer.Tf32 = False,
    intensity: infer.Intensity = False,
    split: infer.Split = "all",
    scenario: infer.Scenario = None,
    sequences: infer.Sequences = None,
    max_frames: infer.MaxFrames = None,
    frame_rate: FrameRate = None,
    skip_unreadable: infer.SkipUnreadable = False,
    aoi: table.Ages = None,
    labels: table.Labels = "earlier",
    ranking: table.Ranking = "global",
    resamples: table.Resamples = 200,
    model: fit.Model = None,
    iou: fit.Iou = 0.5,
    seeds: Annotated[int, typer.Option(help="Simulations of each policy.")] = 20,
    scale: Annotated[
        float | None,
        typer.Option(
            help="Multiplies the paper's rates and budget. [default: to suit the volumes]"
        ),
    ] = None,
    json: Json = False,
) -> None:
    """From point clouds to a report: infer, table, fit and simulate."""
    chosen, volumes = numbers("--thresholds", thresholds), numbers("--volumes-mb", volumes_mb)
    ages_s = numbers("--aoi", aoi)
    opened = infer.open_selection(dataset, split, scenario, sequences, max_frames, frame_rate)
    checkpoints = _by_scenario(checkpoint, {sequence.scenario for sequence in opened.sequences})

    from tamp.report import run_pipeline  # torch takes seconds, so a mistyped path is told first

    result = run_pipeline(
        opened,
        checkpoints,
        out,
        thresholds=chosen,
        volumes_mb=volumes,
        receiver=receiver,
        device=device,
        precision=precision,
        fast=fast,
        keep_intensity=intensity,
        tf32=tf32,
        skip_unreadable=skip_unreadable,
        aoi_s=ages_s,
        labels=labels,
        ranking=ranking,
        resamples=resamples,
        model=model,
        iou=iou,
        seeds=seeds,
        scale=scale,
        show_progress=True,
    )
    print_result(result, as_json=json)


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


def print_result(result: "PipelineResult | None", *, as_json: bool) -> None:
    """The headline and where the files are; nothing in torchrun's other workers."""
    from tamp._files.atomic import json_text
    from tamp.report.headline import summary_text

    if result is not None:
        print(json_text(result.to_dict()) if as_json else summary_text(result))
