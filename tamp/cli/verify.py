"""`tamp verify`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tamp import TampWarning
from tamp.cli import infer
from tamp.cli._options import Device, Json, numbers
from tamp.perception.levels import Precision, Receiver

if TYPE_CHECKING:
    from tamp.perception import Verification


def command(
    dataset: infer.Data,
    checkpoint: Annotated[Path, typer.Option(help="A checkpoint folder, or one weights file.")],
    opencood: Annotated[
        Path | None,
        typer.Option(help="Compare with this checkout. [default: with the plain network on cpu]"),
    ] = None,
    opencood_python: Annotated[
        str | None, typer.Option(help="The Python that runs OpenCOOD. [default: this one]")
    ] = None,
    device: Device = "auto",
    thresholds: Annotated[
        str | None, typer.Option(help="Like 0,0.01,0.1. [default: four chosen for you]")
    ] = None,
    receiver: infer.Fusion = Receiver.EGO,
    precision: infer.Arithmetic = Precision.FP32,
    fast: infer.Fast = False,
    tf32: infer.Tf32 = False,
    scenario: infer.Scenario = None,
    max_frames: Annotated[int, typer.Option(help="How many frames to compare.")] = 2,
    as_json: Json = False,
) -> None:
    """Check boxes, volume and AP against the CPU or OpenCOOD. Exits 1 if they differ."""
    from tamp._files.atomic import json_text
    from tamp.data import open_dataset

    chosen = numbers("--thresholds", thresholds)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TampWarning)  # splits and time stamps do not matter here
        opened = open_dataset(dataset, scenario=scenario, max_frames=max_frames)

    from tamp.perception import verify

    result = verify(
        opened,
        checkpoint,
        opencood=opencood,
        opencood_python=opencood_python,
        thresholds=chosen,
        receiver=receiver,
        device=device,
        precision=precision,
        fast=fast,
        tf32=tf32,
        show_progress=True,
    )
    print(json_text(result.to_dict()) if as_json else _in_words(result))
    if result.failures:
        raise typer.Exit(1)


def _in_words(result: "Verification") -> str:
    frames = f"{result.frames} {'synthetic ' * result.synthetic}frame(s)"
    table = [
        f"{row.threshold:>9g} {row.boxes:>6} {row.reference_boxes:>6} {row.matched_boxes:>6} "
        f"{row.volume_bytes:>11.0f} {row.reference_volume_bytes:>11.0f} "
        f"{row.ap_50:>7.4f} {row.reference_ap_50:>7.4f}"
        for row in result.thresholds
    ]
    verdict = [f"DIFFERS: {failure}" for failure in result.failures] or [
        f"Agrees{'' if result.exact else ' in AP'}: "
        f"{result.matched_share:.2%} of boxes within 1 cm and 0.001 in score"
    ]
    return "\n".join(
        [
            f"{result.subject} against {result.reference} (ref.), on {frames}",
            "threshold  boxes   ref.  equal       bytes        ref.  AP@0.5    ref.",
            *table,
            f"Network and NMS, all thresholds: {result.frame_s:.2f} s a frame, "
            f"ref. {result.reference_frame_s:.2f} s "
            f"(ratio {result.reference_frame_s / result.frame_s:.1f})",
            *verdict,
        ]
    )
