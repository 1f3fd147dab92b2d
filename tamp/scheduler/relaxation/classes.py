"""Regions with equal settings, which answer prices together: one class for each kind of channel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from typing_extensions import override

from tamp._arrays import Floats
from tamp.scheduler.channels.traces import TraceChannel
from tamp.scheduler.region import Region
from tamp.scheduler.relaxation.markov import count_chain, learn_edges, link_states, solve_chain
from tamp.scheduler.relaxation.problem import Problem, Volumes, tabulate
from tamp.scheduler.relaxation.solver import STEADY, BestResponse, Prices, Usage, solve

MAX_AGE_SLOTS = 2048
_FOR_EVER_SLOTS = 2**40


class RegionClass(ABC):
    """`count` equal regions, and where the search for their prices stands."""

    tolerance_ap: float  # how closely the best response is known
    response: BestResponse
    resting_ap: float  # of sending the best volume once, and never again
    edges: Floats = np.empty((0, 3))  # of the link's states, if it has memory

    def __init__(self, region: Region, count: int) -> None:
        self.region, self.count = region, count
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


class IndependentClass(RegionClass):
    """Regions on the uniform channel. `load` is the regions per place."""

    tolerance_ap = 1e-5

    def __init__(self, region: Region, count: int, load: float, extra_mb: Sequence[float]) -> None:
        super().__init__(region, count)
        low, high = region.model.volume_range_mb
        volumes_mb = np.sort([*region.volumes_mb, *(mb for mb in extra_mb if low <= mb <= high)])
        self.volumes = Volumes(volumes_mb, volumes_mb)
        shortest_cycle = _cycle_slots(region, load, low, region.rate_mbps[1])
        self._tabulate(_last_age(region, min(4 * shortest_cycle, 512), self.tolerance_ap))
        self.response = solve(self.problem, Prices(), most_sweeps=1)

    def _tabulate(self, last_age: int) -> None:
        cells = 32 if last_age * len(self.volumes.low_mb) ** 2 <= 2**17 else 16
        sizes = {"last_age": last_age, "rate_cells": cells, "air_times": 256}
        self.problem = tabulate(
            self.region, self.volumes, optimistic=False, focus_slots=None, **sizes
        )
        self.resting_ap = float(self.problem.ap[:, -1].max())

    @override
    def respond(self, prices: Prices, start: BestResponse) -> BestResponse:
        """Solve the coarse tables."""
        return solve(self.problem, prices, self.multiplier, start, most_sweeps=20)

    @override
    def planner(self) -> Callable[[Prices], BestResponse]:
        """Solve finer tables."""
        cells = 32 if self.region.scan_period_slots else 128  # each scan age multiplies the work
        problem = self.finer(self.volumes, most_cells=cells, optimistic=False)
        return lambda prices: solve(problem, prices, self.multiplier, self.response, tolerance=1e-4)

    @override
    def extend_ages(self) -> bool:
        """Double the last age, up to a limit."""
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
        return tabulate(
            self.region,
            volumes,
            last_age=self.problem.last_age,
            rate_cells=max(cells // 32, 1) * 32,  # so that they divide the multiplier's cells
            air_times=int(np.clip(2**22 // size, 256, 4 * most_cells)),
            optimistic=optimistic,
            focus_slots=used_range(self.problem.air_slots, self.response.flow.sends.sum(axis=0)),
        )


class MarkovClass(RegionClass):
    """Regions on a link with memory. `most_cells` limits the size of their largest table."""

    tolerance_ap = 5e-4

    def __init__(self, region: Region, count: int, load: float, most_cells: int) -> None:
        super().__init__(region, count)
        channel = region.channel.for_training()
        assert isinstance(channel, TraceChannel)
        trace = channel.trace(region)
        seen_mbps = trace.seen_mbps(np.arange(channel.period_slots(region)), region.slot_ms)
        self.edges = learn_edges(seen_mbps, trace.mean_mbps)
        met, states = np.unique(link_states(seen_mbps, self.edges), return_inverse=True)
        # A state that the trace never met is treated as the next worse one.
        self._state_of = (np.searchsorted(met, range(self.edges.size), side="right") - 1).clip(0)

        candidates = np.array(region.volumes_mb)
        cycle = _cycle_slots(region, load, float(np.median(candidates)), trace.mean_mbps)
        last_age = _last_age(region, min(6 * cycle, 1024), self.tolerance_ap)
        most = min(max(int((most_cells / len(met) / last_age) ** 0.5), 8), len({*candidates}))
        self._rows = np.linspace(len(candidates) - 1, 0, most)[::-1].round().astype(np.int64)
        self._problem = count_chain(region, trace, states, candidates[self._rows], last_age)
        self.resting_ap = float(self._problem.ap[:, -1].max())
        self.response = solve_chain(self._problem, Prices(), most_sweeps=1)

    @override
    def respond(self, prices: Prices, start: BestResponse) -> BestResponse:
        """Solve the chain roughly."""
        return solve_chain(self._problem, prices, start, tolerance=self.tolerance_ap)

    @override
    def planner(self) -> Callable[[Prices], BestResponse]:
        """Solve the chain, and fill in the volumes and states that it leaves out."""
        shown = np.searchsorted(self._rows, range(len(self.region.volumes_mb)))

        def answer(prices: Prices) -> BestResponse:
            best = self.respond(prices, self.response)
            gain, choice = best.advantage[shown], self._rows[best.choice[shown]]
            return replace(
                best, advantage=gain[..., self._state_of], choice=choice[..., self._state_of]
            )

        return answer


def used_range(points: Floats, weights: Floats) -> tuple[float, float]:
    """The ends of the rising `points` that hold 99.9% of the weight, widened by one each."""
    first, last = np.searchsorted(weights.cumsum() / weights.sum(), [5e-4, 1 - 5e-4])
    return float(points[max(first - 1, 0)]), float(points[min(last + 1, len(points) - 1)])


def _cycle_slots(region: Region, load: float, volume_mb: float, rate_mbps: float) -> float:
    """The time between a region's tasks if all were like this one."""
    task = max(region.expected_delay_slots(volume_mb, rate_mbps), 1)
    return max(load * task, task, volume_mb / region.budget_mb)


def _last_age(region: Region, wanted_slots: float, tolerance_ap: float) -> int:
    settled = region._curves.settled_age(_FOR_EVER_SLOTS, tolerance_ap)
    last_age = 64
    while last_age < max(min(wanted_slots, settled), min(3 * region.scan_period_slots, 1024)):
        last_age *= 2
    return last_age
