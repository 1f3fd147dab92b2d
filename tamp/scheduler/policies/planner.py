"""The planner: send where that gains most over waiting, at the prices of the relaxed system.

The relaxed system may overdraw its places in one slot and repay in another; the real one may not,
and wastes a place that it leaves empty. So a few settings are tried in short simulations, on seeds
that no reported run uses.
"""

from bisect import bisect_left
from functools import cache, cached_property, lru_cache
from types import SimpleNamespace

import numpy as np
from typing_extensions import override

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.scheduler.policies.base import CompiledPolicy, RegionState, RegionStates
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.relaxation.dual import LagrangianDual, find_prices
from tamp.scheduler.relaxation.problem import Prices
from tamp.scheduler.relaxation.solver import BestResponse
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.settings import MAX_SEED
from tamp.scheduler.simulator.arrays import PLAN, Records, Rule
from tamp.scheduler.simulator.compiled import CompiledSimulator, has_compiled_channels, sites_of
from tamp.scheduler.simulator.kernel import PLANNER, planner_bid, planner_bids

Tuning = dict[str, float]

# The values to try for each setting; the first is the default.
_PLACE_TRIALS = {"busy_factor": (0.9, 0.6, 1.2), "reserve": (-1.0, -3.0, -0.4, 0.0)}
# With memory, stalls take many places at once, and waiting a slot seldom brings a better rate.
_MEMORY_TRIALS = {"busy_factor": (1.3, 0.9, 1.9, 2.7), "reserve": (-3.0, -10.0, -1.0, -0.3, 0.0)}
_BUDGET_TRIALS = {"mb_factor": (0.95, 0.85, 0.7, 1.05, 1.5), "debt": (0.03, 0.01, 0.1, 0.3)}
_FLOOR_TRIALS = {"lag": (0.02, 0.0, 0.005, 0.1), "boost": (1.0, 1.15, 1.35, 1.7, 2.5)}
# Where the relaxed system serves a region once and lets it rest for good, it sends the largest
# volume at no cost per slot. Within a horizon that has a cost, so other volumes are tried: this
# is their place among the candidates, from 0 to 1, and -1 leaves the choice as it is.
_RESTING_TRIALS = {"resting_volume": (-1.0, 0.3, 0.45, 0.6, 0.75)}

_OVERDUE_WEIGHT = 0.02  # busy slots' worth that a score gains for each slot past the last age
_LEAST_PRICE = 0.05  # a chain overrates waiting, so a small loss is accepted even for a free place
_MUCH_REST = 0.01
_FLOOR_MARGIN_AP = 0.001
_SHORTFALL_WEIGHT = 10.0
_ROLLOUT_REGION_SLOTS = 600_000
_LONGEST_ROLLOUT_SLOTS = 20_000
_MOST_REGIONS_FOR_ROLLOUTS = 500  # many regions behave like the relaxed system as they are
_WORTHWHILE_AP = 2e-5
_WORTH_SENDING = 1e-9


class Planner(CompiledPolicy):
    """Never sends more than the budget of the scenario's horizon, or of the time since."""

    def __init__(self, scenario: Scenario) -> None:
        if reason := why_no_planner(scenario):
            raise InputError(reason)
        super().__init__(scenario)
        self._rule = planned_rule(scenario)
        self._sites = sites_of(self.regions, None)
        self._sites["first_row"] = 0
        self._volumes_mb = np.array([region.volumes_mb for region in self.regions])

    @cached_property
    def _records(self) -> list[list[SimpleNamespace]]:
        """Each region's site and plan as Python objects, which are quicker to read here."""
        return [
            [SimpleNamespace(**dict(zip(row.dtype.names, row.item(), strict=True))) for row in pair]
            for pair in zip(self._sites, self._rule.plans, strict=True)
        ]

    @override
    def rule(self) -> Rule:
        return self._rule

    @override
    def bid(self, region: Region, state: RegionState, slot: int, /) -> tuple[float, float] | None:
        (site, plan), volumes_mb = self._records[state.index], region.volumes_mb
        site.aoi_slots, site.scan_age = state.aoi_slots, state.scan_age_slots
        site.sent_mb, site.earned_ap = state.sent_mb, state.earned_ap
        site.rate_mbps = state.rate_mbps
        site.previous_mbps = state.previous_rate_mbps or state.rate_mbps
        site.shown = min(bisect_left(volumes_mb, state.shown_mb), len(volumes_mb) - 1)
        score, row = planner_bid(self._rule, volumes_mb, site, plan, slot)
        return (float(score), volumes_mb[row]) if row >= 0 else None

    def bids(self, states: RegionStates, slot: int) -> tuple[Floats, Floats]:
        """`bid` for all regions at once, as an `ArrayPolicy` answers: (regions,) scores and Mb."""
        return planner_bids(self._rule, self._volumes_mb, self._sites, states, slot)


