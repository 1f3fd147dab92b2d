"""Detections and ground truth in memory, whether they came from run folders or from CSV files."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tamp._arrays import Floats, Ints
from tamp.data.benchmarks import Benchmark
from tamp.data.truth import WorldTruth
from tamp.perception.levels import Level

THRESHOLD, VOLUME, UNSTATED = "threshold", "volume_mb", "unstated"


class LevelKey(NamedTuple):
    """A level that sorts. Another detector's may be negative, or not stated at all."""

    kind: str
    value: float

    @classmethod
    def of(cls, level: Level) -> "LevelKey":
        if level.threshold is not None:
            return cls(THRESHOLD, float(level.threshold))
        return cls(VOLUME, float(level.volume_mb or 0))

    def level(self) -> Level:
        return Level(**{self.kind: self.value})

    def __str__(self) -> str:
        names = {THRESHOLD: f"threshold {self.value:g}", VOLUME: f"{self.value:g} Mb"}
        return names.get(self.kind, "the only level")


class FrameResult(NamedTuple):
    """One frame at one level. NaN stands for what is not known."""

    boxes: Floats
    scores: Floats
    threshold: float
    volume_bytes: float
    sensor_bytes: tuple[int, ...] = ()


class LabelledFrame(NamedTuple):
    """The ground truth of one frame."""

    time_s: float
    boxes: Floats
    track_ids: Ints
    world: WorldTruth | None = None  # if the receiver's pose is known


@dataclass(frozen=True)
class Recording:
    """One sequence. Each level has one result for each of `times_s`; labels have their own."""

    name: str
    times_s: list[float]
    results: dict[LevelKey, list[FrameResult]]
    truth: list[LabelledFrame]
    world_from_receiver: Floats | None = None  # (F, 4, 4) at `times_s`, if known


@dataclass(frozen=True)
class RecordedScenario:
    """The sequences that are scored together. All have the same levels."""

    name: str
    source: str  # for messages: the files or folders it came from
    recordings: list[Recording]
    synthetic: bool = False
    sensors: int | None = None
    range_m: tuple[float, ...] | None = None  # of the detector: lowest x, y, z, highest x, y, z
    max_extent_m: float | None = None
    benchmark: Benchmark | None = None  # whose range tests made the truth
    named: bool = True  # False for box files that name no scenario
    ageing_notes: tuple[str, ...] = ()  # like `notes`, but of no concern at age 0
    provenance: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what a reader of the results should be warned of

    @property
    def levels(self) -> list[LevelKey]:
        """Thresholds in rising order, then target volumes."""
        return sorted(self.recordings[0].results)

    @property
    def fullest_level(self) -> LevelKey:
        """The level that sends most; the first, if volumes are unknown."""
        sent = {key: [frame.volume_bytes for frame in self.results(key)] for key in self.levels}
        return max(sent, key=lambda key: np.nansum(sent[key]))

    def results(self, level: LevelKey) -> list[FrameResult]:
        """One level's frames, of all recordings end to end."""
        return [result for recording in self.recordings for result in recording.results[level]]
