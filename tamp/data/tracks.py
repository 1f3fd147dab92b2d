"""The truth of one sequence at any time, between its labelled frames too."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp.data.geometry import as_boxes

SAME_FRAME_S = 0.005
LONGEST_GAP_SPACINGS = 2.5  # at RCooper's 0.3, 0.3, 0.4 s this bridges one lost frame, not two
_ROUNDING_S = 1e-6  # of Unix times in float64


class TrackedTruth:
    """Labelled frames in order of time: each frame's (N, 7) boxes and (N,) track ids.

    `usual_spacing_s` decides which gaps are too long to bridge; by default it is the median.
    """

    def __init__(
        self,
        times_s: ArrayLike,
        boxes: Sequence[ArrayLike],
        track_ids: Sequence[ArrayLike],
        *,
        usual_spacing_s: float | None = None,
    ) -> None:
        self.times_s: list[float] = np.asarray(times_s, dtype=np.float64).tolist()
        self.boxes = [as_boxes(frame) for frame in boxes]
        self.track_ids = [np.asarray(frame, dtype=np.int64) for frame in track_ids]
        if len(self.boxes) != len(self.times_s) or (np.diff(self.times_s) <= 0).any():
            raise ValueError("each frame needs its own time, and times must increase")
        if list(map(len, self.boxes)) != list(map(len, self.track_ids)):
            raise ValueError("every box needs one track id")
        self.usual_spacing_s = usual_spacing_s or usual_spacing([self.times_s])
        self._rates: dict[tuple[int, int], Floats] = {}

    def at(self, time_s: float) -> Floats | None:
        """The truth at one time.

        The tracks are those of the nearer frame. Those also in the other neighbour are
        interpolated, and the rest move on at their last velocity.

        Args:
            time_s: On the clock of the frames.

        Returns:
            (N, 7) boxes; None outside the labelled span or inside a long gap.
        """
        if not self.times_s:
            return None
        nearer = bisect_left(self.times_s, time_s)
        if nearer == len(self.times_s) or (
            nearer > 0
            and time_s - self.times_s[nearer - 1] <= self.times_s[nearer] - time_s + _ROUNDING_S
        ):
            nearer -= 1
        elapsed_s = time_s - self.times_s[nearer]
        if abs(elapsed_s) <= SAME_FRAME_S + _ROUNDING_S:
            return self.boxes[nearer]
        step = 1 if elapsed_s > 0 else -1
        if not self._adjoin(nearer, nearer + step):
            return None
        if (nearer, step) not in self._rates:
            rates = np.zeros_like(self.boxes[nearer])
            if self._adjoin(nearer, nearer - step):
                self._fill_rates(rates, nearer, nearer - step)
                rates[:, 3:] = 0  # changes of size and yaw are mostly noise: do not continue them
            self._fill_rates(rates, nearer, nearer + step)
            self._rates[nearer, step] = rates
        return self.boxes[nearer] + elapsed_s * self._rates[nearer, step]

    def _adjoin(self, frame: int, other: int) -> bool:
        if not 0 <= other < len(self.times_s):
            return False
        gap_s = abs(self.times_s[other] - self.times_s[frame])
        return gap_s <= LONGEST_GAP_SPACINGS * self.usual_spacing_s

    def _fill_rates(self, rates: Floats, frame: int, other: int) -> None:
        """Set the change per second of each box of `frame` whose track is in `other`."""
        here, there = np.nonzero(self.track_ids[frame][:, None] == self.track_ids[other])
        change = self.boxes[other][there] - self.boxes[frame][here]
        if (here[1:] == here[:-1]).any():  # an id given twice: the nearest box, written last, wins
            farthest_first = np.argsort(-np.hypot(change[:, 0], change[:, 1]))
            here, change = here[farthest_first], change[farthest_first]
        change[:, 6] = (change[:, 6] + np.pi / 2) % np.pi - np.pi / 2
        rates[here] = change / (self.times_s[other] - self.times_s[frame])


def usual_spacing(times_s: Sequence[ArrayLike]) -> float:
    """The usual time between frames.

    Args:
        times_s: Each sequence's rising frame times.

    Returns:
        The lower median of the gaps, in seconds; 0 if there are none.
    """
    gaps_s = np.sort(np.concatenate([np.empty(0), *(np.diff(times) for times in times_s)]))
    return float(gaps_s[(len(gaps_s) - 1) // 2]) if len(gaps_s) else 0.0
