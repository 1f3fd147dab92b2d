"""A checkpoint run over a dataset at many levels, into a run folder."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import torch

from tamp import __version__
from tamp._choices import choice
from tamp._errors import InputError, warn
from tamp.data.dataset import Dataset
from tamp.data.opening import open_dataset
from tamp.perception.detector import Detector
from tamp.perception.devices import resolve_device
from tamp.perception.evaluation.recordings import LevelKey
from tamp.perception.levels import Level, Precision, Receiver
from tamp.perception.models.checkpoint import Checkpoint, load_checkpoint
from tamp.perception.models.config import BOX_Z_RANGE_M, OUTPUT_LIMIT_M, NetworkConfig
from tamp.perception.process_group import join_process_group
from tamp.perception.runs.filling import Job, fill_run
from tamp.perception.runs.folder import Run
from tamp.perception.runs.manifest import Pass, Settings

# A worker that is done waits for the slowest one's whole share.
INFERENCE_PATIENCE = timedelta(days=14)


def infer(
    dataset: Dataset | str | Path,
    checkpoint: Checkpoint | str | Path,
    out: str | Path,
    *,
    thresholds: Iterable[float] | None = None,
    volumes_mb: Iterable[float] | None = None,
    receiver: Receiver | str = Receiver.EGO,
    device: str | torch.device = "auto",
    precision: Precision | str = Precision.FP32,
    fast: bool = False,
    keep_intensity: bool = False,
    tf32: bool = False,
    skip_unreadable: bool = False,
    show_progress: bool = False,
) -> Run:
    """Store every frame's truth, and its detections at every level, in the run folder `out`.

    Only what the folder lacks is computed, so calling again resumes a run or adds levels or
    sequences to it. Under torchrun every worker makes this call, and they share the sequences.

    Args:
        dataset: from `open_dataset`, or a path to open with its defaults.
        thresholds: confidences above which a cell is sent; 0 sends everything.
        volumes_mb: megabits to send per frame, by the paper's Split. With neither these nor
            thresholds, a run keeps its levels, and a new run gets about 12 thresholds spread
            evenly over log volume.
        fast: allow shortcuts that keep AP within 0.005.
        keep_intensity: use the files' intensity, where RCooper's checkpoints expect 1.
        tf32: let CUDA multiply float32 with 10-bit precision.
        skip_unreadable: list frames that cannot be read in `Run.skipped` and go on.
    """
    levels = [Level(threshold=value + 0.0) for value in (() if thresholds is None else thresholds)]
    levels += [Level(volume_mb=value + 0.0) for value in (() if volumes_mb is None else volumes_mb)]
    receiver, precision = choice(Receiver, receiver), choice(Precision, precision)
    place = resolve_device(device)
    if not isinstance(dataset, Dataset):
        dataset = open_dataset(dataset)
    if not any(sequence.frames for sequence in dataset.sequences):
        raise InputError(f"{dataset.root}: no frames are selected")
    loaded = checkpoint if isinstance(checkpoint, Checkpoint) else load_checkpoint(checkpoint)
    if loaded.config.fully:
        warn(f"{loaded.path}: its config says `fully: true`, so every level sends everything")

    settings = Settings(
        checkpoint_sha256=loaded.sha256,
        receiver=receiver,
        precision=precision,
        fast=fast,
        keep_intensity=keep_intensity,
        tf32=tf32,
        bytes_per_cell=loaded.config.bytes_per_cell,
        range_m=_reach_m(loaded.config),
        max_extent_m=loaded.config.max_extent_m,
        network=json.loads(json.dumps(asdict(loaded.config))),  # as it will read back
    )

    @cache
    def detector() -> Detector:
        return Detector(
            loaded,
            receiver=receiver,
            device=place,
            precision=precision,
            fast=fast,
            keep_intensity=keep_intensity,
            tf32=tf32,
        )

    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        record = Pass(
            started=datetime.now(UTC).isoformat(timespec="milliseconds"),
            dataset=_printable(dataset.root.absolute()),
            checkpoint=_printable(loaded.path.absolute()),
            device=place.type,
            workers=group.size,
            versions={"tamp": __version__, "torch": str(torch.__version__)},
            notes=tuple(map(_printable, dataset.notes)),
        )
        keys = [LevelKey.of(level) for level in levels]
        job = Job(
            Path(out), dataset, settings, keys, detector, record, skip_unreadable, show_progress
        )
        return fill_run(job, group)


def _reach_m(config: NetworkConfig) -> tuple[float, ...]:
    """The part of the config's range where points are used and boxes may be output."""
    pillars_top_m = config.range_m[2] + config.pillars_along(2) * config.pillar_m[2]
    lowest_m = (-OUTPUT_LIMIT_M, -OUTPUT_LIMIT_M, BOX_Z_RANGE_M[0])
    highest_m = (OUTPUT_LIMIT_M, OUTPUT_LIMIT_M, min(BOX_Z_RANGE_M[1], pillars_top_m))
    return (*map(max, config.range_m[:3], lowest_m), *map(min, config.range_m[3:], highest_m))


def _printable(text: object) -> str:
    """Paths may hold bytes that are not text."""
    return str(text).encode(errors="backslashreplace").decode()
