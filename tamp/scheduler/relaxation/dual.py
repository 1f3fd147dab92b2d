"""The prices at which the regions, each on its own, just keep the constraints on average.

They are found by column generation: a small linear program mixes the policies seen so far, its
dual values are the next prices, and each class of region answers those with its best policy.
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
from tamp.scheduler.channels.uniform import UniformChannel
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.relaxation.problem import Problem, Volumes, tabulate
from tamp.scheduler.relaxation.solver import (
    STEADY,
    BestResponse,
    Prices,
    StateMultiplier,
    Usage,
    solve,
)
from tamp.scheduler.relaxation.state_multiplier import fit_multipliers
from tamp.scheduler.scenario import Scenario

MAX_CLASSES = 128
MAX_AGE_SLOTS = 2048
_MOST_REGIONS_FOR_STATE_MULTIPLIER = 1000  # beyond that, the rates of a slot average out
_FOR_EVER_SLOTS = 2**40
_TOLERANCE_AP = 1e-5
_COARSE_ERROR_AP = 1e-3
_SHORTFALL_PRICE = 100.0  # lets the program miss a floor that is out of reach


@dataclass
class RegionClass:
    """Regions with equal settings, and where the search for their prices stands."""

    region: Region
    count: int
    volumes: Volumes
    problem: Problem
    response: BestResponse
    prices: Prices = field(default_factory=Prices)
    multiplier: StateMultiplier = STEADY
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
        """Tables as fine as time and memory allow, most so where the present policy sends.

        Args:
            volumes: The choices to tabulate.
            most_cells: The most rate cells.
            optimistic: Round so that the tables bound the real region.

        Returns:
            The tables.
        """
        size = len(volumes.low_mb) * self.problem.last_age
        cells = min(most_cells, 2**26 // (size * len(volumes.low_mb)))
        return tabulate(
            self.region,
            volumes,
            last_age=self.problem.last_age,
            rate_cells=max(cells // 32, 1) * 32,  # so that they divide the multiplier's cells
            air_times=int(np.clip(2**22 // size, 256, 4 * most_cells)),
            optimistic=optimistic,
            focus_slots=used_range(self.problem.air_slots, self.response.flow.sends.sum(axis=0)),
        )


@dataclass(frozen=True)
class LagrangianDual:
    """Every class of region at its final prices."""

    classes: tuple[RegionClass, ...]
    capacity: int
    floor_ap: float

    def dual_value(self, prices: Sequence[Prices], ceilings: Sequence[float]) -> float:
        """What the regions earn plus what their allowances are worth, per region.

        Whatever the prices, no policy that keeps the constraints has a higher mean AP.

        Args:
            prices: One set per class.
            ceilings: The most that a region of each class earns per slot at its prices.

        Returns:
            A mean AP.
        """
        total = prices[0].busy_slot * self.capacity
        for alike, price, ceiling in zip(self.classes, prices, ceilings, strict=True):
            allowance = price.mb * alike.region.budget_mb - (price.ap_weight - 1) * self.floor_ap
            total += alike.count * (ceiling + allowance)
        return total / sum(alike.count for alike in self.classes)

    def check_floor(self, reachable_ap: float) -> None:
        """Refuse a floor above what the regions can be given.

        Args:
            reachable_ap: An AP that no policy exceeds for its worst region.
        """
        if reachable_ap < self.floor_ap:
            worst = min(self.classes, key=lambda alike: alike.usage.ap)
            raise InputError(
                f"floor_ap: no policy can give every region {self.floor_ap:g}; at the least "
                f"shortfall, {worst.region.name!r} gets an AP of about {worst.usage.ap:.3f}"
            )

    @property
    def dual_value_found(self) -> float:
        """The dual value on the coarse tables, which is an estimate and not yet a bound."""
        ceilings = [alike.response.ceiling for alike in self.classes]
        return self.dual_value([alike.prices for alike in self.classes], ceilings)


@lru_cache(maxsize=2)
def find_prices(scenario: Scenario, extra_mb: tuple[float, ...]) -> LagrangianDual:
    """Search on coarse tables: at a steady price, then at one that follows the slot's rates.

    Args:
        scenario: The system.
        extra_mb: Volumes to offer beside the candidates.

    Returns:
        The classes of regions, at the prices with the least dual value.
    """
    counts = Counter(regions_of(scenario))
    if any(type(region.channel) is not UniformChannel for region in counts):
        raise InputError("the bound and the planner hold for independent, uniform rates only")
    if len(counts) > MAX_CLASSES:
        raise InputError(
            f"regions: {len(counts)} different settings are over the limit of {MAX_CLASSES} "
            "for the bound and the planner"
        )
    load = scenario.region_count / scenario.capacity
    classes = tuple(
        _region_class(region, count, load, extra_mb) for region, count in counts.items()
    )
    dual = LagrangianDual(classes, scenario.capacity, scenario.floor_ap)
    _generate_columns(dual)
    while short := [alike for alike in classes if _needs_more_ages(alike)]:
        for alike in short:
            alike.problem = _coarse(alike.region, alike.volumes, 2 * alike.problem.last_age)
            alike.seen = [usage for usage in alike.seen if usage.beyond < _TOLERANCE_AP]
        _generate_columns(dual)

    if scenario.region_count <= _MOST_REGIONS_FOR_STATE_MULTIPLIER:
        dual = _with_state_multiplier(dual)
    dual.check_floor(min(alike.usage.ap for alike in dual.classes) + _COARSE_ERROR_AP)
    return dual


def _with_state_multiplier(dual: LagrangianDual) -> LagrangianDual:
    """The dual with a state-dependent multiplier, if that lowers its value."""
    classes, busy_slot = dual.classes, dual.classes[0].prices.busy_slot
    if busy_slot <= 0:
        return dual
    multipliers = fit_multipliers(
        [alike.count for alike in classes], [alike.response for alike in classes], busy_slot
    )
    if multipliers is None:
        return dual
    varying = [
        replace(alike, multiplier=one, seen=[])
        for alike, one in zip(classes, multipliers, strict=True)
    ]
    other = replace(dual, classes=tuple(varying))
    _generate_columns(other)
    return min(dual, other, key=lambda one: one.dual_value_found)


def used_range(points: Floats, weights: Floats) -> tuple[float, float]:
    """The points that hold all but a thousandth of the weight, and one more on each side.

    Args:
        points: (N,), rising.
        weights: (N,), how much each is used.

    Returns:
        The first and the last of them.
    """
    first, last = np.searchsorted(weights.cumsum() / weights.sum(), [5e-4, 1 - 5e-4])
    return float(points[max(first - 1, 0)]), float(points[min(last + 1, len(points) - 1)])


def _needs_more_ages(alike: RegionClass) -> bool:
    most = min(MAX_AGE_SLOTS, MAX_AGE_SLOTS * 48 // len(alike.volumes.low_mb))
    return alike.truncation_ap > _TOLERANCE_AP and 2 * alike.problem.last_age <= most


def _region_class(
    region: Region, count: int, load: float, extra_mb: Sequence[float]
) -> RegionClass:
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
    return RegionClass(region, count, volumes, problem, solve(problem, Prices(), most_sweeps=1))


def _coarse(region: Region, volumes: Volumes, last_age: int) -> Problem:
    cells = 32 if last_age * len(volumes.low_mb) ** 2 <= 2**17 else 16
    return tabulate(
        region, volumes, last_age=last_age, rate_cells=cells, air_times=256, optimistic=False
    )


def _generate_columns(dual: LagrangianDual) -> None:
    """Leave each class with the prices of the least dual value."""
    prices = [alike.prices for alike in dual.classes]
    responses = [alike.response for alike in dual.classes]
    least, mixed_before = np.inf, -np.inf
    stalled = 0
    for _ in range(60):
        responses = [
            solve(alike.problem, price, alike.multiplier, start, most_sweeps=20)
            for alike, price, start in zip(dual.classes, prices, responses, strict=True)
        ]
        value = dual.dual_value(prices, [response.ceiling for response in responses])
        for alike, price, response in zip(dual.classes, prices, responses, strict=True):
            alike.seen.append(response.flow.usage)
            if value < least:
                alike.prices, alike.response = price, response
        least = min(least, value)
        mixed, proposed = _mix(dual)
        stalled = stalled + 1 if mixed <= mixed_before + 1e-9 and proposed == prices else 0
        if least - mixed <= _TOLERANCE_AP or stalled == 2:
            return
        prices, mixed_before = proposed, mixed


def _mix(dual: LagrangianDual) -> tuple[float, list[Prices]]:
    """The best mixture of the policies seen: its mean AP and its dual prices."""
    classes, count = dual.classes, len(dual.classes)
    columns = [[alike.resting, *alike.seen] for alike in classes]
    owner = np.repeat(np.arange(count), [len(own) for own in columns])
    usage = np.array([column for own in columns for column in own])
    ap, busy, mb, _ = usage.T
    sizes = np.array([alike.count for alike in classes])
    shares, budgets_mb = (
        sizes / sizes.sum(),
        np.array([alike.region.budget_mb for alike in classes]),
    )

    # Variables: the columns' weights, then each class's shortfall. Rows: places, budgets, floors.
    weights, shortfalls = np.arange(len(owner)), len(owner) + np.arange(count)
    entries = [
        (sizes[owner] * busy / dual.capacity, np.zeros_like(owner), weights),
        (mb / budgets_mb[owner], 1 + owner, weights),
        (-ap, 1 + count + owner, weights),
        (-np.ones(count), 1 + count + np.arange(count), shortfalls),
    ]
    values, rows, places = (np.concatenate(part) for part in zip(*entries, strict=True))
    answer = linprog(
        np.concatenate([-shares[owner] * ap, _SHORTFALL_PRICE * shares]),
        A_ub=coo_array((values.clip(max=1e12), (rows, places))),
        b_ub=np.concatenate([np.ones(1 + count), np.full(count, -dual.floor_ap)]),
        A_eq=coo_array((np.ones(len(owner)), (owner, weights)), (count, len(owner) + count)),
        b_eq=np.ones(count),
    )
    if not answer.success:  # any prices give a bound, only a looser one
        return -np.inf, [alike.prices for alike in classes]
    for index, alike in enumerate(classes):
        alike.usage = Usage(*(answer.x[weights] * (owner == index) @ usage).tolist())
    duals = np.maximum(-answer.ineqlin.marginals, 0)
    busy_slot = float(duals[0] * sizes.sum() / dual.capacity)
    mb_prices, floor_prices = (
        duals[1 : 1 + count] / shares / budgets_mb,
        duals[1 + count :] / shares,
    )
    return -answer.fun, [
        Prices(1 + float(floor_price), busy_slot, float(mb_price))
        for mb_price, floor_price in zip(mb_prices, floor_prices, strict=True)
    ]
