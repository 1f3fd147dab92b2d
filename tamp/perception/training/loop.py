"""The steps and epochs of a training run: saving, validating, and stopping with nothing lost."""

import sys
import time
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

import torch

from tamp._errors import InputError
from tamp._progress import progress
from tamp.data import Frame
from tamp.perception.detector import Detector
from tamp.perception.engines.memory import is_out_of_memory
from tamp.perception.levels import Precision
from tamp.perception.models.rules import MethodRules
from tamp.perception.process_group import ProcessGroup
from tamp.perception.settings import DetectorSettings
from tamp.perception.training.folder import State, TrainingFolder
from tamp.perception.training.holdout import validation_ap
from tamp.perception.training.learner import Learner, StepFailed
from tamp.perception.training.networks import Start
from tamp.perception.training.samples import Samples
from tamp.perception.training.settings import Recipe, TrainingSettings


@dataclass(frozen=True)
class TrainingLoop:
    """One process's part in a run."""

    settings: TrainingSettings
    origin: Start
    recipe: Recipe
    held_out: list[tuple[str, Frame]]
    held_rules: MethodRules
    folder: TrainingFolder
    group: ProcessGroup
    device: torch.device
    show_progress: bool

    def finish(self, state: State, samples: Samples) -> None:
        """Take a run to its last step."""
        recipe = self.recipe
        if state.step:
            self.say(f"Resuming after step {state.step} of {recipe.steps}")
        if state.step and state.step % recipe.steps_per_epoch == 0:
            self._publish(state)
        try:
            if state.step < recipe.steps:
                self._learn(state, samples)
        except (RuntimeError, MemoryError) as error:  # outside a frame, so in the network's size
            if not is_out_of_memory(error):
                raise
            raise InputError(
                f"{self.device} has no memory for the network and its optimiser; free some, or "
                "choose another --device or --network. The same command resumes from the last save"
            ) from error

    def say(self, line: str) -> None:
        """Print on standard error, if progress is shown."""
        if self.show_progress:
            print(line, file=sys.stderr, flush=True)

    def _learn(self, state: State, samples: Samples) -> None:
        settings, recipe, group, first = self.settings, self.recipe, self.group, state.step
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
                    raise self._stop(state, learner, failure.cause) from None
                state.step, state.out_of_memory = step + 1, False
                advance(1)
                if state.step % recipe.steps_per_epoch == 0:
                    self._end_epoch(state, learner)
                elif group.is_rank_0 and time.monotonic() - saved_s >= settings.save_every_s:
                    state.weights, state.moments = learner.weights(), learner.moments()
                    self.folder.save_state(state)
                    saved_s = time.monotonic()

    def _stop(self, state: State, learner: Learner, cause: Exception) -> Exception:
        """Save the steps before a failed one, and return the error to raise."""
        state.out_of_memory = isinstance(cause, MemoryError)
        if state.step:  # a folder with no state stays free for other settings
            state.weights, state.moments = learner.weights(), learner.moments()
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
        state.weights, state.moments = learner.weights(), learner.moments()
        loss, state.epoch_loss_sum = state.epoch_loss_sum / self.recipe.steps_per_epoch, 0.0
        state.history.append({"epoch": len(state.history) + 1, "loss": loss, "ap": {}})
        self._publish(state)
        ap = state.history[-1]["ap"]
        scores = "".join(f", {name} AP@0.5 {each['ap_50']:.3f}" for name, each in ap.items())
        mark = " (synthetic)" if ap and self.folder.synthetic else ""
        self.say(f"Epoch {len(state.history)}/{self.recipe.epochs}: loss {loss:.3f}{scores}{mark}")

    def _publish(self, state: State) -> None:
        """Score a finished epoch unless that is done, and write it even if scoring fails."""

        def write() -> None:
            self.folder.save_state(state)
            self.folder.publish(state, opencood=self.settings.opencood)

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
        checkpoint = self.origin.checkpoint(self.folder.path, state.weights)
        settings = DetectorSettings(receiver=self.recipe.receiver, device=str(self.device))
        detector = self.group.on_every_rank(
            lambda: Detector(checkpoint, rules=self.held_rules, settings=settings)
        )
        return validation_ap(detector, self.held_out, self.group)
