"""AP under Age of Information: one scenario's detections against the truth of other times."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.data.dataset import Sequence as DatasetSequence
from tamp.data.tracks import TrackedTruth, usual_spacing
from tamp.perception.evaluation.ap import RankedDetections
from tamp.perception.evaluation.bootstrap import FEWEST_SEQUENCES, draw_weights, interval
from tamp.perception.evaluation.frame_boxes import FrameTruth
from tamp.perception.evaluation.recordings import VOLUME, FrameResult, LevelKey, RecordedScenario
from tamp.perception.evaluation.settings import Labels, Ranking

_MOST_THREADS = 4  # each holds a sorted copy of one level
_OWN_SPACING_FRAMES = 5  # a shorter sequence cannot tell its usual spacing from a gap


@dataclass(frozen=True)
class Row:
    """One level at one age. The last axis has the estimate first; then come bootstrap draws."""

    level: LevelKey
    threshold: float
    aoi_s: float
    frames: int
    detections: int
    volume_bytes: Floats  # (1 + R,)
    ap: Floats  # (3, 1 + R)
    low: Floats  # (3,)
    high: Floats


class AgedScenario:
    """A scenario's truth, moved to each age that is added.

    Args:
        scenario: The detections and their truth.
        labels: The direction of ageing.
    """

    def __init__(self, scenario: RecordedScenario, labels: Labels) -> None:
        self.scenario = scenario
        self.truths: dict[float, FrameTruth] = {}
        self._sign = labels.sign
        times_s = [[frame.time_s for frame in one.truth] for one in scenario.recordings]
        self.usual_spacing_s = usual_spacing(times_s)
        self._tracks = [
            TrackedTruth(
                times,
                [frame.boxes for frame in one.truth],
                [frame.track_ids for frame in one.truth],
                usual_spacing_s=self.usual_spacing_s if len(times) < _OWN_SPACING_FRAMES else None,
            )
            for one, times in zip(scenario.recordings, times_s, strict=True)
        ]
        # Numbered by name, so that the draws do not depend on the order of the sequences.
        numbers = np.argsort(np.argsort([one.name for one in scenario.recordings]))
        self._groups = np.repeat(numbers, [len(one.times_s) for one in scenario.recordings])

    def add_age(self, aoi_s: float) -> bool:
        """Add an age, if any frame has a true box there.

        Args:
            aoi_s: The age.

        Returns:
            Whether it was added.
        """
        truth = FrameTruth.of(
            [
                tracks.at(time_s + self._sign * aoi_s)
                for one, tracks in zip(self.scenario.recordings, self._tracks, strict=True)
                for time_s in one.times_s
            ]
        )
        if len(truth.footprints):
            self.truths[aoi_s] = truth
        return aoi_s in self.truths

    def unservable(self, aoi_s: float) -> InputError:
        """Explain why `add_age` said no.

        Args:
            aoi_s: The age that it refused.

        Returns:
            The error to raise.
        """
        place = f"{self.scenario.source}: scenario {self.scenario.name!r}"
        pairs = list(zip(self.scenario.recordings, self._tracks, strict=True))
        if not any(len(boxes) for tracks in self._tracks for boxes in tracks.boxes):
            return InputError(f"{place}: the truth has no boxes at all, so there is no AP")
        one, tracks = max(pairs, key=lambda pair: pair[1].times_s[-1] - pair[1].times_s[0])
        overlap = one.times_s[0] <= tracks.times_s[-1] and tracks.times_s[0] <= one.times_s[-1]
        return InputError(
            f"{place}: no frame can serve the age {aoi_s:g} s: none has true boxes at that "
            f"distance in time. The longest sequence, {one.name!r}, has detections from "
            f"{one.times_s[0]:.3f} to {one.times_s[-1]:.3f} s and truth from "
            f"{tracks.times_s[0]:.3f} to {tracks.times_s[-1]:.3f} s"
            + ("" if overlap else "; time_s must be in seconds, on the same clock in both")
        )

    def score(self, ranking: Ranking, resamples: int, advance: Callable[[int], None]) -> list[Row]:
        """Score every level at every added age.

        Args:
            ranking: The order of the precision-recall curve.
            resamples: Bootstrap draws; none are made of too few sequences.
            advance: Called with 1 as each level finishes.

        Returns:
            The rows, by level and then by age.
        """
        count = len(self.scenario.recordings)
        enough = count >= FEWEST_SEQUENCES
        weights = draw_weights(count, resamples if enough else 0, self.scenario.name)

        def score_level(level: LevelKey) -> list[Row]:
            results = [result for one in self.scenario.recordings for result in one.results[level]]
            ranked = RankedDetections([result[:2] for result in results], self._groups, ranking)
            volumes = np.array([result.volume_bytes for result in results], dtype=np.float64)
            known = np.isfinite(volumes)
            frames = np.bincount(self._groups, known, count) @ weights
            total = np.bincount(self._groups, np.where(known, volumes, 0), count) @ weights
            means = total / np.where(frames > 0, frames, np.nan)
            threshold = _threshold(level, results)
            rows = []
            for aoi_s, truth in self.truths.items():
                ap = ranked.average_precision(truth, weights)
                sizes = np.bincount(self._groups, np.diff(truth.starts), count).astype(np.float64)
                counts = int(truth.counted.sum()), len(ranked)
                rows.append(Row(level, threshold, aoi_s, *counts, means, ap, *interval(ap, sizes)))
            return rows

        rows: list[Row] = []
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        try:
            for level_rows in pool.map(score_level, self.scenario.levels):
                rows += level_rows
                advance(1)
        finally:
            pool.shutdown(cancel_futures=True)
        return rows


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
    asked_s = [sequence.frames[index].time_s + labels.sign * age_s for age_s in aoi_s]
    times_s, truths = [], []
    for frame in sequence.frames if any(aoi_s) else [sequence.frames[index]]:
        try:
            truths.append(frame.load_truth())
            times_s.append(frame.time_s)
        except InputError:
            if any(abs(frame.time_s - time_s) < 1 for time_s in asked_s):
                raise
    tracks = TrackedTruth(times_s, [one.boxes for one in truths], [one.track_ids for one in truths])
    return [tracks.at(time_s) for time_s in asked_s]


def _threshold(level: LevelKey, results: Sequence[FrameResult]) -> float:
    """The level's own threshold, or the median of those that a target volume arrived at."""
    known = [result.threshold for result in results if math.isfinite(result.threshold)]
    if not known:
        return math.nan
    return float(np.median(known)) if level.kind == VOLUME else level.value