def why_no_planner(scenario: Scenario) -> str | None:
    """Why not, as a sentence, or None. It needs a link's statistics and compiled rollouts."""
    if has_compiled_channels(scenario):
        return None
    return "the planner cannot learn this channel: it takes the uniform one or a TraceChannel"


@lru_cache(maxsize=2)
def planned_rule(scenario: Scenario) -> Rule:
    """For every state and rate, the gain of sending now over waiting and the volume to send."""
    dual, regions = find_prices(scenario, ()), regions_of(scenario)
    planners = [lru_cache(maxsize=4)(alike.planner()) for alike in dual.classes]
    class_numbers = {alike.region: number for number, alike in enumerate(dual.classes)}
    class_of = np.array([class_numbers[region] for region in regions])

    def rule_for(tuning: Tuning, horizon: int) -> Rule:
        prices = []
        for alike in dual.classes:
            ap_weight, busy_slot, mb = alike.prices
            if alike.usage.ap < 1.05 * dual.floor_ap:
                ap_weight *= tuning["boost"]
            busy_slot *= tuning["busy_factor"]
            prices.append(Prices(ap_weight, busy_slot, mb * tuning["mb_factor"]))
        responses = [answer(price) for answer, price in zip(planners, prices, strict=True)]
        choices = [best.choice.ravel().astype(np.uint8) for best in responses]
        for alike, choice in zip(dual.classes, choices, strict=True):
            if tuning["resting_volume"] >= 0 and alike.usage.beyond > _MUCH_REST:
                choice[:] = round(tuning["resting_volume"] * (scenario.volumes - 1))
        return Rule(
            PLANNER,
            plans=_plans(dual, prices, responses, tuning)[class_of],
            gain=np.concatenate([best.advantage.ravel().astype(np.float32) for best in responses]),
            choice=np.concatenate(choices),
            edges=np.concatenate([alike.edges for alike in dual.classes]),
            horizon=horizon,
        )

    places = _MEMORY_TRIALS if dual.has_memory else _PLACE_TRIALS
    every = _RESTING_TRIALS | places | _BUDGET_TRIALS | _FLOOR_TRIALS
    tuning = {name: values[0] for name, values in every.items()}
    if len(regions) <= _MOST_REGIONS_FOR_ROLLOUTS:
        simulator = CompiledSimulator(scenario, training=True)
        slots = min(scenario.slots, _LONGEST_ROLLOUT_SLOTS)
        runs = int(np.clip(_ROLLOUT_REGION_SLOTS // (slots * len(regions)), 1, 8))
        runs *= 2 if dual.has_memory else 1  # such runs differ more

        @cache
        def merit(**tuning: float) -> float:
            rule = rule_for(tuning, slots)
            tallies = [simulator.run(rule, slots, MAX_SEED + 1 + run) for run in range(runs)]
            ap = np.array([tally.earned_ap for tally in tallies]) / slots
            shortfall = max(dual.floor_ap - ap.min(), 0.0)
            return float(ap.mean() - _SHORTFALL_WEIGHT * shortfall)

        rests = any(alike.usage.beyond > _MUCH_REST for alike in dual.classes)
        choices = (_RESTING_TRIALS if rests else {}) | places | _BUDGET_TRIALS
        choices |= _FLOOR_TRIALS if dual.floor_ap else {}
        for name in 2 * [*choices]:  # change one setting at a time, going twice through them
            for value in choices[name]:
                if merit(**tuning) + _WORTHWHILE_AP < merit(**tuning | {name: value}):
                    tuning[name] = value
    return rule_for(tuning, scenario.slots)


def _plans(
    dual: LagrangianDual, prices: list[Prices], responses: list[BestResponse], tuning: Tuning
) -> Records:
    """Where each class's table starts, and how its debt and its lag change a score."""
    plans = np.zeros(len(responses), PLAN)
    first_cell = first_level = 0
    for record, alike, price, response in zip(plans, dual.classes, prices, responses, strict=True):
        used, (_, ages, cells) = response.flow.usage, response.advantage.shape
        record["first_cell"], record["last_age"], record["rate_cells"] = first_cell, ages - 1, cells
        first_cell += response.advantage.size
        record["first_level"], record["levels"] = first_level, len(alike.edges)
        first_level += len(alike.edges)
        slot_scale = max(price.busy_slot, _LEAST_PRICE * dual.has_memory)
        record["overdue_weight"] = _OVERDUE_WEIGHT * slot_scale if len(alike.edges) else 0.0
        # A Mb has a scale even where the budget is free: the cost of the slots that carry it.
        mb_scale = price.mb + price.busy_slot * used.busy / used.mb
        record["mb_price"] = price.mb
        record["debt_weight"] = tuning["debt"] * mb_scale / (used.mb * response.flow.cycle_slots)
        record["reserve"] = tuning["reserve"] * slot_scale + _WORTH_SENDING
        if dual.floor_ap:
            record["target_ap"] = dual.floor_ap + _FLOOR_MARGIN_AP
            record["lag_weight"] = tuning["lag"]
    return plans
