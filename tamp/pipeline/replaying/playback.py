"""Recordings played on one clock, and the AP that a region's tasks deliver over them.

No policy can influence the clock, and no penalty model takes part in the scoring.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp.data.geometry import corners, move_boxes
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S, usual_spacing
from tamp.perception.evaluation.ap import IOU_THRESHOLDS, FrameBoxes, FrameTruth, RankedDetections
from tamp.perception.evaluation.recordings import AgedScenario, FrameResult, RecordedScenario
from tamp.perception.evaluation.settings import Ranking
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES, lead_in_s, track
from tamp.scheduler import Scenario, Schedule
from tamp.scheduler.region import regions_of

_SHORTEST_S = 0.3  # its lead-in then lasts for one scan of a LiDAR
_TIME_DECIMALS = 5  # coarser than a Unix time's rounding, so that the epoch cannot matter
_TIE_S = 1e-7
_TRUTHS_KEPT = 30_000
_AGE_GROUPS = 10


class _Clip(NamedTuple):
    recording: int
    indices: Ints  # of its frames in the recording
    times_s: Floats  # from its first frame
    scored: range  # slots, likewise


class Loop:
    """The F frames of C clips. A clip is a sequence, or a part of one between long gaps.

    A region plays each clip from the end of its lead-in, one after the other, again and again.

    Attributes:
        aged: The recordings, and their truth at any time.
        recording: (F,) the sequence of each frame.
        index: (F,) its place in that sequence.
        time_s: (F,) its time since the first frame of its clip.
        world_from_receiver: (F, 4, 4) if a receiver moves; otherwise None.
        left_out_frames: Those with no truth, or in a clip too short for a lead-in.
    """

    def __init__(self, scenario: RecordedScenario, slot_s: float, *, tracked: bool) -> None:
        self._fewest_frames = 2 + WARM_UP_FRAMES if tracked else 2
        self.aged, self.slot_s = AgedScenario(scenario), slot_s
        clips = sorted(self._clips(), key=self._contents)
        if not clips:
            longest = max(scenario.recordings, key=lambda recording: len(recording.times_s))
            raise InputError(
                f"{scenario.source}: scenario {scenario.name!r} is too short to replay. A sequence "
                f"starts with a lead-in that is not scored, so it needs {self._fewest_frames} "
                f"frames in a row, with ground truth on the same clock, over {_SHORTEST_S} s and "
                f"several slots. The longest, {longest.name!r}, has {len(longest.times_s)} frame(s)"
                f" of detections over {np.ptp(longest.times_s):.3g} s, and {len(longest.truth)} of "
                "ground truth"
            )
        sizes = [len(clip.indices) for clip in clips]
        self.recording = np.repeat([clip.recording for clip in clips], sizes)
        self.index = np.concatenate([clip.indices for clip in clips])
        self.time_s = np.concatenate([clip.times_s for clip in clips])
        first_rows = np.cumsum([0, *(len(recording.times_s) for recording in scenario.recordings)])
        poses, rows = self.aged.world_from_receiver, first_rows[self.recording] + self.index
        self.world_from_receiver = None if poses is None else poses[rows]
        self.left_out_frames = int(first_rows[-1]) - len(rows)

        self.lead_in_slots = np.array([clip.scored.start for clip in clips])
        self._firsts = np.cumsum([0, *(len(clip.scored) for clip in clips)])
        self.period_slots = int(self._firsts[-1])
        # All clips on one rising axis, far enough apart that the nearest frame is a clip's own.
        self._origins_s = np.cumsum([0, *(math.ceil(clip.times_s[-1]) + 1 for clip in clips)])
        axis_s = self.time_s + np.repeat(self._origins_s[:-1], sizes)
        self._midpoints_s = (axis_s[:-1] + axis_s[1:]) / 2 + _TIE_S

    def place(self, position: ArrayLike) -> tuple[Ints, Ints]:
        """The clip of (Q,) slots of the loop, and their slot counted from its first frame."""
        within = np.asarray(position) % self.period_slots
        clip = self._firsts.searchsorted(within, side="right") - 1
        return clip, within - self._firsts[clip] + self.lead_in_slots[clip]

    def clip_changes(self, position: int, slots: int) -> Ints:
        """The slots of a run from `position` in which a clip begins to play, starting with 0."""
        laps = np.arange((position + slots) // self.period_slots + 1) * self.period_slots
        changes = np.add.outer(laps, self._firsts[:-1]).ravel() - position
        return np.concatenate([[0], changes[(changes > 0) & (changes < slots)]])

    def nearest_frame(self, clip: ArrayLike, time_s: ArrayLike) -> Ints:
        """The frames nearest to (Q,) times of these clips; the first frame for a time before it."""
        axis_s = self._origins_s[np.asarray(clip)] + np.maximum(time_s, 0)
        return np.asarray(self._midpoints_s.searchsorted(axis_s))

    def _clips(self) -> Iterator[_Clip]:
        recordings = self.aged.scenario.recordings
        for number, (recording, truth) in enumerate(zip(recordings, self.aged.tracks, strict=True)):
            times_s, labelled_s = np.array(recording.times_s), np.array(truth.times_s)
            for span in _runs_without_gaps(labelled_s, truth.usual_spacing_s):
                first_s, last_s = labelled_s[span[[0, -1]]] + [-SAME_FRAME_S, SAME_FRAME_S]
                inside = np.flatnonzero((first_s <= times_s) & (times_s <= last_s))
                for part in _runs_without_gaps(times_s[inside], usual_spacing([times_s])):
                    indices = inside[part]
                    since_s = (times_s[indices] - times_s[indices[0]]).round(_TIME_DECIMALS)
                    if scored := self._scored_slots(since_s):
                        yield _Clip(number, indices, since_s, scored)

    def _scored_slots(self, times_s: Floats) -> range:
        if len(times_s) < self._fewest_frames or times_s[-1] < _SHORTEST_S:
            return range(0)
        # The frame that stands for a scan can be half a spacing later, and its truth with it.
        last_s = times_s[-1] - np.diff(times_s).max() / 2
        first = math.ceil((lead_in_s(times_s[-1]) - _TIE_S) / self.slot_s)
        return range(first, math.floor((last_s + _TIE_S) / self.slot_s) + 1)

    def _contents(self, clip: _Clip) -> tuple[list[float], ...]:
        """A key that orders clips whatever their names, rows, epoch and place in the world."""
        recording = self.aged.scenario.recordings[clip.recording]
        results = recording.results[min(recording.results)]
        truth = [frame.boxes[:, :2] for frame in recording.truth if len(frame.boxes)]
        centres = np.array([centres.mean(axis=0) for centres in truth]).reshape(-1, 2)
        return (
            clip.times_s.tolist(),
            [len(frame.boxes) for frame in recording.truth],
            [math.fsum(results[index].scores) for index in clip.indices],
            [round(float(np.linalg.norm(np.diff(centres, axis=0), axis=1).sum()), 3)],
        )


def _runs_without_gaps(times_s: Floats, spacing_s: float) -> list[Ints]:
    gaps = np.flatnonzero(np.diff(times_s) > LONGEST_GAP_SPACINGS * spacing_s + 10**-_TIME_DECIMALS)
    return np.split(np.arange(len(times_s)), gaps + 1) if len(times_s) else []


class _Results(NamedTuple):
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
    """One recorded scenario, ready to serve any number of regions and runs."""

    def __init__(self, scenario: RecordedScenario, slot_s: float, *, tracked: bool) -> None:
        self.scenario, self.tracked = scenario, tracked
        self.loop = Loop(scenario, slot_s, tracked=tracked)
        by_volume = scenario.levels_by_volume_mb()
        # Of the levels that a task can get; none if the only one sends nothing, or does not say.
        self.volumes_mb = sorted(by_volume)
        self._levels = [by_volume[volume_mb] for volume_mb in self.volumes_mb] or scenario.levels
        self.log_volumes = np.log(self.volumes_mb or [1.0])
        self.truth = lru_cache(_TRUTHS_KEPT)(self._truth_at)

    def describe(self) -> dict[str, Any]:
        """What is played, for `ReplayResult.recordings`."""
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

    def detections(self, frame: int, level: int) -> FrameResult:
        """One frame of the loop at one level."""
        recording = self.scenario.recordings[int(self.loop.recording[frame])]
        return recording.results[self._levels[level]][int(self.loop.index[frame])]

    def distinct(self, frame: Ints, level: Ints) -> tuple[FrameBoxes, Ints, Ints]:
        """The boxes and frame of each distinct pair, and the place of each given pair in them."""
        distinct, place = np.unique(frame * len(self._levels) + level, return_inverse=True)
        frame, level = np.divmod(distinct, len(self._levels))
        found = map(self.detections, frame.tolist(), level.tolist())
        return FrameBoxes.of([result[:2] for result in found]), frame, place

    def _truth_at(self, frame: int, offset_s: float) -> Floats | None:
        recording = int(self.loop.recording[frame])
        time_s = self.scenario.recordings[recording].times_s[self.loop.index[frame]]
        return self.loop.aged.truth_at(recording, time_s, offset_s)

    def seen_from(self, present: Ints, scanned: Ints, found: FrameBoxes) -> FrameBoxes:
        """A moving receiver's range goes with it, or an old result would choose its own truth."""
        poses, benchmark = self.loop.world_from_receiver, self.scenario.benchmark
        if poses is None:
            return found
        parts = np.split(found.boxes, found.starts[1:-1])
        moved = map(move_boxes, parts, np.linalg.solve(poses[present], poses[scanned]))
        found = found._replace(boxes=np.concatenate(list(moved)))
        return found.where(benchmark.within_xy(corners(found.boxes))) if benchmark else found


