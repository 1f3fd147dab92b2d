"""One region on its own: its prices, and finite tables of its ages, rates and air times."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tamp._arrays import Floats
from tamp.scheduler.region import NEVER, ROUNDING_SLOTS, Region

_SCALES_TO_CERTAINTY = 25  # an exponential outlasts this many scales once in 10^11 draws
_MOST_TERMS = 4096
_SCAN_AGE_BITS = 4  # older scans are told apart less finely
_NO_NEW_SCAN = -1e9  # the value of a task that may not start


class Prices(NamedTuple):
    """A region earns `ap_weight` for its AP, and pays for each busy slot and each Mb."""

    ap_weight: float = 1.0
    busy_slot: float = 0.0
    mb: float = 0.0


class Usage(NamedTuple):
    """A policy's long-run means per slot.

    `busy` weighs each slot by its multiplier factor; `beyond` is the time spent past the last age.
    """

    ap: float
    busy: float
    mb: float
    beyond: float


class ScanClock:
    """A result's age h counts from its scan, so the latest scan's age is h modulo the period.

    `ages` are the K scan ages told apart, and `index` (H + 1,) gives each age h its own.
    """

    def __init__(self, period_slots: float, last_age: int) -> None:
        self._all = np.arange(last_age + 1)
        scan_age = np.floor(self._all % (period_slots or 1)).astype(np.int64)
        # H stands for every phase; or, if the tables end before the next scan, for that scan.
        scan_age[-1] = period_slots / 2 if period_slots < last_age else 0
        unit = 2 ** np.maximum(np.frexp(scan_age)[1] - _SCAN_AGE_BITS, 0)
        scan_age = scan_age // unit * unit
        self.ages, self.index = np.unique(scan_age, return_inverse=True)
        self._waits = self._all < min(period_slots, last_age)

    def older(self, value: Floats, axis: int) -> list[Floats]:
        """For each scan age s, the value at age h + s in place of that at h."""
        return [value.take(self._all + age, axis, mode="clip") for age in self.ages]

    def by_age(self, values: list[Floats]) -> Floats:
        """From K arrays by scan age to one with the ages h on a last axis, of 1 without a clock."""
        if not self._waits.any():
            return values[0][..., None]
        stacked = np.stack(values, axis=-1).take(self.index, axis=-1)
        stacked[..., self._waits] = _NO_NEW_SCAN
        return stacked

    def arrivals(self, by_delay: list[Floats], axis: int) -> Floats:
        """The chances of a new result's age, from those of its task's delay at each scan age."""
        total = np.zeros_like(by_delay[0])
        for age, chances in zip(self.ages, by_delay, strict=True):
            into, part = total.swapaxes(0, axis), chances.swapaxes(0, axis)
            kept = max(len(into) - age, 0)
            into[len(into) - kept :] += part[:kept]
            into[-1] += part[kept:].sum(axis=0)
        return total


class Volumes(NamedTuple):
    """The choices: each costs and takes as little as `low_mb`, and shows as well as `high_mb`."""

    low_mb: Floats
    high_mb: Floats


class Problem:
    """S volumes, ages 0..H, R equally likely rate cells and T air times, half in `focus_slots`.

    Age H stands for all later ones and keeps its AP, which can only flatter a policy.
    Optimistic tables give a cell its best rate and round air times down. The others take the
    middle of a cell and the nearest air time, which is closer to the truth but bounds nothing.
    """

    def __init__(
        self,
        region: Region,
        volumes: Volumes,
        last_age: int,
        rate_cells: int,
        air_times: int,
        *,
        optimistic: bool = False,
        focus_slots: tuple[float, float] | None = None,
    ) -> None:
        low, high = region.rate_mbps
        edges = np.linspace(low, high, (rate_cells if high > low else 1) + 1)
        fast, slow = (edges[1:], edges[:-1]) if optimistic else ((edges[1:] + edges[:-1]) / 2,) * 2
        at_1_mbps = region.transmission_slots(1.0, 1.0)
        shortest = np.minimum(volumes.low_mb[:, None] / fast * at_1_mbps, NEVER)
        longest = np.minimum(volumes.high_mb[:, None] / slow * at_1_mbps, NEVER)

        grid = np.unique([shortest, longest])
        if len(grid) > air_times:
            offset = region._processing_slots  # the error counts relative to the whole delay
            focus = (focus_slots[0] + offset, focus_slots[1] + offset) if focus_slots else None
            inner = spaced(grid[0] + offset, grid[-1] + offset, air_times, focus)[1:-1] - offset
            grid = np.unique([grid[0], *inner.clip(grid[0], grid[-1]), grid[-1]])
        if optimistic:
            index = np.searchsorted(grid, shortest, side="right") - 1
            upper = np.searchsorted(grid, longest)
        else:
            index = upper = np.searchsorted((grid[1:] + grid[:-1]) / 2, shortest)

        self.last_age, self.optimistic = last_age, optimistic
        self.scans = ScanClock(region.scan_period_slots, last_age)
        self.ap = region._curves.at(np.arange(last_age + 1), volumes.high_mb[:, None])  # (S, H + 1)
        self.cost_mb = volumes.low_mb  # (S,)
        self.air_slots = grid  # (T,)
        self.air_index = index  # (S, R): the air time of sending this volume in this rate cell
        survival, self.mean_delay = delay_survival(region, grid, last_age)
        self.flight_ap = ap_in_flight(self.ap, survival, self.mean_delay)
        self.arrival = -np.diff(survival, prepend=1.0, append=0.0)  # (T, H + 1): chances of a delay
        # (S, R): by how much the true mean delay in a cell can be longer, and its least delay.
        self.spread = self.mean_delay[upper] - self.mean_delay[index]
        self.least_delay = (survival >= 1).sum(axis=1)[index]


def spaced(low: float, high: float, count: int, focus: tuple[float, float] | None) -> Floats:
    """Up to `count` rising points in geometric steps, ends included, half of them in `focus`."""
    if focus is None:
        return np.unique(np.geomspace(low, high, count).clip(low, high))
    points = [np.geomspace(low, high, count // 2), np.geomspace(*focus, count // 2)]
    return np.unique(np.concatenate(points).clip(low, high))


def used_range(points: Floats, weights: Floats) -> tuple[float, float]:
    """The ends of the rising `points` that hold 99.9% of the weight, widened by one each."""
    first, last = np.searchsorted(weights.cumsum() / weights.sum(), [5e-4, 1 - 5e-4])
    return float(points[max(first - 1, 0)]), float(points[min(last + 1, len(points) - 1)])


def ap_in_flight(ap: Floats, survival: Floats, mean_delay: Floats) -> Floats:
    """The AP that the old result earns while a task runs: the sum over j of P(d > j)·AP(h + j).

    From `ap` (S, H + 1), `survival` (T, H) and `mean_delay` (T,) to (S, T, H + 1), by starting age.
    """
    terms = int(np.flatnonzero(survival.any(axis=0))[-1]) + 1
    above = np.pad(ap - ap[:, -1:], ((0, 0), (0, terms - 1)))
    flight = np.empty((len(ap), len(mean_delay), ap.shape[1]))
    for shown, row in enumerate(above):
        windows = np.lib.stride_tricks.sliding_window_view(row, terms).copy()
        flight[shown] = survival[:, :terms] @ windows.T + ap[shown, -1] * mean_delay[:, None]
    return flight


def delay_survival(region: Region, air_slots: Floats, last_age: int) -> tuple[Floats, Floats]:
    """For T times on the air: P(d > j) as (T, last_age), and the mean delay d (T,), in slots."""
    shift_slots = (region.extraction_ms[0] + region.detection_ms[0]) / region.slot_ms
    least = shift_slots + air_slots - ROUNDING_SLOTS
    scales = (region.extraction_ms[1] / region.slot_ms, region.detection_ms[1] / region.slot_ms)
    times, chances = _random_part(*scales, region.model.sensors)

    def longer_than(slots: Floats, least: Floats) -> Floats:
        chance = np.interp(slots - least[:, None], times, chances, left=1.0, right=0.0)
        return np.where(slots < 1, 1.0, chance)

    if times[-1] > _MOST_TERMS:  # so spread out that rounding up adds half a slot
        mean = region._processing_slots + air_slots + 0.5
    else:
        certain = np.maximum(np.floor(least), 0)
        terms = certain[:, None] + np.arange(math.ceil(times[-1]) + 2)
        mean = certain + longer_than(terms, least).sum(axis=1)
    return longer_than(np.arange(last_age, dtype=np.float64), least), mean


@lru_cache(maxsize=256)
def _random_part(extraction: float, detection: float, sensors: int) -> tuple[Floats, Floats]:
    """Times, and the chance that the exponential parts of processing together last longer."""
    if extraction == detection == 0:
        return np.zeros(1), np.zeros(1)
    reach = _SCALES_TO_CERTAINTY + math.log(sensors)
    times = reach * (extraction + detection) * np.linspace(0, 1, 4096) ** 2
    (short, few), (long, many) = sorted([(extraction, sensors), (detection, 1)])

    def ended(time: Floats, scale: float, count: int) -> Floats:
        return (-np.expm1(-time / scale)) ** count

    if short == 0:
        return times, 1 - ended(times, long, many)
    # Integrate over the shorter part, on whose scale both factors are smooth.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    span = np.minimum(times, reach * short)[:, None]
    first = span * (nodes + 1) / 2
    density = few / short * np.exp(-first / short) * ended(first, short, few - 1)
    both = (density * ended(times[:, None] - first, long, many) * span / 2) @ weights
    return times, np.clip(1 - both, 0, 1)
