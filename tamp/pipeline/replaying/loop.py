"""A recorded scenario's sequences on one clock, which no policy can influence."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp.data.tracks import LONGEST_GAP_SPACINGS, SAME_FRAME_S, usual_spacing
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Labels
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES, lead_in_s

_SHORTEST_S = 0.3  # its lead-in then lasts for one scan of a LiDAR
_TIME_DECIMALS = 5  # coarser than a Unix time's rounding, so that the epoch cannot matter
_TIE_S = 1e-7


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
        self.aged, self.slot_s = AgedScenario(scenario, Labels.LATER), slot_s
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
