"""The best that one region can do at given prices: an average-reward semi-Markov problem.

An idle region shows a result of some age h and volume, sees its rate, and waits or sends.
Each sweep goes back through the ages, which is exact from one task to the next, and then sets
the gain g to that of the policy found. What a sweep still changes proves a ceiling on g.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from tamp._arrays import Floats, Ints
from tamp._jit import jit
from tamp.scheduler.region import Region
from tamp.scheduler.relaxation.problem import Prices, Problem, Usage, Volumes, used_range

MAX_AGE_SLOTS = 2048
_FOR_EVER_SLOTS = 2**40
_UNDAMPED_SWEEPS = 8  # a system with nothing random can cycle, which damping then cures


class StateMultiplier(NamedTuple):
    """A price of a busy slot that is drawn anew in each slot, and seen before deciding.

    Only a task's first slot is chosen in the light of it; the others pay the mean.
    """

    factors: Floats = np.ones(1)  # (L,) times the mean price
    chances: Floats = np.ones((1, 1))  # (C, L), given the region's own rate in C equal cells


STEADY = StateMultiplier()


class Flow(NamedTuple):
    """The steady state of a policy, over one cycle from result to result."""

    usage: Usage
    cycle_slots: float
    arrivals: Floats  # (S, H + 1): the volume and age of the new result
    visits: Floats  # (S, H + 1): how often the region decides in this state
    sends: Floats  # (S, T): the volume and air time of the task


class BestResponse(NamedTuple):
    """The arrays are indexed by the latest result's volume, the age and the rate cell."""

    ceiling: float  # no policy earns more per slot
    value: Floats  # (S, H + 1)
    advantage: Floats  # (S, H + 1, R): of sending now over waiting, at the mean price
    choice: Ints  # (S, H + 1, R): the best volume to send
    flow: Flow


class RegionClass(ABC):
    """`count` equal regions, and the search for their prices. `load` is all regions per place."""

    tolerance_ap: float  # how closely the best response is known
    response: BestResponse
    resting_ap: float  # of sending the best volume once, and never again
    edges: Floats = np.empty((0, 3))  # of the link's states, if it has memory

    def __init__(self, region: Region, count: int, load: float) -> None:
        self.region, self.count, self._load = region, count, load
        self.prices, self.multiplier = Prices(), STEADY
        self.seen: list[Usage] = []
        self.usage = Usage(0, 0, 0, 0)  # of the best mixture of those seen

    @abstractmethod
    def respond(self, prices: Prices, start: BestResponse) -> BestResponse:
        """A quick answer, for the search."""

    @abstractmethod
    def planner(self) -> Callable[[Prices], BestResponse]:
        """Prepare careful answers, for prices near the final ones."""

    def extend_ages(self) -> bool:
        """Tabulate older ages, if the best mixture spends time there."""
        return False

    def _first_last_age(self, volume_mb: float, rate_mbps: float, cycles: int, most: int) -> int:
        """A last age that covers some `cycles` from task to task, if all tasks were like this."""
        region = self.region
        task = max(region.expected_delay_slots(volume_mb, rate_mbps), 1)
        cycle = max(self._load * task, task, volume_mb / region.budget_mb)
        settled = region._curves.settled_age(_FOR_EVER_SLOTS, self.tolerance_ap)
        wanted = max(min(cycles * cycle, most, settled), min(3 * region.scan_period_slots, 1024))
        return next(age for age in (64, 128, 256, 512, 1024) if age >= wanted)


