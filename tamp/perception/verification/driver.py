"""Running both sides of a verification on the same frames."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from tamp._errors import InputError
from tamp._progress import progress
from tamp.data import Dataset
from tamp.perception.detector import Detector, PreparedFrame
from tamp.perception.engines.reference import detect_plainly
from tamp.perception.levels import Detections, Level, Precision, Receiver
from tamp.perception.models.checkpoint import Checkpoint, build_network, load_checkpoint
from tamp.perception.verification.comparison import Outputs, Verification, agreement
from tamp.perception.verification.opencood import run_opencood

_DEFAULT_THRESHOLDS = 4


def verify(
    dataset: Dataset,
    checkpoint: str | PathLike[str] | Checkpoint,
    *,
    opencood: str | PathLike[str] | None = None,
    opencood_python: str | PathLike[str] | None = None,
    thresholds: Sequence[float] | None = None,
    receiver: Receiver | str = Receiver.EGO,
    device: str = "auto",
    precision: Precision | str = Precision.FP32,
    fast: bool = False,
    tf32: bool = False,
    show_progress: bool = False,
) -> Verification:
    """Compare tamp on `device` with a reference, on every frame of `dataset`.

    The reference is the checkout at `opencood`, run by `opencood_python` (default: this Python)
    on the same device. With no checkout it is the plain network on the CPU. All frames are held
    in memory, so open the dataset with `max_frames`.
    """
    if opencood_python is not None and opencood is None:
        raise InputError("--opencood-python: also give the checkout, with --opencood")
    if not isinstance(checkpoint, Checkpoint):
        checkpoint = load_checkpoint(checkpoint)
    detector = Detector(
        checkpoint, receiver=receiver, device=device, precision=precision, fast=fast, tf32=tf32
    )
    frames = [frame for sequence in dataset.sequences for frame in sequence.frames]
    truths = [frame.load_truth().boxes for frame in frames]
    if not any(map(len, truths)):
        raise InputError(f"{dataset.root}: these frames hold no labelled box; raise --max-frames")
    clouds = [frame.load_points() for frame in frames]
    prepared = [detector.prepare(points) for points in clouds]
    chosen = list(thresholds or detector.choose_thresholds(prepared[:1], _DEFAULT_THRESHOLDS))
    levels = [Level(threshold) for threshold in chosen]
    if opencood is None:
        name = "the plain network on cpu"
        plain = partial(detect_plainly, build_network(checkpoint), receiver=detector.receiver)
        theirs, their_s = _timed("Plain network", plain, prepared, levels, show_progress)
    else:
        name = f"OpenCOOD on {detector.device}"
        theirs, their_s = run_opencood(
            Path(opencood),
            checkpoint,
            clouds,
            chosen,
            python=opencood_python,
            receiver=detector.receiver,
            device=str(detector.device),
            show_progress=show_progress,
        )
    detector.detect(prepared[0], levels[-1:])  # so that loading the kernels is not timed
    ours, our_s = _timed("tamp", detector.detect, prepared, levels, show_progress)
    modes = [str(precision), *["fast"] * fast, *["TF32"] * tf32]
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
