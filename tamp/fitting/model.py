"""A penalty model: AP as a function of age and volume, with the ranges it holds for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.fitting.decay import best_exponential
from tamp.fitting.formulas import FORMULAS
from tamp.fitting.formulas.base import log2_bytes_of
from tamp.fitting.grid import MONOTONE_TABLE, ApGrid


def model_names() -> tuple[str, ...]:
    """List every kind of penalty model."""
    return (*FORMULAS, MONOTONE_TABLE)


def check_model_name(name: str, *, also: tuple[str, ...] = ()) -> None:
    """Refuse a name that is not a model's, suggesting the nearest."""
    known = (*model_names(), *also)
    if name not in known:
        near = get_close_matches(name.lower(), known, n=1)
        hint = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"
        raise InputError(f"model: {name!r} is unknown; {hint}")


@dataclass(frozen=True, kw_only=True)
class PenaltyModel:
    """AP against age and volume for one kind of region.

    `parameters` are the paper's, by name; a `monotone-table` has none and holds a `table`.
    `volume_range_mb` and `aoi_range_s` are what the model was fitted on. `compensated` says that
    its table was scored with a tracker, so that the simulator assumes no compensation on top.
    `update_interval_s` is how often that tracker was fed; None for every frame. With a `codec`,
    volumes are the bytes of real messages, which the simulator does not compress again.
    """

    name: str
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    volume_range_mb: tuple[float, float]
    sensors: int
    aoi_range_s: tuple[float, float] | None = None
    synthetic: bool = False
    source: str = ""
    table: ApGrid | None = None
    compensated: bool = False
    codec: str | None = None
    update_interval_s: float | None = None

    def __post_init__(self) -> None:
        check_model_name(self.name)
        self._check_parameters()
        low, high = self.volume_range_mb
        if not 0 < low <= high < math.inf:
            raise InputError(f"volume_range_mb: [{low}, {high}] must be above 0, smallest first")
        if self.aoi_range_s and not 0 <= self.aoi_range_s[0] <= self.aoi_range_s[1] < math.inf:
            raise InputError(f"aoi_range_s: {[*self.aoi_range_s]} must be >= 0, youngest first")
        if self.sensors < 1:
            raise InputError(f"sensors: {self.sensors} must be 1 or more")
        if self.update_interval_s is not None and not 0 < self.update_interval_s < math.inf:
            raise InputError(f"update_interval_s: {self.update_interval_s} must be above 0")
        if self.codec == "":
            raise InputError("codec: is empty; name it, or leave the key out")
        if (self.table is not None) != (self.name == MONOTONE_TABLE):
            raise InputError(f"table: {MONOTONE_TABLE} needs one, and no other model takes one")
        # A fit may overshoot 1 a little; several times that is a slip of units.
        youngest_s = self.aoi_range_s[0] if self.aoi_range_s else 0.0
        if (best := float(self.ap(youngest_s, high))) > 3:
            raise InputError(f"parameters: give AP {best:.3g} at best; AP is 0..1, not percent")

    def _check_parameters(self) -> None:
        wanted = FORMULAS[self.name].parameters if self.name in FORMULAS else ()
        takes = f"{self.name} takes {', '.join(wanted) or 'none'}"
        for name, value in self.parameters.items():
            if name not in wanted:
                raise InputError(f"parameters.{name}: unknown; {takes}")
            if not 0 <= value < math.inf:
                raise InputError(f"parameters.{name}: {value} must be finite and 0 or more")
        if missing := [name for name in wanted if name not in self.parameters]:
            raise InputError(f"parameters.{missing[0]}: missing; {takes}")
        check = FORMULAS[self.name].fault if self.name in FORMULAS else None
        if fault := check and check(self.parameters):
            raise InputError(f"parameters.{fault}")

    def ap(self, aoi_s: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """Evaluate the model, with no assumed compensation and no clipping to 0..1.

        Args:
            aoi_s: Ages in seconds, of any shape.
            volume_mb: Volumes in megabits; broadcasts against the ages.

        Returns:
            AP, in the broadcast shape.
        """
        ages_s, log2_bytes = np.asarray(aoi_s, dtype=np.float64), log2_bytes_of(volume_mb)
        if self.table is not None:
            return self.table.interpolate(ages_s, log2_bytes)
        return FORMULAS[self.name].ap(self.parameters, ages_s, log2_bytes)

    def penalty(self, aoi_s: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """Evaluate the paper's f.

        Args:
            aoi_s: Ages in seconds, of any shape.
            volume_mb: Volumes in megabits; broadcasts against the ages.

        Returns:
            The AP lost against a fresh result at the largest volume, in the broadcast shape.
        """
        return self.ap(0.0, self.volume_range_mb[1]) - self.ap(aoi_s, volume_mb)

    def decay(self, volume_mb: ArrayLike) -> tuple[Floats, Floats]:
        """Give the exponential that TAMP's closed form needs.

        A model with no closed form answers with its best a·exp(-c·h) + floor at that volume.

        Args:
            volume_mb: Volumes in megabits, of any shape.

        Returns:
            The amplitude a and the rate c per second, each shaped like the volumes.
        """
        volumes_mb = np.asarray(volume_mb, dtype=np.float64)
        amplitude, rate_per_s = np.empty(volumes_mb.shape), np.empty(volumes_mb.shape)
        closed_form = FORMULAS[self.name].decay if self.name in FORMULAS else None
        if closed_form:
            amplitude[...], rate_per_s[...] = closed_form(self.parameters, self.ap(0.0, volumes_mb))
            return amplitude, rate_per_s
        oldest_s = (self.aoi_range_s and self.aoi_range_s[1]) or 1.0
        ages_s = np.array(self.table.aoi_s) if self.table else np.linspace(0, oldest_s, 21)
        if len(ages_s) < 3:  # two points leave an exponential with a floor open
            ages_s = np.linspace(ages_s[0], ages_s[-1], 5)
        for index in np.ndindex(volumes_mb.shape):
            curve = self.ap(ages_s, volumes_mb[index])
            amplitude[index], rate_per_s[index] = best_exponential(ages_s, curve)
        return amplitude, rate_per_s
