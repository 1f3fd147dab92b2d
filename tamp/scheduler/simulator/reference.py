"""The simulator as the rules read. It runs any policy; the compiled one is held equal to it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tamp._errors import InputError
from tamp.scheduler.policies.base import Decision, Observation, Policy, RegionState
from tamp.scheduler.region import Region
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.draws import first_slots, stream_of, uniforms
from tamp.scheduler.simulator.tally import REGION_SUMS, Tally, empty_trace


@dataclass(frozen=True, slots=True)
class _Task:
    volume_mb: float
    delay_slots: int
    end_slot: int


@dataclass(slots=True)
class _Site:
    """A region as the run goes on."""

    region: Region
    shown_mb: float
    first_slot: int = 0  # on its link's clock
    aoi_slots: int = 1
    queue_mb: float = 0.0
    task: _Task | None = None
    ap: float = 0.0
    rate_mbps: float = 0.0
    previous_rate_mbps: float | None = None
    earned_ap: float = 0.0
    sent_mb: float = 0.0
    tasks: int = 0
    aoi_sum: int = 0
    peak_aoi: int = 0
    beyond_fit_slots: int = 0


def run_reference(
    scenario: Scenario,
    regions: Sequence[Region],
    policy: Policy,
    seed: int,
    *,
    trace: bool = False,
    log_tasks: bool = False,
) -> Tally:
    """One run of `scenario.slots` slots."""
    stream, log = stream_of(seed), []
    firsts = first_slots(stream, [region.channel.period_slots(region) for region in regions])
    sites = [
        _Site(region, shown_mb=region.volumes_mb[0], first_slot=first)
        for region, first in zip(regions, firsts.tolist(), strict=True)
    ]
    ap_by_slot, mb_by_slot = np.zeros((2, scenario.slots))
    details = empty_trace(scenario.slots * trace, len(sites))
    for slot in range(scenario.slots):
        draws = uniforms(stream, slot, len(sites)).tolist()
        ap_sum = mb_sum = 0.0
        for site, (rate_draw, *_) in zip(sites, draws, strict=True):
            end_task(site, slot)
            ap_sum += earn(site)
            channel = site.region.channel
            site.rate_mbps = channel.rate_mbps(site.region, site.first_slot + slot, rate_draw)

        observation = _observe(sites, slot, scenario.capacity)
        started_mb = _checked(policy.decide(observation), observation, sites, scenario.capacity)

        for index, site in enumerate(sites):
            volume_mb = started_mb.get(index, 0.0)
            if volume_mb:
                task = (volume_mb, site.rate_mbps, draws[index][1], draws[index][2])
                delay = site.region.task_delay_slots(*task, site.first_slot + slot)
                site.task = _Task(volume_mb, delay, end_slot=slot + delay)
                site.sent_mb += volume_mb
                site.tasks += 1
                mb_sum += volume_mb
                if log_tasks:
                    log.append((index, slot, site.task.end_slot, volume_mb))
            if trace:
                seen = (site.aoi_slots, site.shown_mb, site.ap, site.rate_mbps, site.queue_mb)
                details[slot, index] = (*seen, volume_mb, site.task is not None)
            advance(site, volume_mb)
        ap_by_slot[slot], mb_by_slot[slot] = ap_sum, mb_sum

    sums = [np.array([getattr(site, name) for site in sites]) for name in REGION_SUMS]
    return Tally._make([*sums, ap_by_slot, mb_by_slot, details, np.reshape(log, (-1, 4))])


def end_task(site: _Site, slot: int) -> None:
    """A task that is due puts its result on show, as old as the task took."""
    if site.task and site.task.end_slot == slot:
        site.aoi_slots, site.shown_mb = site.task.delay_slots, site.task.volume_mb
        site.task = None


def earn(site: _Site) -> float:
    """Count this slot's AP and age."""
    site.ap = site.region.ap(site.aoi_slots, site.shown_mb)
    site.earned_ap += site.ap
    site.aoi_sum += site.aoi_slots
    site.peak_aoi = max(site.peak_aoi, site.aoi_slots)
    site.beyond_fit_slots += site.aoi_slots > site.region._oldest_fitted_slots
    return site.ap


def advance(site: _Site, started_mb: float) -> None:
    """The virtual queue and the age move on to the next slot."""
    site.queue_mb = max(site.queue_mb + started_mb - site.region.budget_mb, 0.0)
    site.aoi_slots += 1
    site.previous_rate_mbps = site.rate_mbps


def _observe(sites: Sequence[_Site], slot: int, capacity: int) -> Observation:
    idle = tuple(
        RegionState(
            index=index,
            aoi_slots=site.aoi_slots,
            rate_mbps=site.rate_mbps,
            shown_mb=site.shown_mb,
            queue_mb=site.queue_mb,
            sent_mb=site.sent_mb,
            earned_ap=site.earned_ap,
            previous_rate_mbps=site.previous_rate_mbps,
        )
        for index, site in enumerate(sites)
        if site.task is None
    )
    return Observation(slot=slot, free_places=capacity - (len(sites) - len(idle)), idle=idle)


def _checked(
    decisions: Sequence[Decision], observation: Observation, sites: Sequence[_Site], capacity: int
) -> dict[int, float]:
    """The Mb to start, by region, once the decisions are seen to keep the rules."""
    started_mb: dict[int, float] = {}
    try:
        for decision in decisions:
            index = decision.region
            if index not in range(len(sites)):
                raise InputError(f"there is no region {index}")
            if sites[index].task or index in started_mb:
                raise InputError(f"region {index} is at work already")
            if not math.isclose(decision.bandwidth_share, 1 / capacity):
                raise InputError(
                    f"a bandwidth share of {decision.bandwidth_share:g}, but the scenario's rates "
                    f"hold for the equal share 1/{capacity}"
                )
            sites[index].region.check_volume(decision.volume_mb)
            started_mb[index] = float(decision.volume_mb)
        if len(started_mb) > observation.free_places:
            raise InputError(f"{len(started_mb)} tasks for {observation.free_places} free places")
    except InputError as error:
        raise InputError(f"the policy's decision in slot {observation.slot}: {error}") from None
    return started_mb
