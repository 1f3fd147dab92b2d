"""Random draws as a pure function of seed, slot, region and purpose.

No draw depends on what a policy did, nor on the horizon or the number of regions, so all policies
and all settings of an experiment meet the same channel. The function is SplitMix64 at an offset.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tamp._arrays import Floats, Ints

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
MIX_2 = np.uint64(0x94D049BB133111EB)
SLOT_SHIFT = 24  # below it: four draws for each region


def stream_of(seed: int) -> np.uint64:
    """Where in the generator's period a seed starts."""
    return np.uint64(_mix(np.array([seed + 1], dtype=np.uint64) * MIX_1)[0])


def uniforms(stream: np.uint64, slots: int | Ints, regions: int) -> Floats:
    """(..., regions, 4) on (0, 1): for rate, extraction, detection, and a clock's start."""
    first = np.asarray(slots, np.uint64)[..., None] << np.uint64(SLOT_SHIFT)
    bits = _mix(stream + (first + np.arange(4 * regions, dtype=np.uint64)) * GOLDEN)
    draws = ((bits >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52
    return draws.reshape(*np.shape(slots), regions, 4)


def first_slots(stream: np.uint64, period_slots: ArrayLike) -> Ints:
    """The slot of its period at which each region's link starts, (regions,)."""
    periods = np.asarray(period_slots)
    return np.array(uniforms(stream, 0, len(periods))[:, 3] * periods, dtype=np.int64)


def scan_phases(stream: np.uint64, period_slots: Floats) -> Floats:
    """How many slots before the run each region's sensors ended a scan, (regions,)."""
    return uniforms(stream, 1, len(period_slots))[:, 3] * period_slots


def scan_ages(stream: np.uint64, period_slots: Floats, slots: Ints) -> Ints:
    """The latest scan's age in whole slots, (slots, regions). A period of 0 means any moment.

    A scan counts from the first slot that begins after its end.
    """
    phases, now = scan_phases(stream, period_slots), slots[:, None]
    number = np.floor((now + phases) / np.maximum(period_slots, 1))
    ages = now - np.ceil(number * period_slots - phases).astype(np.int64)
    return np.where(period_slots > 0, ages.clip(0), 0)


def _mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    bits = (bits ^ (bits >> np.uint64(30))) * MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * MIX_2
    return bits ^ (bits >> np.uint64(31))
