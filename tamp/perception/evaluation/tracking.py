"""Compensation of age: a causal tracker that moves each box to where its vehicle should be.

`Tracker` takes one frame at a time. `track` runs the same filter over many frames at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp.data.tracks import SAME_FRAME_S
from tamp.perception.evaluation.ap import FrameBoxes
from tamp.perception.evaluation.association import SCENE, Known, forecast_steps, run_steps
from tamp.perception.evaluation.kalman import TRACK

WARM_UP_FRAMES = 2  # only start the tracker, and are not scored
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# Fitted so that `overlap_chance` comes true on real traffic: shares of a box, and a distance.
_CHANCE_ERROR, _CHANCE_OUTSIDE_M = np.array([0.36, 0.22]), 0.75


class Forecast(NamedTuple):
    """A tracker's N tracks at some time, best score first, in the last frame's coordinates."""

    boxes: Floats  # (N, 7)
    scores: Floats  # (N,) on the detector's own scale
    velocity_m_s: Floats  # (N, 2) along x and y
    turn_rate_rad_s: Floats  # (N,)
    position_std_m: Floats  # (N, 2) along and across the heading
    hits: Floats  # (N,) how many detections the track has had
    unseen_s: Floats  # (N,) since the last of them
    outside_m: Floats  # (N,) how far beyond the area in which vehicles have been detected

    @property
    def overlap_chance(self) -> Floats:
        """(N,) that the box still overlaps its vehicle by an IoU of 0.5."""
        errors = self.position_std_m / (_CHANCE_ERROR * self.boxes[:, 3:5] + 0.01)
        odds = (1 + errors**2).prod(axis=1)
        return np.asarray(1 / np.sqrt(odds) / (1 + (self.outside_m / _CHANCE_OUTSIDE_M) ** 2))


class Tracks(NamedTuple):
    """What the tracker knew after each of its K steps."""

    known: Known
    receiver_from_world: Floats | None  # (K, 4, 4)

    def predict(self, steps: ArrayLike, ages_s: ArrayLike) -> FrameBoxes:
        """Forecast (Q,) steps by (Q,) ages or one for all, each in its own receiver's frame.

        A score is the track's recent scores, lowered as its forecast grows uncertain.
        """
        return self.detailed(steps, ages_s)[0]

    def detailed(self, steps: ArrayLike, ages_s: ArrayLike) -> tuple[FrameBoxes, Floats]:
        """`predict`, and the other (N, 8) columns of the rows of `forecast_steps`."""
        counts = self.known[2][1:] - self.known[2][:-1]
        steps = np.arange(len(counts))[np.asarray(steps, dtype=np.int64)]
        most, starts = counts[steps].sum(), np.zeros(len(steps) + 1, np.int64)
        rows, scores, order = np.empty((most, 15)), np.empty(most), np.zeros(most, np.int64)
        ages_s = np.full(len(steps), ages_s, dtype=np.float64)
        forecast_steps(self.known, steps, ages_s, (rows, scores, order, starts))
        rows, scores = rows.take(order[: starts[-1]], axis=0), scores[order[: starts[-1]]]
        found, details = FrameBoxes(rows[:, :7], scores, starts), rows[:, 7:]
        if self.receiver_from_world is not None:
            found = _moved(found, self.receiver_from_world[steps])
        return found, details


class Tracker:
    """The tracker, one frame at a time. `copy.copy` gives an independent one, cheaply."""

    def __init__(self) -> None:
        self.frames, self.time_s = 0, -np.inf
        empty = np.zeros(1, SCENE), np.zeros(0, TRACK), np.zeros(2, np.int64)
        self._now = Tracks(empty, None)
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
        ((scenes, before, _), _), elapsed_s = self._before
        boxes, scores = np.asarray(boxes, np.float64), np.asarray(scores, np.float64)
        frame = FrameBoxes(boxes.reshape(-1, 7), scores, np.array([0, len(scores)]))
        if not (scores[1:] < scores[:-1]).all():
            frame = FrameBoxes.of([frame[:2]])
        if pose is not None:
            frame = _moved(frame, pose[None])

        # Two steps, of which the first is given: the state so far. Bytes copy far quicker.
        count, scenes = len(before), scenes.repeat(2)
        blank = bytes((count + len(scores) + 1) * TRACK.itemsize)
        tracks = np.frombuffer(bytearray(before.tobytes() + blank), TRACK)
        starts, spans = np.array([0, count, 0]), np.array([[0, len(scores)]] * 2)
        steps = spans, np.array([elapsed_s] * 2, np.float64), np.array([-1, 0])
        run_steps(frame.boxes.copy(), frame.scores.copy(), steps, 1, (scenes, tracks, starts))
        known = scenes[1:], tracks[count : starts[2]], starts[1:] - count
        back = None if pose is None else np.asarray(np.linalg.inv(pose)[None], np.float64)
        self._now = Tracks(known, back)

    def forecast(self, time_s: float) -> Forecast:
        """The tracks at a time from the last frame's on; none before the first frame."""
        (boxes, scores, _), details = self._now.detailed([0], max(time_s - self.time_s, 0))
        speed, slip, turn_rate, outside_m, hits, unseen_s = details[:, 2:].T
        velocity = (speed + 1j * slip) * np.exp(1j * boxes[:, 6])
        motion = velocity.view(np.float64).reshape(-1, 2), turn_rate, np.sqrt(details[:, :2])
        return Forecast(boxes, scores, *motion, hits, unseen_s, outside_m)


def track(
    frames: FrameBoxes,
    times_s: ArrayLike,
    previous: ArrayLike,
    *,
    shown: ArrayLike | None = None,
    world_from_receiver: Floats | None = None,
) -> Tracks:
    """Run the tracker for K steps over F frames, captured at (F,) times.

    Step k sees frame `shown[k]`, by default frame k, and goes on from the earlier step
    `previous[k]`; -1 starts anew. With (F, 4, 4) poses, tracks are kept in the world frame.
    """
    previous = np.array(previous, dtype=np.int64)
    shown = np.arange(len(previous)) if shown is None else np.asarray(shown, dtype=np.int64)
    times_s = np.asarray(times_s, dtype=np.float64)[shown]
    if (previous >= np.arange(len(previous))).any():
        raise ValueError("a step must go on from an earlier one")
    elapsed_s = np.where(previous >= 0, times_s - times_s[previous], 0.0)
    if not (elapsed_s[previous >= 0] > 0).all():
        raise ValueError("the frame of a step's previous one must be older than its own")

    back = None
    if world_from_receiver is not None:
        frames = _moved(frames, world_from_receiver)
        back = np.asarray(np.linalg.inv(world_from_receiver)[shown], np.float64)
    spans = np.column_stack([frames.starts[shown], frames.starts[shown + 1]])
    given = np.ascontiguousarray(frames.boxes), frames.scores, (spans, elapsed_s, previous)
    scenes, starts = np.zeros(len(previous), SCENE), np.zeros(len(previous) + 1, dtype=np.int64)
    # Pages that are never written cost nothing, so this may be generous.
    tracks, step = np.zeros(4 * np.diff(spans).sum() + 1, TRACK), 0
    while (step := run_steps(*given, step, (scenes, tracks, starts))) < len(previous):
        tracks = np.concatenate([tracks, np.zeros_like(tracks)])
    return Tracks((scenes, tracks, starts), back)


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
