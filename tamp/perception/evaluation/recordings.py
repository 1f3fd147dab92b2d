"""Detections and their ground truth at any age, whether from run folders or from CSV files."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.benchmarks import Benchmark
from tamp.data.dataset import Sequence as DatasetSequence
from tamp.data.geometry import move_boxes
from tamp.data.tracks import TrackedTruth, usual_spacing
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation.settings import Labels
from tamp.perception.levels import Level

THRESHOLD, VOLUME, UNSTATED = "threshold", "volume_mb", "unstated"
_OWN_SPACING_FRAMES = 5  # a shorter sequence cannot tell its usual spacing from a gap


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

    def levels_by_volume_mb(self) -> dict[float, LevelKey]:
        """The levels that send anything, by their mean volume."""
        by_volume: dict[float, LevelKey] = {}
        for key in self.levels:
            sent = np.sort([result.volume_bytes for result in self.results(key)])
            if np.nansum(sent) > 0:
                by_volume.setdefault(float(np.nanmean(sent)) / BYTES_PER_MEGABIT, key)
        if not by_volume and len(self.levels) > 1:
            raise InputError(
                f"{self.source}: scenario {self.name!r} has {len(self.levels)} levels, but none "
                "with a volume_bytes above 0, so a task's volume cannot choose among them"
            )
        return by_volume

    def results(self, level: LevelKey) -> list[FrameResult]:
        """One level's frames, of all recordings end to end."""
        return [result for recording in self.recordings for result in recording.results[level]]


class AgedScenario:
    """A scenario's ground truth at any age, earlier or later as `labels` says.

    Attributes:
        tracks: Each recording's ground truth.
        world_from_receiver: (F, 4, 4) for the frames of all recordings, end to end, if a receiver
            moves; otherwise None.
    """

    def __init__(self, scenario: RecordedScenario, labels: Labels = Labels.LATER) -> None:
        self.scenario, self._labels = scenario, labels
        times_s = [[frame.time_s for frame in recording.truth] for recording in scenario.recordings]
        self.usual_spacing_s, rules = usual_spacing(times_s), scenario.benchmark
        self.tracks: list[TrackedTruth] = []
        for recording in scenario.recordings:
            times, boxes, ids, world = zip(*recording.truth, strict=True)
            spacing_s = self.usual_spacing_s if len(times) < _OWN_SPACING_FRAMES else None
            tracks = TrackedTruth(
                times, boxes, ids, usual_spacing_s=spacing_s, world=world, benchmark=rules
            )
            self.tracks.append(tracks)
        self.world_from_receiver: Floats | None = None
        if any(tracks.moving for tracks in self.tracks):
            given = [(own.world_from_receiver, len(own.times_s)) for own in scenario.recordings]
            poses = [[np.eye(4)] * frames if known is None else known for known, frames in given]
            self.world_from_receiver = np.concatenate(poses)

    def truth_at(self, recording: int, time_s: float, aoi_s: float) -> Floats | None:
        """(N, 7) true boxes in the receiver's frame at one of a recording's `times_s`.

        None if no labels serve that age.
        """
        recorded, tracks = self.scenario.recordings[recording], self.tracks[recording]
        aged_s = time_s + self._labels.sign * aoi_s
        if not tracks.moving or recorded.world_from_receiver is None:
            return tracks.at(aged_s)
        frame = _nearest(tracks.times_s, time_s)
        boxes, labelled = tracks.at(aged_s, frame), recorded.truth[frame].world
        if boxes is None or labelled is None or tracks.times_s[frame] == time_s:
            return boxes
        pose = recorded.world_from_receiver[_nearest(recorded.times_s, time_s)]  # between labels
        return move_boxes(boxes, np.linalg.solve(pose, labelled.world_from_receiver))


def _nearest(times_s: list[float], time_s: float) -> int:
    after = min(bisect_left(times_s, time_s), len(times_s) - 1)
    return after - (after > 0 and time_s - times_s[after - 1] < times_s[after] - time_s)


def truth_at_ages(
    sequence: DatasetSequence, index: int, aoi_s: Sequence[float], labels: Labels
) -> list[Floats | None]:
    """For each age, the (N, 7) true boxes that a table scores one frame against, or None.

    Unreadable labels count as lost frames, unless they lie within a second of a time asked for.
    """
    own = sequence.frames[index]
    asked_s = [own.time_s + labels.sign * age_s for age_s in aoi_s]
    labelled = []
    for frame in sequence.frames if any(aoi_s) else [own]:
        try:
            truth = frame.load_truth()
            labelled.append(LabelledFrame(frame.time_s, truth.boxes, truth.track_ids, truth.world))
        except InputError:
            if frame is own or any(abs(frame.time_s - time_s) < 1 for time_s in asked_s):
                raise
    times_s, boxes, ids, world = zip(*labelled, strict=True)
    tracks = TrackedTruth(times_s, boxes, ids, world=world, benchmark=own.benchmark)
    return [tracks.at(time_s, times_s.index(own.time_s)) for time_s in asked_s]
