"""The prices at which the regions, each on its own, just keep the constraints on average.

They are found by column generation: a small linear program mixes the policies seen so far, its
dual values are the next prices, and each kind of region answers those with its best policy.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.relaxation.problem import Problem, Volumes, tabulate
from tamp.scheduler.relaxation.solver import STEADY, Prices, Solution, Surge, Usage, solve
from tamp.scheduler.relaxation.state_multiplier import fit_surges
from tamp.scheduler.scenario import Scenario

MAX_KINDS = 128
MAX_AGE_SLOTS = 2048
_MOST_REGIONS_FOR_SURGE = 1000  # beyond that, the rates of a slot average out
_FOR_EVER_SLOTS = 2**40
_TOLERANCE_AP = 1e-5
_COARSE_ERROR_AP = 1e-3
_SHORTFALL_PRICE = 100.0  # lets the program miss a floor that is out of reach


@dataclass
class Kind:
    """Regions with equal settings, and where the search for their prices stands."""

    region: Region
    count: int
    volumes: Volumes
    problem: Problem
    solution: Solution
    prices: Prices = field(default_factory=Prices)
    surge: Surge = STEADY
    seen: list[Usage] = field(default_factory=list)
    usage: Usage = field(default_factory=lambda: Usage(0, 0, 0, 0))  # of the best mixture

    @property
    def resting(self) -> Usage:
        """Send the best volume once, and never again."""
        return Usage(float(self.problem.ap[:, -1].max()), 0.0, 0.0, 1.0)

    @property
    def truncation_ap(self) -> float:
        """The most by which holding the last age's AP for ever can flatter this mixture."""
        settled = self.region._curves.at(_FOR_EVER_SLOTS, self.volumes.high_mb)
        return self.usage.beyond * float((self.problem.ap[:, -1] - settled).max())

    def finer(self, volumes: Volumes, *, most_cells: int, optimistic: bool) -> Problem:
        """Tables as fine as time and memory allow, most so where the present policy sends."""
        size = len(volumes.low_mb) * self.problem.last_age
        cells = min(most_cells, 2**26 // (size * len(volumes.low_mb)))
        return tabulate(
            self.region,
            volumes,
            last_age=self.problem.last_age,
            rate_cells=max(cells // 32, 1) * 32,  # so that they divide the surge's cells
            air_times=int(np.clip(2**22 // size, 256, 4 * most_cells)),
            optimistic=optimistic,
            focus_slots=used_range(self.problem.air_slots, self.solution.flow.sends.sum(axis=0)),
        )


@dataclass(frozen=True)
class Market:
    """Every kind of region at its final prices."""

    kinds: tuple[Kind, ...]
    capacity: int
    floor_ap: float

    def dual_value(self, prices: Sequence[Prices], ceilings: Sequence[float]) -> float:
        """What the regions earn plus what their allowances are worth, per region.

        Whatever the prices, no policy that keeps the constraints has a higher mean AP.
        """
        total = prices[0].busy_slot * self.capacity
        for kind, price, ceiling in zip(self.kinds, prices, ceilings, strict=True):
            allowance = price.mb * kind.region.budget_mb - (price.ap_weight - 1) * self.floor_ap
            total += kind.count * (ceiling + allowance)
        return total / sum(kind.count for kind in self.kinds)

    def check_floor(self, reachable_ap: float) -> None:
        """Refuse a floor above what the regions can be given."""
        if reachable_ap < self.floor_ap:
            worst = min(self.kinds, key=lambda kind: kind.usage.ap)
            raise InputError(
                f"floor_ap: no policy can give every region {self.floor_ap:g}; at the least "
                f"shortfall, {worst.region.name!r} gets an AP of about {worst.usage.ap:.3f}"
            )

    @property
    def dual_value_found(self) -> float:
        """The dual value on the coarse tables, which is an estimate and not yet a bound."""
        ceilings = [kind.solution.ceiling for kind in self.kinds]
        return self.dual_value([kind.prices for kind in self.kinds], ceilings)


@lru_cache(maxsize=2)
def find_prices(scenario: Scenario, extra_mb: tuple[float, ...]) -> Market:
    """Search on coarse tables: at a steady price, then at one that follows the slot's rates."""
    counts = Counter(regions_of(scenario))
    if len(counts) > MAX_KINDS:
        raise InputError(
            f"regions: {len(counts)} different settings are over the limit of {MAX_KINDS} "
            "for the bound and the planner"
        )
    load = scenario.region_count / scenario.capacity
    kinds = tuple(_kind(region, count, load, extra_mb) for region, count in counts.items())
    market = Market(kinds, scenario.capacity, scenario.floor_ap)
    _generate_columns(market)
    while short := [kind for kind in kinds if _needs_more_ages(kind)]:
        for kind in short:
            kind.problem = _coarse(kind.region, kind.volumes, 2 * kind.problem.last_age)
            kind.seen = [usage for usage in kind.seen if usage.beyond < _TOLERANCE_AP]
        _generate_columns(market)

    if scenario.region_count <= _MOST_REGIONS_FOR_SURGE:
        market = _with_surge(market)
    market.check_floor(min(kind.usage.ap for kind in market.kinds) + _COARSE_ERROR_AP)
    return market


def _with_surge(market: Market) -> Market:
    """The market at a surging price, if that lowers its dual value."""
    kinds, busy_slot = market.kinds, market.kinds[0].prices.busy_slot
    if busy_slot <= 0:
        return market
    surges = fit_surges(
        [kind.count for kind in kinds], [kind.solution for kind in kinds], busy_slot
    )
    if surges is None:
        return market
    surging = [replace(kind, surge=one, seen=[]) for kind, one in zip(kinds, surges, strict=True)]
    other = replace(market, kinds=tuple(surging))
    _generate_columns(other)
    return min(market, other, key=lambda one: one.dual_value_found)


def used_range(points: Floats, weights: Floats) -> tuple[float, float]:
    """The points that hold all but a thousandth of the weight, and one more on each side."""
    first, last = np.searchsorted(weights.cumsum() / weights.sum(), [5e-4, 1 - 5e-4])
    return float(points[max(first - 1, 0)]), float(points[min(last + 1, len(points) - 1)])


def _needs_more_ages(kind: Kind) -> bool:
    most = min(MAX_AGE_SLOTS, MAX_AGE_SLOTS * 48 // len(kind.volumes.low_mb))
    return kind.truncation_ap > _TOLERANCE_AP and 2 * kind.problem.last_age <= most


def _kind(region: Region, count: int, load: float, extra_mb: Sequence[float]) -> Kind:
    low, high = region.model.volume_range_mb
    volumes_mb = np.sort([*region.volumes_mb, *(mb for mb in extra_mb if low <= mb <= high)])
    volumes = Volumes(volumes_mb, volumes_mb)
    shortest_task = max(region.expected_delay_slots(low, region.rate_mbps[1]), 1)
    shortest_cycle = max(load * shortest_task, shortest_task, low / region.budget_mb)
    settled = region._curves.settled_age(_FOR_EVER_SLOTS, _TOLERANCE_AP)
    last_age = 64
    while last_age < min(4 * shortest_cycle, settled, 512):
        last_age *= 2
    problem = _coarse(region, volumes, last_age)
    return Kind(region, count, volumes, problem, solve(problem, Prices(), most_sweeps=1))


def _coarse(region: Region, volumes: Volumes, last_age: int) -> Problem:
    cells = 32 if last_age * len(volumes.low_mb) ** 2 <= 2**17 else 16
    return tabulate(
        region, volumes, last_age=last_age, rate_cells=cells, air_times=256, optimistic=False
    )


def _generate_columns(market: Market) -> None:
    """Leave each kind with the prices of the least dual value."""
    prices = [kind.prices for kind in market.kinds]
    solutions = [kind.solution for kind in market.kinds]
    least, mixed_before = np.inf, -np.inf
    stalled = 0
    for _ in range(60):
        solutions = [
            solve(kind.problem, price, kind.surge, start, most_sweeps=20)
            for kind, price, start in zip(market.kinds, prices, solutions, strict=True)
        ]
        value = market.dual_value(prices, [solution.ceiling for solution in solutions])
        for kind, price, solution in zip(market.kinds, prices, solutions, strict=True):
            kind.seen.append(solution.flow.usage)
            if value < least:
                kind.prices, kind.solution = price, solution
        least = min(least, value)
        mixed, proposed = _mix(market)
        stalled = stalled + 1 if mixed <= mixed_before + 1e-9 and proposed == prices else 0
        if least - mixed <= _TOLERANCE_AP or stalled == 2:
            return
        prices, mixed_before = proposed, mixed


def _mix(market: Market) -> tuple[float, list[Prices]]:
    """The best mixture of the policies seen: its mean AP and its dual prices."""
    kinds, count = market.kinds, len(market.kinds)
    columns = [[kind.resting, *kind.seen] for kind in kinds]
    owner = np.repeat(np.arange(count), [len(own) for own in columns])
    usage = np.array([column for own in columns for column in own])
    ap, busy, mb, _ = usage.T
    sizes = np.array([kind.count for kind in kinds])
    shares, budgets_mb = sizes / sizes.sum(), np.array([kind.region.budget_mb for kind in kinds])

    # Variables: the columns' weights, then each kind's shortfall. Rows: places, budgets, floors.
    weights, shortfalls = np.arange(len(owner)), len(owner) + np.arange(count)
    entries = [
        (sizes[owner] * busy / market.capacity, np.zeros_like(owner), weights),
        (mb / budgets_mb[owner], 1 + owner, weights),
        (-ap, 1 + count + owner, weights),
        (-np.ones(count), 1 + count + np.arange(count), shortfalls),
    ]
    values, rows, places = (np.concatenate(part) for part in zip(*entries, strict=True))
    answer = linprog(
        np.concatenate([-shares[owner] * ap, _SHORTFALL_PRICE * shares]),
        A_ub=coo_array((values.clip(max=1e12), (rows, places))),
        b_ub=np.concatenate([np.ones(1 + count), np.full(count, -market.floor_ap)]),
        A_eq=coo_array((np.ones(len(owner)), (owner, weights)), (count, len(owner) + count)),
        b_eq=np.ones(count),
    )
    if not answer.success:  # any prices give a bound, only a looser one
        return -np.inf, [kind.prices for kind in kinds]
    for index, kind in enumerate(kinds):
        kind.usage = Usage(*(answer.x[weights] * (owner == index) @ usage).tolist())
    duals = np.maximum(-answer.ineqlin.marginals, 0)
    busy_slot = float(duals[0] * sizes.sum() / market.capacity)
    mb_prices, floor_prices = (
        duals[1 : 1 + count] / shares / budgets_mb,
        duals[1 + count :] / shares,
    )
    return -answer.fun, [
        Prices(1 + float(floor_price), busy_slot, float(mb_price))
        for mb_price, floor_price in zip(mb_prices, floor_prices, strict=True)
    ]