class RegionPlayback:
    """One region in one run. The seed fixes its place in the loop, and which slots are scored."""

    def __init__(
        self, playback: Playback, scenario: Scenario, seed: int, index: int, samples: int
    ) -> None:
        self.playback, self._index = playback, index
        self.first_mb = regions_of(scenario)[index].volumes_mb[0]
        random = np.random.default_rng([seed, index])
        self.position = int(random.random() * playback.loop.period_slots)  # at slot 0
        self.clip_changes = playback.loop.clip_changes(self.position, scenario.slots)
        # One slot from each equal span: a fixed step could fall in time with a periodic schedule.
        edges = np.linspace(0, scenario.slots, min(samples, scenario.slots) + 1).astype(np.int64)
        self._scored_slots = random.integers(edges[:-1], edges[1:])
        (self._random,) = random.spawn(1)  # one number for each result, in order

    def next_levels(self, volumes_mb: ArrayLike) -> Ints:
        """The levels of its next results: either neighbour, with a chance linear in log volume."""
        log_mb = self.playback.log_volumes
        places = np.interp(np.log(volumes_mb), log_mb, np.arange(len(log_mb)))
        return np.asarray(places + self._random.random(places.shape), np.int64)

    def frames(self, schedule: Schedule) -> Frames:
        """What it shows in its scored slots, and the ground truth there."""
        loop, slots, own = self.playback.loop, self._scored_slots, schedule.region == self._index
        # As in the simulator, a region starts with a result of its smallest volume, a slot old.
        results = _Results(
            scan_slot=np.r_[-1, schedule.start_slot[own] - schedule.scan_age_slots[own]],
            end_slot=np.r_[0, schedule.end_slot[own]],
            level=self.next_levels(np.r_[self.first_mb, schedule.volume_mb[own]]),
        )
        clip, slot_in_clip = loop.place(self.position + slots)
        latest = results.end_slot.searchsorted(slots, side="right") - 1
        aoi_slots = slots - results.scan_slot[latest]
        capped = aoi_slots > slot_in_clip
        scanned = loop.nearest_frame(clip, (slot_in_clip - aoi_slots) * loop.slot_s)
        ages_s = np.minimum(aoi_slots, slot_in_clip) * loop.slot_s
        if self.playback.tracked:
            boxes = self._forecast(results, latest, ages_s)
        else:
            distinct, _, place = self.playback.distinct(scanned, results.level[latest])
            boxes = distinct.take(place)

        times_s = loop.time_s[scanned] + ages_s
        present = loop.nearest_frame(clip, times_s)
        offsets_s = (times_s - loop.time_s[present]).round(6)
        truth = FrameTruth.of(list(map(self.playback.truth, present.tolist(), offsets_s.tolist())))
        boxes = self.playback.seen_from(present, scanned, boxes)
        return Frames(boxes, truth, aoi_slots, capped, loop.recording[present])

    def score(self, schedule: Schedule, iou: float) -> RegionScore:
        """Pool its slots into one AP; then again by age, and by sequence."""
        frames, recorded = self.frames(schedule), self.playback.scenario
        played, place, slots = np.unique(frames.recording, return_inverse=True, return_counts=True)
        age_group = frames.aoi_slots.argsort(kind="stable").argsort() * _AGE_GROUPS // len(place)
        groups, group = np.unique(place * _AGE_GROUPS + age_group, return_inverse=True)
        of_age = np.eye(_AGE_GROUPS)[groups % _AGE_GROUPS]
        weights = np.c_[np.ones(len(groups)), of_age, np.eye(len(played))[groups // _AGE_GROUPS]]

        def ap_of(boxes: FrameBoxes) -> Floats:
            ranked = RankedDetections(boxes, group, Ranking.GLOBAL)
            by_iou = ranked.average_precision(frames.truth, weights.astype(np.int32))
            return by_iou[IOU_THRESHOLDS.index(iou), :]

        (ap,), by_age, by_sequence = np.split(ap_of(frames.boxes), [1, 1 + _AGE_GROUPS])
        low, unpooled = ap, float(np.nanmean(by_age)) if np.isfinite(ap) else np.nan
        if frames.capped.any():  # leaving out boxes that are all wrong would raise a pooled AP
            low = min(ap, ap_of(frames.boxes.where(~frames.capped[frames.boxes.frames]))[0])
        names = (recorded.recordings[number].name for number in played)
        sequences = list(zip(repeat(recorded.name), names, by_sequence, slots))
        return RegionScore(ap, low, unpooled, frames.capped.mean(), sequences)

    def _forecast(self, results: _Results, latest: Ints, ages_s: Floats) -> FrameBoxes:
        """Each pass through a clip has a new tracker, which the lead-in's results feed first."""
        loop, slots = self.playback.loop, self._scored_slots
        changes = self.clip_changes[self.clip_changes <= slots[-1]]
        clip, slot_in_clip = loop.place(self.position + changes)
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
        boxes, frame, place = self.playback.distinct(frame[needed], results.level[result[needed]])
        poses = None if loop.world_from_receiver is None else loop.world_from_receiver[frame]
        tracks = track(boxes, loop.time_s[frame], previous, shown=place, world_from_receiver=poses)
        return tracks.predict(needed.searchsorted(shown), ages_s)
