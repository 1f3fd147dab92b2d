"""`tamp verify`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tamp._settings import option
from tamp.cli._options import Json
from tamp.cli._settings import with_flags
from tamp.data.settings import DatasetSettings
from tamp.perception.verification.settings import VerificationSettings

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
    print(json_text(result.to_dict()) if as_json else _in_words(result))
    if result.failures:
        raise typer.Exit(1)


def _in_words(result: "Verification") -> str:
    frames = f"{result.frames} {'synthetic ' if result.synthetic else ''}frame(s)"
    table = [
        f"{row.threshold:>9g} {row.boxes:>6} {row.reference_boxes:>6} {row.matched_boxes:>6} "
        f"{row.volume_bytes:>11.0f} {row.reference_volume_bytes:>11.0f} "
        f"{row.ap_50:>7.4f} {row.reference_ap_50:>7.4f}"
        for row in result.thresholds
    ]
    times = [
        f"  {run.subject}: {run.frame_s:.3f} s (ratio {run.reference_frame_s / run.frame_s:.1f}), "
        f"{run.matched_share:.2%} of boxes equal"
        for run in (result, *result.others)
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
            f"Network and NMS, all thresholds, a frame: ref. {result.reference_frame_s:.3f} s",
            *times,
            *verdict,
        ]
    )
