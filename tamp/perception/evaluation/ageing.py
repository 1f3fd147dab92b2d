"""The ground truth that detections of some age are scored against."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from tamp._arrays import Bools, Floats
from tamp._errors import InputError
from tamp.data.benchmarks import Benchmark
from tamp.data.dataset import Sequence as DatasetSequence
from tamp.data.geometry import move_boxes
from tamp.data.tracks import TrackedTruth, usual_spacing
from tamp.perception.evaluation.ap import FrameTruth
from tamp.perception.evaluation.recordings import LabelledFrame, RecordedScenario
from tamp.perception.evaluation.settings import Labels

_OWN_SPACING_FRAMES = 5  # a shorter sequence cannot tell its usual spacing from a gap


class AgedScenario:
    """A scenario's ground truth at any age, earlier or later as `labels` says.

    Attributes:
        tracks: Each recording's ground truth.
        world_from_receiver: (F, 4, 4) for the frames of all recordings, end to end, if a receiver
            moves; otherwise None.
    """

    def __init__(self, scenario: RecordedScenario, labels: Labels) -> None:
        self.scenario, self._labels = scenario, labels
        times_s = [[frame.time_s for frame in recording.truth] for recording in scenario.recordings]
        self.usual_spacing_s = usual_spacing(times_s)
        self.tracks: list[TrackedTruth] = []
        for recording, times in zip(scenario.recordings, times_s, strict=True):
            spacing_s = self.usual_spacing_s if len(times) < _OWN_SPACING_FRAMES else None
            self.tracks.append(_tracked(recording.truth, scenario.benchmark, spacing_s))
        self.world_from_receiver: Floats | None = None
        if any(tracks.moving for tracks in self.tracks):
            poses = [
                np.tile(np.eye(4), (len(recording.times_s), 1, 1))
                if recording.world_from_receiver is None
                else recording.world_from_receiver
                for recording in scenario.recordings
            ]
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

    def truth(self, aoi_s: float, scored: Bools) -> FrameTruth:
        """The ground truth of all F frames of detections, of which (F,) `scored` count."""
        times_s = enumerate(recording.times_s for recording in self.scenario.recordings)
        frames = [(index, time_s, aoi_s) for index, times in times_s for time_s in times]
        pairs = zip(frames, scored.tolist(), strict=True)
        return FrameTruth.of([self.truth_at(*frame) if use else None for frame, use in pairs])

    def unservable(self, aoi_s: float, scored: Bools) -> InputError:
        """Explain why none of the (F,) `scored` frames has a true box at some age."""
        place = f"{self.scenario.source}: scenario {self.scenario.name!r}"
        if not any(len(boxes) for tracks in self.tracks for boxes in tracks.boxes):
            causes = "".join(f". {note}" for note in self.scenario.notes)
            return InputError(f"{place}: the truth has no boxes at all, so there is no AP{causes}")
        longest = int(np.argmax([np.ptp(tracks.times_s) for tracks in self.tracks]))
        recordings, labelled_s = self.scenario.recordings, self.tracks[longest].times_s
        ends = np.cumsum([len(recording.times_s) for recording in recordings])
        times_s, unscored = recordings[longest].times_s, sum(~np.split(scored, ends)[longest])
        warm_up = f"the first {unscored} frames of a sequence only start the tracker"
        if not scored.any():
            return InputError(
                f"{place}: too short to compensate: {warm_up}, and the longest has {len(times_s)}"
            )
        message = (
            f"{place}: no frame can serve the age {aoi_s:g} s: none has true boxes at that "
            f"distance in time. The longest sequence, {recordings[longest].name!r}, has detections "
            f"from {times_s[0]:.3f} to {times_s[-1]:.3f} s and truth from "
            f"{labelled_s[0]:.3f} to {labelled_s[-1]:.3f} s"
        )
        if times_s[0] > labelled_s[-1] or labelled_s[0] > times_s[-1]:
            message += "; time_s must be in seconds, on the same clock in both"
        elif 0 < unscored < len(times_s):
            oldest_s = max(labelled_s[-1] - times_s[unscored], 0)
            message += f". As {warm_up}, it is too short for any age over {oldest_s:.3g} s"
        return InputError(message)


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
    tracks = _tracked(labelled, own.benchmark, None)
    return [tracks.at(time_s, tracks.times_s.index(own.time_s)) for time_s in asked_s]


def _tracked(
    frames: list[LabelledFrame], rules: Benchmark | None, spacing_s: float | None
) -> TrackedTruth:
    times_s, boxes, ids, world = zip(*frames, strict=True)
    return TrackedTruth(
        times_s, boxes, ids, usual_spacing_s=spacing_s, world=world, benchmark=rules
    )
