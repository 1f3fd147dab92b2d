"""Pack a system into arrays and run a built-in policy on it in compiled code."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, cycle

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp.scheduler.channels.base import RateTrace, TraceChannel, UniformChannel
from tamp.scheduler.draws import first_slots, scan_phases, stream_of
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator import arrays
from tamp.scheduler.simulator.arrays import Records, RegionStates, Rule, System, Tally
from tamp.scheduler.simulator.kernel import Outputs, resume, run

_REGION_SLOTS_A_CALL = 2**18  # compiled code does not notice Ctrl-C
_SHORT_PERIOD_SLOTS = 2**20
_SPARE_ROWS = 64
Offers = Callable[[RegionStates, int], Floats]  # states and slot to (2, regions) scores and Mb
_Span = tuple[RateTrace, int, int, int]  # a trace, its first step, a first slot and a length


def table_rows(regions: Sequence[Region], fixed_mb: float | None) -> list[tuple[Region, float]]:
    """A region and a volume in Mb for each row: a model's candidates, and then the fixed one."""
    models = {region._curves: region for region in regions}
    return [
        (region, volume_mb)
        for region in models.values()
        for volume_mb in (*region.volumes_mb, region.fixed_volume_mb(fixed_mb))
    ]


def has_compiled_channels(scenario: Scenario) -> bool:
    """Whether the kernel can stand in for every channel."""
    known = {(kind.rate_mbps, kind.sending_slots) for kind in (UniformChannel, TraceChannel)}
    kinds = {type(channel) for group in scenario.regions for channel in group.channels}
    return all((kind.rate_mbps, kind.sending_slots) in known for kind in kinds)


