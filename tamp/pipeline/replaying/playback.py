"""The AP that one region's tasks deliver over recorded boxes. No penalty model takes part."""

from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.geometry import corners, move_boxes
from tamp.perception.evaluation.ap import RankedDetections
from tamp.perception.evaluation.frame_boxes import FrameBoxes, FrameTruth
from tamp.perception.evaluation.recordings import FrameResult, LevelKey, RecordedScenario
from tamp.perception.evaluation.settings import Ranking
from tamp.perception.evaluation.tracking import track
from tamp.pipeline.replaying.loop import Loop

_TRUTHS_KEPT = 30_000
_AGE_GROUPS = 10


class Draws(NamedTuple):
    """What the seed decides for one region."""

    position: int  # in the loop, at slot 0
    scored_slots: Ints  # (Q,) rising
    levels: np.random.Generator  # one number for each task, in order


class Results(NamedTuple):
    """One region's K results in order of arrival, from the one that it starts with."""

    scan_slot: Ints  # (K,)
    end_slot: Ints  # (K,) when it arrives
    level: Ints  # (K,) in `Playback.volumes_mb`


class Frames(NamedTuple):
    """What one region shows in Q slots, and the ground truth there."""

    boxes: FrameBoxes
    truth: FrameTruth
    aoi_slots: Ints  # (Q,)
    capped: Bools  # (Q,) the result was scanned before the clip began
    recording: Ints  # (Q,)


class RegionScore(NamedTuple):
    """One region in one run. An AP is NaN if the scored slots hold no true box."""

    ap: float
    ap_low: float  # with no boxes in the capped slots
    unpooled_ap: float  # the mean AP of the slots in groups of like age
    capped_share: float
    sequences: list[tuple[str, str, float, int]]  # scenario, sequence, AP and number of slots


