"""The simulator as the rules read. It runs any policy; the tuned one is held equal to it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tamp._errors import InputError
from tamp.scheduler.policies.base import Decision, Observation, Policy, RegionState
from tamp.scheduler.region import Region
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.draws import stream_of, uniforms
from tamp.scheduler.simulator.tally import Tally, empty_tally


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
    aoi_slots: int = 1
    queue_mb: float = 0.0
    task: _Task | None = None
    ap: float = 0.0
    rate_mbps: float = 0.0
    earned_ap: float = 0.0
    sent_mb: float = 0.0
    tasks: int = 0
    aoi_sum: int = 0
    peak_aoi: int = 0
    beyond_fit_slots: int = 0


def run_plain(
    scenario: Scenario, regions: Sequence[Region], policy: Policy, seed: int, *, trace: bool = False
) -> Tally:
    """One run of `scenario.slots` slots."""
    sites = [_Site(region, shown_mb=region.volumes_mb[0]) for region in regions]
    tally = empty_tally(len(sites), scenario.slots, trace=trace)
    stream = stream_of(seed)
    for slot in range(scenario.slots):
        draws = uniforms(stream, slot, len(sites)).tolist()
        ap_sum = mb_sum = 0.0
        for site, (rate_draw, *_) in zip(sites, draws, strict=True):
            end_task(site, slot)
            ap_sum += earn(site)
            low, high = site.region.rate_mbps
            site.rate_mbps = low + (high - low) * rate_draw

        observation = _observe(sites, slot, scenario.capacity)
        started_mb = _checked(policy.decide(observation), observation, sites, scenario.capacity)

        for index, site in enumerate(sites):
            volume_mb = started_mb.get(index, 0.0)
            if volume_mb:
                delay = site.region.task_delay_slots(volume_mb, site.rate_mbps, *draws[index][1:3])
                site.task = _Task(volume_mb, delay, end_slot=slot + delay)
                site.sent_mb += volume_mb
                site.tasks += 1
                mb_sum += volume_mb
            if trace:
                seen = (site.aoi_slots, site.shown_mb, site.ap, site.rate_mbps, site.queue_mb)
                tally.trace[slot, index] = (*seen, volume_mb, site.task is not None)
            advance(site, volume_mb)
        tally.ap_by_slot[slot], tally.mb_by_slot[slot] = ap_sum, mb_sum

    for name in ("earned_ap", "aoi_sum", "peak_aoi", "beyond_fit_slots", "sent_mb", "tasks"):
        getattr(tally, name)[:] = [getattr(site, name) for site in sites]
    return tally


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
