"""`tamp run`."""

import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tamp import InputError, TampWarning
from tamp.cli._options import Device, FrameRate, Json, numbers
from tamp.cli.fit import Iou, Model
from tamp.perception.levels import Precision, Receiver

if TYPE_CHECKING:
    from tamp.report import PipelineResult


def command(
    dataset: Annotated[Path, typer.Argument(help="Raw or converted RCooper data.")],
    checkpoint: Annotated[
        list[str],
        typer.Option(
            metavar="[SCENARIO=]PATH",
            help="One for all scenarios, or once each as corridor=PATH and intersection=PATH.",
        ),
    ],
    out: Annotated[Path, typer.Option(help="The folder for everything; the same one resumes.")],
    thresholds: Annotated[
        str | None, typer.Option(help="Like 0,0.01,0.1. [default: about 12 chosen for you]")
    ] = None,
    volumes_mb: Annotated[
        str | None, typer.Option(help="Megabits per frame, like 0.5,2,8.")
    ] = None,
    receiver: Annotated[Receiver, typer.Option(help="Where features are fused.")] = Receiver.EGO,
    device: Device = "auto",
    precision: Annotated[Precision, typer.Option(help="Of the convolutions.")] = Precision.FP32,
    fast: Annotated[bool, typer.Option("--fast", help="Keep AP within 0.005 only.")] = False,
    tf32: Annotated[bool, typer.Option("--tf32", help="Allow TF32 on CUDA.")] = False,
    intensity: Annotated[bool, typer.Option("--intensity", help="Keep the files' own.")] = False,
    split: Annotated[str, typer.Option(help="all, or RCooper's train or val sequences.")] = "all",
    scenario: Annotated[str | None, typer.Option(help="Only corridor or intersection.")] = None,
    sequences: Annotated[str | None, typer.Option(help="Like 106-105/seq-1,116-115.")] = None,
    max_frames: Annotated[int | None, typer.Option(help="At most this many frames.")] = None,
    frame_rate: FrameRate = None,
    skip_unreadable: Annotated[
        bool, typer.Option("--skip-unreadable", help="List unreadable frames and go on.")
    ] = False,
    aoi: Annotated[str | None, typer.Option(help="Ages in seconds. [default: 0,0.1,...,1]")] = None,
    labels: Annotated[str, typer.Option(help="The earlier or the later truth.")] = "earlier",
    ranking: Annotated[str, typer.Option(help="global, or frame as in OpenCOOD.")] = "global",
    resamples: Annotated[int, typer.Option(help="Draws of sequences, for intervals.")] = 200,
    model: Model = None,
    iou: Iou = 0.5,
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
    from tamp.data import open_dataset

    chosen, volumes = numbers("--thresholds", thresholds), numbers("--volumes-mb", volumes_mb)
    ages_s = numbers("--aoi", aoi)
    if os.environ.get("RANK", "0") != "0" and os.environ.get("WORLD_SIZE", "1") != "1":
        warnings.simplefilter("ignore", TampWarning)  # the first worker says the same
    opened = open_dataset(
        dataset,
        split=split,
        scenario=scenario,
        sequences=None if sequences is None else [name.strip() for name in sequences.split(",")],
        max_frames=max_frames,
        frame_rate_hz=frame_rate,
    )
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