class Playback:
    """One recorded scenario, ready to serve any number of regions and runs.

    Attributes:
        volumes_mb: The mean volume of each level that a task can get, rising; empty if there is
            one level that sends nothing, or an unknown amount.
    """

    def __init__(self, scenario: RecordedScenario, slot_s: float, *, tracked: bool) -> None:
        self.scenario, self._tracked = scenario, tracked
        self.loop = Loop(scenario, slot_s, tracked=tracked)
        by_volume = _levels_by_volume(scenario)
        self.volumes_mb = sorted(by_volume)
        self._levels = [by_volume[volume_mb] for volume_mb in self.volumes_mb] or scenario.levels
        self._log_volumes = np.log(self.volumes_mb or [1.0])
        self._truth = lru_cache(_TRUTHS_KEPT)(self._truth_at)

    def describe(self) -> dict[str, Any]:
        """Say what is played."""
        loop = self.loop
        return {
            "scenario": self.scenario.name,
            "source": self.scenario.source,
            "sequences": len(np.unique(loop.recording)),
            "frames": len(loop.index),
            "volumes_mb": self.volumes_mb,
            "codec": self.scenario.provenance.get("codec"),
            "truth_dropped_share": self.scenario.provenance.get("truth_dropped_share"),
            "oldest_age_s": round(loop.lead_in_slots.min().item() * loop.slot_s, 9),
            "scored_s": round(loop.period_slots * loop.slot_s, 9),
        }

    def draw(self, seed: int, region: int, slots: int, samples: int) -> Draws:
        """Fix a region's place in the loop, and which `samples` of its slots are scored."""
        random = np.random.default_rng([seed, region])
        position = int(random.random() * self.loop.period_slots)
        # One slot from each equal span: a fixed step could fall in time with a periodic schedule.
        edges = np.linspace(0, slots, min(samples, slots) + 1).astype(np.int64)
        return Draws(position, random.integers(edges[:-1], edges[1:]), random.spawn(1)[0])

    def level(self, volume_mb: ArrayLike) -> Floats:
        """Places among the levels, linear in log volume. Add a uniform draw, and round down."""
        return np.interp(np.log(volume_mb), self._log_volumes, np.arange(len(self._levels)))

    def detections(self, frame: int, level: int) -> FrameResult:
        """One frame of the loop at one level."""
        recording = self.scenario.recordings[int(self.loop.recording[frame])]
        return recording.results[self._levels[level]][int(self.loop.index[frame])]

    def frames(self, position: int, results: Results, slots: Ints) -> Frames:
        """What a region that starts at `position` in the loop shows in (Q,) rising slots."""
        loop = self.loop
        clip, slot_in_clip = loop.place(position + slots)
        latest = results.end_slot.searchsorted(slots, side="right") - 1
        aoi_slots = slots - results.scan_slot[latest]
        capped = aoi_slots > slot_in_clip
        scanned = loop.nearest_frame(clip, (slot_in_clip - aoi_slots) * loop.slot_s)
        ages_s = np.minimum(aoi_slots, slot_in_clip) * loop.slot_s
        if self._tracked:
            boxes = self._forecast(position, results, slots, latest, ages_s)
        else:
            distinct, _, place = self._distinct(scanned, results.level[latest])
            boxes = distinct.take(place)

        times_s = loop.time_s[scanned] + ages_s
        present = loop.nearest_frame(clip, times_s)
        offsets_s = (times_s - loop.time_s[present]).round(6)
        truth = FrameTruth.of(list(map(self._truth, present.tolist(), offsets_s.tolist())))
        boxes = self._seen_from(present, scanned, boxes)
        return Frames(boxes, truth, aoi_slots, capped, loop.recording[present])

    def score(self, frames: Frames, iou_column: int) -> RegionScore:
        """Pool a region's slots into one AP; then again by age, and by sequence."""
        played, place, slots = np.unique(frames.recording, return_inverse=True, return_counts=True)
        age_group = frames.aoi_slots.argsort(kind="stable").argsort() * _AGE_GROUPS // len(place)
        groups, group = np.unique(place * _AGE_GROUPS + age_group, return_inverse=True)
        of_age = np.eye(_AGE_GROUPS)[groups % _AGE_GROUPS]
        weights = np.c_[np.ones(len(groups)), of_age, np.eye(len(played))[groups // _AGE_GROUPS]]

        def ap_of(boxes: FrameBoxes) -> Floats:
            ranked = RankedDetections(boxes, group, Ranking.GLOBAL)
            return ranked.average_precision(frames.truth, weights.astype(np.int32))[iou_column, :]

        (ap,), by_age, by_sequence = np.split(ap_of(frames.boxes), [1, 1 + _AGE_GROUPS])
        low, unpooled = ap, float(np.nanmean(by_age)) if np.isfinite(ap) else np.nan
        if frames.capped.any():  # leaving out boxes that are all wrong would raise a pooled AP
            low = min(ap, ap_of(frames.boxes.where(~frames.capped[frames.boxes.frames]))[0])
        names = (self.scenario.recordings[number].name for number in played)
        sequences = list(zip(repeat(self.scenario.name), names, by_sequence, slots))
        return RegionScore(ap, low, unpooled, frames.capped.mean(), sequences)

    def _forecast(
        self, position: int, results: Results, slots: Ints, latest: Ints, ages_s: Floats
    ) -> FrameBoxes:
        """Each pass through a clip has a new tracker, which the lead-in's results feed first."""
        loop = self.loop
        changes = loop.clip_changes(position, slots[-1] + 1)
        clip, slot_in_clip = loop.place(position + changes)
        origin = changes - slot_in_clip
        # From the last result that was scanned before the clip's first frame, and has arrived.
        first = results.scan_slot[1:].searchsorted(origin, side="right")
        first = np.minimum(first, results.end_slot[1:].searchsorted(changes))
        ends = results.end_slot.searchsorted(np.r_[changes[1:], slots[-1] + 1])
        first_steps = np.cumsum(np.r_[0, ends - first])
        passes, steps = np.repeat(np.arange(len(clip)), ends - first), np.arange(first_steps[-1])
        result = steps + (first - first_steps[:-1])[passes]
        scan_s = (results.scan_slot[result] - origin[passes]) * loop.slot_s
        frame = loop.nearest_frame(clip[passes], scan_s)

        # A frame that comes again replaces itself: it is no second measurement.
        new = (np.diff(frame, prepend=-1) != 0) | (steps == first_steps[passes])
        previous = np.maximum.accumulate(steps * new) - 1
        previous[(previous < first_steps[passes]) | (frame[previous] > frame)] = -1
        shown = latest + (first_steps[:-1] - first)[changes.searchsorted(slots, side="right") - 1]
        needed = np.union1d(shown, previous[previous >= 0])
        previous = np.where(previous[needed] < 0, -1, needed.searchsorted(previous[needed]))
        boxes, frame, place = self._distinct(frame[needed], results.level[result[needed]])
        poses = None if loop.world_from_receiver is None else loop.world_from_receiver[frame]
        tracks = track(boxes, loop.time_s[frame], previous, shown=place, world_from_receiver=poses)
        return tracks.predict(needed.searchsorted(shown), ages_s)

    def _distinct(self, frame: Ints, level: Ints) -> tuple[FrameBoxes, Ints, Ints]:
        """The boxes and frame of each distinct pair, and the place of each given pair in them."""
        distinct, place = np.unique(frame * len(self._levels) + level, return_inverse=True)
        frame, level = np.divmod(distinct, len(self._levels))
        found = map(self.detections, frame.tolist(), level.tolist())
        return FrameBoxes.of([result[:2] for result in found]), frame, place

    def _truth_at(self, frame: int, offset_s: float) -> Floats | None:
        recording = int(self.loop.recording[frame])
        time_s = self.scenario.recordings[recording].times_s[self.loop.index[frame]]
        return self.loop.aged.truth_at(recording, time_s, offset_s)

    def _seen_from(self, present: Ints, scanned: Ints, found: FrameBoxes) -> FrameBoxes:
        """A moving receiver's range goes with it, or an old result would choose its own truth."""
        poses, benchmark = self.loop.world_from_receiver, self.scenario.benchmark
        if poses is None:
            return found
        parts = np.split(found.boxes, found.starts[1:-1])
        moved = map(move_boxes, parts, np.linalg.solve(poses[present], poses[scanned]))
        found = found._replace(boxes=np.concatenate(list(moved)))
        return found.where(benchmark.within_xy(corners(found.boxes))) if benchmark else found


def _levels_by_volume(scenario: RecordedScenario) -> dict[float, LevelKey]:
    by_volume: dict[float, LevelKey] = {}
    for key in scenario.levels:
        sent = np.sort([result.volume_bytes for result in scenario.results(key)])
        if np.nansum(sent) > 0:
            by_volume.setdefault(float(np.nanmean(sent)) / BYTES_PER_MEGABIT, key)
    if not by_volume and len(scenario.levels) > 1:
        raise InputError(
            f"{scenario.source}: scenario {scenario.name!r} has {len(scenario.levels)} levels, "
            "but none with a volume_bytes above 0, so a task's volume cannot choose among them"
        )
    return by_volume
