"""The Lagrangian dual: its prices, and the bound on every policy that they prove.

At those prices the regions, each on its own, just keep the constraints on average. They are found
by column generation: a small linear program mixes the policies seen so far, its dual values are the
next prices, and each class of region answers those with its best policy.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError, warn
from tamp.scheduler.channels.base import TraceChannel, UniformChannel
from tamp.scheduler.region import regions_of
from tamp.scheduler.relaxation.markov import MarkovClass
from tamp.scheduler.relaxation.problem import Prices, Usage, Volumes, spaced, used_range
from tamp.scheduler.relaxation.solver import IndependentClass, RegionClass, StateMultiplier, solve
from tamp.scheduler.results import header
from tamp.scheduler.scenario import Scenario, under_settings
from tamp.scheduler.settings import SimulationSettings

MAX_CLASSES = 128
_MOST_REGIONS_FOR_STATE_MULTIPLIER = 1000  # beyond that, the rates of a slot average out
_MOST_POINTS, _STATES, _RAREST_STATE = 6, 12, 0.01  # of that multiplier
_MARKOV_CELLS = (2**23, 2**26)  # in the tables of one class, and of all
_COARSE_ERROR_AP = 1e-3
_VOLUME_INTERVALS = 96
_SHORTFALL_PRICE = 100.0  # lets the program miss a floor that is out of reach


@dataclass(frozen=True, kw_only=True)
class ClassAtBound:
    """What regions with equal settings get in the relaxed system, and their price of a Mb."""

    name: str
    count: int
    ap: float
    busy_share: float
    volume_mb_per_slot: float
    mb_price: float


@dataclass(frozen=True, kw_only=True)
class Bound:
    """No policy within capacity, budgets and floor beats `upper_bound_ap` in the long run.

    Prices are in AP·slots: what one more slot of a place, or one more Mb, would add to the sum
    over regions. `truncation_ap` estimates how much of the bound is owed to cutting off old ages.
    """

    scenario: Scenario
    upper_bound_ap: float
    busy_slot_price: float
    truncation_ap: float
    any_volume: bool
    extra_volumes_mb: tuple[float, ...]
    kinds: tuple[ClassAtBound, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `tamp bound --json` prints: the bound, its prices and the scenario."""
        keys = {name: value for name, value in vars(self).items() if name != "scenario"}
        keys["kinds"] = [asdict(alike) for alike in self.kinds]
        return header("tamp-bound", self.scenario, keys)


def why_no_bound(scenario: Scenario) -> str | None:
    """Why none is proven, as a sentence, or None. The proof needs independent rates."""
    for region in regions_of(scenario):
        if type(region.channel) is not UniformChannel:
            return (
                f"there is no bound for this scenario: it is proven for independent, uniform rates "
                f"only, and {region.name!r} has a {region.channel.name} channel"
            )
    return None


def bound_keys(scenario: Scenario, ceiling: Bound | None) -> dict[str, Any]:
    """For JSON: `upper_bound_ap`, which may be None, and `no_bound` with the reason if so."""
    reason = {"no_bound": why} if (why := why_no_bound(scenario)) else {}
    return {"upper_bound_ap": ceiling.upper_bound_ap if ceiling else None, **reason}


