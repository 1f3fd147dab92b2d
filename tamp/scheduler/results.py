"""What a policy achieved over several seeds, and what the user should know about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tamp import __version__
from tamp._arrays import Floats
from tamp.scheduler.channels.traces import TraceChannel
from tamp.scheduler.region import Region, regions_of
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.draws import first_slots, stream_of
from tamp.scheduler.simulator.tally import TRACE_COLUMNS, Tally

if TYPE_CHECKING:
    import pandas as pd

RESULTS_VERSION = 1
_BUDGET_TOLERANCE = 0.01
_STARVED_CYCLES = 10
_STARVED_SHARE_OF_RUN = 0.1
_MUCH_BEYOND_FIT = 0.05
_NAMED_REGIONS = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Means over seeds. `*_ci95` is the half width of a 95% interval, None with one seed.

    `worst_region_ap` is the mean over seeds of each run's lowest region. `beyond_fitted_ages` is
    the share of time at ages older than the models were fitted on, None if none of them says.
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
    _regions: Mapping[str, Any] = field(repr=False)
    _trace: Floats = field(repr=False)

    @property
    def regions(self) -> "pd.DataFrame":
        """One row per region: AP, age, volume against budget, share of the tasks, starvation."""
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
        return frame

    def to_dict(self) -> dict[str, Any]:
        """What `tamp simulate --json` prints.

        Returns:
            Plain data: the figures, a row per region, and the scenario.
        """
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
        "synthetic": is_synthetic(scenario),
        "compensation": scenario.compensation_used,
        **keys,
        "scenario": scenario.model_dump(mode="json", exclude_none=True),
        "tamp_version": __version__,
    }


def is_synthetic(scenario: Scenario) -> bool:
    """Whether any model was fitted on generated data."""
    return any(group.penalty_model.synthetic for group in scenario.regions)


def ci95(samples: ArrayLike) -> Floats:
    """Half width of Student's 95% interval for the mean along the first axis; NaN with one.

    Args:
        samples: (seeds, ...).

    Returns:
        (...), in the unit of the samples.
    """
    from scipy.special import stdtrit

    values = np.asarray(samples, dtype=np.float64)
    if len(values) < 2:
        return np.full(values.shape[1:], np.nan)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return np.asarray(stdtrit(len(values) - 1, 0.975) * error)


def summarise(
    scenario: Scenario,
    regions: Sequence[Region],
    tallies: Sequence[Tally],
    *,
    policy: str,
    volume_mb: float | None,
    seeds: range,
) -> Result:
    """From the sums of each seed's run to means, intervals and warnings."""
    slots, slot_s = scenario.slots, scenario.slot_ms / 1000

    def stacked(name: str) -> Floats:
        return np.array([getattr(tally, name) for tally in tallies], dtype=np.float64)

    def interval(samples: Floats) -> float | None:
        return float(ci95(samples)) if len(samples) > 1 else None

    ap, volume = stacked("earned_ap") / slots, stacked("sent_mb") / slots
    tasks, peak_aoi = stacked("tasks"), stacked("peak_aoi")
    budget_mb = np.array([region.budget_mb for region in regions])
    beyond = stacked("beyond_fit_slots").mean(axis=0) / slots
    ranged = np.array([region.model.aoi_range_s is not None for region in regions])
    outage_slots = np.zeros(len(regions))  # no policy can serve a region while its link is down
    for index, link in _traced_links(regions).items():
        outage_slots[index] = link.trace(regions[index]).longest_outage_ms / scenario.slot_ms
    starved = _starved(peak_aoi - outage_slots, tasks, slots)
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
    beyond_fit = float(beyond[ranged].mean()) if ranged.any() else None
    return Result(
        scenario=scenario,
        policy=policy,
        volume_mb=volume_mb,
        seeds=seeds,
        mean_ap=float(ap.mean()),
        mean_ap_ci95=interval(ap.mean(axis=1)),
        worst_region_ap=float(ap.min(axis=1).mean()),
        worst_region_ap_ci95=interval(ap.min(axis=1)),
        mean_volume_mb_per_slot=float(volume.mean()),
        mean_volume_mb_per_slot_ci95=interval(volume.mean(axis=1)),
        mean_aoi_s=float(columns["mean_aoi_s"].mean()),
        beyond_fitted_ages=beyond_fit,
        starved_regions=int(starved.sum(axis=1).max()),
        regions_over_budget=int(columns["over_budget"].sum()),
        synthetic=is_synthetic(scenario),
        warnings=tuple(_warnings(policy, scenario, columns, ap, starved, beyond_fit)),
        ap_by_seed=ap.mean(axis=1),
        _regions=columns,
        _trace=tallies[0].trace,
    )


def _traced_links(regions: Sequence[Region]) -> dict[int, TraceChannel]:
    links = enumerate(region.channel for region in regions)
    return {index: link for index, link in links if isinstance(link, TraceChannel)}


def _starved(peak_aoi: Floats, tasks: Floats, slots: int) -> Floats:
    """By seed and region, 1 if it was never served or waited many cycles and much of the run."""
    cycle = slots / np.maximum(tasks.mean(axis=1, keepdims=True), 1)
    waited = peak_aoi > np.maximum(_STARVED_CYCLES * cycle, _STARVED_SHARE_OF_RUN * slots)
    return np.where(waited | (tasks == 0), 1.0, 0.0)


def _warnings(
    policy: str,
    scenario: Scenario,
    columns: Mapping[str, Any],
    ap: Floats,
    starved: Floats,
    beyond_fit: float | None,
) -> list[str]:
    found, worst_ap = [*scenario.warnings], ap.min(axis=1).mean()
    if starved.any():
        runs, oldest_s = int(starved.any(axis=1).sum()), columns["peak_aoi_s"].max()
        found.append(
            f"{policy} starves {_named(starved.any(axis=0))} in {runs} of {len(starved)} runs: "
            f"results grow up to {oldest_s:.3g} s old, and the worst region's AP is "
            f"{worst_ap:.3f} against a mean of {ap.mean():.3f}"
        )
    if columns["over_budget"].any():
        excess = (columns["volume_mb_per_slot"] / columns["budget_mb"]).max() - 1
        found.append(
            f"{policy} misses the budget of {_named(columns['over_budget'])}, by up to {excess:.1%}"
        )
    if worst_ap < scenario.floor_ap:
        found.append(
            f"{policy} misses the floor of {scenario.floor_ap:g}: "
            f"the worst region's AP is {worst_ap:.4f}"
        )
    if beyond_fit is not None and beyond_fit > _MUCH_BEYOND_FIT:
        found.append(
            f"{policy} spends {beyond_fit:.0%} of the time at ages older than the models were "
            "fitted on, where their AP is extrapolated"
        )
    return found


def _named(chosen: ArrayLike) -> str:
    indices = np.flatnonzero(chosen)
    names = ", ".join(map(str, indices[:_NAMED_REGIONS]))
    more = f" and {len(indices) - _NAMED_REGIONS} more" if len(indices) > _NAMED_REGIONS else ""
    return f"region{'s' if len(indices) > 1 else ''} {names}{more}"
