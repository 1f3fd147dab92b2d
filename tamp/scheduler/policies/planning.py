"""The planner's tables: the relaxed system's policy, adjusted to the real one by rehearsal.

The relaxed system may overdraw its places in one slot and repay in another; the real one may not,
and wastes a place that it leaves empty. So a few settings are tried in short simulations, on seeds
that no reported run uses.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from tamp.scheduler.region import regions_of
from tamp.scheduler.relaxation.dual import Kind, Market, find_prices
from tamp.scheduler.relaxation.solver import Prices, Solution, solve
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator import kernel
from tamp.scheduler.simulator.compiled import pack, run_tuned
from tamp.scheduler.simulator.draws import MAX_SEED

Settings = dict[str, float]

# The values to try for each setting; the first is the default.
_PLACE_SETTINGS = {"busy_factor": (0.9, 0.6, 1.2), "reserve": (-1.0, -3.0, -0.4, 0.0)}
_BUDGET_SETTINGS = {"mb_factor": (0.95, 0.85, 0.7, 1.05, 1.5), "debt": (0.03, 0.01, 0.1, 0.3)}
_FLOOR_SETTINGS = {"lag": (0.02, 0.0, 0.005, 0.1), "boost": (1.0, 1.15, 1.35, 1.7, 2.5)}
# Where the relaxed system serves a region once and lets it rest for good, it sends the largest
# volume at no cost per slot. Within a horizon that has a cost, so other volumes are tried: this
# is their place among the candidates, from 0 to 1, and -1 leaves the choice as it is.
_RESTING_SETTINGS = {"resting_volume": (-1.0, 0.3, 0.45, 0.6, 0.75)}

_MUCH_REST = 0.01
_FLOOR_MARGIN_AP = 0.001
_SHORTFALL_WEIGHT = 10.0
_REHEARSAL_REGION_SLOTS = 600_000
_LONGEST_REHEARSAL_SLOTS = 20_000
_MOST_REGIONS_TO_REHEARSE = 500  # many regions behave like the relaxed system as they are
_WORTHWHILE_AP = 2e-5
_WORTH_SENDING = 1e-9


@lru_cache(maxsize=2)
def plan(scenario: Scenario) -> kernel.Rule:
    """For every state and rate, the gain of sending now over waiting and the volume to send."""
    market, regions = find_prices(scenario, ()), regions_of(scenario)
    problems = [kind.finer(kind.volumes, most_cells=128, optimistic=False) for kind in market.kinds]
    kind_numbers = {kind.region: number for number, kind in enumerate(market.kinds)}
    kind_of = np.array([kind_numbers[region] for region in regions])

    @lru_cache(maxsize=3 * len(problems))
    def solution_at(number: int, prices: Prices) -> Solution:
        kind = market.kinds[number]
        return solve(problems[number], prices, kind.surge, kind.solution, tolerance=1e-4)

    def rule_for(settings: Settings, horizon: int) -> kernel.Rule:
        prices = [_adjusted(kind, settings, market.floor_ap) for kind in market.kinds]
        solutions = [solution_at(number, price) for number, price in enumerate(prices)]
        choices = [one.choice.ravel().astype(np.uint8) for one in solutions]
        for kind, choice in zip(market.kinds, choices, strict=True):
            if settings["resting_volume"] >= 0 and kind.usage.beyond > _MUCH_REST:
                choice[:] = round(settings["resting_volume"] * (scenario.volumes - 1))
        return kernel.Rule(
            kernel.PLANNER,
            advice=_advice(market, prices, solutions, settings)[kind_of],
            gain=np.concatenate([one.advantage.ravel().astype(np.float32) for one in solutions]),
            choice=np.concatenate(choices),
            horizon=horizon,
        )

    every = _RESTING_SETTINGS | _PLACE_SETTINGS | _BUDGET_SETTINGS | _FLOOR_SETTINGS
    settings = {name: values[0] for name, values in every.items()}
    if len(regions) <= _MOST_REGIONS_TO_REHEARSE:
        tables, slots = pack(scenario, regions), min(scenario.slots, _LONGEST_REHEARSAL_SLOTS)
        runs = int(np.clip(_REHEARSAL_REGION_SLOTS // (slots * len(regions)), 1, 8))

        def merit(settings: Settings) -> float:
            rule = rule_for(settings, slots)
            tallies = [run_tuned(tables, rule, slots, MAX_SEED + 1 + run) for run in range(runs)]
            ap = np.array([tally.earned_ap for tally in tallies]) / slots
            shortfall = max(market.floor_ap - ap.min(), 0.0)
            return float(ap.mean() - _SHORTFALL_WEIGHT * shortfall)

        rests = any(kind.usage.beyond > _MUCH_REST for kind in market.kinds)
        choices = (_RESTING_SETTINGS if rests else {}) | _PLACE_SETTINGS | _BUDGET_SETTINGS
        settings = _climb(merit, settings, choices | (_FLOOR_SETTINGS if market.floor_ap else {}))
    return rule_for(settings, scenario.slots)


def _climb(
    merit: Callable[[Settings], float], start: Settings, choices: dict[str, tuple[float, ...]]
) -> Settings:
    """Change one setting at a time for as long as that helps, going twice through them."""
    merit_of = cache(lambda items: merit(dict(items)))
    best = start
    for name in 2 * [*choices]:
        for value in choices[name]:
            trial = {**best, name: value}
            if merit_of(tuple(best.items())) + _WORTHWHILE_AP < merit_of(tuple(trial.items())):
                best = trial
    return best


def _adjusted(kind: Kind, settings: Settings, floor_ap: float) -> Prices:
    near_floor = kind.usage.ap < 1.05 * floor_ap
    return Prices(
        ap_weight=kind.prices.ap_weight * (settings["boost"] if near_floor else 1.0),
        busy_slot=kind.prices.busy_slot * settings["busy_factor"],
        mb=kind.prices.mb * settings["mb_factor"],
    )


def _advice(
    market: Market, prices: list[Prices], solutions: list[Solution], settings: Settings
) -> NDArray[np.void]:
    """Where each kind's table starts, and how its debt and its lag change a score."""
    advice = np.zeros(len(solutions), kernel.ADVICE)
    first_cell = 0
    for record, price, solution in zip(advice, prices, solutions, strict=True):
        used, (_, ages, cells) = solution.flow.usage, solution.advantage.shape
        record["first_cell"], record["last_age"], record["rate_cells"] = first_cell, ages - 1, cells
        first_cell += solution.advantage.size
        # A Mb has a scale even where the budget is free: the cost of the slots that carry it.
        mb_scale = price.mb + price.busy_slot * used.busy / used.mb
        record["mb_price"] = price.mb
        record["debt_weight"] = settings["debt"] * mb_scale / (used.mb * solution.flow.cycle_slots)
        record["reserve"] = settings["reserve"] * price.busy_slot + _WORTH_SENDING
        if market.floor_ap:
            record["target_ap"] = market.floor_ap + _FLOOR_MARGIN_AP
            record["lag_weight"] = settings["lag"]
    return advice
