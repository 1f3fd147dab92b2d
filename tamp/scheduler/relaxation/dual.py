"""The prices at which the regions, each on its own, just keep the constraints on average.

They are found by column generation: a small linear program mixes the policies seen so far, its
dual values are the next prices, and each class of region answers those with its best policy.
"""

from collections import Counter
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.sparse import coo_array

from tamp._errors import InputError
from tamp.scheduler.channels.traces import TraceChannel
from tamp.scheduler.region import regions_of
from tamp.scheduler.relaxation.classes import IndependentClass, MarkovClass, RegionClass
from tamp.scheduler.relaxation.solver import Prices, Usage
from tamp.scheduler.relaxation.state_multiplier import fit_multipliers
from tamp.scheduler.scenario import Scenario

MAX_CLASSES = 128
_MOST_REGIONS_FOR_STATE_MULTIPLIER = 1000  # beyond that, the rates of a slot average out
_MARKOV_CELLS = (2**23, 2**26)  # in the tables of one class, and of all
_COARSE_ERROR_AP = 1e-3
_SHORTFALL_PRICE = 100.0  # lets the program miss a floor that is out of reach


@dataclass(frozen=True)
class LagrangianDual:
    """Every class of region at its final prices."""

    classes: tuple[RegionClass, ...]
    capacity: int
    floor_ap: float

    def dual_value(self, prices: Sequence[Prices], ceilings: Sequence[float]) -> float:
        """What the regions earn plus what their allowances are worth, per region.

        Whatever the prices, no policy that keeps the constraints has a higher mean AP.
        """
        total = prices[0].busy_slot * self.capacity
        for alike, price, ceiling in zip(self.classes, prices, ceilings, strict=True):
            allowance = price.mb * alike.region.budget_mb - (price.ap_weight - 1) * self.floor_ap
            total += alike.count * (ceiling + allowance)
        return total / sum(alike.count for alike in self.classes)

    def check_floor(self, reachable_ap: float) -> None:
        """Refuse a floor above what the regions can be given."""
        if reachable_ap < self.floor_ap:
            worst = min(self.classes, key=lambda alike: alike.usage.ap)
            raise InputError(
                f"floor_ap: no policy can give every region {self.floor_ap:g}; at the least "
                f"shortfall, {worst.region.name!r} gets an AP of about {worst.usage.ap:.3f}"
            )

    @property
    def has_memory(self) -> bool:
        """Whether any class is on a link with memory."""
        return any(isinstance(alike, MarkovClass) for alike in self.classes)

    @property
    def dual_value_found(self) -> float:
        """The dual value on the coarse tables, which is an estimate and not yet a bound."""
        ceilings = [alike.response.ceiling for alike in self.classes]
        return self.dual_value([alike.prices for alike in self.classes], ceilings)


@lru_cache(maxsize=2)
def find_prices(scenario: Scenario, extra_mb: tuple[float, ...]) -> LagrangianDual:
    """Search on coarse tables: at a steady price, then at one that follows the slot's rates."""
    counts = Counter(regions_of(scenario))
    if len(counts) > MAX_CLASSES:
        raise InputError(
            f"regions: {len(counts)} different settings are over the limit of {MAX_CLASSES} "
            "for the bound and the planner"
        )
    load = scenario.region_count / scenario.capacity
    cells = min(_MARKOV_CELLS[0], _MARKOV_CELLS[1] // len(counts))
    classes = tuple(
        MarkovClass(region, count, load, cells)
        if isinstance(region.channel, TraceChannel)
        else IndependentClass(region, count, load, extra_mb)
        for region, count in counts.items()
    )
    dual = LagrangianDual(classes, scenario.capacity, scenario.floor_ap)
    _generate_columns(dual)
    while sum(alike.extend_ages() for alike in classes):
        _generate_columns(dual)
    if dual.has_memory:  # a chain only approximates a link, so no floor is known to be out of reach
        return dual
    scanning = any(region.scan_period_slots for region in counts)  # then scans crowd, not rates
    if scenario.region_count <= _MOST_REGIONS_FOR_STATE_MULTIPLIER and not scanning:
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
    varying = [copy(alike) for alike in classes]
    for alike, multiplier in zip(varying, multipliers, strict=True):
        alike.multiplier, alike.seen = multiplier, []
    other = replace(dual, classes=tuple(varying))
    _generate_columns(other)
    return min(dual, other, key=lambda found: found.dual_value_found)


def _generate_columns(dual: LagrangianDual) -> None:
    """Leave each class with the prices of the least dual value."""
    prices = [alike.prices for alike in dual.classes]
    responses = [alike.response for alike in dual.classes]
    least, mixed_before = np.inf, -np.inf
    stalled, tolerance_ap = 0, max(alike.tolerance_ap for alike in dual.classes)
    for _ in range(60):
        responses = [
            alike.respond(price, start)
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
        if least - mixed <= tolerance_ap or stalled == 2:
            return
        prices, mixed_before = proposed, mixed


def _mix(dual: LagrangianDual) -> tuple[float, list[Prices]]:
    """The best mixture of the policies seen: its mean AP and its dual prices."""
    from scipy.optimize import linprog  # slow to import, and most policies never need it

    classes, count = dual.classes, len(dual.classes)
    columns = [[Usage(alike.resting_ap, 0.0, 0.0, 1.0), *alike.seen] for alike in classes]
    owner = np.repeat(np.arange(count), [len(own) for own in columns])
    usage = np.array([column for own in columns for column in own])
    ap, busy, mb, _ = usage.T
    sizes = np.array([alike.count for alike in classes])
    shares = sizes / sizes.sum()
    budgets_mb = np.array([alike.region.budget_mb for alike in classes])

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
