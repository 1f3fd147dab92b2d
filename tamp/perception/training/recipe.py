"""A training run's schedules, which follow from its settings and its number of frames."""

import math
from dataclasses import dataclass

from tamp.perception.training.settings import RecipeSettings

_WARM_UP_SHARE = 0.03
_NORM_MOMENTUM = 0.05
_FREE_NORM_SHARES = (0.3, 0.8)  # of the steps, at least and at most
_FREE_NORM_STEPS = 500  # frozen sooner, a new network learns slowly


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
        """Find a step's frames."""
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
        return max(_NORM_MOMENTUM, self.on_vehicle / (step + 1))

    def norms_frozen_at(self, step: int) -> bool:
        """Batch norm sees one frame at a time, so later steps use the statistics of inference.

        A checkpoint keeps the statistics that it came with.
        """
        least, most = (share * self.steps for share in _FREE_NORM_SHARES)
        return self.fine_tuning or step >= min(max(_FREE_NORM_STEPS, least), most)
