"""Compensation of age: a causal tracker that moves each box to where its vehicle should be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp.data.benchmarks import Benchmark
from tamp.data.geometry import corners
from tamp.data.tracks import SAME_FRAME_S
from tamp.perception.evaluation import association
from tamp.perception.evaluation.frame_boxes import FrameBoxes
from tamp.perception.evaluation.track_records import TRACK, Record, new_scenes

WARM_UP_FRAMES = 2  # only start the tracker, and are not scored
_LEAST_SCORE = 1e-6
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, eq=False)
class Tracks:
    """What the tracker knew after each of its K steps. `track` makes one."""

    _scenes: Record
    _tracks: Record
    _starts: Ints
    _receiver_from_world: Floats | None  # (K, 4, 4)
    _benchmark: Benchmark | None

    @property
    def scored(self) -> Bools:
        """(K,) whether each step is past the frames that only start the tracker."""
        return np.asarray(self._scenes["frames"] > WARM_UP_FRAMES)

    def predict(self, steps: ArrayLike, ages_s: ArrayLike) -> FrameBoxes:
        """Forecast the boxes, from nothing later than each step.

        Args:
            steps: (Q,) indices, which may repeat.
            ages_s: (Q,) seconds after each step's frame, or one age for all.

        Returns:
            Q frames, each in the receiver's frame of its step. A score is the track's recent
            scores, lowered as its forecast grows uncertain.
        """
        return self._predict(steps, ages_s, detailed=False)[0]

    def _predict(
        self, steps: ArrayLike, ages_s: ArrayLike, *, detailed: bool
    ) -> tuple[FrameBoxes, Floats]:
        steps = np.arange(len(self._scenes))[np.asarray(steps, dtype=np.int64)]
        ages_s = np.full(len(steps), ages_s, dtype=np.float64)
        counts = np.diff(self._starts)[steps]
        boxes, scores = np.empty((counts.sum(), 7)), np.empty(counts.sum())
        scratch, starts = np.empty((5, counts.max(initial=0))), np.zeros(len(steps) + 1, np.int64)
        details = np.empty((len(scores) if detailed else 0, 8))
        known = self._scenes, self._tracks, self._starts
        association.forecast_steps(*known, steps, ages_s, scratch, boxes, scores, starts, details)
        details = details[: starts[-1]]
        found = FrameBoxes(boxes[: starts[-1]], scores[: starts[-1]], starts)
        if self._receiver_from_world is None:
            return found, details
        found = _moved(found, self._receiver_from_world[steps])
        if detailed:
            details[:, 1:3] = details[:, 1:3] @ self._receiver_from_world[0, :2, :2].T
        if self._benchmark is None:
            return found, details
        kept = self._benchmark.within_xy(corners(found.boxes))
        return found.where(kept), details[kept] if detailed else details


class Forecast(NamedTuple):
    """A tracker's N tracks at some time, best score first, in the last frame's coordinates."""

    boxes: Floats  # (N, 7)
    scores: Floats  # (N,) from 0 to 1
    velocity_m_s: Floats  # (N, 2) along x and y
    turn_rate_rad_s: Floats  # (N,)
    position_std_m: Floats  # (N, 2) along and across the heading
    overlap_chance: Floats  # (N,) that the box still overlaps its vehicle by an IoU of 0.5
    hits: Floats  # (N,) how many detections the track has had
    unseen_s: Floats  # (N,) since the last of them


class Tracker:
    """The tracker, one frame at a time. `copy.copy` gives an independent one.

    Args:
        benchmark: With poses, forecasts that leave its range are dropped, as detections are.
    """

    def __init__(self, benchmark: Benchmark | None = None) -> None:
        self.frames, self.time_s = 0, -np.inf
        self._now = Tracks(
            new_scenes(1), np.zeros(0, TRACK), np.zeros(2, np.int64), None, benchmark
        )
        self._before = self._now, 0.0

    def update(
        self, boxes: Floats, scores: Floats, time_s: float, pose: Floats | None = None
    ) -> None:
        """Take (N, 7) boxes, (N,) scores and a (4, 4) world_from_receiver, in order of time.

        A frame with the time of the last one replaces it: it is no second measurement.
        """
        if time_s < self.time_s:
            raise ValueError("a frame must not be older than the previous one")
        if time_s > self.time_s:
            self._before = self._now, time_s - self.time_s if self.frames else 0.0
            self.frames, self.time_s = self.frames + 1, time_s
        (before, elapsed_s), frame = self._before, FrameBoxes.of([(boxes, scores)])
        ranges_m, count = np.hypot(frame.boxes[:, 0], frame.boxes[:, 1]), len(before._tracks)
        frame = frame if pose is None else _moved(frame, pose[None])
        scenes, starts = np.repeat(before._scenes, 2), np.array([0, count, 0])
        tracks = np.zeros(2 * count + len(scores), TRACK)
        tracks[:count] = before._tracks
        association.run_steps(
            frame.boxes, np.maximum(frame.scores, _LEAST_SCORE), ranges_m,
            np.tile(frame.starts, (2, 1)), np.full(2, elapsed_s), np.array([-1, 0]), 1, scenes,
            tracks, starts, np.empty(count * len(scores), association.PAIR),
            np.empty(len(tracks), association.CLAIM),
        )  # fmt: skip
        back = None if pose is None else np.linalg.inv(pose)[None]
        kept = tracks[count : starts[2]]
        self._now = Tracks(scenes[1:], kept, starts[1:] - count, back, before._benchmark)

    def forecast(self, time_s: float) -> Forecast:
        """The tracks at a time from the last frame's on; none before the first frame."""
        found, more = self._now._predict([0], max(time_s - self.time_s, 0), detailed=True)
        motion = more[:, 1:3], more[:, 3], more[:, 4:6]
        return Forecast(found.boxes, found.scores, *motion, more[:, 0], more[:, 6], more[:, 7])

    def boxes_at(self, times_s: ArrayLike) -> FrameBoxes:
        """The boxes and scores of `forecast` for (Q,) times at once."""
        ages_s = np.maximum(np.asarray(times_s) - self.time_s, 0)
        return self._now.predict(np.zeros(len(ages_s)), ages_s)


