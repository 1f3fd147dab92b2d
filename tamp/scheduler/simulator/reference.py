"""The simulator as the rules read. It runs any policy; the compiled one is held equal to it."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp.scheduler.channels.base import TraceChannel, UniformChannel
from tamp.scheduler.draws import first_slots, scan_ages, stream_of, uniforms
from tamp.scheduler.policies.base import Decision, IdleStates, Observation, Policy, RegionStates
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.arrays import REGION_SUMS, TRACE_COLUMNS, Tally, Task

_BLOCK_REGION_SLOTS = 2**14  # drawn at once


class Simulation:
    """One run that the caller steps through, slot by slot (the paper's Algorithm 1).

    Every region begins idle, with a result of its smallest volume at age 1. Between two steps,
    the tasks due in `slot` have ended and its AP is counted.

    Args:
        scenario: The system.
        seed: Decides the rates, the delays, the scans' phases and `rng`.
        trace: Keep every slot's details in the tally.

    Attributes:
        slot: The present slot, from 0.
        ended: The tasks whose results arrived in this slot.
        ap: (regions,) the AP of each region in this slot, by its model.
        rng: The seeded generator that the policy gets with each observation.

    Example:
        >>> simulation, policy = Simulation(scenario, seed=0), make_policy("tamp", scenario)
        >>> while not simulation.done:
        ...     simulation.step(policy.decide(simulation.observe()))
        >>> simulation.tally().earned_ap.mean() / scenario.slots
    """

    ended: list[Task]
    ap: Floats

    def __init__(self, scenario: Scenario, seed: int = 0, *, trace: bool = False) -> None:
        self.scenario, self.regions, self.slot = scenario, regions_of(scenario), 0
        self.rng = np.random.default_rng(seed)
        count, stream = len(self.regions), stream_of(seed)
        periods = [region.channel.period_slots(region) for region in self.regions]
        self._link_starts: list[int] = first_slots(stream, periods).tolist()
        self._luck = _luck(self.regions, stream, self._link_starts, scenario.slots)
        self._state = _State(self.regions)
        self._due: defaultdict[int, list[Task]] = defaultdict(list)
        self._log: list[Task] = []
        self._free_places = scenario.capacity
        self._by_slot = np.zeros((2, scenario.slots))
        self._trace = np.zeros((scenario.slots * trace, count, len(TRACE_COLUMNS)))
        self._begin_slot()
        self._state.previous_rate_mbps = self._state.rate_mbps

    @property
    def done(self) -> bool:
        """Whether all slots have been played. The state is then that after the last one."""
        return self.slot >= self.scenario.slots

    def observe(self, tracks: Callable[[int], Any] | None = None) -> Observation:
        """What the base station knows in this slot.

        Args:
            tracks: In a replay, gives a region's forecast tracks by its index.

        Returns:
            A snapshot, which later steps do not change.
        """
        states = RegionStates(*(getattr(self._state, name).copy() for name in RegionStates._fields))
        return Observation(
            slot=self.slot,
            free_places=self._free_places,
            idle=IdleStates(states, self.slot, tracks),
            states=states,
            tracks=tracks,
            rng=self.rng,
        )

    def step(self, decisions: Iterable[Decision]) -> None:
        """Start these tasks, and move on to the next slot.

        Args:
            decisions: For idle regions only, and no more than there are free places.
        """
        if self.done:
            raise InputError(f"the run has ended, after its {self.slot} slots")
        state, started_mb = self._state, np.zeros(len(self.regions))
        for index, volume_mb in sorted(self._checked(decisions).items()):
            self._start_task(index, volume_mb)
            started_mb[index] = volume_mb
        if len(self._trace):
            seen = (state.aoi_slots, state.shown_mb, self.ap, state.rate_mbps, state.queue_mb)
            self._trace[self.slot].T[:] = (*seen, started_mb, state.sending_mb > 0)
        advance(state, started_mb)
        self.slot, state.previous_rate_mbps, self.ended = self.slot + 1, state.rate_mbps, []
        if not self.done:
            self._begin_slot()

    def tally(self) -> Tally:
        """The sums so far: `earned_ap` by region, `ap_by_slot`, and the tasks as `schedule`."""
        sums = [getattr(self._state, name).copy() for name in REGION_SUMS]
        log = np.array(self._log, np.float64).reshape(-1, len(Task._fields))
        return Tally._make([*sums, *self._by_slot, self._trace, log])

    def _begin_slot(self) -> None:
        self.ended = self._due.pop(self.slot, [])
        for task in self.ended:
            end_task(self._state, self.regions[task.region], task)
        self._free_places += len(self.ended)
        self.ap = earn(self._state)
        self._by_slot[0, self.slot] = np.add.accumulate(self.ap)[-1]  # in the kernel's order
        self._state.rate_mbps, self._state.scan_age_slots, self._draws = next(self._luck)

    def _start_task(self, index: int, volume_mb: float) -> None:
        state, slot = self._state, self.slot
        luck = (state.rate_mbps.item(index), self._draws.item(index, 1), self._draws.item(index, 2))
        link_slot = self._link_starts[index] + slot
        end_slot = slot + self.regions[index].task_delay_slots(volume_mb, *luck, link_slot)
        task = Task(index, slot, end_slot, volume_mb, state.scan_age_slots.item(index))
        self._due[end_slot].append(task)
        self._log.append(task)
        self._free_places -= 1
        self._by_slot[1, slot] += volume_mb
        state.sending_mb[index], state.start_slot[index] = volume_mb, slot
        state.sent_mb[index] += volume_mb
        state.tasks[index] += 1

    def _checked(self, decisions: Iterable[Decision]) -> dict[int, float]:
        """The Mb to start, by region, once the decisions are seen to keep the rules."""
        started_mb: dict[int, float] = {}
        try:
            for decision in decisions:
                if decision.region not in range(len(self.regions)):
                    raise InputError(f"there is no region {decision.region}")
                index, capacity = int(decision.region), self.scenario.capacity
                if self._state.sending_mb[index] or index in started_mb:
                    raise InputError(f"region {index} is at work already")
                if not math.isclose(decision.bandwidth_share, 1 / capacity):
                    raise InputError(
                        f"a bandwidth share of {decision.bandwidth_share:g}, but the scenario's "
                        f"rates hold for the equal share 1/{capacity}"
                    )
                self.regions[index].check_volume(decision.volume_mb)
                started_mb[index] = float(decision.volume_mb)
            if len(started_mb) > self._free_places:
                raise InputError(f"{len(started_mb)} tasks for {self._free_places} free places")
        except InputError as error:
            raise InputError(f"the policy's decision in slot {self.slot}: {error}") from None
        return started_mb


def run_reference(
    scenario: Scenario,
    regions: Sequence[Region],
    policy: Policy,
    seed: int,
    *,
    trace: bool = False,
    log_tasks: bool = False,
) -> Tally:
    """One whole run. `regions` is not used: the scenario gives them."""
    simulation = Simulation(scenario, seed, trace=trace)
    while not simulation.done:
        simulation.step(policy.decide(simulation.observe()))
    tally = simulation.tally()
    return tally if log_tasks else tally._replace(task_log=tally.task_log[:0].copy())


class _State:
    """All regions as the run goes on, in (regions,) arrays."""

    def __init__(self, regions: Sequence[Region]) -> None:
        count = len(regions)
        self.aoi_slots, self.start_slot = np.ones(count, np.int64), np.full(count, -1)
        self.shown_mb = np.array([region.volumes_mb[0] for region in regions])
        self.ap_by_age = [region._curves.rows(region.volumes_mb[0])[0] for region in regions]
        self.last_age = np.full(count, regions[0]._curves.last_age)
        self.rate_mbps, self.previous_rate_mbps = np.zeros((2, count))
        self.budget_mb = np.array([region.budget_mb for region in regions])
        self.oldest_fitted_slots = np.array([region._oldest_fitted_slots for region in regions])
        self.queue_mb, self.sending_mb, self.sent_mb, self.earned_ap = np.zeros((4, count))
        zeros = np.zeros((5, count), np.int64)
        self.scan_age_slots, self.tasks, self.aoi_sum, self.peak_aoi, self.beyond_fit_slots = zeros


def end_task(state: _State, region: Region, task: Task) -> None:
    """A task's result becomes the latest, as old as its scan was plus the time that it took."""
    state.aoi_slots[task.region] = task.scan_age_slots + task.end_slot - task.start_slot
    state.shown_mb[task.region], state.sending_mb[task.region] = task.volume_mb, 0.0
    state.ap_by_age[task.region] = region._curves.rows(task.volume_mb)[0]


def earn(state: _State) -> Floats:
    """Count this slot's ages and AP, and return that, (regions,)."""
    ages = np.minimum(state.aoi_slots, state.last_age).tolist()
    ap = np.fromiter(map(np.ndarray.item, state.ap_by_age, ages), np.float64, len(ages))
    state.earned_ap += ap
    state.aoi_sum += state.aoi_slots
    np.maximum(state.peak_aoi, state.aoi_slots, out=state.peak_aoi)
    state.beyond_fit_slots += state.aoi_slots > state.oldest_fitted_slots
    return ap


def advance(state: _State, started_mb: Floats) -> None:
    """The virtual queues and the ages move on to the next slot."""
    state.queue_mb = np.maximum(state.queue_mb + started_mb - state.budget_mb, 0.0)
    state.aoi_slots += 1


def _luck(
    regions: Sequence[Region], stream: np.uint64, link_starts: Sequence[int], slots: int
) -> Iterator[tuple[Floats, Ints, Floats]]:
    """What no policy changes, slot by slot: rates and scan ages (regions,), draws (regions, 4)."""
    scan_periods = np.array([region.scan_period_slots for region in regions])
    length = max(_BLOCK_REGION_SLOTS // len(regions), 32)
    for first in range(0, slots, length):
        block = np.arange(first, min(first + length, slots))
        draws = uniforms(stream, block, len(regions))
        rates_mbps = [
            _rates_mbps(region, start + block, own)
            for region, start, own in zip(regions, link_starts, draws[..., 0].T, strict=True)
        ]
        ages = scan_ages(stream, scan_periods, block)
        yield from zip(np.stack(rates_mbps, axis=1), ages, draws, strict=True)


def _rates_mbps(region: Region, link_slots: Ints, draws: Floats) -> Floats:
    """`Channel.rate_mbps` for many slots; at once where the method is known to allow that."""
    channel: Any = region.channel
    if type(channel).rate_mbps is UniformChannel.rate_mbps:
        return np.asarray(channel.rate_mbps(region, link_slots, draws))
    if type(channel).rate_mbps is TraceChannel.rate_mbps:
        return np.asarray(channel.trace(region).seen_mbps(link_slots, region.slot_ms))
    pairs = zip(link_slots.tolist(), draws.tolist(), strict=True)
    return np.array([channel.rate_mbps(region, *pair) for pair in pairs], np.float64)