def bound(
    scenario: Scenario, *, any_volume: bool = False, extra_volumes_mb: Iterable[float] = ()
) -> Bound:
    """The long-run mean AP that no policy within the constraints can beat.

    Args:
        scenario: The system.
        any_volume: Cover every volume inside the models' ranges, which gives a little more.
        extra_volumes_mb: Volumes to cover beside the scenario's candidates.

    Returns:
        The bound, and the relaxed system that attains it.

    Raises:
        InputError: If a channel has memory, since the bound is not proven there.
    """
    if reason := why_no_bound(scenario):
        raise InputError(reason)
    for message in scenario.warnings:
        warn(message)
    extra_mb = tuple(sorted({float(volume_mb) for volume_mb in extra_volumes_mb}))
    ranges = [group.penalty_model.volume_range_mb for group in scenario.regions]
    for volume_mb in extra_mb:
        if not any(low <= volume_mb <= high for low, high in ranges):
            raise InputError(f"a volume of {volume_mb:g} Mb is outside the range of every model")
    relaxed = scenario.replace(volumes=32) if any_volume else scenario
    if any(region.scan_period_slots for region in regions_of(scenario)):
        # A scan in every slot can only help, since AP does not rise with age.
        relaxed = under_settings(relaxed, SimulationSettings(scan_rate_hz=2000 / scenario.slot_ms))
    dual = find_prices(relaxed, extra_mb)
    classes, ceilings = cast(tuple[IndependentClass, ...], dual.classes), []
    for alike in classes:
        volumes = alike.volumes
        if any_volume:  # the model's whole range in steps, finest among the volumes in use
            focus = used_range(volumes.low_mb, alike.response.flow.sends.sum(axis=1))
            edges = spaced(*alike.region.model.volume_range_mb, _VOLUME_INTERVALS, focus)
            volumes = Volumes(edges[:-1], edges[1:]) if len(edges) > 1 else Volumes(edges, edges)
        problem = alike.finer(volumes, most_cells=512, optimistic=True)
        ceilings.append(solve(problem, alike.prices, alike.multiplier, alike.response).ceiling)
    count = scenario.region_count
    freshest = sum(alike.count * float(alike.problem.ap[:, 1].max()) for alike in classes) / count
    dual_value = dual.dual_value([alike.prices for alike in classes], ceilings)
    dual.check_floor(dual_value + 1e-9)  # a mean below the floor is a contradiction
    return Bound(
        scenario=scenario,
        upper_bound_ap=min(dual_value, freshest),
        busy_slot_price=classes[0].prices.busy_slot,
        truncation_ap=sum(alike.count * alike.truncation_ap for alike in classes) / count,
        any_volume=any_volume,
        extra_volumes_mb=extra_mb,
        kinds=tuple(
            ClassAtBound(
                name=alike.region.name,
                count=alike.count,
                ap=alike.usage.ap,
                busy_share=alike.usage.busy,
                volume_mb_per_slot=alike.usage.mb,
                mb_price=alike.prices.mb,
            )
            for alike in classes
        ),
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
    value = _generate_columns(dual)
    while sum(alike.extend_ages() for alike in classes):
        value = _generate_columns(dual)
    if dual.has_memory:  # a chain only approximates a link, so no floor is known to be out of reach
        return dual
    scanning = any(region.scan_period_slots for region in counts)  # then scans crowd, not rates
    if scenario.region_count <= _MOST_REGIONS_FOR_STATE_MULTIPLIER and not scanning:
        other = _with_state_multiplier(dual)
        if other and _generate_columns(other) < value:
            dual = other
    dual.check_floor(min(alike.usage.ap for alike in dual.classes) + _COARSE_ERROR_AP)
    return dual


def _generate_columns(dual: LagrangianDual) -> float:
    """Leave each class with the prices of the least dual value, and return that estimate."""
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
            break
        prices, mixed_before = proposed, mixed
    return least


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
    member = owner == np.arange(count)[:, None]
    uses = np.vstack([sizes[owner] * busy / dual.capacity, member * mb / budgets_mb[owner]])
    rows = np.block([[uses, np.zeros((1 + count, count))], [member * -ap, -np.eye(count)]])
    answer = linprog(
        np.concatenate([-shares[owner] * ap, _SHORTFALL_PRICE * shares]),
        A_ub=rows.clip(max=1e12),
        b_ub=np.concatenate([np.ones(1 + count), np.full(count, -dual.floor_ap)]),
        A_eq=np.hstack([member, np.zeros((count, count))]),
        b_eq=np.ones(count),
    )
    if not answer.success:  # any prices give a bound, only a looser one
        return -np.inf, [alike.prices for alike in classes]
    for alike, own in zip(classes, member, strict=True):
        alike.usage = Usage(*(answer.x[:-count] * own @ usage).tolist())
    duals = np.maximum(-answer.ineqlin.marginals, 0)
    busy_slot = float(duals[0] * sizes.sum() / dual.capacity)
    mb_prices = duals[1 : 1 + count] / shares / budgets_mb
    floor_prices = duals[1 + count :] / shares
    return -answer.fun, [
        Prices(1 + float(floor_price), busy_slot, float(mb_price))
        for mb_price, floor_price in zip(mb_prices, floor_prices, strict=True)
    ]


def _with_state_multiplier(dual: LagrangianDual) -> LagrangianDual | None:
    """A copy whose price of a busy slot rises when many regions draw a good rate at once.

    The capacity holds in every slot, so also on average over the slots with any given draw of
    rates. Pricing each such state of a slot on its own is therefore still a bound, and tighter.
    Each region scores points for a rate at which it likes to send. The states are ranges of the
    total, which depends on no policy and whose distribution is known exactly. Their prices make
    equally many tasks start in each. None if places are free, or the policies ignore the rates.
    """
    counts, busy_slot = [alike.count for alike in dual.classes], dual.classes[0].prices.busy_slot
    responses = [alike.response for alike in dual.classes]
    visits = [response.flow.visits / response.flow.cycle_slots for response in responses]
    liking = [
        np.einsum("sh,shr->r", weight, response.advantage > 0)
        for weight, response in zip(visits, responses, strict=True)
    ]
    widest = max(float(np.ptp(own)) for own in liking)
    if busy_slot <= 0 or widest <= 0:
        return None
    points = [np.rint((own - own.min()) / widest * _MOST_POINTS).astype(np.int64) for own in liking]
    chances = state_chances(counts, points)
    overall = chances[0].mean(axis=0)

    advantages, starts = [], []
    for count, response, weight, chance in zip(counts, responses, visits, chances, strict=True):
        seen = weight > 1e-7 * weight.max()
        advantages.append(response.advantage[seen].ravel())
        by_state = count * weight[seen][:, None, None] * chance / len(chance) / overall
        starts.append(by_state.reshape(-1, len(overall)))
    order = np.argsort(-np.concatenate(advantages))
    ranked, started = np.concatenate(advantages)[order], np.concatenate(starts)[order].cumsum(0)
    wanted = sum(n / best.flow.cycle_slots for n, best in zip(counts, responses, strict=True))
    cutoffs = ranked[(started < wanted).sum(axis=0).clip(max=len(ranked) - 1)]
    factors = np.maximum(1 + (cutoffs - cutoffs @ overall) / busy_slot, 0.0)
    classes = tuple(map(copy, dual.classes))
    for alike, chance in zip(classes, chances, strict=True):
        alike.multiplier, alike.seen = StateMultiplier(factors / (factors @ overall), chance), []
    return replace(dual, classes=classes)


def state_chances(counts: Sequence[int], points: Sequence[Ints]) -> list[Floats]:
    """For each class, from (cells,) points by its own rate to (cells, states) chances."""
    singles = [np.bincount(own) / len(own) for own in points]

    def total_of(how_many: Sequence[int]) -> Floats:
        total = np.ones(1)
        for single, count in zip(singles, how_many, strict=True):
            for _ in range(count):
                total = np.convolve(total, single)
        return total

    everyone = total_of(counts)
    middle = everyone.cumsum() - everyone / 2
    ranges = np.minimum(middle * _STATES, _STATES - 1).astype(np.int64)
    common = np.flatnonzero(np.bincount(ranges, everyone) >= _RAREST_STATE)
    states = np.searchsorted(common, ranges).clip(max=len(common) - 1)
    chances = []
    for alike, own in enumerate(points):
        others = total_of([count - (index == alike) for index, count in enumerate(counts)])
        rows = [np.bincount(states[at : at + len(others)], others, len(common)) for at in own]
        chances.append(np.array(rows, dtype=np.float64))
    return chances
