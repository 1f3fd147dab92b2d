"""TAMP, in the three readings that the paper allows. Ages and delays are in slots.

The age of the scan counts as part of the expected delay D.
"""

from functools import lru_cache

import numpy as np
from typing_extensions import override

from tamp.fitting import PenaltyModel
from tamp.scheduler.policies.base import CompiledPolicy, RegionState
from tamp.scheduler.region import Region
from tamp.scheduler.simulator import kernel
from tamp.scheduler.simulator.arrays import Rule
from tamp.scheduler.simulator.compiled import table_rows
from tamp.scheduler.simulator.kernel import closed_form as closed_form


def choose_volume(
    region: Region, aoi_slots: int, rate_mbps: float, scan_age_slots: int = 0
) -> float:
    """b* (the paper's Lemma 1): the candidate with the least penalty over a cycle like this."""

    def cycle_penalty(volume_mb: float) -> float:
        delay = region.expected_delay_slots(volume_mb, rate_mbps, scan_age_slots)
        until_next = region.penalty_sum(aoi_slots + delay, volume_mb)
        return until_next - region.penalty_sum(delay, volume_mb)

    return min(region.volumes_mb, key=cycle_penalty)


def worth(region: Region, aoi_slots: int, volume_mb: float, delay_slots: float) -> float:
    """W = h·f(h + D) - F(h + D) + F(D), the numerator of the paper's index U (its Lemma 2)."""
    value = aoi_slots * region.penalty(aoi_slots + delay_slots, volume_mb)
    value -= region.penalty_sum(aoi_slots + delay_slots, volume_mb)
    value += region.penalty_sum(delay_slots, volume_mb)
    # Where f is level W is 0, and a rounding error below that would bar the region for good.
    return max(value, 0.0)


def priority(utility: float, region: Region, state: RegionState, volume_mb: float) -> float:
    """Π = U - V·Q·b (the paper's Theorem 1). A region waits while it is negative."""
    return utility - region.v * state.queue_mb * volume_mb


@lru_cache(maxsize=4096)
def _decay(model: PenaltyModel, volume_mb: float, slot_ms: float) -> tuple[float, float]:
    """a and c; an AP that starts below 0 is clipped, and so has nothing to lose."""
    amplitude, rate_per_s = model.decay(volume_mb)
    return max(float(amplitude), 0.0), float(rate_per_s) * slot_ms / 1000


class Tamp(CompiledPolicy):
    """U is the paper's closed form."""

    code = kernel.TAMP

    def utility(self, region: Region, aoi_slots: int, volume_mb: float, delay: float) -> float:
        """The paper's U."""
        return closed_form(aoi_slots, *_decay(region.model, volume_mb, region.slot_ms), delay)

    @override
    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        volume_mb = choose_volume(region, state.aoi_slots, state.rate_mbps, state.scan_age_slots)
        delay = region.expected_delay_slots(volume_mb, state.rate_mbps, state.scan_age_slots)
        utility = self.utility(region, state.aoi_slots, volume_mb, delay)
        score = priority(utility, region, state, volume_mb)
        return (score, volume_mb) if score >= 0 else None

    @override
    def rule(self) -> Rule:
        rows = table_rows(self.regions, None)
        pairs = [_decay(region.model, volume_mb, region.slot_ms) for region, volume_mb in rows]
        amplitude, decay = np.array(pairs).T.copy()
        return Rule(self.code, amplitude=amplitude, decay_per_slot=decay)


class TampMonotone(Tamp):
    """U is the closed form, kept from falling with age, as the paper assumes of it."""

    code = kernel.TAMP_MONOTONE

    @override
    def utility(self, region: Region, aoi_slots: int, volume_mb: float, delay: float) -> float:
        amplitude, decay = _decay(region.model, volume_mb, region.slot_ms)
        return kernel.largest_closed_form(1, aoi_slots, amplitude, decay, delay)


class TampDefinition(Tamp):
    """U is the paper's general definition, W / h²."""

    code = kernel.TAMP_DEFINITION

    @override
    def utility(self, region: Region, aoi_slots: int, volume_mb: float, delay: float) -> float:
        return worth(region, aoi_slots, volume_mb, delay) / (aoi_slots * aoi_slots)
