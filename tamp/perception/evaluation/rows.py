"""One scenario's rows: its levels, stale or tracked, against the truth of each age."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from tamp._arrays import Floats
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.ap import RankedDetections
from tamp.perception.evaluation.bootstrap import FEWEST_SEQUENCES, draw_weights, interval
from tamp.perception.evaluation.frame_boxes import FrameBoxes, FrameTruth
from tamp.perception.evaluation.recordings import VOLUME, FrameResult, LevelKey, RecordedScenario
from tamp.perception.evaluation.settings import (
    DEFAULT_AGES_S,
    LATER_AGES_S,
    Compensation,
    TableSettings,
)
from tamp.perception.evaluation.tracking import WARM_UP_FRAMES, feeding, track

_MOST_THREADS = 4  # each holds a sorted copy of one level
_LEVEL_AP, _LEVEL_FROM_S = 0.01, 3.0  # AP is level once doubling an age this old costs less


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


class ScenarioScorer:
    """Chooses a scenario's ages, and scores its levels there.

    Args:
        scenario: The detections and their truth.
        settings: An age that no frame can serve is an error, unless it is a default one.

    Attributes:
        aged: The truth.
        notes: What a reader should know about the choice of ages.
    """

    def __init__(self, scenario: RecordedScenario, settings: TableSettings) -> None:
        self._scenario, self._settings = scenario, settings
        self._tracked = settings.compensate is Compensation.KALMAN
        self.aged = AgedScenario(scenario, settings.labels, WARM_UP_FRAMES * self._tracked)
        self._previous = np.empty(0, np.int64)
        if self._tracked:
            fed = [feeding(one.times_s, settings.update_interval_s) for one in scenario.recordings]
            self.aged.scored = np.concatenate([scored for _, scored in fed])
            for previous, _ in fed:
                previous[previous >= 0] += len(self._previous)
                self._previous = np.append(self._previous, previous)
        self.notes: list[str] = []
        # Numbered by name, so that the draws do not depend on the order of the sequences.
        numbers = np.argsort(np.argsort([one.name for one in scenario.recordings]))
        self._groups = np.repeat(numbers, [len(one.times_s) for one in scenario.recordings])

        self._truths: dict[float, FrameTruth] = {}
        unserved = [age for age in settings.aoi_s or DEFAULT_AGES_S if not self._add_age(age)]
        if unserved and (settings.aoi_s or not self._truths):
            raise self.aged.unservable(unserved[0])
        if unserved:
            ages = ", ".join(f"{age:g}" for age in unserved)
            self.notes.append(f"left out the ages that no frame can serve: {ages} s")
        if self._tracked and not settings.aoi_s and not self._add_ages_until_level():
            self.notes.append(
                f"the sequences are too short to show tracked AP level off; the oldest age is "
                f"{max(self._truths):g} s, and a model only guesses at older ones"
            )

    def rows(self, advance: Callable[[int], None]) -> list[Row]:
        """Score every level at every age."""
        rows: list[Row] = []
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        try:
            for level_rows in pool.map(self._level_rows, self._scenario.levels):
                rows += level_rows
                advance(1)
        finally:
            pool.shutdown(cancel_futures=True)
        return rows

    def _add_age(self, aoi_s: float) -> bool:
        """Whether any frame has a true box at this age. If none has, the age is not added."""
        if len((truth := self.aged.truth(aoi_s)).footprints):
            self._truths[aoi_s] = truth
        return aoi_s in self._truths

    def _add_ages_until_level(self) -> bool:
        """Whether AP at the fullest level levels off within half of a usual frame's sequence."""
        spans_s = [
            one.times_s[-1] - one.times_s[0]
            for one in self._scenario.recordings
            for _ in one.times_s
        ]
        half_s = math.floor(5 * np.median(spans_s) + 0.05) / 10
        ages_s = [age_s for age_s in LATER_AGES_S if 1.1 * age_s < half_s]
        if DEFAULT_AGES_S[-1] < half_s <= LATER_AGES_S[-1]:
            ages_s.append(half_s)
        ranked_at = self._ranker(self._scenario.fullest_level)
        once = np.ones((len(self._scenario.recordings), 1), dtype=np.int32)

        def ap(age_s: float) -> Floats:
            return ranked_at(age_s).average_precision(self._truths[age_s], once)

        for age_s in ages_s:
            if self._add_age(age_s) and age_s >= _LEVEL_FROM_S:
                younger_s = min(self._truths, key=lambda other_s: abs(other_s - age_s / 2))
                if (ap(younger_s) - ap(age_s)).max() < _LEVEL_AP:
                    return True
        return bool(ap(max(self._truths)).max() < _LEVEL_AP)

    def _ranker(self, level: LevelKey) -> Callable[[float], RankedDetections]:
        """The level's boxes as they stand at any of the ages."""
        ranking, groups = self._settings.ranking, self._groups
        frames = FrameBoxes.of([result[:2] for result in self._scenario.results(level)])
        if not self._tracked:
            stale = RankedDetections(frames, groups, ranking)
            return lambda _: stale
        tracks = track(
            frames,
            np.concatenate([one.times_s for one in self._scenario.recordings]),
            self._previous,
            world_from_receiver=self.aged.world_from_receiver,
            benchmark=self._scenario.benchmark,
        )

        def ranked_at(aoi_s: float) -> RankedDetections:
            counted = self._truths[aoi_s].counted
            moved = tracks.predict(np.flatnonzero(counted), aoi_s)
            # The frames that do not count stay in their places, with no boxes.
            starts = moved.starts[np.concatenate([[0], np.cumsum(counted)])]
            return RankedDetections(moved._replace(starts=starts), groups, ranking)

        return ranked_at

    def _level_rows(self, level: LevelKey) -> list[Row]:
        count, groups = len(self._scenario.recordings), self._groups
        resamples = self._settings.resamples if count >= FEWEST_SEQUENCES else 0
        weights = draw_weights(count, resamples, self._scenario.name)
        results = self._scenario.results(level)
        volumes = np.array([result.volume_bytes for result in results], dtype=np.float64)
        known = np.isfinite(volumes)
        frames = np.bincount(groups, known, count) @ weights
        total = np.bincount(groups, np.where(known, volumes, 0), count) @ weights
        means = total / np.where(frames > 0, frames, np.nan)
        threshold, ranked_at = _threshold(level, results), self._ranker(level)
        rows = []
        for aoi_s, truth in self._truths.items():
            ranked = ranked_at(aoi_s)
            ap = ranked.average_precision(truth, weights)
            sizes = np.bincount(groups, np.diff(truth.starts), count).astype(np.float64)
            counts = int(truth.counted.sum()), len(ranked)
            rows.append(Row(level, threshold, aoi_s, *counts, means, ap, *interval(ap, sizes)))
        return rows


def _threshold(level: LevelKey, results: Sequence[FrameResult]) -> float:
    """The level's own threshold, or the median of those that a target volume arrived at."""
    known = [result.threshold for result in results if math.isfinite(result.threshold)]
    if not known:
        return math.nan
    return float(np.median(known)) if level.kind == VOLUME else level.value
