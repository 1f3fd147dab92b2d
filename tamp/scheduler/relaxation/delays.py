"""The distribution of a task's delay in whole slots, given its time on the air."""

import math
from functools import lru_cache

import numpy as np

from tamp._arrays import Floats
from tamp.scheduler.region import ROUNDING_SLOTS, Region

_SCALES_TO_CERTAINTY = 25  # an exponential outlasts this many scales once in 10^11 draws
_MOST_TERMS = 4096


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
