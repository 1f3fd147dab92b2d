"""The ground truth of one sequence at any time, between its labelled frames too."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats, Ints
from tamp.data.benchmarks import Benchmark
from tamp.data.geometry import as_boxes, corners, move_boxes
from tamp.data.truth import WorldTruth, in_truth_range

SAME_FRAME_S = 0.005
LONGEST_GAP_SPACINGS = 2.5  # at RCooper's 0.3, 0.3, 0.4 s this bridges one lost frame, not two
_ROUNDING_S = 1e-6  # of Unix times in float64
_STANDING = 1e-4  # the most that a fixed pose varies, in metres and radians


class TrackedTruth:
    """One sequence's labelled frames.

    With a receiver that moves, boxes are interpolated in the world frame and the range tests come
    last, so that the receiver's own motion does not count as age.

    Each of the rising `times_s` has (N, 7) `boxes` in the receiver's frame, (N,) `track_ids`, and
    perhaps its `Truth.world`; unless all have that, boxes stay in each time's own frame. Gaps of
    many times `usual_spacing_s`, by default the median, are not bridged. `moving` tells whether
    the world frame is used.
    """

    def __init__(
        self,
        times_s: ArrayLike,
        boxes: Sequence[ArrayLike],
        track_ids: Sequence[ArrayLike],
        *,
        usual_spacing_s: float | None = None,
        world: Sequence[WorldTruth | None] | None = None,
        benchmark: Benchmark | None = None,
    ) -> None:
        self.times_s: list[float] = np.asarray(times_s, dtype=np.float64).tolist()
        self.boxes = [as_boxes(frame) for frame in boxes]
        self.track_ids = [np.asarray(frame, dtype=np.int64) for frame in track_ids]
        if len(self.boxes) != len(self.times_s) or (np.diff(self.times_s) <= 0).any():
            raise ValueError("each frame needs its own time, and times must increase")
        if list(map(len, self.boxes)) != list(map(len, self.track_ids)):
            raise ValueError("every box needs one track id")
        self.usual_spacing_s = usual_spacing_s or usual_spacing([self.times_s])
        self._benchmark = benchmark
        self._rates: dict[tuple[int, int], Floats] = {}

        known = [frame for frame in world or () if frame is not None]
        poses = np.array([frame.world_from_receiver for frame in known])
        self.moving = 0 < len(known) == len(self.times_s) and bool(
            (benchmark and benchmark.on_vehicle) or np.ptp(poses, axis=0).max() > _STANDING
        )
        self._tracks, self._ids = self.boxes, self.track_ids  # what is interpolated
        if self.moving:
            self._tracks = [frame.boxes for frame in known]
            self._ids = [frame.track_ids for frame in known]
            self._receiver_from_world = np.linalg.inv(poses)

    def at(self, time_s: float, frame: int | None = None) -> Floats | None:
        """The (N, 7) boxes at one time; None outside the labelled span or inside a long gap.

        The tracks are those of the nearer frame. Those also in the other neighbour are
        interpolated, and the rest move on at their last velocity. The boxes are in the receiver's
        coordinates at `frame`, by default the nearest.
        """
        if not self.times_s:
            return None
        nearer = bisect_left(self.times_s, time_s)
        if nearer == len(self.times_s) or (
            nearer > 0
            and time_s - self.times_s[nearer - 1] <= self.times_s[nearer] - time_s + _ROUNDING_S
        ):
            nearer -= 1
        frame = nearer if frame is None else frame
        elapsed_s = time_s - self.times_s[nearer]
        boxes = self._tracks[nearer]
        if abs(elapsed_s) > SAME_FRAME_S + _ROUNDING_S:
            step = 1 if elapsed_s > 0 else -1
            if not self._adjoin(nearer, nearer + step):
                return None
            boxes = boxes + elapsed_s * self._rates_towards(nearer, step)
        elif frame == nearer:
            return self.boxes[frame]
        return self._seen_from(frame, boxes, self._ids[nearer]) if self.moving else boxes

    def _seen_from(self, frame: int, in_world: Floats, track_ids: Ints) -> Floats:
        boxes = move_boxes(in_world, self._receiver_from_world[frame])
        if self._benchmark is None:
            return boxes
        inside = in_truth_range(boxes, self._benchmark)
        if self._benchmark.truth_in_sensor_frame:
            # Where a track's own sensor judged it otherwise than the receiver would, that stands.
            then = move_boxes(self._tracks[frame], self._receiver_from_world[frame])
            counted = np.isin(self._ids[frame], self.track_ids[frame])
            overruled = counted != in_truth_range(then, self._benchmark)
            inside[np.isin(track_ids, self._ids[frame][overruled & ~counted])] = False
            inside[np.isin(track_ids, self._ids[frame][overruled & counted])] = True
            inside &= self._benchmark.within_xy(corners(boxes))
        return boxes[inside]

    def _rates_towards(self, frame: int, step: int) -> Floats:
        if (frame, step) not in self._rates:
            rates = np.zeros_like(self._tracks[frame])
            ending = set(self._ids[frame].tolist()) - set(self._ids[frame + step].tolist())
            if ending and self._adjoin(frame, frame - step):
                self._fill_rates(rates, frame, frame - step)
                rates[:, 3:] = 0  # changes of size and yaw are mostly noise: do not continue them
            self._fill_rates(rates, frame, frame + step)
            self._rates[frame, step] = rates
        return self._rates[frame, step]

    def _adjoin(self, frame: int, other: int) -> bool:
        if not 0 <= other < len(self.times_s):
            return False
        gap_s = abs(self.times_s[other] - self.times_s[frame])
        return gap_s <= LONGEST_GAP_SPACINGS * self.usual_spacing_s

    def _fill_rates(self, rates: Floats, frame: int, other: int) -> None:
        """Set the change per second of each box of `frame` whose track is in `other`."""
        here, there = np.nonzero(self._ids[frame][:, None] == self._ids[other])
        ends = self._tracks[other][there]
        change = ends - self._tracks[frame][here]
        if self.moving:  # a box turned end for end has the opposite pitch and roll
            change[:, 7:] -= 2 * ends[:, 7:] * (np.cos(change[:, 6:7]) < 0)
        if (here[1:] == here[:-1]).any():  # an id given twice: the nearest box, written last, wins
            farthest_first = np.argsort(-np.hypot(change[:, 0], change[:, 1]))
            here, change = here[farthest_first], change[farthest_first]
        change[:, 6:] = (change[:, 6:] + np.pi / 2) % np.pi - np.pi / 2
        rates[here] = change / (self.times_s[other] - self.times_s[frame])


def usual_spacing(times_s: Sequence[ArrayLike]) -> float:
    """The lower median of the gaps in several sequences' rising times (s); 0 if there is none."""
    gaps_s = np.sort(np.concatenate([np.empty(0), *(np.diff(times) for times in times_s)]))
    return float(gaps_s[(len(gaps_s) - 1) // 2]) if len(gaps_s) else 0.0
