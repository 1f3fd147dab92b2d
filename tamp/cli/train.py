"""`tamp train`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from tamp.cli._options import Device, Json, numbers


def command(
    dataset: Annotated[Path, typer.Argument(help="A raw or converted RCooper dataset.")],
    out: Annotated[Path, Option(help="The checkpoint folder. The same command resumes there.")],
    network: Annotated[
        str | None, Option(help="small, rcooper, or an OpenCOOD config file. [default: small]")
    ] = None,
    # Not --start, which torchrun would take for an abbreviation of its own --start-method.
    start_from: Annotated[Path | None, Option(help="A checkpoint to go on from.")] = None,
    range_m: Annotated[
        str | None,
        Option("--range", help="Least x,y,z then greatest x,y,z in metres, for small or rcooper."),
    ] = None,
    receiver: Annotated[
        str, Option(help="ego (the first sensor) or edge (a base station).")
    ] = "ego",
    scenario: Annotated[str | None, Option(help="Only corridor or only intersection.")] = None,
    validation: Annotated[
        Path | None,
        Option(help="A dataset to validate on. [default: RCooper's split, or 1 sequence in 10]"),
    ] = None,
    validation_frames: Annotated[
        int, Option(help="The most frames of each scenario to score after each epoch.")
    ] = 300,
    epochs: Annotated[int, Option(help="Passes over the training frames.")] = 10,
    batch: Annotated[int, Option(help="Frames a step, over all processes.")] = 4,
    learning_rate: Annotated[
        float | None, Option(help="At its peak. [default: suits the network]")
    ] = None,
    crop_m: Annotated[
        float | None, Option(help="Learn from a square of this side in each frame: quicker.")
    ] = None,
    augment: Annotated[bool, Option(help="Mirror, turn, scale and shift frames.")] = True,
    intensity: Annotated[
        bool, Option("--intensity", help="Keep the points' intensity; then infer with it too.")
    ] = False,
    seed: Annotated[int, Option(help="For the first weights, the order and augmentation.")] = 0,
    device: Device = "auto",
    precision: Annotated[str, Option(help="fp32 or bf16.")] = "fp32",
    tf32: Annotated[bool, Option("--tf32", help="Allow TF32 on a GPU.")] = False,
    workers: Annotated[
        int | None, Option(help="Processes that read frames. [default: 0 on the CPU, else 4]")
    ] = None,
    save_every_s: Annotated[float, Option(help="Seconds between saves for resuming.")] = 120.0,
    opencood: Annotated[
        bool, Option("--opencood", help="Also write weights that OpenCOOD loads.")
    ] = False,
    json: Json = False,
) -> None:
    """Train Where2comm, on one device or under torchrun."""
    from tamp._files.atomic import json_text
    from tamp.perception.training import train

    result = train(
        dataset,
        out,
        network=network,
        start_from=start_from,
        range_m=numbers("--range", range_m),
        receiver=receiver,
        scenario=scenario,
        validation=validation,
        validation_frames=validation_frames,
        epochs=epochs,
        batch=batch,
        learning_rate=learning_rate,
        crop_m=crop_m,
        augment=augment,
        keep_intensity=intensity,
        seed=seed,
        device=device,
        precision=precision,
        tf32=tf32,
        workers=workers,
        save_every_s=save_every_s,
        opencood=opencood,
    )
    if not result.leader:
        return
    if json:
        summary = {"synthetic": result.synthetic, "history": result.history}
        print(json_text({"checkpoint": result.path, **summary}))
        return
    print(f"Checkpoint: {result.path}")
    for name, ap in result.history[-1]["ap"].items():
        kind = f"synthetic {name}" if result.synthetic else name
        values = " / ".join(f"{value:.3f}" for value in ap.values())
        print(f"Validation AP@0.3/0.5/0.7, {kind}, fresh, everything sent: {values}")
