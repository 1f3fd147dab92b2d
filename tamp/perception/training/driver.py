"""`train`: from a dataset to a checkpoint folder, which a run that stops can resume from."""

import hashlib
import os
import sys
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, fields, replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data import Dataset, Frame
from tamp.perception.detector import Detector
from tamp.perception.devices import describe_device, is_out_of_memory, resolve_device, tf32_allowed
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.levels import DetectorSettings, Level, Precision
from tamp.perception.models.checkpoint import OWN_WEIGHTS, Checkpoint
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.rules import MethodRules, method_rules
from tamp.perception.process_group import ProcessGroup, join_process_group
from tamp.perception.training.folder import State, TrainingFolder
from tamp.perception.training.holdout import hold_out, spread, validation_frames
from tamp.perception.training.learner import Learner, StepFailed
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
    origin, learning_rate = choose_start(settings, boxes, learnt.benchmark)
    origin = replace(origin, path=Path(out) / OWN_WEIGHTS)
    _check_reach(boxes, origin.config)

    # Both parts are read as `infer` will read them with the finished checkpoint.
    detecting = DetectorSettings(receiver=settings.receiver, keep_intensity=settings.keep_intensity)
    rules_of = cache(partial(method_rules, origin, settings=detecting))
    rules, held_rules = rules_of(learnt.benchmark), rules_of(held.benchmark)
    frames = _frames(learnt.under(rules.benchmark))
    held_out = validation_frames(held.under(held_rules.benchmark), settings.validation_frames)
    found: dict[str, Any] = {
        "frames": len(frames),
        "learning_rate": settings.learning_rate or learning_rate,
        "fine_tuning": settings.start_from is not None,
        "keep_intensity": rules.benchmark.keep_intensity,
        "on_vehicle": rules.benchmark.on_vehicle,
    }
    chosen = {spec.name: getattr(settings, spec.name) for spec in fields(RecipeSettings)}
    recipe = Recipe(**chosen | found)
    record = {
        "training_data": _fingerprint(frames),
        "validation_data": _fingerprint(frame for _, frame in held_out),
        "synthetic": synthetic,
        "start_sha256": origin.sha256 or None,
        "network": asdict(origin.config),
        **asdict(recipe),
        "max_sensors": rules.benchmark.max_sensors,
    }
    folder = TrainingFolder(Path(out), record, origin.opencood_config)
    with join_process_group(device) as group, ExitStack() as lock, tf32_allowed(settings.tf32):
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
        state = group.on_rank_0(lambda: folder.open(lock) or State(origin.weights))
        try:
            loop.finish(state, Samples(frames, origin.config, recipe))
        except (RuntimeError, MemoryError) as error:  # outside a frame, so in the network's size
            if not is_out_of_memory(error):
                raise
            raise InputError(
                f"{device} has no memory for the network and its optimiser; free some, or "
                "choose another --device or --network. The same command resumes from the last save"
            ) from error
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


