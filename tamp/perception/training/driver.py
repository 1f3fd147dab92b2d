"""`train`: from a dataset to a checkpoint folder."""

import hashlib
import os
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tamp._choices import choice
from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data import Dataset, Frame
from tamp.perception.detector import Detector
from tamp.perception.devices import resolve_device, tf32_allowed
from tamp.perception.levels import Precision, Receiver
from tamp.perception.models.checkpoint import Checkpoint
from tamp.perception.models.config import NetworkConfig
from tamp.perception.process_group import ProcessGroup, join_process_group
from tamp.perception.training.folder import State, TrainingFolder
from tamp.perception.training.holdout import hold_out, spread
from tamp.perception.training.learner import Learner
from tamp.perception.training.networks import Start, choose_start
from tamp.perception.training.recipe import Recipe
from tamp.perception.training.samples import Samples
from tamp.perception.training.validation import validation_ap

_SURVEYED_FRAMES = 200


@dataclass(frozen=True)
class TrainingResult:
    """What `train` left in `path`, which any command takes as a checkpoint."""

    path: Path
    history: tuple[dict[str, Any], ...]  # by epoch: epoch, loss, and ap[scenario]["ap_50"] etc.
    synthetic: bool  # the AP comes from generated scenes
    leader: bool  # False under torchrun in all processes but the one that wrote the folder


def train(
    dataset: Dataset | str | Path,
    out: str | Path,
    *,
    network: str | Path | None = None,
    start_from: str | Path | None = None,
    range_m: Sequence[float] | None = None,
    receiver: Receiver | str = Receiver.EGO,
    scenario: str | None = None,
    validation: Dataset | str | Path | None = None,
    validation_frames: int = 300,
    epochs: int = 10,
    batch: int = 4,
    learning_rate: float | None = None,
    crop_m: float | None = None,
    augment: bool = True,
    keep_intensity: bool = False,
    seed: int = 0,
    device: str = "auto",
    precision: Precision | str = Precision.FP32,
    tf32: bool = False,
    workers: int | None = None,
    save_every_s: float = 120.0,
    opencood: bool = False,
    show_progress: bool = True,
) -> TrainingResult:
    """Train Where2comm into the folder `out`, or resume there if the settings are the same.

    Under torchrun, every process makes the same call and they share each step's frames.

    Args:
        dataset: given as a path, RCooper's validation sequences are held out.
        network: "small" (the default), "rcooper", or the path of an OpenCOOD config.
        start_from: a checkpoint to go on from, in place of `network`.
        range_m: a preset's least x, y, z and greatest x, y, z in the receiver's frame.
        validation: other data to validate on; else RCooper's split, else every tenth sequence.
        validation_frames: at most this many of each scenario are scored after each epoch.
        batch: frames a step, over all processes. Memory does not grow with it.
        learning_rate: at its peak; by default one that suits the network or checkpoint.
        crop_m: learn from a square of this side in each frame, which is quicker.
        workers: processes that read frames; by default none on the CPU, up to 4 on a GPU.
        save_every_s: the most work that a killed run loses.
        opencood: also write the weights in the form that OpenCOOD loads.
    """
    for name, value in (
        ("validation frames", validation_frames),
        ("workers", workers or 0),
        ("seconds between saves", save_every_s),
        ("seed", seed),
    ):
        if not value >= 0:
            raise InputError(f"{name} {value}: must be 0 or more")
    on = resolve_device(device)
    if workers is None:
        workers = 0 if on.type == "cpu" else min(4, os.cpu_count() or 1)
    data = hold_out(dataset, validation, scenario)
    frames, held_out = data.training_frames, data.validation_frames(validation_frames)
    boxes = _some_truth(frames)
    origin = choose_start(network, start_from, range_m, boxes, seed % 2**63)
    _check_reach(boxes, origin.config)
    recipe = Recipe(
        receiver=choice(Receiver, receiver),
        frames=len(frames),
        epochs=epochs,
        batch=batch,
        learning_rate=origin.learning_rate if learning_rate is None else learning_rate,
        crop_m=crop_m,
        augment=augment,
        keep_intensity=keep_intensity,
        precision=choice(Precision, precision),
        seed=seed,
        fine_tuning=origin.sha256 is not None,
    )
    settings = {
        "training_data": _fingerprint(frames),
        "validation_data": _fingerprint(frame for _, frame in held_out),
        "synthetic": data.synthetic,
        "start_sha256": origin.sha256,
        "network": asdict(origin.config),
        **asdict(recipe),
    }
    folder = TrainingFolder(Path(out), settings, origin.document)
    with join_process_group(on) as group, closing(folder), tf32_allowed(tf32):
        if any(theirs != settings for theirs in group.gather(lambda: settings)):
            raise InputError("the processes were given different data or settings")
        if group.size > batch and group.is_rank_0:
            warn(f"with a batch of {batch}, {group.size - batch} of the processes have no work")
        shown = show_progress and group.is_rank_0
        run = _Run(origin, recipe, held_out, folder, group, on, opencood, shown)
        state = group.on_rank_0(lambda: folder.open() or State(origin.weights))
        run.finish(state, Samples(frames, origin.config, recipe), workers, save_every_s)
    return TrainingResult(folder.path, tuple(state.history), data.synthetic, group.is_rank_0)


