"""The settings that decide what a training run produces, and the schedules that follow."""

import math
from dataclasses import dataclass

from tamp._errors import InputError
from tamp.perception.levels import Precision, Receiver

_WARM_UP_SHARE = 0.03
_FREE_NORM_SHARES = (0.3, 0.8)  # of the steps, at least and at most
_FREE_NORM_STEPS = 500  # frozen sooner, a new network learns slowly


@dataclass(frozen=True)
class Recipe:
    receiver: Receiver
    frames: int  # in an epoch
    epochs: int
    batch: int  # frames a step, over all processes
    learning_rate: float
    crop_m: float | None
    augment: bool
    keep_intensity: bool
    precision: Precision
    seed: int
    fine_tuning: bool = False

    def __post_init__(self) -> None:
        for name, least in (("epochs", 1), ("batch", 1), ("seed", 0)):
            if not least <= getattr(self, name) < 2**63:
                raise InputError(f"{name} {getattr(self, name)}: must be {least} or more")
        if not 0 < self.learning_rate < math.inf:
            raise InputError(f"learning rate {self.learning_rate}: must be above 0")
        if self.crop_m is not None and not 0 < self.crop_m < math.inf:
            raise InputError(f"crop {self.crop_m} m: must be above 0")
        if self.precision == Precision.FP16:
            raise InputError("precision fp16: its gradients underflow; train in fp32 or bf16")

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.frames / self.batch)

    @property
    def steps(self) -> int:
        return self.epochs * self.steps_per_epoch

    def places(self, step: int) -> range:
        """Where the frames of a step stand in their epoch's order."""
        first = step % self.steps_per_epoch * self.batch
        return range(first, min(first + self.batch, self.frames))

    def learning_rate_at(self, step: int) -> float:
        """A linear rise, then half a cosine."""
        rise = min((step + 1) / (_WARM_UP_SHARE * self.steps), 1.0)
        return self.learning_rate * rise * (1 + math.cos(math.pi * step / self.steps)) / 2

    def norms_frozen_at(self, step: int) -> bool:
        """Batch norm sees one frame at a time, so later steps use the statistics of inference.

        A checkpoint keeps the statistics that it came with.
        """
        least, most = (share * self.steps for share in _FREE_NORM_SHARES)
        return self.fine_tuning or step >= min(max(_FREE_NORM_STEPS, least), most)
