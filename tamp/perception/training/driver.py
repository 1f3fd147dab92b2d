"""`train`: from a dataset to a checkpoint folder."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import closing
from dataclasses import asdict, dataclass, fields
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp.data import Dataset, Frame
from tamp.perception.devices import describe_device, resolve_device, tf32_allowed
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.rules import method_rules
from tamp.perception.process_group import join_process_group
from tamp.perception.settings import DetectorSettings
from tamp.perception.training.folder import State, TrainingFolder
from tamp.perception.training.holdout import hold_out, spread, validation_frames
from tamp.perception.training.loop import TrainingLoop
from tamp.perception.training.networks import choose_start
from tamp.perception.training.samples import Samples
from tamp.perception.training.settings import Recipe, RecipeSettings, TrainingSettings

_SURVEYED_FRAMES = 200


@dataclass(frozen=True)
class TrainingResult:
    """What `train` left in `path`, which any command takes as a checkpoint."""

    path: Path
    history: tuple[dict[str, Any], ...]  # by epoch: epoch, loss, and ap[scenario]["ap_50"] etc.
    synthetic: bool  # the AP comes from generated scenes
    leader: bool  # this process is rank 0, which wrote the folder


def train(
    dataset: Dataset | str | Path,
    out: str | Path,
    *,
    validation: Dataset | str | Path | None = None,
    settings: TrainingSettings | None = None,
    show_progress: bool = True,
    **options: Any,
) -> TrainingResult:
    """Train Where2comm into a folder, or resume there if the settings are the same.

    Under torchrun, every process makes the same call and they share each step's frames.

    Args:
        dataset: The frames to learn from. Given as a path, only its training split is taken.
        out: The checkpoint folder: new, empty, or that of an earlier call.
        validation: Other data to validate on; else the dataset's split, else every tenth sequence.
        settings: The network, the recipe and the device; the defaults if None.
        show_progress: Whether to print a bar and each epoch's result on standard error.
        **options: Fields of `TrainingSettings`, which win over `settings`.

    Returns:
        The folder, and each epoch's loss and validation AP.

    Example:
        >>> result = train("RCooper", "corridor", scenario="corridor", epochs=30)
        >>> result.history[-1]["ap"]["corridor"]["ap_50"]
    """
    settings = TrainingSettings.of(settings, options)
    device = resolve_device(settings.device)
    learnt, held = hold_out(dataset, validation, settings.scenario)
    synthetic = learnt.synthetic or held.synthetic
    boxes = _some_truth(_frames(learnt))
    origin = choose_start(settings, boxes, learnt.benchmark)
    _check_reach(boxes, origin.config)

    # Both parts are read as `infer` will read them with the finished checkpoint.
    detecting = DetectorSettings(receiver=settings.receiver, keep_intensity=settings.keep_intensity)
    rules_of = cache(
        partial(method_rules, origin.checkpoint(Path(out), origin.weights), settings=detecting)
    )
    rules, held_rules = rules_of(learnt.benchmark), rules_of(held.benchmark)
    frames = _frames(learnt.under(rules.benchmark))
    held_out = validation_frames(held.under(held_rules.benchmark), settings.validation_frames)
    found: dict[str, Any] = {
        "frames": len(frames),
        "learning_rate": settings.learning_rate or origin.learning_rate,
        "fine_tuning": origin.sha256 is not None,
        "keep_intensity": rules.benchmark.keep_intensity,
        "on_vehicle": rules.benchmark.on_vehicle,
    }
    chosen = {spec.name: getattr(settings, spec.name) for spec in fields(RecipeSettings)}
    recipe = Recipe(**chosen | found)
    record = {
        "training_data": _fingerprint(frames),
        "validation_data": _fingerprint(frame for _, frame in held_out),
        "synthetic": synthetic,
        "start_sha256": origin.sha256,
        "network": asdict(origin.config),
        **asdict(recipe),
        "max_sensors": rules.benchmark.max_sensors,
    }
    folder = TrainingFolder(Path(out), record, origin.document)
    with join_process_group(device) as group, closing(folder), tf32_allowed(settings.tf32):
        if any(theirs != record for theirs in group.gather(lambda: record)):
            raise InputError("the processes were given different data or settings")
        if (idle := group.size - recipe.batch) > 0 and group.is_rank_0:
            warn(f"with a batch of {recipe.batch}, {idle} of the processes have no work")
        shown = show_progress and group.is_rank_0
        loop = TrainingLoop(
            settings, origin, recipe, held_out, held_rules, folder, group, device, shown
        )
        loop.say(f"Device: {describe_device(device, settings.device)}")
        loop.say(
            f"Learning from {len(frames)} frames of {len(learnt.sequences)} sequence(s), and "
            f"validating on {len(held_out)} of {len(held.sequences)} other(s)"
        )
        state = group.on_rank_0(lambda: folder.open() or State(origin.weights))
        loop.finish(state, Samples(frames, origin.config, recipe))
    return TrainingResult(folder.path, tuple(state.history), synthetic, group.is_rank_0)


def _frames(dataset: Dataset) -> list[Frame]:
    return [frame for sequence in dataset.sequences for frame in sequence.frames]


def _some_truth(frames: list[Frame]) -> Floats:
    surveyed = spread(frames, _SURVEYED_FRAMES)
    boxes = np.concatenate([frame.load_truth().boxes for frame in surveyed])
    if not len(boxes):
        raise InputError(
            f"{frames[0].label_paths[0]}: no vehicle to learn from in this or any of "
            f"{len(surveyed)} frames spread over the dataset; `tamp inspect` counts dropped labels"
        )
    return boxes


def _check_reach(boxes: Floats, config: NetworkConfig) -> None:
    low, high = np.array(config.range_m[:3]), np.array(config.range_m[3:])
    high[2] = min(high[2], low[2] + config.pillar_m[2])
    slack = boxes[:, 5:6] * [0, 0, 0.5]  # any part of its height will do
    share = ((boxes[:, :3] + slack > low) & (boxes[:, :3] - slack < high)).all(axis=1).mean()
    place = f"the network's range ({','.join(f'{value:g}' for value in config.range_m)} m)"
    if share == 0:
        raise InputError(f"no labelled vehicle lies within {place}")
    if share < 0.9:
        warn(f"only {share:.0%} of the labelled vehicles lie within {place}, which limits AP")


def _fingerprint(frames: Iterable[Frame]) -> str:
    """Of names within the dataset only, so that it may be moved or a damaged file replaced."""
    digest = hashlib.sha256()
    for path in (path for frame in frames for path in frame.label_paths):
        digest.update(os.fsencode(f"{'/'.join(path.parts[-3:])}\n"))
    return digest.hexdigest()
