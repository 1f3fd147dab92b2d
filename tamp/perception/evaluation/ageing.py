"""AP under Age of Information: one scenario's detections against the truth of other times."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.data.tracks import TrackedTruth, usual_spacing
from tamp.perception.evaluation.ap import FrameTruth, RankedDetections, Ranking
from tamp.perception.evaluation.bootstrap import FEWEST_SEQUENCES, draw_weights, interval
from tamp.perception.evaluation.recordings import VOLUME, FrameResult, LevelKey, RecordedScenario

_MOST_THREADS = 4  # each holds a sorted copy of one level
_OWN_SPACING_FRAMES = 5  # a shorter sequence cannot tell its usual spacing from a gap


class Labels(StrEnum):
    """Which truth the detections of time t are scored against."""

    EARLIER = "earlier"  # of t - age, as in the paper
    LATER = "later"  # of t + age: what a consumer of stale results meets


@dataclass(frozen=True)
class Row:
    """One level at one age. Index 0 of the last axis is the estimate; the rest are resamples."""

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
    """A scenario's truth, moved to each age that is added."""

    def __init__(self, scenario: RecordedScenario, labels: Labels) -> None:
        self.scenario = scenario
        self.truths: dict[float, FrameTruth] = {}
        self._sign = -1.0 if labels is Labels.EARLIER else 1.0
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
        """Whether any frame has a true box at this age. If none has, the age is not added."""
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
        """Why `add_age` said no."""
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
        """Every level at every added age. `advance` is called as levels finish."""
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


def _threshold(level: LevelKey, results: Sequence[FrameResult]) -> float:
    """The level's own threshold, or the median of those that a target volume arrived at."""
    known = [result.threshold for result in results if math.isfinite(result.threshold)]
    if not known:
        return math.nan
    return float(np.median(known)) if level.kind == VOLUME else level.value
