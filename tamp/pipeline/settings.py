"""The options of the whole pipeline, and of the picture of one frame. Needs no torch."""

import math
from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import option
from tamp.fitting.settings import FitSettings
from tamp.perception.evaluation.settings import Labels, TableSettings
from tamp.perception.settings import DetectorSettings, InferenceSettings, LevelSettings

_MAX_PANELS = 24
_WIDTH_RANGE_M = (5, 5000)


@dataclass(frozen=True, kw_only=True)
class PipelineSettings(FitSettings, TableSettings, InferenceSettings):
    """The options of every step, checked together before inference spends hours."""

    seeds: int = option(20, "Simulations of each policy.")
    scale: float | None = option(
        None, "Multiplies the paper's rates and budget.", unset="to suit the volumes"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None and not 1e-6 <= self.scale <= 1e6:
            raise InputError(f"scale: {self.scale:g} must be from 1e-6 to 1e6")


@dataclass(frozen=True, kw_only=True)
class ViewSettings(DetectorSettings, LevelSettings):
    """Which frame is drawn, and at which levels and ages. Each pair of them gets a panel."""

    thresholds: tuple[float, ...] | None = option(None, "A panel for each.", unset="0.01")
    aoi_s: tuple[float, ...] = option((0.0,), "Ages in seconds; a panel for each.", flag="--aoi")
    labels: Labels = option(Labels.EARLIER, "Show the earlier or later truth.")
    sequence: str | None = option(None, "Like 106-105/seq-0.")
    frame: int | None = option(None, "Its place in the sequence, from 0.", unset="a busy one")
    width_m: float | None = option(None, "Of the ground shown.", unset="fits the traffic")
    window: bool = option(False, "Also open a 3D window; needs Open3D.")

    def __post_init__(self) -> None:
        if self.labels not in tuple(Labels):
            raise InputError(f"labels {self.labels!r}: must be earlier or later")
        super().__post_init__()
        if not self.aoi_s or not all(0 <= age_s < math.inf for age_s in self.aoi_s):
            raise InputError(f"ages {list(self.aoi_s)}: give one or more, each 0 s or more")
        if max(len(self.levels), 1) * len(self.aoi_s) > _MAX_PANELS:
            raise InputError(f"levels times ages makes more than the limit of {_MAX_PANELS} panels")
        low_m, high_m = _WIDTH_RANGE_M
        if self.width_m is not None and not low_m <= self.width_m <= high_m:
            raise InputError(f"width {self.width_m} m: must be from {low_m} to {high_m}")
