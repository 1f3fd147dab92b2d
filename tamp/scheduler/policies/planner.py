"""The planner: send where that gains most over waiting, at the prices of the bound."""

from bisect import bisect_left
from typing import Any

from typing_extensions import override

from tamp._errors import InputError
from tamp.scheduler.policies.base import CompiledPolicy, RegionState
from tamp.scheduler.region import Region
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.arrays import PLAN, Rule
from tamp.scheduler.simulator.compiled import has_compiled_channels


class Planner(CompiledPolicy):
    """Never sends more than the budget of the scenario's horizon, or of the time since."""

    def __init__(self, scenario: Scenario) -> None:
        from tamp.scheduler.policies import planning  # scipy's optimiser is slow to import

        if reason := why_no_planner(scenario):
            raise InputError(reason)
        super().__init__(scenario)
        self._rule = planning.planned_rule(scenario)
        self._edges: list[list[float]] = self._rule.edges.tolist()
        names = PLAN.names or ()
        self._plans = [dict(zip(names, row, strict=True)) for row in self._rule.plans.tolist()]

    @override
    def rule(self) -> Rule:
        """The policy for the compiled simulator."""
        return self._rule

    @override
    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        """What sending now gains over waiting, less the cost of any debt."""
        plan, volumes_mb = self._plans[state.index], region.volumes_mb
        shown = min(bisect_left(volumes_mb, state.shown_mb), len(volumes_mb) - 1)
        age = min(state.aoi_slots, plan["last_age"])
        cell = (shown * (plan["last_age"] + 1) + age) * plan["rate_cells"]
        cell += plan["first_cell"] + self._rate_cell(region, state, plan)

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
        score += plan["overdue_weight"] * (state.aoi_slots - age)
        return (score, volumes_mb[choice]) if score >= plan["reserve"] else None

    def _rate_cell(self, region: Region, state: RegionState, plan: dict[str, Any]) -> int:
        rate, cells = state.rate_mbps, int(plan["rate_cells"])
        if plan["levels"]:  # a link with memory: see `relaxation/link_states.py`
            edges = self._edges[plan["first_level"] :]
            level = next(number for number, (top, _, _) in enumerate(edges) if rate <= top)
            change = rate - (state.previous_rate_mbps or rate)
            return 3 * level + sum(change > edge for edge in edges[level][1:])
        low, high = region.rate_mbps
        return min(max(int((rate - low) / (high - low) * cells), 0), cells - 1) if cells > 1 else 0


def why_no_planner(scenario: Scenario) -> str | None:
    """Why not, as a sentence, or None. It needs a link's statistics and compiled rollouts."""
    if has_compiled_channels(scenario):
        return None
    return "the planner cannot learn this channel: it takes the uniform one or a TraceChannel"
