"""Random draws as a pure function of seed, slot, region and purpose.

No draw depends on what a policy did, nor on the horizon or the number of regions, so all policies
and all settings of an experiment meet the same channel. The function is SplitMix64 at an offset.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tamp._arrays import Floats, Ints
from tamp.scheduler.simulator.kernel import GOLDEN, MIX_1, MIX_2, SLOT_SHIFT


def stream_of(seed: int) -> np.uint64:
    """Where in the generator's period a seed starts."""
    return np.uint64(_mix(np.array([seed + 1], dtype=np.uint64) * MIX_1)[0])


def uniforms(stream: np.uint64, slot: int, regions: int) -> Floats:
    """The draws of one slot.

    Args:
        stream: From `stream_of`.
        slot: The slot.
        regions: How many regions.

    Returns:
        (regions, 4) on (0, 1); for rate, extraction, detection, and the start of a link's clock.
    """
    counters = np.arange(4 * regions, dtype=np.uint64) + np.uint64(slot << SLOT_SHIFT)
    bits = _mix(stream + counters * GOLDEN) >> np.uint64(12)
    return ((bits.astype(np.float64) + 0.5) * 2.0**-52).reshape(regions, 4)


def first_slots(stream: np.uint64, period_slots: ArrayLike) -> Ints:
    """Where each region's link starts.

    Args:
        stream: From `stream_of`.
        period_slots: (regions,) the length of each link's period.

    Returns:
        (regions,) slots within those periods.
    """
    periods = np.asarray(period_slots)
    return np.array(uniforms(stream, 0, len(periods))[:, 3] * periods, dtype=np.int64)


def _mix(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    bits = (bits ^ (bits >> np.uint64(30))) * MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * MIX_2
    return bits ^ (bits >> np.uint64(31))
