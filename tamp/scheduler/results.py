"""What a policy achieved over several seeds, and what the user should know about it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tamp import __version__
from tamp._arrays import Bools, Floats
from tamp.scheduler.channels.base import TraceChannel, UniformChannel
from tamp.scheduler.draws import first_slots, scan_ages, stream_of
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.scenario import RegionGroup, Scenario, compression_of
from tamp.scheduler.simulator.arrays import TRACE_COLUMNS, Tally

if TYPE_CHECKING:
    import pandas as pd

RESULTS_VERSION = 1
_BUDGET_TOLERANCE = 0.01
_STARVED_CYCLES = 10
_STARVED_SHARE_OF_RUN = 0.1
_MUCH_BEYOND_FIT = 0.05
_NAMED_REGIONS = 5
_FAR_FACTOR, _FAR_S = 1.5, 0.1  # a task interval is far from the model's if it is both
_EVERY_FRAME_S = 0.3  # the longest usual frame spacing, for a tracker that saw every frame

# A kind of fault, as it is said of several policies at once.
_STARVE = "starve regions; read the worst region's AP beside the mean"
_OVERSPEND = "miss a region's budget; raise `v`, or compare them with that in mind"
_MISS_FLOOR = "miss the floor, which only the planner aims for"
_EXTRAPOLATE = "spend much time beyond the fitted ages; refit on a table with older ages"
_OTHER_INTERVAL = (
    "feed the tracker at intervals far from the models', so their simulated AP may be wrong; "
    "run one policy to see its interval, and refit on `tamp table --update-interval-s`"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Means over seeds. `*_ci95` is the half width of a 95% interval, None with one seed.

    `worst_region_ap` is the mean over seeds of each run's lowest region. `beyond_fitted_ages` is
    the share of time at ages older than the models were fitted on, None if none of them says.
    `task_interval_s` has the mean time between a region's tasks for each group, None with no task.
    """

    scenario: Scenario = field(repr=False)
    policy: str
    volume_mb: float | None
    seeds: range
    mean_ap: float
    mean_ap_ci95: float | None
    worst_region_ap: float
    worst_region_ap_ci95: float | None
    mean_volume_mb_per_slot: float
    mean_volume_mb_per_slot_ci95: float | None
    mean_aoi_s: float
    beyond_fitted_ages: float | None
    starved_regions: int
    regions_over_budget: int
    synthetic: bool
    warnings: tuple[str, ...]
    ap_by_seed: Floats = field(repr=False)
    baseline: bool = False
    task_interval_s: tuple[float | None, ...] = ()
    _faults: Mapping[str, str] = field(default_factory=dict, repr=False)
    _regions: Mapping[str, Any] = field(repr=False)
    _trace: Floats = field(repr=False)

    @property
    def assumptions(self) -> str:
        """The scans, compression, compensation and channel that the figures rest on, in a line."""
        return assumptions_line(self.scenario)

    @property
    def regions(self) -> "pd.DataFrame":
        """Each region's AP, age, volume against budget, share of the tasks and starvation."""
        import pandas as pd

        return pd.DataFrame(dict(self._regions))

    @property
    def trace(self) -> "pd.DataFrame":
        """One row per slot and region of the first seed; empty unless it was asked for."""
        import pandas as pd

        frame = pd.DataFrame(self._trace.reshape(-1, len(TRACE_COLUMNS)), columns=TRACE_COLUMNS)
        frame.insert(0, "region", np.arange(len(frame)) % self._trace.shape[1])
        frame.insert(0, "slot", np.arange(len(frame)) // self._trace.shape[1])
        frame = frame.astype({"aoi_slots": np.int64, "active": bool})
        if links := _traced_links(regions := regions_of(self.scenario)):
            down = np.zeros(self._trace.shape[:2], bool)
            periods = [region.channel.period_slots(region) for region in regions]
            firsts = first_slots(stream_of(self.seeds.start), periods)
            for index, link in links.items():
                down[:, index] = link.is_down(regions[index], firsts[index] + np.arange(len(down)))
            frame["stalled"] = frame["active"] & down.ravel()
        if any(scan_periods := [region.scan_period_slots for region in regions]):
            slots = np.arange(len(self._trace))
            ages = scan_ages(stream_of(self.seeds.start), np.array(scan_periods), slots)
            frame["scan_age_slots"] = ages.ravel()
        return frame

    def to_dict(self) -> dict[str, Any]:
        """What `tamp simulate --json` prints: the figures, a row per region, and the scenario."""
        keys = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        del keys["scenario"]
        keys.update(seeds=len(self.seeds), first_seed=self.seeds.start)
        keys.update(ap_by_seed=self.ap_by_seed.tolist(), warnings=list(self.warnings))
        columns = [np.asarray(column).tolist() for column in self._regions.values()]
        rows = zip(*columns, strict=True)
        keys["regions"] = [dict(zip(self._regions, row, strict=True)) for row in rows]
        return header("tamp-simulation", self.scenario, keys)


def header(name: str, scenario: Scenario, keys: Mapping[str, object]) -> dict[str, Any]:
    """`keys` between the format's name and the settings that produced them."""
    return {
        "format": name,
        "version": RESULTS_VERSION,
        "assumptions": assumptions_line(scenario),
        "synthetic": is_synthetic(scenario),
        "compensation": scenario.compensation_used,
        **keys,
        "scenario": scenario.model_dump(mode="json", exclude_none=True),
        "tamp_version": __version__,
    }


def assumptions_line(scenario: Scenario, **instead: str) -> str:
    """The words on `scans`, `compression`, `compensation` and `channel`, which keywords replace.

    Where groups differ, each variant is named with its groups.
    """
    by_topic: dict[str, dict[str, list[str]]] = {}  # then by words, the groups' names
    for group in scenario.regions:
        for topic, words in _assumed(scenario, group).items():
            names = by_topic.setdefault(topic, {}).setdefault(words, [])
            names.append(group.name or group.model.stem)
    parts = {}
    for topic, variants in by_topic.items():
        named = [f"{words} [{', '.join(dict.fromkeys(own))}]" for words, own in variants.items()]
        parts[topic] = ", ".join(named[:3] if len(variants) > 1 else variants)
        if len(variants) > 3:
            parts[topic] += f" and {len(variants) - 3} more"
    return " ".join(f"Assumes: {'; '.join((parts | instead).values())}".split())


def _assumed(scenario: Scenario, group: RegionGroup) -> dict[str, str]:
    model, channel = group.penalty_model, group.channels[0]
    scan_rate_hz = group.scan_rate_hz or scenario.scan_rate_hz
    scans = f"scans at {scan_rate_hz:g} Hz" if scan_rate_hz else "scans at any moment"

    compression = f"{compression_of(scenario, group):g}-fold compression at no cost in AP"
    if model.codec:
        compression = f"no further compression of the {model.codec} codec's real bytes"
    elif compression_of(scenario, group) == 1:
        compression = "no compression"

    compensation = "the paper's latency compensation"
    if model.compensated:
        fed = f"{model.update_interval_s:g} s" if model.update_interval_s else "frame"
        compensation = f"compensation by a tracker fed every {fed}"
    elif not scenario.compensation:
        compensation = "no latency compensation"

    low, high = group.rate_mbps or scenario.rate_mbps
    rates = f"{low:g} to {high:g} Mbit/s" if low < high else f"{low:g} Mbit/s"
    link = f"a {channel.name} channel at {rates}"
    if group.rate_trace:
        link = "a recorded channel"
        if group.trace_mean_mbps:
            link += f" scaled to {group.trace_mean_mbps:g} Mbit/s"
    elif type(channel) is UniformChannel:
        link = f"a channel {'drawn anew each slot from' if low < high else 'constant at'} {rates}"
    return dict(scans=scans, compression=compression, compensation=compensation, channel=link)  # noqa: C408


def is_synthetic(scenario: Scenario) -> bool:
    """Whether any model was fitted on generated data."""
    return any(group.penalty_model.synthetic for group in scenario.regions)


def ci95(samples: ArrayLike) -> Floats:
    """Half width of Student's 95% interval for the mean along the first axis; NaN with one."""
    from scipy.special import stdtrit

    values = np.asarray(samples, dtype=np.float64)
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return np.asarray(stdtrit(len(values) - 1, 0.975) * error)


def paired_lead(ap_by_seed: ArrayLike, rival_by_seed: ArrayLike) -> tuple[float, float | None]:
    """The lead in mean AP and its `ci95`, from (seeds,) APs. Pairing takes out each seed's luck."""
    differences = np.subtract(ap_by_seed, rival_by_seed)
    return float(differences.mean()), _interval(differences)


def merged_warnings(results: Iterable[Result]) -> list[str]:
    """The warnings of several policies, with one for each kind of fault that they share."""
    found: list[str] = []
    by_kind: dict[str, dict[str, str]] = {}
    for result in results:
        found += result.scenario.warnings
        for kind, text in result._faults.items():
            by_kind.setdefault(kind, {})[result.policy] = f"{result.policy} {text}"
    for kind, texts in by_kind.items():
        found += texts.values() if len(texts) == 1 else [f"{', '.join(texts)} {kind}"]
    return [*dict.fromkeys(found)]


def _interval(samples: Floats) -> float | None:
    return float(ci95(samples)) if len(samples) > 1 else None


def summarise(
    scenario: Scenario,
    regions: Sequence[Region],
    tallies: Sequence[Tally],
    *,
    policy: str,
    volume_mb: float | None,
    seeds: range,
    baseline: bool = False,
) -> Result:
    """From the sums of each seed's run to means, intervals and warnings."""
    slots, slot_s = scenario.slots, scenario.slot_ms / 1000

    def stacked(name: str) -> Floats:
        return np.array([getattr(tally, name) for tally in tallies], dtype=np.float64)

    ap, volume = stacked("earned_ap") / slots, stacked("sent_mb") / slots
    tasks, peak_aoi = stacked("tasks"), stacked("peak_aoi")
    budget_mb = np.array([region.budget_mb for region in regions])
    beyond = stacked("beyond_fit_slots").mean(axis=0) / slots
    ranged = np.array([region.model.aoi_range_s is not None for region in regions])
    outage_slots = np.zeros(len(regions))  # no policy can serve a region while its link is down
    for index, link in _traced_links(regions).items():
        outage_slots[index] = link.trace(regions[index]).longest_outage_ms / scenario.slot_ms
    # A region starves if it is never served, or waits many cycles and much of the run.
    cycle = slots / np.maximum(tasks.mean(axis=1, keepdims=True), 1)
    too_long = np.maximum(_STARVED_CYCLES * cycle, _STARVED_SHARE_OF_RUN * slots)
    starved = (peak_aoi - outage_slots > too_long) | (tasks == 0)
    columns: dict[str, Any] = {
        "region": np.arange(len(regions)),
        "name": [region.name for region in regions],
        "ap": ap.mean(axis=0),
        "ap_ci95": ci95(ap) if len(ap) > 1 else [None] * len(regions),
        "mean_aoi_s": stacked("aoi_sum").mean(axis=0) / slots * slot_s,
        "peak_aoi_s": peak_aoi.max(axis=0) * slot_s,
        "volume_mb_per_slot": volume.mean(axis=0),
        "budget_mb": budget_mb,
        "task_share": tasks.sum(axis=0) / max(tasks.sum(), 1),
        "starved_share_of_seeds": starved.mean(axis=0),
        "over_budget": volume.mean(axis=0) > budget_mb * (1 + _BUDGET_TOLERANCE),
    }
    ends = np.cumsum([group.count for group in scenario.regions])
    counts = [float(part.mean()) for part in np.split(tasks, ends[:-1], axis=1)]
    result = Result(
        scenario=scenario,
        policy=policy,
        volume_mb=volume_mb,
        seeds=seeds,
        mean_ap=float(ap.mean()),
        mean_ap_ci95=_interval(ap.mean(axis=1)),
        worst_region_ap=float(ap.min(axis=1).mean()),
        worst_region_ap_ci95=_interval(ap.min(axis=1)),
        mean_volume_mb_per_slot=float(volume.mean()),
        mean_volume_mb_per_slot_ci95=_interval(volume.mean(axis=1)),
        mean_aoi_s=float(columns["mean_aoi_s"].mean()),
        beyond_fitted_ages=float(beyond[ranged].mean()) if ranged.any() else None,
        starved_regions=int(starved.sum(axis=1).max()),
        regions_over_budget=int(columns["over_budget"].sum()),
        synthetic=is_synthetic(scenario),
        warnings=(),
        baseline=baseline,
        task_interval_s=tuple(slots * slot_s / count if count else None for count in counts),
        ap_by_seed=ap.mean(axis=1),
        _regions=columns,
        _trace=tallies[0].trace,
    )
    faults = _faults(result, starved)
    warnings = (*scenario.warnings, *(f"{policy} {text}" for text in faults.values()))
    return replace(result, warnings=warnings, _faults=faults)


def _traced_links(regions: Sequence[Region]) -> dict[int, TraceChannel]:
    links = enumerate(region.channel for region in regions)
    return {index: link for index, link in links if isinstance(link, TraceChannel)}


def _faults(result: Result, starved: Bools) -> dict[str, str]:
    """What to say after a policy's name, by kind of fault. `starved` is (seeds, regions)."""
    scenario, columns, worst_ap = result.scenario, result._regions, result.worst_region_ap
    found, beyond_fit = {}, result.beyond_fitted_ages
    if starved.any():
        runs, oldest_s = int(starved.any(axis=1).sum()), columns["peak_aoi_s"].max()
        found[_STARVE] = (
            f"starves {_named(starved.any(axis=0))} in {runs} of {len(starved)} runs: "
            f"results grow up to {oldest_s:.3g} s old, and the worst region's AP is {worst_ap:.3f}"
        )
    if (over := columns["over_budget"]).any():
        excess = (columns["volume_mb_per_slot"] / columns["budget_mb"]).max() - 1
        found[_OVERSPEND] = f"misses the budget of {_named(over)}, by up to {excess:.1%}"
    if worst_ap < scenario.floor_ap:
        found[_MISS_FLOOR] = (
            f"misses the floor of {scenario.floor_ap:g}: the worst region's AP is {worst_ap:.4f}"
        )
    if beyond_fit is not None and beyond_fit > _MUCH_BEYOND_FIT:
        found[_EXTRAPOLATE] = (
            f"spends {beyond_fit:.0%} of the time at ages older than the models were fitted on; "
            "refit on a table with older ages"
        )
    for group, interval_s in zip(scenario.regions, result.task_interval_s, strict=True):
        fed_s = group.penalty_model.update_interval_s
        if interval_s and group.penalty_model.compensated:
            short_s, long_s = sorted([interval_s, fed_s or min(interval_s, _EVERY_FRAME_S)])
            if long_s > max(_FAR_FACTOR * short_s, short_s + _FAR_S):
                found[_OTHER_INTERVAL] = (
                    f"serves {group.name or group.model.stem!r} every {interval_s:.2g} s, but its "
                    f"model's tracker was fed every {f'{fed_s:g} s' if fed_s else 'frame'}, so the "
                    f"simulated AP may be wrong; refit on `tamp table --update-interval-s "
                    f"{interval_s:.2g}`"
                )
    return found


def _named(chosen: ArrayLike) -> str:
    indices = np.flatnonzero(chosen)
    names = ", ".join(map(str, indices[:_NAMED_REGIONS]))
    more = f" and {len(indices) - _NAMED_REGIONS} more" if len(indices) > _NAMED_REGIONS else ""
    return f"region{'s' if len(indices) > 1 else ''} {names}{more}"
