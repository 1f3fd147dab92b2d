"""The options of the whole pipeline, of a replay and of one frame's picture. Needs no torch."""

import math
from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import option
from tamp.fitting.settings import FitSettings
from tamp.perception.evaluation.settings import Compensation, Labels, TableSettings
from tamp.perception.runs.settings import InferenceSettings
from tamp.perception.settings import DetectorSettings, LevelSettings
from tamp.scheduler.settings import MAX_SEEDS, ChannelSettings, SimulationSettings

_IOUS = (0.3, 0.5, 0.7)
_MAX_PANELS = 24
_WIDTH_RANGE_M = (5, 5000)


@dataclass(frozen=True, kw_only=True)
class PipelineSettings(ChannelSettings, FitSettings, TableSettings, InferenceSettings):
    """The options of every step, checked together before inference spends hours."""

    seeds: int = option(20, "Simulations of each policy.")
    replay_seeds: int | None = option(
        None, "Replays of each policy; 0 for none.", unset="5, or --seeds if fewer"
    )
    scale: float | None = option(
        None, "Multiplies the paper's rates and budget.", unset="to suit the volumes"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_iou(self.iou)
        SimulationSettings(seeds=self.seeds)
        if not 0 <= (self.replay_seeds or 0) <= MAX_SEEDS:
            raise InputError(f"replay_seeds: {self.replay_seeds} should be from 0 to {MAX_SEEDS}")
        if self.scale is not None and not 1e-6 <= self.scale <= 1e6:
            raise InputError(f"scale: {self.scale:g} must be from 1e-6 to 1e6")


@dataclass(frozen=True, kw_only=True)
class ReplaySettings(ChannelSettings, SimulationSettings):
    """How a policy is run, and how the boxes that it delivers are scored."""

    compensate: Compensation = option(
        Compensation.NONE, "Show each result as it arrived, or moved on by a tracker."
    )
    iou: float = option(0.5, "Of the AP: 0.3, 0.5 or 0.7.")
    scored_slots: int | None = option(
        None,
        "How many of each region's slots are scored in a run.",
        unset="5,000 over all regions, and at least 200",
    )
    recorded_as: str | None = option(
        None, "The scenario to keep, or a name for --detections.", flag="--scenario"
    )
    allow_incomplete: bool = option(False, "Replay the finished frames of a run.")

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_iou(self.iou)
        if self.scored_slots is not None and self.scored_slots < 1:
            raise InputError(f"scored_slots: {self.scored_slots} must be 1 or more")


def _check_iou(iou: float) -> None:
    if iou not in _IOUS:
        raise InputError(f"iou: {iou:g} is not one of {', '.join(map(str, _IOUS))}")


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
