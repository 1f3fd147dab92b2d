"""Compensation of age: a causal tracker that moves each box to where its vehicle should be."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats, Ints
from tamp.data.benchmarks import Benchmark
from tamp.data.geometry import corners
from tamp.perception.evaluation import association
from tamp.perception.evaluation.frame_boxes import FrameBoxes
from tamp.perception.evaluation.track_records import TRACK, Record, new_scenes

WARM_UP_FRAMES = 2  # only start the tracker, and are not scored
_LEAST_SCORE = 1e-6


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
        steps = np.arange(len(self._scenes))[np.asarray(steps, dtype=np.int64)]
        ages_s = np.full(len(steps), ages_s, dtype=np.float64)
        counts = np.diff(self._starts)[steps]
        boxes, scores = np.empty((counts.sum(), 7)), np.empty(counts.sum())
        scratch, starts = np.empty((5, counts.max(initial=0))), np.zeros(len(steps) + 1, np.int64)
        association.forecast_steps(
            self._scenes, self._tracks, self._starts, steps, ages_s, scratch, boxes, scores, starts
        )
        found = FrameBoxes(boxes[: starts[-1]], scores[: starts[-1]], starts)
        if self._receiver_from_world is None:
            return found
        found = _moved(found, self._receiver_from_world[steps])
        if self._benchmark is None:
            return found
        return found.where(self._benchmark.within_xy(corners(found.boxes)))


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
