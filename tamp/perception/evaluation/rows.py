"""One scenario's rows: its levels, stale or tracked, against the ground truth of each age.

Intervals come from a bootstrap of whole sequences, since their frames are far from independent.
"""

import math
import os
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp.data.geometry import corners
from tamp.perception.evaluation.ap import FrameBoxes, FrameTruth, RankedDetections
from tamp.perception.evaluation.recordings import VOLUME, AgedScenario, LevelKey, RecordedScenario
from tamp.perception.evaluation.settings import Compensation, TableSettings
from tamp.perception.evaluation.tracking import feeding, track

CONFIDENCE, FEWEST_SEQUENCES = 0.95, 5  # of an interval
_AP_COLUMNS = ("ap_30", "ap_50", "ap_70")
_DEFAULT_AGES_S = tuple(step / 10 for step in range(11))
_TRACKED_AGES_S = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0, 32.0, 48.0, 64.0)
_FLAT_AP, _FLAT_FROM_S = 0.01, 3.0  # AP has levelled off once doubling an age this old costs less
_SPENT_AP = 0.1  # with so little left, a model has nothing to guess
_STEEP_AP, _MOST_ADDED_AGES = 0.2, 8  # a larger step between two default ages is halved
_MOST_THREADS = 4  # each holds a sorted copy of one level

