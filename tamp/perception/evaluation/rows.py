"""One scenario's rows: its levels, stale or tracked, against the ground truth of each age."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from tamp._arrays import Bools, Floats, Ints
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.ap import FEWEST_SEQUENCES, RankedDetections, draw_weights, interval
from tamp.perception.evaluation.frame_boxes import FrameBoxes, FrameTruth
from tamp.perception.evaluation.recordings import VOLUME, LevelKey, RecordedScenario
from tamp.perception.evaluation.settings import Compensation, TableSettings
from tamp.perception.evaluation.tracking import feeding, track

_DEFAULT_AGES_S = tuple(step / 10 for step in range(11))
_TRACKED_AGES_S = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0, 32.0, 48.0, 64.0)
_FLAT_AP, _FLAT_FROM_S = 0.01, 3.0  # AP has levelled off once doubling an age this old costs less
_SPENT_AP = 0.1  # with so little left, a model has nothing to guess
_STEEP_AP, _MOST_ADDED_AGES = 0.2, 8  # a larger step between two default ages is halved
_MOST_THREADS = 4  # each holds a sorted copy of one level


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
    by_distance: dict[tuple[float, float], Floats]  # (3,) from and to so many metres


class ScenarioScorer:
    """Chooses a scenario's ages, with `notes` on that choice, and scores its levels there.

    An age that no frame can serve is an error, unless it is a default one.
    """

    def __init__(self, scenario: RecordedScenario, settings: TableSettings) -> None:
        self._scenario, self._settings = scenario, settings
        self.aged = AgedScenario(scenario, settings.labels)
        self.notes: list[str] = []
        # Numbered by name, so that the draws do not depend on the order of the sequences.
        names = [recording.name for recording in scenario.recordings]
        self._names, numbers = np.unique(names, return_inverse=True)
        self._groups = np.repeat(
            numbers, [len(recording.times_s) for recording in scenario.recordings]
        )
        resamples = settings.resamples if len(names) >= FEWEST_SEQUENCES else 0
        self._weights = draw_weights(len(names), resamples, scenario.name)

        self._previous: Ints | None = None
        self._scored: Bools = np.ones(len(self._groups), dtype=np.bool_)
        if settings.compensate is Compensation.KALMAN:
            times_s = [recording.times_s for recording in scenario.recordings]
            self._previous, self._scored = feeding(times_s, settings.update_interval_s)

        self._truths: dict[float, FrameTruth] = {}
        unserved = [age for age in settings.aoi_s or _DEFAULT_AGES_S if not self._add_age(age)]
        if unserved and (settings.aoi_s or not self._truths):
            raise self.aged.unservable(unserved[0], self._scored)
        if unserved:
            ages = ", ".join(f"{age:g}" for age in unserved)
            self.notes.append(f"left out the ages that no frame can serve: {ages} s")

        self._fullest = scenario.fullest_level
        self._fullest_row = self._scorer(self._fullest)
        self._sequence_ap: dict[float, Floats] = {}
        if not settings.aoi_s:
            if self._previous is not None and not self._add_ages_until_flat():
                self.notes.append(
                    f"the sequences are too short to show tracked AP level off; the oldest age is "
                    f"{max(self._truths):g} s, and a model only guesses at older ones"
                )
            self._add_ages_where_steep()

    def rows(self, advance: Callable[[int], None]) -> list[Row]:
        """Score every level at every age."""

        def level_rows(level: LevelKey) -> list[Row]:
            row_at = self._fullest_row if level == self._fullest else self._scorer(level)
            return [row_at(aoi_s) for aoi_s in sorted(self._truths)]

        rows: list[Row] = []
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            for finished in pool.map(level_rows, self._scenario.levels):
                rows += finished
                advance(1)
        return rows

    def sequence_spread(self) -> list[dict[str, Any]]:
        """At each age, how the sequences' own AP@0.5 differ at the fullest level."""
        return [
            {
                "aoi_s": aoi_s,
                "pooled": float(self._fullest_row(aoi_s).ap[1, 0]),
                "mean": float(np.nanmean(ap)),
                "lowest": float(np.nanmin(ap)),
                "highest": float(np.nanmax(ap)),
                "lowest_sequence": str(self._names[np.nanargmin(ap)]),
                "highest_sequence": str(self._names[np.nanargmax(ap)]),
            }
            for aoi_s, ap in sorted(self._sequence_ap.items())
            if np.isfinite(ap).sum() > 1
        ]

    def _add_age(self, aoi_s: float) -> bool:
        """Add an age if any frame has a true box there, and say whether one has."""
        if len((truth := self.aged.truth(aoi_s, self._scored)).footprints):
            self._truths[aoi_s] = truth
        return aoi_s in self._truths

    def _fall(self, younger_s: float, older_s: float) -> float:
        """The fullest level's largest loss of AP, at any IoU, between two ages."""
        return float((self._fullest_row(younger_s).ap - self._fullest_row(older_s).ap)[:, 0].max())

    def _add_ages_until_flat(self) -> bool:
        """Add older ages up to half of a usual frame's sequence; say whether AP levelled off."""
        times_s = [recording.times_s for recording in self._scenario.recordings]
        spans_s = [times[-1] - times[0] for times in times_s for _ in times]
        half_s = math.floor(5 * np.median(spans_s) + 0.05) / 10
        ages_s = [age_s for age_s in _TRACKED_AGES_S if 1.1 * age_s < half_s]
        if _DEFAULT_AGES_S[-1] < half_s <= _TRACKED_AGES_S[-1]:
            ages_s.append(half_s)
        for age_s in ages_s:
            if self._add_age(age_s) and age_s >= _FLAT_FROM_S:
                younger_s = min(self._truths, key=lambda other_s: abs(other_s - age_s / 2))
                if self._fall(younger_s, age_s) < _FLAT_AP:
                    return True
        return bool(self._fullest_row(max(self._truths)).ap[1, 0] < _SPENT_AP)

    def _add_ages_where_steep(self) -> None:
        """Halve the steepest steps, down to 10 ms, so that no model has to guess a fall's shape."""
        for _ in range(_MOST_ADDED_AGES):
            steps = [pair for pair in pairwise(sorted(self._truths)) if pair[1] - pair[0] > 0.015]
            fall, step = max(((self._fall(*pair), pair) for pair in steps), default=(0, ()))
            if fall <= _STEEP_AP or not self._add_age(round(100 * sum(step)) // 2 / 100):
                return

    def _ranker(self, level: LevelKey) -> Callable[[float], tuple[FrameBoxes, RankedDetections]]:
        """The level's boxes as they stand at any of the ages."""
        ranking, groups = self._settings.ranking, self._groups
        frames = FrameBoxes.of([result[:2] for result in self._scenario.results(level)])
        if self._previous is None:
            stale = frames, RankedDetections(frames, groups, ranking)
            return lambda _: stale
        tracks = track(
            frames,
            np.concatenate([recording.times_s for recording in self._scenario.recordings]),
            self._previous,
            world_from_receiver=self.aged.world_from_receiver,
            benchmark=self._scenario.benchmark,
        )

        def ranked_at(aoi_s: float) -> tuple[FrameBoxes, RankedDetections]:
            counted = self._truths[aoi_s].counted
            moved = tracks.predict(np.flatnonzero(counted), aoi_s)
            # The frames that do not count stay in their places, with no boxes.
            moved = moved._replace(starts=moved.starts[np.concatenate([[0], np.cumsum(counted)])])
            return moved, RankedDetections(moved, groups, ranking)

        return ranked_at

    def _scorer(self, level: LevelKey) -> Callable[[float], Row]:
        """A function that gives the level's row at any of the ages, and remembers it."""
        count, groups, weights = len(self._names), self._groups, self._weights
        results, ranked_at = self._scenario.results(level), self._ranker(level)
        volumes = np.array([result.volume_bytes for result in results], dtype=np.float64)
        known = np.isfinite(volumes)
        frames = np.bincount(groups, known, count) @ weights
        total = np.bincount(groups, np.where(known, volumes, 0), count) @ weights
        means = total / np.where(frames > 0, frames, np.nan)
        threshold = math.nan
        if reached := [result.threshold for result in results if math.isfinite(result.threshold)]:
            threshold = float(np.median(reached)) if level.kind == VOLUME else level.value
        edges_m = sorted({0, *split_m, math.inf}) if (split_m := self._settings.distances_m) else []

        @cache
        def row_at(aoi_s: float) -> Row:
            (found, ranked), truth = ranked_at(aoi_s), self._truths[aoi_s]
            ap = ranked.average_precision(truth, weights)
            if level == self._fullest:
                self._sequence_ap[aoi_s] = ranked.ap_50_by_group(truth, count)
            sizes = np.bincount(groups, np.diff(truth.starts), count).astype(np.float64)
            bands = {band: self._ap_within(found, truth, *band) for band in pairwise(edges_m)}
            counts = int(truth.counted.sum()), len(found.scores)
            return Row(level, threshold, aoi_s, *counts, means, ap, *interval(ap, sizes), bands)

        return row_at

    def _ap_within(
        self, found: FrameBoxes, truth: FrameTruth, low_m: float, top_m: float
    ) -> Floats:
        """(3,) AP of the detections and true boxes whose centres lie this far from the receiver."""
        found_m, true_m = np.hypot(*found.boxes.T[:2]), np.hypot(*truth.footprints.T[:2])
        found = found.where((low_m <= found_m) & (found_m < top_m))
        truth = truth.where((low_m <= true_m) & (true_m < top_m))
        ranked = RankedDetections(found, self._groups, self._settings.ranking)
        return ranked.average_precision(truth, self._weights[:, :1].copy())[:, 0]