def lead_in_s(span_s: float) -> float:
    """How much of the start of a sequence a replay does not score."""
    return min(3.0, span_s / 3)


def feeding(sequences: Sequence[Sequence[float]], interval_s: float | None) -> tuple[Ints, Bools]:
    """Feed trackers one frame every `interval_s`, at every phase; None feeds one every frame.

    For the F frames whose times the sequences give, end to end, this returns (F,) the frame that
    each one's tracker saw before it, or -1, and (F,) whether it is past the warm-up.
    """
    all_previous, scored, first = [], [], 0
    for times_s in sequences:
        since_s, frames = np.subtract(times_s, times_s[0]), np.arange(len(times_s))
        previous, after_lead_in = frames - 1, np.zeros(len(frames), dtype=np.bool_)
        if interval_s is not None:
            # A time between two frames takes either in turn, so that the mean interval is right.
            wanted = np.interp(since_s - interval_s + SAME_FRAME_S, since_s, frames, left=-1)
            nearest = np.rint(wanted).astype(np.int64)
            either = np.floor(wanted + frames * _GOLDEN_RATIO % 1).astype(np.int64)
            on_frame = abs(since_s - since_s[nearest] - interval_s) <= SAME_FRAME_S
            previous = np.minimum(np.where(on_frame, nearest, either), previous)
            # A replay scores whatever is still the latest result when its lead-in ends.
            after_lead_in = since_s + interval_s + SAME_FRAME_S >= lead_in_s(since_s[-1])
        scored.append(after_lead_in | ((previous >= 0) & (previous[previous] >= 0)))
        all_previous.append(np.where(previous >= 0, first + previous, -1))
        first += len(frames)
    return np.concatenate(all_previous), np.concatenate(scored)


