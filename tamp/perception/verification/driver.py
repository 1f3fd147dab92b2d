"""Running both sides of a verification on the same frames."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

from tamp._errors import InputError
from tamp._progress import progress
from tamp._settings import keywords_of
from tamp.data import Dataset
from tamp.perception.detector import Detector, PreparedFrame
from tamp.perception.engines.reference import detect_by_reference
from tamp.perception.levels import Detections, Level, Precision
from tamp.perception.models.checkpoint import Checkpoint, build_network, load_checkpoint
from tamp.perception.verification.comparison import Outputs, Verification, agreement
from tamp.perception.verification.opencood import run_opencood
from tamp.perception.verification.settings import VerificationSettings

_DEFAULT_THRESHOLDS = 4


@keywords_of(VerificationSettings)
def verify(
    dataset: Dataset,
    checkpoint: str | PathLike[str] | Checkpoint,
    *,
    settings: VerificationSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Verification:
    """Compare tamp on a device with a reference, on every frame of a dataset.

    The reference is the checkout at `opencood`, on the same device. With no checkout it is tamp's
    own reference network on the CPU.

    Args:
        dataset: All its frames are held in memory, so open it with `max_frames`.
        checkpoint: Loaded, or its folder or weights file.
        settings: How to run each side; the defaults if None.
        show_progress: Whether to show bars on standard error.
        **options: Fields of `VerificationSettings`, which win over `settings`.

    Returns:
        Boxes, bytes, AP and time of both sides, and the limits that were exceeded.
    """
    settings = VerificationSettings.of(settings, options)
    if not isinstance(checkpoint, Checkpoint):
        checkpoint = load_checkpoint(checkpoint)
    detector = Detector(checkpoint, settings=settings)
    frames = [frame for sequence in dataset.sequences for frame in sequence.frames]
    truths = [frame.load_truth().boxes for frame in frames]
    if not any(map(len, truths)):
        raise InputError(f"{dataset.root}: these frames hold no labelled box; raise --max-frames")
    clouds = [frame.load_points() for frame in frames]
    prepared = [detector.prepare(points) for points in clouds]
    chosen = settings.thresholds or detector.choose_thresholds(prepared[:1], _DEFAULT_THRESHOLDS)
    levels = [Level(threshold) for threshold in chosen]
    if settings.opencood is None:
        name = "the reference network on cpu"
        detect = partial(detect_by_reference, build_network(checkpoint), receiver=settings.receiver)
        theirs, their_s = _timed("Reference network", detect, prepared, levels, show_progress)
    else:
        name = f"OpenCOOD on {detector.device}"
        resolved = replace(settings, thresholds=tuple(chosen), device=str(detector.device))
        theirs, their_s = run_opencood(checkpoint, clouds, resolved, show_progress)
    detector.detect(prepared[0], levels[-1:])  # so that loading the kernels is not timed
    ours, our_s = _timed("tamp", detector.detect, prepared, levels, show_progress)
    modes = [str(settings.precision), *["fast"] * settings.fast, *["TF32"] * settings.tf32]
    return Verification(
        subject=f"tamp on {detector.device} ({', '.join(modes)})",
        reference=name,
        frames=len(frames),
        synthetic=dataset.synthetic,
        exact=modes == [Precision.FP32],
        thresholds=tuple(map(partial(agreement, truths=truths), chosen, ours, theirs)),
        frame_s=our_s / len(frames),
        reference_frame_s=their_s / len(frames),
    )


def _timed(
    description: str,
    detect: Callable[[PreparedFrame, Sequence[Level]], list[Detections]],
    frames: Sequence[PreparedFrame],
    levels: Sequence[Level],
    show_progress: bool,
) -> tuple[list[Outputs], float]:
    outputs = [Outputs([], []) for _ in levels]
    with progress(description, len(frames), show=show_progress) as advance:
        started_s = time.perf_counter()
        for frame in frames:
            for own, found in zip(outputs, detect(frame, levels), strict=True):
                own.found.append((found.boxes, found.scores))
                own.volumes_bytes.append(found.volume_bytes)
            advance(1)
        return outputs, time.perf_counter() - started_s
