"""The options of training, and the schedules that follow from them. Needs no torch."""

import math
from dataclasses import dataclass
from pathlib import Path

from tamp._errors import InputError
from tamp._settings import Settings, option
from tamp.perception.levels import Precision, Receiver

_WARM_UP_SHARE = 0.03
_NORM_MOMENTUM = 0.05
_FREE_NORM_SHARES = (0.3, 0.8)  # of the steps, at least and at most
_FREE_NORM_STEPS = 500  # frozen sooner, a new network learns slowly


@dataclass(frozen=True, kw_only=True)
class RecipeSettings(Settings):
    """The options that decide the weights, and so may not change when a run resumes."""

    receiver: Receiver = option(Receiver.EGO, "The receiver that you will infer with.")
    epochs: int = option(10, "Passes over the training frames.")
    batch: int = option(4, "Frames a step, over all processes. Memory does not grow with it.")
    learning_rate: float | None = option(None, "At its peak.", unset="suits the network")
    crop_m: float | None = option(
        None, "Learn from a square of this side in each frame: less time and memory."
    )
    augment: bool = option(
        True, "Mirror, turn, scale and shift frames.", flag="--augment/--no-augment"
    )
    keep_intensity: bool = option(
        False, "On RCooper, keep the points' intensity; then infer with it too.", flag="--intensity"
    )
    precision: Precision = option(Precision.FP32, "fp32 or bf16.")
    seed: int = option(0, "For the first weights, the order of frames and augmentation.")


@dataclass(frozen=True, kw_only=True)
class TrainingSettings(RecipeSettings):
    """What `train` learns, from which frames, and on which device."""

    network: str | Path | None = option(
        None, "small, rcooper, or an OpenCOOD config file.", unset="small"
    )
    # Not --start, which torchrun would take for an abbreviation of its own --start-method.
    start_from: Path | str | None = option(None, "A checkpoint to go on from.")
    range_m: tuple[float, ...] | None = option(
        None, "A preset's least x,y,z then greatest x,y,z, in metres.", flag="--range"
    )
    scenario: str | None = option(None, "Only corridor or only intersection.")
    validation_frames: int = option(
        300, "The most frames of each scenario to score after each epoch."
    )
    device: str = option("auto", "auto, cpu, cuda, cuda:1, mps or any torch device.")
    tf32: bool = option(False, "Allow TF32 on CUDA.")
    workers: int | None = option(
        None, "Processes that read frames.", unset="0 on the CPU, else up to 4"
    )
    save_every_s: float = option(120.0, "Seconds between saves: the most that a killed run loses.")
    opencood: bool = option(False, "Also write weights that OpenCOOD loads.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("epochs", "batch", "seed", "validation_frames", "workers", "save_every_s"):
            least = 1 if name in ("epochs", "batch") else 0
            if (value := getattr(self, name)) is not None and not value >= least:
                raise InputError(f"{name.replace('_', ' ')} {value}: must be {least} or more")
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            raise InputError(f"learning rate {self.learning_rate}: must be above 0")
        if self.crop_m is not None and not 0 < self.crop_m < math.inf:
            raise InputError(f"crop {self.crop_m} m: must be above 0")
        if self.precision == Precision.FP16:
            raise InputError("precision fp16: its gradients underflow; train in fp32 or bf16")


@dataclass(frozen=True, kw_only=True)
class Recipe(RecipeSettings):
    """The settings, completed by the data and the first weights. Stored in `training.json`."""

    frames: int  # in an epoch
    learning_rate: float
    fine_tuning: bool = False
    on_vehicle: bool = False

    @property
    def steps_per_epoch(self) -> int:
        """The last of them may have a short batch."""
        return math.ceil(self.frames / self.batch)

    @property
    def steps(self) -> int:
        """Of the whole run."""
        return self.epochs * self.steps_per_epoch

    def places(self, step: int) -> range:
        """The places of a step's frames in its epoch's order."""
        first = step % self.steps_per_epoch * self.batch
        return range(first, min(first + self.batch, self.frames))

    def learning_rate_at(self, step: int) -> float:
        """A linear rise, then half a cosine."""
        rise = min((step + 1) / (_WARM_UP_SHARE * self.steps), 1.0)
        return self.learning_rate * rise * (1 + math.cos(math.pi * step / self.steps)) / 2

    def norm_momentum_at(self, step: int) -> float:
        """On a vehicle, batch norm starts with the plain mean of the steps so far.

        A car's maps are so sparse that the first variance of 1 would outweigh the measured one for
        a hundred steps, during which the network detects nothing.
        """
        return max(_NORM_MOMENTUM, 1 / (step + 1)) if self.on_vehicle else _NORM_MOMENTUM

    def norms_frozen_at(self, step: int) -> bool:
        """Batch norm sees one frame at a time, so later steps use the statistics of inference.

        A checkpoint keeps the statistics that it came with.
        """
        least, most = (share * self.steps for share in _FREE_NORM_SHARES)
        return self.fine_tuning or step >= min(max(_FREE_NORM_STEPS, least), most)