@dataclass(frozen=True)
class TrainingLoop:
    """One process's part in a run."""

    settings: TrainingSettings
    origin: Checkpoint
    recipe: Recipe
    held_out: list[tuple[str, Frame]]
    held_rules: MethodRules
    folder: TrainingFolder
    group: ProcessGroup
    device: torch.device
    show_progress: bool

    def finish(self, state: State, samples: Samples) -> None:
        """Take a run to its last step."""
        settings, recipe, group, first = self.settings, self.recipe, self.group, state.step
        if first:
            self.say(f"Resuming after step {first} of {recipe.steps}")
        if first and first % recipe.steps_per_epoch == 0:
            self._publish(state)
        learner = Learner(self.origin.config, state, recipe, self.device, group)
        stream = samples.stream(first, group, self.device, settings.workers)
        saved_s = time.monotonic()
        with (
            closing(stream),
            progress("Training", recipe.steps - first, show=self.show_progress) as advance,
        ):
            for step in range(first, recipe.steps):
                share = len(recipe.places(step)[group.rank :: group.size])
                try:
                    state.epoch_loss_sum += learner.step(step, islice(stream, share))
                except StepFailed as failure:
                    raise self._stop(state, learner, failure.args[0]) from None
                state.step, state.out_of_memory = step + 1, False
                advance(1)
                if state.step % recipe.steps_per_epoch == 0:
                    self._end_epoch(state, learner)
                elif group.is_rank_0 and time.monotonic() - saved_s >= settings.save_every_s:
                    learner.copy_into(state)
                    self.folder.save_state(state)
                    saved_s = time.monotonic()

    def say(self, line: str) -> None:
        if self.show_progress:
            print(line, file=sys.stderr, flush=True)

    def _stop(self, state: State, learner: Learner, cause: Exception) -> Exception:
        """Save the steps before a failed one, and return the error to raise."""
        state.out_of_memory = isinstance(cause, MemoryError)
        if state.step:  # a folder with no state stays free for other settings
            learner.copy_into(state)
            self.group.on_rank_0(lambda: self.folder.save_state(state))
        if not state.out_of_memory:
            return cause
        x_min, y_min, _, x_max, y_max, _ = self.origin.config.range_m
        whole_m = max(x_max - x_min, y_max - y_min)
        side_m = min(self.recipe.crop_m or whole_m, whole_m)
        half = " or --precision bf16" if self.recipe.precision == Precision.FP32 else ""
        return InputError(
            f"step {state.step + 1}: {self.device} is out of memory for {cause}. Repeat the "
            f"command with --crop-m {side_m / 2:.0f}{half}; it goes on after step {state.step}. "
            "A smaller --batch or more GPUs do not help, since frames pass one at a time"
        )

    def _end_epoch(self, state: State, learner: Learner) -> None:
        learner.copy_into(state)
        loss, state.epoch_loss_sum = state.epoch_loss_sum / self.recipe.steps_per_epoch, 0.0
        state.history.append({"epoch": len(state.history) + 1, "loss": loss, "ap": {}})
        self._publish(state)
        ap = state.history[-1]["ap"]
        scores = "".join(f", {name} AP@0.5 {each['ap_50']:.3f}" for name, each in ap.items())
        mark = " (synthetic)" if ap and self.folder.synthetic else ""
        self.say(f"Epoch {len(state.history)}/{self.recipe.epochs}: loss {loss:.3f}{scores}{mark}")

    def _publish(self, state: State) -> None:
        """Score a finished epoch unless that is done, and write it even if scoring fails."""
        write = partial(self.folder.publish, state, opencood=self.settings.opencood)
        try:
            if self.held_out and not state.history[-1]["ap"]:
                state.history[-1]["ap"] = self._validate(state)
        except (InputError, OSError) as error:
            state.out_of_memory = is_out_of_memory(error)
            self.group.on_rank_0(write)
            if not state.out_of_memory:
                raise
            raise InputError(
                f"epoch {len(state.history)} is saved, but {self.device} is out of memory for "
                "validation, which covers the whole range. Repeat the command with "
                "--validation-frames 0 to go on without it"
            ) from error
        state.out_of_memory = False
        self.group.on_rank_0(write)

    def _validate(self, state: State) -> dict[str, dict[str, float]]:
        """Each scenario's AP on the held-out frames, at age 0 and with everything sent."""
        checkpoint = replace(self.origin, weights=state.weights)
        settings = DetectorSettings(receiver=self.recipe.receiver, device=str(self.device))

        def detect_share() -> list[tuple[str, tuple[Floats, Floats], Floats]]:
            detector = Detector(checkpoint, rules=self.held_rules, settings=settings)
            outcomes = []
            for scenario, frame in self.held_out[self.group.rank :: self.group.size]:
                [found] = detector.detect(detector.prepare_frame(frame), [Level(threshold=0)])
                outcomes.append((scenario, (found.boxes, found.scores), frame.load_truth().boxes))
            return outcomes

        outcomes = [outcome for share in self.group.gather(detect_share) for outcome in share]
        results = {}
        for name in sorted({scenario for scenario, _, truth in outcomes if len(truth)}):
            _, found, truths = zip(*(each for each in outcomes if each[0] == name), strict=True)
            scores = score_frames(found, truths)
            results[name] = dict(zip(("ap_30", "ap_50", "ap_70"), scores, strict=True))
        return results
