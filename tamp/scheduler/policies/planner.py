"""The planner: send where that gains most over waiting, at the prices of the bound."""

from bisect import bisect_left

from tamp.scheduler.policies.base import RegionState
from tamp.scheduler.policies.compiled import CompiledPolicy
from tamp.scheduler.region import Region
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.arrays import PLAN, Rule


class Planner(CompiledPolicy):
    """Never sends more than the budget of the scenario's horizon, or of the time since."""

    def __init__(self, scenario: Scenario) -> None:
        from tamp.scheduler.policies.planning import (
            planned_rule,  # scipy's optimiser is slow to import
        )

        super().__init__(scenario)
        self._rule = planned_rule(scenario)
        names = PLAN.names or ()
        self._plans = [dict(zip(names, row, strict=True)) for row in self._rule.plans.tolist()]

    def rule(self) -> Rule:
        """The policy for the compiled simulator.

        Returns:
            The tables that `bid` reads too.
        """
        return self._rule

    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        """What sending now gains over waiting, less the cost of any debt.

        Args:
            region: The region.
            state: Its age, rate and sums so far.
            slot: The present slot.

        Returns:
            The score and the Mb to send, or None to wait.
        """
        plan, volumes_mb = self._plans[state.index], region.volumes_mb
        shown = min(bisect_left(volumes_mb, state.shown_mb), len(volumes_mb) - 1)
        age = min(state.aoi_slots, plan["last_age"])
        cell = (shown * (plan["last_age"] + 1) + age) * plan["rate_cells"]
        cell += plan["first_cell"] + _rate_cell(region, state.rate_mbps, plan["rate_cells"])

        choice = self._rule.choice.item(cell)
        allowed_mb = region.budget_mb * max(self._rule.horizon, slot + 1)
        while choice > shown and state.sent_mb + volumes_mb[choice] > allowed_mb:
            choice -= 1
        if state.sent_mb + volumes_mb[choice] > allowed_mb:
            return None

        # A Mb costs more while the region is in debt, and less, but never below 0, while it saves.
        debt_mb = state.sent_mb - region.budget_mb * slot
        surcharge = max(plan["debt_weight"] * debt_mb, -plan["mb_price"])
        score = self._rule.gain.item(cell) - surcharge * volumes_mb[choice]
        lag = plan["target_ap"] * (slot + 1) - state.earned_ap
        score += plan["lag_weight"] * max(lag, 0.0)
        return (score, volumes_mb[choice]) if score >= plan["reserve"] else None


def _rate_cell(region: Region, rate_mbps: float, cells: int) -> int:
    low, high = region.rate_mbps
    if cells == 1:
        return 0
    return min(max(int((rate_mbps - low) / (high - low) * cells), 0), cells - 1)
