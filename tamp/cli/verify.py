"""`tamp verify`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tamp._settings import option
from tamp.cli._options import Json, with_flags
from tamp.data.settings import DatasetSettings
from tamp.perception.runs.settings import VerificationSettings

if TYPE_CHECKING:
    from tamp.perception import Verification


@dataclass(frozen=True, kw_only=True)
class _FewFrames(DatasetSettings):
    max_frames: int | None = option(2, "How many frames to compare.")


@with_flags(without=("frame_rate_hz",))
def command(
    dataset: Annotated[Path, typer.Argument(help="The dataset whose frames are compared.")],
    checkpoint: Annotated[Path, typer.Option(help="A checkpoint folder, or one weights file.")],
    frames: _FewFrames,
    settings: VerificationSettings,
    as_json: Json = False,
) -> None:
    """Check boxes, volume and AP against the CPU or OpenCOOD. Exits 1 if they differ."""
    from tamp._files.atomic import json_text
    from tamp.data.opening import survey

    opened, _ = survey(dataset, frames)  # no warnings: splits and time stamps do not matter here

    from tamp.perception import verify  # torch takes seconds, so a mistyped path is told first

    result = verify(opened, checkpoint, settings=settings, show_progress=True)
    print(json_text(result.to_dict()) if as_json else "\n".join(_lines(result)))
    if result.failures:
        raise typer.Exit(1)


def _lines(result: "Verification") -> Iterator[str]:
    frames = f"{result.frames} {'synthetic ' if result.synthetic else ''}frame(s)"
    yield f"{result.subject} against {result.reference} (ref.), on {frames}"
    yield "threshold  boxes   ref.  equal       bytes        ref.  AP@0.5    ref."
    for row in result.thresholds:
        boxes = f"{row.boxes:>6} {row.reference_boxes:>6} {row.matched_boxes:>6}"
        sent = f"{row.volume_bytes:>11.0f} {row.reference_volume_bytes:>11.0f}"
        yield f"{row.threshold:>9g} {boxes} {sent} {row.ap_50:>7.4f} {row.reference_ap_50:>7.4f}"
    yield f"Network and NMS, all thresholds, a frame: ref. {result.reference_frame_s:.3f} s"
    for run in (result, *result.others):
        times = f"{run.frame_s:.3f} s (ratio {run.reference_frame_s / run.frame_s:.1f})"
        yield f"  {run.subject}: {times}, {run.matched_share:.2%} of boxes equal"
    yield from (f"DIFFERS: {failure}" for failure in result.failures)
    if not result.failures:
        verdict = "Agrees" if result.exact else "Agrees in AP"
        yield f"{verdict}: {result.matched_share:.2%} of boxes within 1 cm and 0.001 in score"
