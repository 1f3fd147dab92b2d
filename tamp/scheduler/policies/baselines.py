"""The paper's four baselines, each of which always sends the same volume.

The age of the scan counts as part of the expected delay D.
"""

from abc import abstractmethod

from typing_extensions import override

from tamp._errors import InputError
from tamp.scheduler.policies.base import CompiledPolicy, RegionState
from tamp.scheduler.policies.tamp import priority, worth
from tamp.scheduler.region import Region
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator import kernel


class Baseline(CompiledPolicy):
    """A policy with a fixed volume, which must lie inside the range of every model.

    A region whose model has one volume sends that one. If all do, `volume_mb` may be None.
    """

    def __init__(self, scenario: Scenario, volume_mb: float | None) -> None:
        super().__init__(scenario)
        if isinstance(volume_mb, str | bool):
            raise InputError(f"volume_mb: {volume_mb!r} is not a number")
        self.volume_mb = None if volume_mb is None else float(volume_mb)
        choosing = [region for region in self.regions if len(set(region.model.volume_range_mb)) > 1]
        if self.volume_mb is not None:
            for region in choosing or self.regions:
                region.check_volume(self.volume_mb)


class _Greedy(Baseline):
    """Eligible while the volume started so far is within the budget so far."""

    @abstractmethod
    def score(self, region: Region, state: RegionState) -> float:
        """Higher goes first."""

    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        if state.sent_mb > region.budget_mb * slot:
            return None
        return self.score(region, state), region.fixed_volume_mb(self.volume_mb)


class AgePrio(_Greedy):
    """The oldest first: the age h, less that of the scan."""

    code = kernel.AGE_PRIO

    @override
    def score(self, region: Region, state: RegionState) -> float:
        return state.aoi_slots - state.scan_age_slots


class RatePrio(_Greedy):
    """The fastest channel first."""

    code = kernel.RATE_PRIO

    @override
    def score(self, region: Region, state: RegionState) -> float:
        return state.rate_mbps


class Gea(_Greedy):
    """The largest expected drop in age first: h + 1 - D(b, r)."""

    code = kernel.GEA

    @override
    def score(self, region: Region, state: RegionState) -> float:
        volume_mb = region.fixed_volume_mb(self.volume_mb)
        delay = region.expected_delay_slots(volume_mb, state.rate_mbps, state.scan_age_slots)
        return state.aoi_slots + 1 - delay


class MaxWeight(Baseline):
    """Worth per slot of delay, less the queue's cost: W / D - V·Q·b, with D at the typical rate."""

    code = kernel.MAX_WEIGHT

    @override
    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        volume_mb = region.fixed_volume_mb(self.volume_mb)
        delay = region.mean_delay_slots(volume_mb) + state.scan_age_slots
        utility = worth(region, state.aoi_slots, volume_mb, delay) / delay
        score = priority(utility, region, state, volume_mb)
        return (score, volume_mb) if score >= 0 else None