_Row = dict[str, Any]  # by column, and in `draws` the volume and APs of each bootstrap draw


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
        self._times_s = [recording.times_s for recording in scenario.recordings]
        self._groups = np.repeat(numbers, list(map(len, self._times_s)))
        self.resamples = settings.resamples if len(self._names) >= FEWEST_SEQUENCES else 0
        self._weights = draw_weights(len(self._names), self.resamples, scenario.name)

        self._previous: Ints | None = None
        self._scored: Bools = np.ones(len(self._groups), dtype=np.bool_)
        if settings.compensate is Compensation.KALMAN:
            self._previous, self._scored = feeding(self._times_s, settings.update_interval_s)

        self._truths: dict[float, FrameTruth] = {}
        unserved = [age for age in settings.aoi_s or _DEFAULT_AGES_S if not self._add_age(age)]
        if unserved and (settings.aoi_s or not self._truths):
            raise self._unservable(unserved[0])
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

    def rows(self, advance: Callable[[int], None]) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
        """Score every level at every age. Also returns each row's bootstrap draws."""

        def level_rows(level: LevelKey) -> list[_Row]:
            row_at = self._fullest_row if level == self._fullest else self._scorer(level)
            return [row_at(aoi_s) for aoi_s in sorted(self._truths)]

        rows: list[_Row] = []
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            for finished in pool.map(level_rows, self._scenario.levels):
                rows += finished
                advance(1)
        draws = [row.pop("draws") for row in rows]
        return pd.DataFrame(rows), draws

    def sequence_spread(self) -> list[dict[str, Any]]:
        """At each age, how the sequences' own AP@0.5 differ at the fullest level."""
        return [
            {
                "aoi_s": aoi_s,
                "pooled": float(self._fullest_row(aoi_s)["ap_50"]),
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
        frames = [(k, time_s) for k, times_s in enumerate(self._times_s) for time_s in times_s]
        pairs = zip(frames, self._scored.tolist(), strict=True)
        boxes = [self.aged.truth_at(*frame, aoi_s) if scored else None for frame, scored in pairs]
        if len((truth := FrameTruth.of(boxes)).footprints):
            self._truths[aoi_s] = truth
        return aoi_s in self._truths

    def _unservable(self, aoi_s: float) -> InputError:
        """Explain why no scored frame has a true box at some age."""
        place = f"{self._scenario.source}: scenario {self._scenario.name!r}"
        if not any(len(boxes) for tracks in self.aged.tracks for boxes in tracks.boxes):
            causes = "".join(f". {note}" for note in self._scenario.notes)
            return InputError(f"{place}: the truth has no boxes at all, so there is no AP{causes}")
        longest = int(np.argmax([np.ptp(tracks.times_s) for tracks in self.aged.tracks]))
        name, times_s = self._scenario.recordings[longest].name, self._times_s[longest]
        labelled_s = self.aged.tracks[longest].times_s
        unscored = (~self._scored[self._names[self._groups] == name]).sum()
        warm_up = f"the first {unscored} frames of a sequence only start the tracker"
        if not self._scored.any():
            return InputError(
                f"{place}: too short to compensate: {warm_up}, and the longest has {len(times_s)}"
            )
        message = (
            f"{place}: no frame can serve the age {aoi_s:g} s: none has true boxes at that "
            f"distance in time. The longest sequence, {name!r}, has detections "
            f"from {times_s[0]:.3f} to {times_s[-1]:.3f} s and truth from "
            f"{labelled_s[0]:.3f} to {labelled_s[-1]:.3f} s"
        )
        if times_s[0] > labelled_s[-1] or labelled_s[0] > times_s[-1]:
            message += "; time_s must be in seconds, on the same clock in both"
        elif 0 < unscored < len(times_s):
            oldest_s = max(labelled_s[-1] - times_s[unscored], 0)
            message += f". As {warm_up}, it is too short for any age over {oldest_s:.3g} s"
        return InputError(message)

    def _fall(self, younger_s: float, older_s: float) -> float:
        """The fullest level's largest loss of AP, at any IoU, between two ages."""
        younger, older = self._fullest_row(younger_s), self._fullest_row(older_s)
        return float(max(younger[column] - older[column] for column in _AP_COLUMNS))

    def _add_ages_until_flat(self) -> bool:
        """Add older ages up to half of a usual frame's sequence; say whether AP levelled off."""
        spans_s = [times_s[-1] - times_s[0] for times_s in self._times_s for _ in times_s]
        half_s = math.floor(5 * np.median(spans_s) + 0.05) / 10
        ages_s = [age_s for age_s in _TRACKED_AGES_S if 1.1 * age_s < half_s]
        if _DEFAULT_AGES_S[-1] < half_s <= _TRACKED_AGES_S[-1]:
            ages_s.append(half_s)
        for age_s in ages_s:
            if self._add_age(age_s) and age_s >= _FLAT_FROM_S:
                younger_s = min(self._truths, key=lambda other_s: abs(other_s - age_s / 2))
                if self._fall(younger_s, age_s) < _FLAT_AP:
                    return True
        return bool(self._fullest_row(max(self._truths))["ap_50"] < _SPENT_AP)

    def _add_ages_where_steep(self) -> None:
        """Halve the steepest steps, down to 10 ms, so that no model has to guess a fall's shape."""
        for _ in range(_MOST_ADDED_AGES):
            steps = [pair for pair in pairwise(sorted(self._truths)) if pair[1] - pair[0] > 0.015]
            fall, step = max(((self._fall(*pair), pair) for pair in steps), default=(0, ()))
            if fall <= _STEEP_AP or not self._add_age(round(100 * sum(step)) // 2 / 100):
                return

    def _ranker(self, level: LevelKey) -> Callable[[float], RankedDetections]:
        """The level's boxes as they stand at any of the ages."""
        frames = FrameBoxes.of([result[:2] for result in self._scenario.results(level)])
        if self._previous is None:
            stale = RankedDetections(frames, self._groups, self._settings.ranking)
            return lambda _: stale
        times_s, poses = np.concatenate(self._times_s), self.aged.world_from_receiver
        tracks = track(frames, times_s, self._previous, world_from_receiver=poses)

        def ranked_at(aoi_s: float) -> RankedDetections:
            counted = self._truths[aoi_s].counted
            moved = tracks.predict(np.flatnonzero(counted), aoi_s)
            # The frames that do not count stay in their places, with no boxes.
            moved = moved._replace(starts=moved.starts[np.concatenate([[0], np.cumsum(counted)])])
            if poses is not None and (rules := self._scenario.benchmark):  # as for detections
                moved = moved.where(rules.within_xy(corners(moved.boxes)))
            return RankedDetections(moved, self._groups, self._settings.ranking)

        return ranked_at

    def _scorer(self, level: LevelKey) -> Callable[[float], _Row]:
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
        head = {"scenario": self._scenario.name, "threshold": threshold, "volume_bytes": means[0]}

        @cache
        def row_at(aoi_s: float) -> _Row:
            ranked, truth = ranked_at(aoi_s), self._truths[aoi_s]
            ap = ranked.average_precision(truth, weights)  # the estimate, and then the draws
            if level == self._fullest:
                self._sequence_ap[aoi_s] = ranked.ap_50_by_group(truth, count)
            by_column = dict(zip(_AP_COLUMNS, ap, strict=True))
            cells = {**head, "aoi_s": aoi_s, **{name: own[0] for name, own in by_column.items()}}
            cells["frames"] = truth.counted.sum()
            sizes = np.bincount(groups, np.diff(truth.starts), count).astype(np.float64)
            for name, low, high in zip(_AP_COLUMNS, *interval(ap, sizes), strict=True):
                cells |= {f"{name}_low": low, f"{name}_high": high}
            cells |= self._by_distance(ranked.found, truth)
            if level.kind == VOLUME:
                cells["target_volume_mb"] = level.value
            draws = pd.DataFrame({"volume_bytes": means, **by_column})[1:]
            return cells | {"draws": draws.reset_index(drop=True)}

        return row_at

    def _by_distance(self, found: FrameBoxes, truth: FrameTruth) -> Iterator[tuple[str, float]]:
        """Cells with the AP of the boxes whose centres lie in each band around the receiver."""
        split_m = self._settings.distances_m
        for near_m, far_m in pairwise(sorted({0, *split_m, math.inf}) if split_m else []):
            found_m, true_m = np.hypot(*found.boxes.T[:2]), np.hypot(*truth.footprints.T[:2])
            own = found.where((near_m <= found_m) & (found_m < far_m))
            true = truth.where((near_m <= true_m) & (true_m < far_m))
            ranked = RankedDetections(own, self._groups, self._settings.ranking)
            ap = ranked.average_precision(true, self._weights[:, :1].copy())[:, 0]
            for name, value in zip(_AP_COLUMNS, ap, strict=True):
                yield f"{name}_{near_m:g}_to_{far_m:g}_m", value


def draw_weights(sequences: int, resamples: int, scenario: str) -> NDArray[np.int32]:
    """(sequences, 1 + resamples) how often each is drawn, seeded by the scenario's name.

    Column 0 takes every sequence once.
    """
    rng = np.random.default_rng(zlib.crc32(scenario.encode(errors="replace")))
    drawn = rng.multinomial(sequences, np.full(sequences, 1 / sequences), resamples)
    return np.ascontiguousarray(np.vstack([np.ones(sequences), drawn]).T, dtype=np.int32)


def interval(ap: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """(K,) lower and upper ends of (K, 1 + resamples) AP; NaN with too few sequences or draws.

    Bootstrap percentiles are too narrow for the ten or so sequences that datasets have, so this
    takes the draws' spread on the logit scale and Student's t, counting fewer sequences the more
    unequal their `sizes`, in true boxes, are.
    """
    if np.count_nonzero(sizes) < FEWEST_SEQUENCES or np.isfinite(ap[0, 1:]).sum() < 2:
        return np.full(len(ap), np.nan), np.full(len(ap), np.nan)
    from scipy.special import expit, logit, stdtrit

    boxes = sizes.sum()
    logits = logit((ap * boxes + 0.5) / (boxes + 1))  # half a box keeps 0 and 1 finite
    effective = max(boxes**2 / np.square(sizes).sum(), 2.0)
    error = np.nanstd(logits[:, 1:], axis=1, ddof=1) * np.sqrt(effective / (effective - 1))
    half_width = stdtrit(effective - 1, (1 + CONFIDENCE) / 2) * error
    ends = expit([logits[:, 0] - half_width, logits[:, 0] + half_width])
    low, high = (ends * (boxes + 1) - 0.5) / boxes
    return np.clip(low, 0.0, ap[:, 0]), np.clip(high, ap[:, 0], 1.0)
