"""Pack a system into arrays and run a built-in policy on it in compiled code."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tamp._arrays import Floats, Ints
from tamp.scheduler.channels.traces import RateTrace, TraceChannel
from tamp.scheduler.channels.uniform import UniformChannel
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator import kernel
from tamp.scheduler.simulator.arrays import SITE, Rule, System
from tamp.scheduler.simulator.draws import first_slots, stream_of
from tamp.scheduler.simulator.tally import REGION_SUMS, Tally, empty_trace


def table_rows(regions: Sequence[Region], fixed_mb: float | None) -> list[tuple[Region, float]]:
    """Lay out the rows of the compiled tables.

    Args:
        regions: The scenario's.
        fixed_mb: A baseline's volume, which gets a row after each model's candidates.

    Returns:
        For each row, a region that has its model, and its volume in Mb.
    """
    models = {region._curves: region for region in regions}
    return [
        (region, volume_mb)
        for region in models.values()
        for volume_mb in (*region.volumes_mb, region.fixed_volume_mb(fixed_mb))
    ]


def has_compiled_channels(scenario: Scenario) -> bool:
    """Whether the kernel can stand in for every channel."""
    return all(
        any(
            (type(channel).rate_mbps, type(channel).sending_slots)
            == (known.rate_mbps, known.sending_slots)
            for known in (UniformChannel, TraceChannel)
        )
        for group in scenario.regions
        for channel in group.channels
    )


class CompiledSimulator:
    """A scenario as arrays, for policies that choose volumes or one that sends `fixed_mb`.

    With `training`, the regions are on the links that the planner may learn from.
    """

    def __init__(
        self, scenario: Scenario, fixed_mb: float | None = None, *, training: bool = False
    ) -> None:
        regions = regions_of(scenario)
        rows, stride = table_rows(regions, fixed_mb), scenario.volumes + 1
        first_rows = {rows[row][0]._curves: row for row in range(0, len(rows), stride)}
        distinct = {id(region): region for region in regions}
        if training:
            distinct = {
                key: replace(region, channel=region.channel.for_training())
                for key, region in distinct.items()
            }
        traces = {
            key: region.channel.trace(region)
            for key, region in distinct.items()
            if isinstance(region.channel, TraceChannel)
        }
        played = tuple(dict.fromkeys(traces.values()))
        seen_mbps, slot_step, steps, places = _pack_traces(played, scenario.slot_ms, scenario.slots)
        sites = {
            key: _site(
                region, first_rows[region._curves], fixed_mb, places.get(traces.get(key), {})
            )
            for key, region in distinct.items()
        }
        self._sites = np.array([sites[id(region)] for region in regions], dtype=SITE)
        curves = [region._curves.rows(volume_mb) for region, volume_mb in rows]
        ap, penalty, penalty_sum = (np.stack(part) for part in zip(*curves, strict=True))
        self._system = System(
            volume_mb=np.array([volume_mb for _, volume_mb in rows]),
            ap=ap,
            penalty=penalty,
            penalty_sum=penalty_sum,
            seen_mbps=seen_mbps,
            slot_step=slot_step,
            steps=steps,
            volumes=scenario.volumes,
            capacity=scenario.capacity,
            slot_ms=scenario.slot_ms,
            slots_per_mb_at_1_mbps=regions[0].transmission_slots(1.0, 1.0),
        )

    def run(
        self, rule: Rule, slots: int, seed: int, *, trace: bool = False, log_tasks: bool = False
    ) -> Tally:
        """One run, equal to `run_reference` with the policy that `rule` stands for."""
        sites, by_slot, stream = self._sites.copy(), np.empty((2, slots)), stream_of(seed)
        sites["first_slot"] = first_slots(stream, sites["period_slots"])
        best, details = np.empty(len(sites), np.int64), empty_trace(slots * trace, len(sites))
        log = np.empty((log_tasks * slots * min(self._system.capacity, len(sites)), 4))
        kernel.run(self._system, rule, stream, sites, best, by_slot, details, log)
        sums = [sites[name].copy() for name in REGION_SUMS]
        return Tally._make([*sums, *by_slot, details, log[: sites["tasks"].sum()]])


@lru_cache(maxsize=2)
def _pack_traces(
    traces: tuple[RateTrace, ...], slot_ms: float, slots: int
) -> tuple[Floats, Ints, Floats, dict[RateTrace | None, dict[str, int]]]:
    """The arrays of `System`, long enough for a run from any start, and each trace's place."""
    seen, slot_step, steps = [np.empty(0)], [np.empty(0, np.int64)], [np.empty((3, 0))]
    places: dict[RateTrace | None, dict[str, int]] = {}
    for trace in traces:
        first = sum(part.shape[1] for part in steps)
        places[trace] = {"first_seen": sum(map(len, seen)), "first_step": first}
        places[trace]["last_step"] = first + len(trace.rates_mbps)
        length = math.ceil(trace.period_ms / slot_ms) + slots
        seen.append(trace.seen_mbps(np.arange(length), slot_ms))
        within_ms = np.arange(length) * slot_ms % trace.period_ms
        slot_step.append(first + np.searchsorted(trace.times_ms, within_ms, side="right") - 1)
        steps.append(np.stack([trace.times_ms, trace.carried_kbit, np.append(trace.rates_mbps, 0)]))
    return np.concatenate(seen), np.concatenate(slot_step), np.concatenate(steps, axis=1), places


def _site(
    region: Region, first_row: int, fixed_mb: float | None, trace_place: dict[str, int]
) -> tuple[float, ...]:
    values: dict[str, float] = {"first_row": first_row, "shown": first_row, "aoi_slots": 1}
    values |= {**trace_place, "period_slots": region.channel.period_slots(region)}
    values |= {"end_slot": -1, "chosen_slot": -1, "sensors": region.model.sensors}
    values |= {"budget_mb": region.budget_mb, "v": region.v}
    values["rate_low"], values["rate_high"] = region.rate_mbps
    values["extraction_shift"], values["extraction_scale"] = region.extraction_ms
    values["detection_shift"], values["detection_scale"] = region.detection_ms
    values["processing_slots"] = region._processing_slots
    values["mean_delay_slots"] = region.mean_delay_slots(region.fixed_volume_mb(fixed_mb))
    values["oldest_fitted_slots"] = region._oldest_fitted_slots
    return tuple(values.get(name, 0) for name in SITE.names or ())
