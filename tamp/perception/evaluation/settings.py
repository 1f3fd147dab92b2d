"""The options of an AP table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

from typing_extensions import override

from tamp._errors import InputError
from tamp._settings import Settings, option


class Labels(StrEnum):
    """Which ground truth the detections of time t are scored against."""

    EARLIER = "earlier"  # of t - age, as in the paper
    LATER = "later"  # of t + age: what a consumer of stale results meets

    @property
    def sign(self) -> int:
        """The ground truth is that of t + sign * age."""
        return -1 if self is Labels.EARLIER else 1


class Ranking(StrEnum):
    """The order in which detections enter the precision-recall curve."""

    GLOBAL = "global"  # by score over all frames
    FRAME = "frame"  # frame after frame, as in OpenCOOD's published numbers


class Compensation(StrEnum):
    """What is done about the age of boxes before they are scored."""

    NONE = "none"  # they are stale
    KALMAN = "kalman"  # a tracker moves them on by their age


class _Unstated(str):
    """A default, which can be told from the same word given by the user."""


@dataclass(frozen=True, kw_only=True)
class TableSettings(Settings):
    """How boxes are scored. Ages are sorted, and one given twice counts once."""

    aoi_s: tuple[float, ...] | None = option(
        None,
        "Ages in seconds.",
        flag="--aoi",
        unset="0,0.1,...,1; more where AP falls steeply, and older ones with a tracker",
    )
    labels: Labels = option(_Unstated(Labels.EARLIER), "Score against earlier or later labels.")
    ranking: Ranking = option(Ranking.GLOBAL, "global, or frame as in OpenCOOD's published AP.")
    compensate: Compensation = option(
        Compensation.NONE, "kalman moves boxes on by a tracker, and implies later labels."
    )
    update_interval_s: float | None = option(
        None, "Feed the tracker one frame this often, as a schedule would.", unset="every frame"
    )
    distances_m: tuple[float, ...] | None = option(
        None, "Also split AP at these distances from the receiver, like 30,50."
    )
    resamples: int = option(200, "Bootstrap draws of sequences for 95% intervals; 0 for none.")

    def __post_init__(self) -> None:
        stated = not isinstance(self.labels, _Unstated)
        super().__post_init__()
        if self.compensate is Compensation.KALMAN:
            if stated and self.labels is Labels.EARLIER:
                raise InputError(
                    "labels: a tracker moves boxes on to later times, so compensate 'kalman' "
                    "cannot be scored against 'earlier' labels; leave out one of the two"
                )
            object.__setattr__(self, "labels", Labels.LATER)
        elif not stated:
            object.__setattr__(self, "_default_labels", True)
        for name in ("aoi_s", "distances_m"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, (*sorted({float(value) + 0.0 for value in values}),))
        if not all(0 <= distance_m < math.inf for distance_m in self.distances_m or ()):
            raise InputError("distances_m: give distances of 0 m or more, like 30,50")
        if self.update_interval_s is not None:
            if not 0 < self.update_interval_s < math.inf:
                raise InputError(f"update_interval_s: {self.update_interval_s:g} must be above 0")
            if self.compensate is Compensation.NONE:
                raise InputError("update_interval_s: only a tracker is fed; compensate by 'kalman'")
        if self.aoi_s == ():
            raise InputError("aoi: give at least one age")
        for age_s in self.aoi_s or ():
            if not 0 <= age_s < math.inf:
                raise InputError(f"aoi: {age_s:g} s is no age; for truth ahead, use labels 'later'")
        if self.resamples != 0 and not 20 <= self.resamples <= 10_000:
            raise InputError(f"resamples: {self.resamples} is neither 0 nor 20 to 10000")

    @classmethod
    @override
    def of(cls, settings: Settings | None, options: Mapping[str, Any]) -> Self:
        """Also keep default labels a default, which a tracker among the keywords may change."""
        if hasattr(settings, "_default_labels"):
            options = {"labels": _Unstated(Labels.EARLIER), **options}
        return super().of(settings, options)