class CompiledSimulator:
    """A scenario as arrays, for policies that choose volumes or one that sends `fixed_mb`.

    With `training`, the regions are on the links that the planner may learn from.
    """

    def __init__(
        self, scenario: Scenario, fixed_mb: float | None = None, *, training: bool = False
    ) -> None:
        regions = self._regions = regions_of(scenario)
        rows = table_rows(regions, fixed_mb)
        if training:
            regions = tuple(replace(own, channel=own.channel.for_training()) for own in regions)
        self._traces = [
            region.channel.trace(region) if isinstance(region.channel, TraceChannel) else None
            for region in regions
        ]
        steps, self._first_steps = _pack_steps(tuple(dict.fromkeys(filter(None, self._traces))))
        self._sites = sites_of(regions, fixed_mb)
        for site, link in zip(self._sites, self._traces, strict=True):
            if link:
                site["first_step"] = self._first_steps[link]
                site["last_step"] = site["first_step"] + len(link.rates_mbps)
        curves = [region._curves.rows(volume_mb) for region, volume_mb in rows]
        ap, penalty, penalty_sum = (np.stack(part) for part in zip(*curves, strict=True))
        self._system = System(
            volume_mb=np.array([volume_mb for _, volume_mb in rows]),
            ap=ap,
            penalty=penalty,
            penalty_sum=penalty_sum,
            steps=steps,
            volumes=scenario.volumes,
            capacity=scenario.capacity,
            slot_ms=scenario.slot_ms,
        )

    def run(
        self,
        rule: Rule | Offers,
        slots: int,
        seed: int,
        *,
        trace: bool = False,
        log_tasks: bool = False,
    ) -> Tally:
        """One run, equal to `run_reference` with the built-in or the array policy given."""
        sites, by_slot, stream = self._sites.copy(), np.empty((2, slots)), stream_of(seed)
        sites["first_slot"] = first_slots(stream, sites["period_slots"])
        if sites["scan_period"].any():
            sites["scan_phase"] = scan_phases(stream, sites["scan_period"])
        details = np.zeros((slots * trace, len(sites), len(arrays.TRACE_COLUMNS)))
        most_tasks = slots * min(self._system.capacity, len(sites))
        log = np.empty((most_tasks if log_tasks else 0, len(arrays.Task._fields)))
        system = self._with_links(sites, slots)._replace(stream=stream)
        outputs = (by_slot, details, log)
        if isinstance(rule, Rule):
            length = max(_REGION_SLOTS_A_CALL // len(sites), 1)
            for first in range(0, slots, length):
                run(system, rule, sites, first, min(first + length, slots), outputs)
        else:
            self._run_offers(system, rule, sites, outputs)
        sums = [sites[name].copy() for name in arrays.REGION_SUMS]
        return Tally._make([*sums, *by_slot, details, log[: sites["tasks"].sum()].copy()])

    def _run_offers(self, system: System, ask: Offers, sites: Records, outputs: Outputs) -> None:
        """Ask for bids whenever a place is free. A volume that is no candidate gets a spare row."""
        known, stride = len(system.volume_mb), system.volumes + 1
        spare = 2 * len(sites) + _SPARE_ROWS  # a region holds two rows at most
        system = system._replace(
            volume_mb=np.pad(system.volume_mb, (0, spare)),
            ap=np.zeros((known + spare, system.ap.shape[1])),
        )
        system.ap[:known] = self._system.ap
        owners = np.pad(np.arange(known) // stride * stride, (0, spare), constant_values=-1)
        slot, offers, spares = -1, np.empty((2, len(sites))), cycle(range(known, known + spare))
        while slot < outputs[0].shape[1]:
            slot, free, whole, real = resume(system, sites, slot, offers, owners, outputs)
            if free > 0:
                offers = ask(RegionStates(*whole, *real), slot)
            elif free < 0:
                index = -1 - free
                score, volume_mb = offers[:, index].tolist()
                if score != score:
                    raise InputError(f"the policy scored region {index} NaN in slot {slot}")
                self._regions[index].check_volume(volume_mb)
                in_use = sites["shown"], sites["sending"]
                row = next(row for row in spares if not any(row in rows for rows in in_use))
                owners[row], system.volume_mb[row] = sites["first_row"][index], volume_mb
                system.ap[row] = self._regions[index]._curves.rows(volume_mb)[0]

    def _with_links(self, sites: Records, slots: int) -> System:
        """Tabulate each trace for a run from any start, or only this run's part if it is long."""
        if not self._first_steps:
            return self._system
        places, size = dict[_Span, int](), 0
        clocks = zip(sites["period_slots"].tolist(), sites["first_slot"].tolist(), strict=True)
        for index, (link, (period, first)) in enumerate(zip(self._traces, clocks, strict=True)):
            if link:
                long = period > max(_SHORT_PERIOD_SLOTS, len(sites) * slots)
                start, length = (first, slots) if long else (0, period + slots)
                span = (link, self._first_steps[link], start, length)
                if span not in places:
                    places[span], size = size, size + length
                sites["first_seen"][index] = places[span] - start
        seen_mbps, slot_step = _pack_slots(tuple(places), self._system.slot_ms)
        return self._system._replace(seen_mbps=seen_mbps, slot_step=slot_step)


@lru_cache(maxsize=2)
def _pack_steps(traces: tuple[RateTrace, ...]) -> tuple[Floats, dict[RateTrace, int]]:
    """`System.steps`, and where each trace's begin."""
    steps = [[link.times_ms, link.carried_kbit, np.append(link.rates_mbps, 0)] for link in traces]
    firsts = accumulate((len(link.times_ms) for link in traces), initial=0)
    return np.hstack([np.empty((3, 0)), *steps]), dict(zip(traces, firsts, strict=False))


@lru_cache(maxsize=2)
def _pack_slots(spans: tuple[_Span, ...], slot_ms: float) -> tuple[Floats, Ints]:
    """`System.seen_mbps` and `System.slot_step`."""
    seen, slot_step = [], []
    for link, first_step, start, length in spans:
        slots = np.arange(start, start + length)
        seen.append(link.seen_mbps(slots, slot_ms))
        within_ms = slots * slot_ms % link.period_ms
        slot_step.append(first_step + np.searchsorted(link.times_ms, within_ms, side="right") - 1)
    return np.concatenate(seen), np.concatenate(slot_step)


def sites_of(regions: Sequence[Region], fixed_mb: float | None) -> Records:
    """(regions,) records of `SITE`, as a run begins."""
    models = [*dict.fromkeys(region._curves for region in regions)]
    distinct = {id(region): region for region in regions}
    sites = dict(zip(distinct, np.zeros(len(distinct), arrays.SITE), strict=True))
    for site, region in zip(sites.values(), distinct.values(), strict=True):
        stride = len(region.volumes_mb) + 1
        site["first_row"] = site["shown"] = models.index(region._curves) * stride
        site["aoi_slots"], site["end_slot"], site["chosen_slot"] = 1, -1, -1
        site["budget_mb"], site["v"] = region.budget_mb, region.v
        site["sensors"], site["scan_period"] = region.model.sensors, region.scan_period_slots
        site["period_slots"] = region.channel.period_slots(region)
        site["slots_per_mb"] = region.transmission_slots(1.0, 1.0)
        site["rate_low"], site["rate_high"] = region.rate_mbps
        site["extraction_shift"], site["extraction_scale"] = region.extraction_ms
        site["detection_shift"], site["detection_scale"] = region.detection_ms
        site["processing_slots"] = region._processing_slots
        site["mean_delay_slots"] = region.mean_delay_slots(region.fixed_volume_mb(fixed_mb))
        site["oldest_fitted_slots"] = region._oldest_fitted_slots
    return np.array([sites[id(region)] for region in regions], dtype=arrays.SITE)