class IndependentClass(RegionClass):
    """Regions on the uniform channel."""

    tolerance_ap = 1e-5

    def __init__(self, region: Region, count: int, load: float, extra_mb: Sequence[float]) -> None:
        super().__init__(region, count, load)
        low, high = region.model.volume_range_mb
        volumes_mb = np.sort([*region.volumes_mb, *(mb for mb in extra_mb if low <= mb <= high)])
        self.volumes = Volumes(volumes_mb, volumes_mb)
        self._tabulate(self._first_last_age(low, region.rate_mbps[1], cycles=4, most=512))
        self.response = solve(self.problem, Prices(), most_sweeps=1)

    def _tabulate(self, last_age: int) -> None:
        cells = 32 if last_age * len(self.volumes.low_mb) ** 2 <= 2**17 else 16
        self.problem = Problem(self.region, self.volumes, last_age, cells, air_times=256)
        self.resting_ap = float(self.problem.ap[:, -1].max())

    @override
    def respond(self, prices: Prices, start: BestResponse) -> BestResponse:
        return solve(self.problem, prices, self.multiplier, start, most_sweeps=20)

    @override
    def planner(self) -> Callable[[Prices], BestResponse]:
        cells = 32 if self.region.scan_period_slots else 128  # each scan age multiplies the work
        problem = self.finer(self.volumes, most_cells=cells, optimistic=False)
        return lambda prices: solve(problem, prices, self.multiplier, self.response, tolerance=1e-4)

    @override
    def extend_ages(self) -> bool:
        most = min(MAX_AGE_SLOTS, MAX_AGE_SLOTS * 48 // len(self.volumes.low_mb))
        if self.truncation_ap <= self.tolerance_ap or 2 * self.problem.last_age > most:
            return False
        self._tabulate(2 * self.problem.last_age)
        self.seen = [usage for usage in self.seen if usage.beyond < self.tolerance_ap]
        return True

    @property
    def truncation_ap(self) -> float:
        """The most by which holding the last age's AP for ever can flatter this mixture."""
        settled = self.region._curves.at(_FOR_EVER_SLOTS, self.volumes.high_mb)
        return self.usage.beyond * float((self.problem.ap[:, -1] - settled).max())

    def finer(self, volumes: Volumes, *, most_cells: int, optimistic: bool) -> Problem:
        """Tables as fine as time and memory allow, most so where the present policy sends."""
        size = len(volumes.low_mb) * self.problem.last_age
        cells = min(most_cells, 2**26 // (size * len(volumes.low_mb)))
        return Problem(
            self.region,
            volumes,
            last_age=self.problem.last_age,
            rate_cells=max(cells // 32, 1) * 32,  # so that they divide the multiplier's cells
            air_times=int(np.clip(2**22 // size, 256, 4 * most_cells)),
            optimistic=optimistic,
            focus_slots=used_range(self.problem.air_slots, self.response.flow.sends.sum(axis=0)),
        )


def solve(
    problem: Problem,
    prices: Prices,
    multiplier: StateMultiplier = STEADY,
    start: BestResponse | None = None,
    *,
    tolerance: float = 1e-6,
    most_sweeps: int = 60,
) -> BestResponse:
    """Sweep until nothing changes by more than `tolerance`; the ceiling holds wherever it stops."""
    ap, cells = prices.ap_weight * problem.ap, problem.air_index.shape[1]
    resting = float(ap[:, -1].max())  # what a region earns that is never served again
    gain, value, arrivals = resting, np.zeros_like(ap), np.zeros_like(ap)
    arrivals[0, 1] = 1.0
    if start and start.value.shape == ap.shape:
        used = start.flow.usage
        earned = prices.ap_weight * used.ap - prices.busy_slot * used.busy - prices.mb * used.mb
        gain, value, arrivals = max(earned, resting), start.value, start.flow.arrivals
    extra = multiplier.factors - 1
    surcharges = prices.busy_slot * extra
    chances = multiplier.chances.repeat(cells // len(multiplier.chances), axis=0) / cells
    advantage, choice = np.empty((*ap.shape, cells)), np.empty((*ap.shape, cells), np.int64)
    sending, excess = np.empty_like(advantage), np.empty_like(ap)
    ceiling, shortest = np.inf, problem.mean_delay.min()

    for sweep in range(most_sweeps):
        _value_tasks(problem, prices, gain, value, advantage, choice)
        offers = advantage[:, -1, :, None] - surcharges
        level, taken = _last_age(offers, chances, gain - ap[:, -1])
        if problem.optimistic:
            # That is the value of waiting, which lies one slot's loss under the state's. A bound
            # must add it. The planner's tables go without, as its results are fixed seed for seed.
            level += gain - ap[:, -1]
        # A region that loses nothing by waiting may rest for good, and keeps its value.
        lift = np.where(gain > ap[:, -1], 0.0, np.maximum(value[:, -1] - level, 0.0))
        improved = np.empty_like(value)
        improved[:, -1] = level + lift
        _sweep_back(ap - gain, surcharges, extra, chances, improved, advantage, sending, excess)
        sending[:, -1], excess[:, -1] = taken.sum(axis=2), taken.sum(axis=1) @ extra
        change = (improved - value)[:, 1:]
        ceiling = min(ceiling, gain + max(change.max(), 0.0) / shortest)

        flow = _follow(problem, sending, excess, choice, arrivals)
        arrivals, leaving_last = flow.arrivals, flow.visits[:, -1] * sending[:, -1].sum(axis=1)
        surplus = (arrivals[:, 1:] * change).sum() - leaving_last @ lift
        gain = max(gain + surplus / flow.cycle_slots, resting)
        value = improved if sweep < _UNDAMPED_SWEEPS else (value + improved) / 2
        if abs(change).max() <= tolerance * prices.ap_weight * shortest:
            break
    return BestResponse(float(ceiling), value, advantage, choice, flow)


def _value_tasks(
    problem: Problem, prices: Prices, gain: float, value: Floats, best: Floats, choice: Ints
) -> None:
    """Fill in the value of the best task from each state and rate cell, and its volume."""
    per_slot = gain + prices.busy_slot
    after = problem.scans.by_age(
        [
            np.take_along_axis(
                later @ problem.arrival.T - per_slot * problem.mean_delay, problem.air_index, 1
            )
            - prices.mb * problem.cost_mb[:, None]
            for later in problem.scans.older(value, axis=1)
        ]
    )
    # A slower task is not always worse: it keeps a better result in use for longer. So the best
    # rate of a cell is also paid the most that a further slot of delay could earn.
    one_older = np.diff(value, append=value[:, -1:]) - per_slot
    rounded = problem.spread.any()
    for shown, ap in enumerate(prices.ap_weight * problem.ap):
        rest = after
        if rounded:
            slope = np.append(ap[1:], ap[-1]) + one_older
            slope = np.maximum.accumulate(slope[:, ::-1], axis=1)[:, ::-1].clip(0)
            allowance = np.take_along_axis(slope, problem.least_delay, 1) * problem.spread
            rest = after + allowance[..., None]
        flight = problem.flight_ap[shown]
        best_task(flight, prices.ap_weight, rest, problem.air_index, best[shown], choice[shown])


def _last_age(offers: Floats, chances: Floats, loss: Floats) -> tuple[Floats, Floats]:
    """Where waiting changes nothing: the W with E max(offer - W, 0) = `loss`, by shown volume.

    Also the chances (S, R, L) of the offers that are taken, among which is always the best.
    """
    flat = offers.reshape(len(offers), -1)[:, chances.ravel() > 0]
    order = np.argsort(-flat, axis=1)
    weights, ranked = chances[chances > 0][order], np.take_along_axis(flat, order, 1)
    levels = ((weights * ranked).cumsum(axis=1) - loss[:, None]) / weights.cumsum(axis=1)
    level = np.minimum(levels.max(axis=1), ranked[:, 0])
    return level, chances * (offers >= level[:, None, None])


def _follow(
    problem: Problem, sending: Floats, excess: Floats, choice: Ints, arrivals: Floats
) -> Flow:
    """Follow a policy from task to task until it is steady."""
    tables = (problem.ap, problem.flight_ap, problem.air_index, problem.mean_delay)
    leaving = sending.sum(axis=2)
    policy = (sending, leaving, choice)
    for step in range(100):
        ap, beyond, visits, by_scan = _one_cycle(tables, policy, problem.scans.index, arrivals)
        following = problem.scans.arrivals([part @ problem.arrival for part in by_scan], axis=1)
        if abs(following - arrivals).sum() < 1e-7:
            break
        arrivals = following if step < _UNDAMPED_SWEEPS else (arrivals + following) / 2
    waits, sends = visits * (1 - leaving), by_scan.sum(axis=0)
    busy = float(sends.sum(axis=0) @ problem.mean_delay)
    cycle = float(waits.sum()) + busy
    usage = Usage(
        ap=ap / cycle,
        busy=(busy + float((visits * excess).sum())) / cycle,
        mb=float(sends.sum(axis=1) @ problem.cost_mb) / cycle,
        beyond=(beyond + float(waits[:, -1].sum())) / cycle,
    )
    return Flow(usage, cycle, arrivals, visits, sends)


@jit
def best_task(
    flight: Floats, weight: float, rest: Floats, air_index: Ints, best: Floats, choice: Ints
) -> None:
    """Fill in `best` and `choice` (H + 1, R): the best task's value and volume, by age and rate.

    `flight` (T, H + 1) is the AP earned while a task runs, at the price `weight`. `rest`
    (S, R, H + 1 or 1) is the value of all that follows, and `air_index` (S, R) picks the task.
    """
    ages, timed = best.shape[0], rest.shape[2] > 1
    top, argument = np.empty(ages), np.empty(ages, np.int64)
    for cell in range(best.shape[1]):
        for age in range(ages):
            top[age], argument[age] = -np.inf, 0
        for volume in range(rest.shape[0]):
            air, later = air_index[volume, cell], rest[volume, cell]
            untimed = later[0]
            for age in range(ages):  # innermost and free of branches, so that it is vectorised
                worth = weight * flight[air, age] + (later[age] if timed else untimed)
                better = worth > top[age]
                argument[age] = volume if better else argument[age]
                top[age] = worth if better else top[age]
        for age in range(ages):
            best[age, cell], choice[age, cell] = top[age], argument[age]


@jit
def _sweep_back(
    net_ap: Floats,
    surcharges: Floats,
    extra: Floats,
    chances: Floats,
    value: Floats,
    send: Floats,
    sending: Floats,
    excess: Floats,
) -> None:
    """From the last age's value to all others; `send` becomes its advantage over waiting."""
    volumes, ages, cells = send.shape
    for shown in range(volumes):
        for age in range(ages - 1, -1, -1):
            wait = net_ap[shown, age] + value[shown, age + 1 if age + 1 < ages else age]
            gained = overpaid = 0.0
            for cell in range(cells):
                advantage, taken = send[shown, age, cell] - wait, 0.0
                for level in range(len(surcharges)):
                    if advantage > surcharges[level]:
                        taken += chances[cell, level]
                        gained += chances[cell, level] * (advantage - surcharges[level])
                        overpaid += chances[cell, level] * extra[level]
                send[shown, age, cell], sending[shown, age, cell] = advantage, taken
            excess[shown, age] = overpaid
            if age + 1 < ages:
                value[shown, age] = wait + gained


@jit
def _one_cycle(
    tables: Any, policy: Any, scan: Ints, arrivals: Floats
) -> tuple[float, float, Floats, Floats]:
    """From result to result: the AP, busy slots past the last age, visits, and sends by scan."""
    ap, flight_ap, air_index, mean_delay = tables
    sending, leaving, choice = policy
    volumes, ages, cells = sending.shape
    visits, sends = np.zeros_like(arrivals), np.zeros((scan.max() + 1, volumes, len(mean_delay)))
    earned = beyond = 0.0
    for shown in range(volumes):
        mass = 0.0
        for age in range(1, ages):
            mass += arrivals[shown, age]
            if mass < 1e-14:
                continue
            if age == ages - 1:
                mass /= leaving[shown, age]
            visits[shown, age] = mass
            for cell in range(cells):
                share = mass * sending[shown, age, cell]
                if share > 0:
                    volume = choice[shown, age, cell]
                    air = air_index[volume, cell]
                    sends[scan[age], volume, air] += share
                    earned += share * flight_ap[shown, air, age]
                    if age + mean_delay[air] > ages - 1:
                        beyond += share * (age + mean_delay[air] - ages + 1)
            mass *= 1 - leaving[shown, age]
            earned += mass * ap[shown, age]
    return earned, beyond, visits, sends