@dataclass(frozen=True)
class _Run:
    origin: Start
    recipe: Recipe
    held_out: list[tuple[str, Frame]]
    folder: TrainingFolder
    group: ProcessGroup
    device: torch.device
    opencood: bool
    show_progress: bool

    def finish(self, state: State, samples: Samples, workers: int, save_every_s: float) -> None:
        """Take `state` to the last step."""
        recipe, group, first = self.recipe, self.group, state.step
        if first:
            self._say(f"Resuming after step {first} of {recipe.steps}")
        if first == recipe.steps:
            group.on_rank_0(lambda: self.folder.publish(state, opencood=self.opencood))
            return
        learner = Learner(self.origin.config, state.weights, recipe, self.device, group)
        learner.restore_moments(state.moments)
        pin = self.device.type == "cuda"
        stream = samples.stream(first, group.rank, group.size, workers=workers, pin=pin)
        saved_s = time.monotonic()
        with (
            closing(stream),
            progress("Training", recipe.steps - first, show=self.show_progress) as advance,
        ):
            for step in range(first, recipe.steps):
                share = len(recipe.places(step)[group.rank :: group.size])
                state.epoch_loss_sum += learner.step(step, islice(stream, share))
                state.step = step + 1
                advance(1)
                if state.step % recipe.steps_per_epoch == 0:
                    self._end_epoch(state, learner)
                elif group.is_rank_0 and time.monotonic() - saved_s >= save_every_s:
                    state.weights, state.moments = learner.weights(), learner.moments()
                    self.folder.save_state(state)
                    saved_s = time.monotonic()

    def _end_epoch(self, state: State, learner: Learner) -> None:
        recipe, origin = self.recipe, self.origin
        state.weights, state.moments = learner.weights(), learner.moments()
        ap = {}
        if self.held_out:
            detector = Detector(
                Checkpoint(self.folder.path, origin.config, "", state.weights, origin.document),
                receiver=recipe.receiver,
                device=self.device,
                keep_intensity=recipe.keep_intensity,
            )
            ap = validation_ap(detector, self.held_out, self.group)
        loss, state.epoch_loss_sum = state.epoch_loss_sum / recipe.steps_per_epoch, 0.0
        state.history.append({"epoch": len(state.history) + 1, "loss": loss, "ap": ap})

        def write() -> None:
            self.folder.save_state(state)
            self.folder.publish(state, opencood=self.opencood)

        self.group.on_rank_0(write)
        scores = "".join(f", {name} AP@0.5 {each['ap_50']:.3f}" for name, each in ap.items())
        mark = " (synthetic)" if ap and self.folder.synthetic else ""
        self._say(f"Epoch {len(state.history)}/{recipe.epochs}: loss {loss:.3f}{scores}{mark}")

    def _say(self, line: str) -> None:
        if self.show_progress:
            print(line, file=sys.stderr, flush=True)


def _some_truth(frames: list[Frame]) -> NDArray[np.float64]:
    surveyed = spread(frames, _SURVEYED_FRAMES)
    boxes = np.concatenate([frame.load_truth().boxes for frame in surveyed])
    if not len(boxes):
        raise InputError(
            f"{frames[0].label_paths[0]}: no vehicle to learn from in this or any of "
            f"{len(surveyed)} frames spread over the dataset; `tamp inspect` counts dropped labels"
        )
    return boxes


def _check_reach(boxes: NDArray[np.float64], config: NetworkConfig) -> None:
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
