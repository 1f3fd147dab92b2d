"""The options of `run`, `view`, `replay`, `sweep` and `compare`. Quick to import."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import option
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.settings import FitSettings
from tamp.perception.evaluation.settings import Compensation, Labels, TableSettings
from tamp.perception.levels import DetectorSettings, LevelSettings
from tamp.perception.runs.settings import InferenceSettings
from tamp.scheduler.settings import MAX_SEEDS, ChannelSettings, JobSettings, SimulationSettings

_MAX_LOAD_REGIONS, _MAX_PANELS = 1000, 24
_WIDTH_RANGE_M = (5, 5000)


@dataclass(frozen=True, kw_only=True)
class PipelineSettings(ChannelSettings, FitSettings, TableSettings, InferenceSettings):
    """The options of every step, checked together before inference spends hours."""

    seeds: int = option(20, "Simulations of each policy.")
    replay_seeds: int | None = option(
        None, "Replays of each policy; 0 for none.", unset="5, or --seeds if fewer"
    )
    scan_rate_hz: float | None = option(
        None, "Scans a second of the sensors that are replayed.", unset="10"
    )
    load_regions: tuple[float, ...] = option(
        (6, 12, 24, 36), "Numbers of regions for the figure of AP under load; 0 for none."
    )
    scale: float | None = option(
        None, "Multiplies the paper's rates and budget.", unset="to suit the volumes"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_iou(self.iou)
        SimulationSettings(seeds=self.seeds, scan_rate_hz=self.scan_rate_hz)
        for count in self.load_regions:
            if count != round(count) or not 0 <= count <= _MAX_LOAD_REGIONS:
                raise InputError(
                    f"load_regions: {count:g} is not a whole number from 0 to {_MAX_LOAD_REGIONS}"
                )
        if not 0 <= (self.replay_seeds or 0) <= MAX_SEEDS:
            raise InputError(f"replay_seeds: {self.replay_seeds} should be from 0 to {MAX_SEEDS}")
        if self.scale is not None and not 1e-6 <= self.scale <= 1e6:
            raise InputError(f"scale: {self.scale:g} must be from 1e-6 to 1e6")


@dataclass(frozen=True, kw_only=True)
class ViewSettings(DetectorSettings, LevelSettings):
    """Which frame is drawn, and at which levels and ages. Each pair of them gets a panel."""

    thresholds: tuple[float, ...] | None = option(None, "A panel for each.", unset="0.01")
    aoi_s: tuple[float, ...] = option((0.0,), "Ages in seconds; a panel for each.", flag="--aoi")
    labels: Labels = option(Labels.EARLIER, "Show the earlier or later ground truth.")
    sequence: str | None = option(None, "Like 106-105/seq-0.")
    frame: int | None = option(None, "Its place in the sequence, from 0.", unset="a busy one")
    width_m: float | None = option(None, "Of the ground shown.", unset="fits the traffic")
    window: bool = option(False, "Also open a 3D window; needs Open3D.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.aoi_s or not all(0 <= age_s < math.inf for age_s in self.aoi_s):
            raise InputError(f"ages {list(self.aoi_s)}: give one or more, each 0 s or more")
        if max(len(self.levels), 1) * len(self.aoi_s) > _MAX_PANELS:
            raise InputError(f"levels times ages makes more than the limit of {_MAX_PANELS} panels")
        low_m, high_m = _WIDTH_RANGE_M
        if self.width_m is not None and not low_m <= self.width_m <= high_m:
            raise InputError(f"width {self.width_m} m: must be from {low_m} to {high_m}")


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


@dataclass(frozen=True, kw_only=True)
class KeySweepSettings(JobSettings, ReplaySettings):
    """How each point is simulated or replayed, and what is read off the results."""

    against: str | None = option(
        None, "The policy that leads are measured from.", unset="the best baseline, or the first"
    )
    target_ap: float | None = option(None, "Find the value at which each policy reaches this AP.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_ap is not None and not 0 < self.target_ap <= 1:
            raise InputError(f"target_ap: {self.target_ap:g} should be above 0 and at most 1")


@dataclass(frozen=True, kw_only=True)
class MethodComparisonSettings(TableSettings):
    """How runs are scored, and the link over which their bytes would travel."""

    at_aoi_s: float = option(0.1, "The age at which to draw AP against volume.", flag="--at-aoi")
    rate_mbps: float = option(100.0, "The link's rate in Mbit/s, shared by the sensors that send.")
    compression: float = option(1.0, "Divides the bytes of every method that has no codec.")
    method_compression: Mapping[str, float] | None = option(None, "Methods' own, by their names.")
    processing_ms: float = option(0.0, "Adds to every method's age on the link.")
    iou: float = option(0.5, "Which AP to show: 0.3, 0.5 or 0.7.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("at_aoi_s", "rate_mbps", "compression"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name}: {getattr(self, name):g} must be above 0")
        for name, ratio in (self.method_compression or {}).items():
            if not 0 < ratio < math.inf:
                raise InputError(f"compression of {name}: {ratio:g} must be above 0")
        if not 0 <= self.processing_ms < math.inf:
            raise InputError(f"processing_ms: {self.processing_ms:g} must be 0 or more")
        _check_iou(self.iou)

    def age_on_arrival_s(self, volume_bytes: float) -> float:
        """Find how old a frame is once it has crossed the link.

        Args:
            volume_bytes: What its sensors send, before compression.

        Returns:
            Seconds.
        """
        sent_mb = volume_bytes / BYTES_PER_MEGABIT / self.compression
        return sent_mb / self.rate_mbps + self.processing_ms / 1e3


def _check_iou(iou: float) -> None:
    if iou not in (0.3, 0.5, 0.7):
        raise InputError(f"iou: {iou:g} is not one of 0.3, 0.5, 0.7")
