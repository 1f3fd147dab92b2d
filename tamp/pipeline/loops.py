"""A recorded scenario played in a loop: which frame and level a task delivers."""

from typing import NamedTuple

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S, TrackedTruth, usual_spacing
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.recordings import LevelKey, RecordedScenario


class Delivered(NamedTuple):
    """The frames that one region's K tasks deliver, in the order of the tasks."""

    frame: Ints  # (K,) place in the loop
    previous: Ints  # (K,) the last task with an earlier frame of this pass of the clip, or -1


class _Clip(NamedTuple):
    """Frames of one sequence, followed by truth without a gap until `end_s`."""

    recording: int
    indices: Ints
    times_s: Floats
    end_s: float


class Loop:
    """The F frames of a scenario that have truth after them, clip after clip.

    A clip is a sequence, or a part of one between gaps in its truth.

    Attributes:
        recording: (F,) the sequence of each frame.
        index: (F,) its place in that sequence.
        row: (F,) its place among all of the scenario's frames.
        time_s: (F,) its time stamp.
        clip_s: (F,) how long its clip plays.
        period_s: How long the loop plays.
        oldest_s: The age that clips with at least half of the frames can serve.
    """

    def __init__(self, aged: AgedScenario, warm_up_frames: int) -> None:
        scenario = aged.scenario
        clips = [
            clip
            for place, (one, truth) in enumerate(zip(scenario.recordings, aged.tracks, strict=True))
            for clip in _clips(place, np.array(one.times_s), truth)
            if len(clip.indices) > warm_up_frames
        ]
        if not clips:
            longest = max(scenario.recordings, key=lambda one: len(one.times_s))
            need = f"{warm_up_frames} frames to start the tracker, then " * bool(warm_up_frames)
            raise InputError(
                f"{scenario.source}: scenario {scenario.name!r} is too short to replay: a sequence "
                f"needs {need}a frame with truth both at its time and after it. The longest, "
                f"{longest.name!r}, has {len(longest.times_s)} frame(s) of detections and "
                f"{len(longest.truth)} of truth"
            )
        sizes = np.array([len(clip.indices) for clip in clips])
        self._clip = np.repeat(np.arange(len(clips)), sizes)
        self.recording = np.array([clip.recording for clip in clips])[self._clip]
        self.index = np.concatenate([clip.indices for clip in clips])
        firsts = np.cumsum([0, *(len(one.times_s) for one in scenario.recordings)])
        self.row = firsts[self.recording] + self.index
        self.time_s = np.concatenate([clip.times_s for clip in clips])

        spacing_s = usual_spacing([clip.times_s for clip in clips]) or aged.usual_spacing_s
        lasts_s = np.concatenate([_durations_s(clip.times_s, spacing_s) for clip in clips])
        self._until_s = np.cumsum(lasts_s)
        self.period_s = float(self._until_s[-1])
        self.clip_s = np.bincount(self._clip, lasts_s)[self._clip]

        # One rising axis for all clips, on which a search finds the last frame that serves an age.
        lengths_s = np.array([clip.end_s - clip.times_s[0] for clip in clips])
        self._ends_s = np.cumsum(lengths_s + 1)
        reach_s = np.concatenate([clip.end_s - clip.times_s for clip in clips])
        self._axis_s = self._ends_s[self._clip] - reach_s
        self._reach_s = reach_s[np.cumsum(sizes) - sizes + warm_up_frames]
        self.oldest_s = float(np.sort(self._reach_s[self._clip])[len(self._clip) // 2])
        long = np.flatnonzero(self._reach_s >= self.oldest_s)
        self._long_clip = long[np.searchsorted(long, np.arange(len(clips)), side="right") - 1]

    def deliver(self, start_s: Floats, peak_age_s: Floats) -> Delivered:
        """Find the frame nearest to the start of each task.

        If the truth ends before a result is replaced, the task gets the last frame whose truth
        does last, so that old results are scored as often as they occur.

        Args:
            start_s: (K,) when each task starts, in rising order, from the start of the loop.
            peak_age_s: (K,) the age that its result reaches on show, at most `oldest_s`.

        Returns:
            The frames, and the order in which a tracker meets them.
        """
        lap, within_s = np.divmod(start_s, self.period_s)
        nearest = np.searchsorted(self._until_s[:-1], within_s, side="right")
        needed_s = peak_age_s - SAME_FRAME_S / 2
        fits = needed_s <= self._reach_s[self._clip[nearest]]
        clip = np.where(fits, self._clip[nearest], self._long_clip[self._clip[nearest]])
        last = np.searchsorted(self._axis_s, self._ends_s[clip] - needed_s, side="right") - 1
        frame = np.where(fits, np.minimum(nearest, last), last)

        follows = np.r_[False, (np.diff(lap) == 0) & (np.diff(clip) == 0) & fits[1:] & fits[:-1]]
        previous = np.where(follows, np.arange(len(frame)) - 1, -1)
        # A frame that comes again replaces itself: it is no second measurement.
        while (repeated := (previous >= 0) & (frame[previous] >= frame)).any():
            previous[repeated] = previous[previous[repeated]]
        return Delivered(frame, previous)


def _clips(recording: int, times_s: Floats, truth: TrackedTruth) -> list[_Clip]:
    gaps = np.diff(truth.times_s) > LONGEST_GAP_SPACINGS * truth.usual_spacing_s
    clips = []
    for span_s in np.split(np.array(truth.times_s), np.flatnonzero(gaps) + 1):
        if len(span_s):
            inside = (span_s[0] - SAME_FRAME_S <= times_s) & (times_s < span_s[-1] - SAME_FRAME_S)
            clips.append(_Clip(recording, np.flatnonzero(inside), times_s[inside], span_s[-1]))
    return clips


def _durations_s(times_s: Floats, spacing_s: float) -> Floats:
    """How long each frame is the nearest. A long gap is shortened, or its ends would dominate."""
    gaps_s = np.r_[spacing_s, np.diff(times_s).clip(0, LONGEST_GAP_SPACINGS * spacing_s), spacing_s]
    return np.asarray((gaps_s[:-1] + gaps_s[1:]) / 2)


class RecordedLevels:
    """A scenario's levels by their mean volume.

    Attributes:
        keys: The levels that a task can get, the smallest first.
        volumes_mb: Their mean volumes; empty if there is one level that sends nothing, or an
            unknown amount.
    """

    def __init__(self, scenario: RecordedScenario) -> None:
        by_volume: dict[float, LevelKey] = {}
        for key in scenario.levels:
            sent = np.array([result.volume_bytes for result in scenario.results(key)])
            if np.nansum(sent) > 0:
                by_volume.setdefault(float(np.nanmean(sent)) / BYTES_PER_MEGABIT, key)
        if not by_volume and len(scenario.levels) > 1:
            raise InputError(
                f"{scenario.source}: scenario {scenario.name!r} has {len(scenario.levels)} levels, "
                "but none with a volume_bytes above 0, so a task's volume cannot choose among them"
            )
        self.volumes_mb = sorted(by_volume)
        self.keys = [by_volume[volume_mb] for volume_mb in self.volumes_mb] or scenario.levels

    def draw(self, volume_mb: Floats, random: np.random.Generator) -> Ints:
        """Take the level below or above each volume, with a chance linear in log volume.

        Args:
            volume_mb: (K,) the tasks' volumes. One outside the levels gets the nearest.
            random: The region's generator.

        Returns:
            (K,) places in `keys`.
        """
        knots = np.log(self.volumes_mb or [1.0])
        place = np.interp(np.log(volume_mb), knots, np.arange(len(knots)))
        return np.floor(place + random.random(len(place))).astype(np.int64)
