"""The planner: send where that gains most over waiting, at the prices of the bound."""

from bisect import bisect_left
from types import SimpleNamespace

import numpy as np
from typing_extensions import override

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.scheduler.policies.base import CompiledPolicy, RegionState, RegionStates
from tamp.scheduler.region import Region
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.arrays import Rule
from tamp.scheduler.simulator.bids import planner_bid, planner_bids
from tamp.scheduler.simulator.compiled import has_compiled_channels, sites_of


class Planner(CompiledPolicy):
    """Never sends more than the budget of the scenario's horizon, or of the time since."""

    def __init__(self, scenario: Scenario) -> None:
        from tamp.scheduler.policies import planning  # scipy's optimiser is slow to import

        if reason := why_no_planner(scenario):
            raise InputError(reason)
        super().__init__(scenario)
        self._rule = planning.planned_rule(scenario)
        self._sites = sites_of(self.regions, None)
        self._sites["first_row"] = 0
        self._volumes_mb = np.array([region.volumes_mb for region in self.regions])
        self._records = [
            [SimpleNamespace(**dict(zip(row.dtype.names, row.item(), strict=True))) for row in pair]
            for pair in zip(self._sites, self._rule.plans, strict=True)
        ]

    @override
    def rule(self) -> Rule:
        """The policy for the compiled simulator."""
        return self._rule

    @override
    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        """See `planner_bid`."""
        (site, plan), volumes_mb = self._records[state.index], region.volumes_mb
        site.aoi_slots, site.scan_age = state.aoi_slots, state.scan_age_slots
        site.rate_mbps, site.sent_mb, site.earned_ap = (
            state.rate_mbps,
            state.sent_mb,
            state.earned_ap,
        )
        site.previous_mbps = state.previous_rate_mbps or state.rate_mbps
        site.shown = min(bisect_left(volumes_mb, state.shown_mb), len(volumes_mb) - 1)
        score, row = planner_bid(self._rule, volumes_mb, site, plan, slot)
        return (float(score), volumes_mb[row]) if row >= 0 else None

    def bids(self, states: RegionStates, slot: int) -> tuple[Floats, Floats]:
        """`bid` for all regions at once, as an `ArrayPolicy` answers: (regions,) scores and Mb."""
        scores, volumes_mb = planner_bids(self._rule, self._volumes_mb, self._sites, states, slot)
        return scores, volumes_mb


def why_no_planner(scenario: Scenario) -> str | None:
    """Why not, as a sentence, or None. It needs a link's statistics and compiled rollouts."""
    if has_compiled_channels(scenario):
        return None
    return "the planner cannot learn this channel: it takes the uniform one or a TraceChannel"
