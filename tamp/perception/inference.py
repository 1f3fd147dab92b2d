"""A checkpoint run over a dataset at many levels, into a run folder."""

import json
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from tamp import __version__
from tamp._errors import InputError, warn
from tamp._settings import keywords_of
from tamp.data.dataset import Dataset
from tamp.data.opening import open_dataset
from tamp.perception.detector import Detector
from tamp.perception.devices import resolve_device
from tamp.perception.models.checkpoint import Checkpoint, load_checkpoint
from tamp.perception.process_group import join_process_group
from tamp.perception.runs.filling import Job, fill_run
from tamp.perception.runs.folder import Run
from tamp.perception.runs.manifest import Pass, StoredSettings
from tamp.perception.settings import InferenceSettings

# A worker that is done waits for the slowest one's whole share.
INFERENCE_PATIENCE = timedelta(days=14)


@keywords_of(InferenceSettings)
def infer(
    dataset: Dataset | str | Path,
    checkpoint: Checkpoint | str | Path,
    out: str | Path,
    *,
    settings: InferenceSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Run:
    """Store every frame's truth, and its detections at every level, in a run folder.

    Only what the folder lacks is computed, so calling again resumes a run or adds levels or
    sequences to it. Under torchrun every worker makes this call, and they share the sequences.

    Args:
        dataset: From `open_dataset`, or a path to open with its defaults.
        checkpoint: From `load_checkpoint`, or a path for it.
        out: The run folder to make, resume or extend.
        settings: The levels, and how the network is run. With no levels, a run keeps its own,
            and a new run gets about 12 thresholds spread evenly over log volume.
        show_progress: Report on standard error.
        **options: Fields of `InferenceSettings`, which win over `settings`.

    Returns:
        The state of the folder once every worker has finished.
    """
    settings = InferenceSettings.of(settings, options)
    device = resolve_device(settings.device)
    if not isinstance(dataset, Dataset):
        dataset = open_dataset(dataset)
    if not any(sequence.frames for sequence in dataset.sequences):
        raise InputError(f"{dataset.root}: no frames are selected")
    loaded = checkpoint if isinstance(checkpoint, Checkpoint) else load_checkpoint(checkpoint)
    if loaded.config.fully:
        warn(f"{loaded.path}: its config says `fully: true`, so every level sends everything")

    stored = StoredSettings(
        **{
            name: value
            for name, value in vars(settings).items()
            if name in StoredSettings.model_fields
        },
        checkpoint_sha256=loaded.sha256,
        bytes_per_cell=loaded.config.bytes_per_cell,
        range_m=loaded.config.reach_m(dataset.benchmark),
        max_extent_m=loaded.config.max_extent_m,
        network=json.loads(json.dumps(asdict(loaded.config))),  # as it will read back
    )
    detector = cache(partial(Detector, loaded, settings=settings, device=device))
    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        record = Pass(
            started=datetime.now(UTC).isoformat(timespec="milliseconds"),
            dataset=_printable(dataset.root.absolute()),
            checkpoint=_printable(loaded.path.absolute()),
            device=device.type,
            workers=group.size,
            versions={"tamp": __version__, "torch": str(torch.__version__)},
            notes=tuple(map(_printable, dataset.notes)),
        )
        job = Job(Path(out), dataset, settings, stored, detector, record, show_progress)
        return fill_run(job, group)


def _printable(text: object) -> str:
    """Paths may hold bytes that are not text."""
    return str(text).encode(errors="backslashreplace").decode()