def track(
    frames: FrameBoxes,
    times_s: ArrayLike,
    previous: ArrayLike,
    *,
    shown: ArrayLike | None = None,
    world_from_receiver: Floats | None = None,
    benchmark: Benchmark | None = None,
) -> Tracks:
    """Run the tracker for K steps. Each sees one frame, and goes on from an earlier step.

    Noise is estimated along each chain of steps, from its own boxes alone.

    Args:
        frames: F frames of detections, each in the receiver's frame. If any score is negative,
            all are taken as logits.
        times_s: (F,) their times of capture.
        previous: (K,) the earlier step that each goes on from; -1 starts anew. A frame with the
            time of the previous step's replaces that one: it is no second measurement.
        shown: (K,) the frame that each step sees; by default step k sees frame k.
        world_from_receiver: (F, 4, 4) the poses of a moving receiver, to track in the world frame.
        benchmark: With poses, forecasts that leave its range are dropped, as detections are.

    Returns:
        The tracks after every step.
    """
    previous = np.array(previous, dtype=np.int64)
    shown = np.arange(len(previous)) if shown is None else np.asarray(shown, dtype=np.int64)
    times_s = np.asarray(times_s, dtype=np.float64)[shown]
    if (previous >= np.arange(len(previous))).any():
        raise ValueError("a step must go on from an earlier one")
    while (repeats := (previous >= 0) & (times_s[previous] == times_s)).any():
        previous[repeats] = previous[previous[repeats]]
    elapsed_s = np.where(previous >= 0, times_s - times_s[previous], 0.0)
    if not (elapsed_s >= 0).all():
        raise ValueError("a step's frame must not be older than that of the previous step")

    scores = frames.scores
    if (scores < 0).any():
        scores = (1 + np.tanh(scores / 2)) / 2
    scores = np.maximum(scores, _LEAST_SCORE)
    ranges_m = np.hypot(frames.boxes[:, 0], frames.boxes[:, 1])
    receiver_from_world = None
    if world_from_receiver is not None:
        frames = _moved(frames, world_from_receiver)
        receiver_from_world = np.asarray(np.linalg.inv(world_from_receiver)[shown], np.float64)
    spans = np.column_stack([frames.starts[shown], frames.starts[shown + 1]])
    given = np.ascontiguousarray(frames.boxes), scores, ranges_m, spans, elapsed_s, previous

    scenes, starts = new_scenes(len(previous)), np.zeros(len(previous) + 1, dtype=np.int64)
    counts = np.diff(spans)
    # Pages that are never written cost nothing, so these may be generous.
    tracks = np.zeros(4 * counts.sum(), TRACK)
    most_pairs, step = 16 * counts.max(initial=0) ** 2, 0
    while True:
        scratch = np.empty(most_pairs, association.PAIR), np.empty(len(tracks), association.CLAIM)
        step = association.run_steps(*given, step, scenes, tracks, starts, *scratch)
        if step == len(previous):
            return Tracks(scenes, tracks, starts, receiver_from_world, benchmark)
        tracks, most_pairs = np.concatenate([tracks, np.zeros_like(tracks)]), 2 * most_pairs


def _moved(frames: FrameBoxes, target_from_source: Floats) -> FrameBoxes:
    """Each frame by its own (4, 4) transform. Sizes stay, so that a round trip changes nothing."""
    transforms = np.repeat(target_from_source[:, :3], np.diff(frames.starts), axis=0)
    boxes = frames.boxes.copy()
    boxes[:, :3] = np.einsum("nij,nj->ni", transforms[..., :3], boxes[:, :3]) + transforms[..., 3]
    # The mean of the angles by which x and y turn, which a transform and its inverse agree on.
    turns = target_from_source[:, :2, :2]
    angles = np.arctan2(turns[:, 1, 0] - turns[:, 0, 1], turns[:, 0, 0] + turns[:, 1, 1])
    boxes[:, 6] += np.repeat(angles, np.diff(frames.starts))
    return frames._replace(boxes=boxes)
