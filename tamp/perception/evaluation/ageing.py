"""The truth that detections of some age are scored against."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.data.dataset import Sequence as DatasetSequence
from tamp.data.geometry import move_boxes
from tamp.data.tracks import TrackedTruth, usual_spacing
from tamp.perception.evaluation.frame_boxes import FrameTruth
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Labels

_OWN_SPACING_FRAMES = 5  # a shorter sequence cannot tell its usual spacing from a gap


class AgedScenario:
    """A scenario's truth at any age.

    Args:
        scenario: The detections and their truth.
        labels: The direction of ageing.
        warm_up_frames: How many frames at the start of each sequence do not count.

    Attributes:
        tracks: Each recording's truth.
        world_from_receiver: (F, 4, 4) for the frames of all recordings, end to end, if a receiver
            moves; otherwise None.
    """

    def __init__(self, scenario: RecordedScenario, labels: Labels, warm_up_frames: int = 0) -> None:
        self.scenario, self._labels, self._warm_up_frames = scenario, labels, warm_up_frames
        times_s = [[frame.time_s for frame in one.truth] for one in scenario.recordings]
        self.scored = np.ones(sum(len(one.times_s) for one in scenario.recordings), dtype=np.bool_)
        self.usual_spacing_s = usual_spacing(times_s)
        self.tracks = [
            TrackedTruth(
                times,
                [frame.boxes for frame in one.truth],
                [frame.track_ids for frame in one.truth],
                usual_spacing_s=self.usual_spacing_s if len(times) < _OWN_SPACING_FRAMES else None,
                world=[frame.world for frame in one.truth],
                benchmark=scenario.benchmark,
            )
            for one, times in zip(scenario.recordings, times_s, strict=True)
        ]
        self.world_from_receiver: Floats | None = None
        if any(tracks.moving for tracks in self.tracks):
            self.world_from_receiver = np.concatenate(
                [
                    np.tile(np.eye(4), (len(one.times_s), 1, 1))
                    if one.world_from_receiver is None
                    else one.world_from_receiver
                    for one in scenario.recordings
                ]
            )

    def truth_at(self, recording: int, time_s: float, aoi_s: float) -> Floats | None:
        """The truth of one frame of detections.

        Args:
            recording: Its index in the scenario.
            time_s: One of that recording's `times_s`.
            aoi_s: The age.

        Returns:
            (N, 7) boxes in the receiver's frame at `time_s`; None if no labels serve that age.
        """
        one, tracks = self.scenario.recordings[recording], self.tracks[recording]
        aged_s = time_s + self._labels.sign * aoi_s
        if not tracks.moving or one.world_from_receiver is None:
            return tracks.at(aged_s)
        frame = _nearest(tracks.times_s, time_s)
        boxes, labelled = tracks.at(aged_s, frame), one.truth[frame].world
        if boxes is None or labelled is None or tracks.times_s[frame] == time_s:
            return boxes
        pose = one.world_from_receiver[_nearest(one.times_s, time_s)]  # between labelled frames
        return move_boxes(boxes, np.linalg.solve(pose, labelled.world_from_receiver))

    def truth(self, aoi_s: float) -> FrameTruth:
        """The truth of every frame of detections."""
        scored = iter(self.scored)
        return FrameTruth.of(
            [
                self.truth_at(index, time_s, aoi_s) if next(scored) else None
                for index, one in enumerate(self.scenario.recordings)
                for time_s in one.times_s
            ]
        )

    def unservable(self, aoi_s: float) -> InputError:
        """Explain why no frame has a true box at some age."""
        place = f"{self.scenario.source}: scenario {self.scenario.name!r}"
        pairs = list(zip(self.scenario.recordings, self.tracks, strict=True))
        if not any(len(boxes) for tracks in self.tracks for boxes in tracks.boxes):
            causes = "".join(f". {note}" for note in self.scenario.notes)
            return InputError(f"{place}: the truth has no boxes at all, so there is no AP{causes}")
        warm_up = f"the first {self._warm_up_frames} frames of a sequence only start the tracker"
        if (most := max(len(one.times_s) for one, _ in pairs)) <= self._warm_up_frames:
            return InputError(
                f"{place}: too short to compensate: {warm_up}, and the longest has {most}"
            )
        one, tracks = max(pairs, key=lambda pair: pair[1].times_s[-1] - pair[1].times_s[0])
        message = (
            f"{place}: no frame can serve the age {aoi_s:g} s: none has true boxes at that "
            f"distance in time. The longest sequence, {one.name!r}, has detections from "
            f"{one.times_s[0]:.3f} to {one.times_s[-1]:.3f} s and truth from "
            f"{tracks.times_s[0]:.3f} to {tracks.times_s[-1]:.3f} s"
        )
        if one.times_s[0] > tracks.times_s[-1] or tracks.times_s[0] > one.times_s[-1]:
            message += "; time_s must be in seconds, on the same clock in both"
        elif 0 < self._warm_up_frames < len(one.times_s):
            oldest_s = max(tracks.times_s[-1] - one.times_s[self._warm_up_frames], 0)
            message += f". As {warm_up}, it is too short for any age over {oldest_s:.3g} s"
        return InputError(message)


def _nearest(times_s: list[float], time_s: float) -> int:
    after = min(bisect_left(times_s, time_s), len(times_s) - 1)
    return after - (after > 0 and time_s - times_s[after - 1] < times_s[after] - time_s)


def truth_at_ages(
    sequence: DatasetSequence, index: int, aoi_s: Sequence[float], labels: Labels
) -> list[Floats | None]:
    """The truth that an AP table scores one frame of a dataset against.

    Args:
        sequence: Its labels are read once. Unreadable ones count as lost frames, unless they lie
            within a second of a time that is asked for.
        index: The frame's position in the sequence.
        aoi_s: The ages.
        labels: The direction of ageing.

    Returns:
        For each age, (N, 7) boxes in the receiver's frame, or None if the sequence cannot serve it.
    """
    own = sequence.frames[index]
    asked_s = [own.time_s + labels.sign * age_s for age_s in aoi_s]
    times_s, truths = [], []
    for frame in sequence.frames if any(aoi_s) else [own]:
        try:
            truths.append(frame.load_truth())
            times_s.append(frame.time_s)
        except InputError:
            if frame is own or any(abs(frame.time_s - time_s) < 1 for time_s in asked_s):
                raise
    tracks = TrackedTruth(
        times_s,
        [one.boxes for one in truths],
        [one.track_ids for one in truths],
        world=[one.world for one in truths],
        benchmark=own.benchmark,
    )
    return [tracks.at(time_s, times_s.index(own.time_s)) for time_s in asked_s]
