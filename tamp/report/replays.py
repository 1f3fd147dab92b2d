"""What a replay measured, as data and as text for a terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._text import synthetic_mark, text_table
from tamp.scheduler import results as simulations
from tamp.scheduler.results import Result, assumptions_line, header
from tamp.scheduler.text import with_interval

Rows = list[list[str]]  # the heads come first
_MOST_REGIONS_LISTED = 40
_MUCH_CAPPED, _MANY_UNRECORDED = 0.05, 0.01
_FIGURES = (
    *("streaming_ap", "streaming_ap_ci95", "streaming_ap_std", "unpooled_ap"),
    *("worst_region_ap", "worst_region_ap_ci95", "capped_share", "iou", "compensate"),
    *("streaming_ap_low", "lead", "lead_ci95", "best_baseline", "ap_by_sequence"),
)


@dataclass(frozen=True, kw_only=True, eq=False)
class ReplayResult:
    """The AP that one policy's schedules deliver over recorded boxes, as means over seeds.

    Attributes:
        simulated: What the models promise for the very same schedules.
        streaming_ap: The mean over regions of the AP of each region's pooled slots.
        streaming_ap_ci95: Half width of the mean's 95% interval; None with one seed.
        streaming_ap_std: The standard deviation over seeds; None with one seed.
        unpooled_ap: The same slots, scored in ten groups by age and averaged over time. That is
            what a simulation estimates: pooled, old false boxes also outrank young correct ones.
        worst_region_ap: The mean over seeds of each run's lowest region.
        worst_region_ap_ci95: Half width of its 95% interval; None with one seed.
        capped_share: The share of time in which the result is from before its sequence began, so
            that the sequence's first frame stands for it.
        streaming_ap_low: `streaming_ap` with no boxes at all in that time.
        lead: Over the best baseline that was replayed with it; None if there was none.
        lead_ci95: Half width of the lead's 95% interval, paired by seed.
        best_baseline: The name of that baseline.
        unrecorded_volume_share: Of the tasks, whose volume lies outside the recorded levels.
        ap_by_sequence: By scenario and sequence, the streaming AP of the time spent there.
        iou: The threshold of the AP.
        compensate: "none" for stale boxes, "kalman" for tracked ones.
        synthetic: Whether any recording is of generated scenes.
        recordings: What was played, by scenario name.
        ap_by_seed: (seeds,) the streaming AP of each run.
        ap_by_region: (regions,) NaN for a region that never had a true box to find.
        capped_share_by_region: (regions,).
        warnings: What bears on `streaming_ap`. `simulated` holds those about the policy.
    """

    simulated: Result = field(repr=False)
    streaming_ap: float
    streaming_ap_ci95: float | None
    streaming_ap_std: float | None
    unpooled_ap: float
    worst_region_ap: float
    worst_region_ap_ci95: float | None
    capped_share: float
    streaming_ap_low: float | None = None
    lead: float | None = None
    lead_ci95: float | None = None
    best_baseline: str | None = None
    unrecorded_volume_share: float = 0.0
    ap_by_sequence: dict[str, dict[str, float]] = field(default_factory=dict, repr=False)
    iou: float
    compensate: str
    synthetic: bool
    recordings: dict[str, dict[str, Any]] = field(repr=False)
    ap_by_seed: Floats = field(repr=False)
    ap_by_region: Floats = field(repr=False)
    capped_share_by_region: Floats = field(repr=False)
    warnings: tuple[str, ...]

    @property
    def policy(self) -> str:
        """The policy's name."""
        return self.simulated.policy

    @property
    def assumptions(self) -> str:
        """What the figures rest on, in one line: scans, compression, compensation and channel."""
        scenario, words = self.simulated.scenario, "stale boxes with no latency compensation"
        if self.compensate != "none":
            words = "compensation by a tracker that the schedule feeds"
        if "assumed" in scenario.compensation_used:
            words += " (the policies and the simulated AP assume the paper's)"
        return assumptions_line(scenario, compensation=words)

    def row(self) -> dict[str, Any]:
        """The figures that fit in one line of a table, simulated and replayed, as plain data."""
        return {
            "policy": self.policy,
            "volume_mb": self.simulated.volume_mb,
            **{name: getattr(self, name) for name in _FIGURES},
            "simulated_ap": self.simulated.mean_ap,
            "simulated_worst_region_ap": self.simulated.worst_region_ap,
            "mean_volume_mb_per_slot": self.simulated.mean_volume_mb_per_slot,
            "task_interval_s": list(self.simulated.task_interval_s),
            "starved_regions": self.simulated.starved_regions,
            "warnings": [*self.warnings, *self.simulated.warnings],
        }

    def to_dict(self) -> dict[str, Any]:
        """What `tamp replay --json` prints for one policy."""
        keys = self.row() | {"ap_by_seed": self.ap_by_seed.tolist(), "regions": _regions(self)}
        return _headed("tamp-replay", self, keys)


def replays_dict(results: Sequence[ReplayResult]) -> dict[str, Any]:
    """Convert the replays of several policies to plain data."""
    rows = [result.row() | {"ap_by_seed": result.ap_by_seed.tolist()} for result in results]
    return _headed("tamp-replay-comparison", results[0], {"results": rows})


def policy_warnings(results: Sequence[ReplayResult]) -> list[str]:
    """What bears on the streaming AP of some policies, with all that share a fault named in one."""
    capped, unrecorded = [], []
    for result in results:
        if max(result.capped_share, result.capped_share_by_region.max() / 5) > _MUCH_CAPPED:
            capped.append(result.policy)
        if result.unrecorded_volume_share > _MANY_UNRECORDED:
            unrecorded.append(result.policy)
    faults = {
        "the recordings are too short for the ages of {}, which flatters the AP; read the time "
        "capped and streaming_ap_low beside it": capped,
        "{}: a volume outside the recorded levels gets the nearest level's boxes; are the models "
        "fitted to these recordings?": unrecorded,
    }
    return [text.format(", ".join(dict.fromkeys(names))) for text, names in faults.items() if names]


def input_warnings(results: Sequence[ReplayResult]) -> list[str]:
    """The replays' other warnings, which are about the recordings and the models, each once."""
    own = {text for result in results for text in policy_warnings([result])}
    return [*{text: None for result in results for text in result.warnings if text not in own}]


def merged_warnings(results: Sequence[ReplayResult]) -> list[str]:
    """All warnings of replays and their simulations, with one for each kind of fault."""
    simulated = simulations.merged_warnings(result.simulated for result in results)
    return [*input_warnings(results), *policy_warnings(results), *simulated]


def best_first(results: Sequence[ReplayResult]) -> list[ReplayResult]:
    """By falling streaming AP."""
    return sorted(results, key=lambda result: -result.streaming_ap)


def replays_text(results: Sequence[ReplayResult]) -> str:
    """Write replays for a terminal, the best first."""
    best = best_first(results)[0]
    seeds, system = len(best.ap_by_seed), best.simulated.scenario
    boxes = "stale boxes" if best.compensate == "none" else "tracked boxes"
    runs = f"{seeds} seeds (± is a 95% interval)" if seeds > 1 else "1 seed"
    size = f"{system.region_count} region(s), capacity {system.capacity}, {system.slots} slots"
    title = f"AP@{best.iou:g} of {boxes}{synthetic_mark(best.synthetic)}: {size}, {runs}"
    lines = [best.assumptions, title, text_table(replay_rows(results))]
    for name, by_sequence in best.ap_by_sequence.items():
        if len(by_sequence) > 1:
            (low, worst), *_, (high, easiest) = sorted((ap, key) for key, ap in by_sequence.items())
            lines.append(
                f"The sequences of {name!r} share one model; {best.policy} delivers from {low:.3f} "
                f"on {worst!r} to {high:.3f} on {easiest!r}."
            )
    return "\n".join(lines + (_region_lines(best) if len(results) == 1 else []))


def replay_rows(results: Sequence[ReplayResult]) -> Rows:
    """A row for each policy, the best first."""
    return rows_of(map(_cells, best_first(results)))


def rows_of(cells: Iterable[dict[str, str]]) -> Rows:
    """From one or more rows of cells by their heads. A column with no text is left out."""
    records = list(cells)
    heads = [head for head in records[0] if any(record[head] for record in records)]
    return [heads, *([record[head] for head in heads] for record in records)]


def _cells(result: ReplayResult) -> dict[str, str]:
    lead = "" if result.lead is None else with_interval(result.lead, result.lead_ci95, "+")
    intervals = (f"{own_s:.2g}" if own_s else "never" for own_s in result.simulated.task_interval_s)
    return {
        "policy": result.policy,
        "fixed Mb": f"{result.simulated.volume_mb:g}" if result.simulated.volume_mb else "",
        "streaming AP": with_interval(result.streaming_ap, result.streaming_ap_ci95),
        f"lead over {result.best_baseline}": lead,
        "unpooled": f"{result.unpooled_ap:.4f}",
        "simulated": f"{result.simulated.mean_ap:.4f}",
        "worst region": with_interval(result.worst_region_ap, result.worst_region_ap_ci95),
        "task every (s)": ", ".join(intervals),
        "time capped": f"{result.capped_share:.1%}",
        "low AP": f"{result.streaming_ap_low:.4f}" if result.capped_share else "",
    }


def _regions(result: ReplayResult) -> list[dict[str, Any]]:
    simulated = result.simulated.to_dict()["regions"]
    replayed = result.ap_by_region, result.capped_share_by_region
    return [
        {
            "region": region["region"],
            "name": region["name"],
            "streaming_ap": None if np.isnan(ap) else float(ap),
            "simulated_ap": region["ap"],
            "mean_aoi_s": region["mean_aoi_s"],
            "capped_share": float(capped),
        }
        for region, ap, capped in zip(simulated, *replayed, strict=True)
    ]


def _region_lines(result: ReplayResult) -> list[str]:
    regions, title = _regions(result), ""
    if len(regions) > _MOST_REGIONS_LISTED:
        regions = sorted(regions, key=lambda region: region["streaming_ap"] or 0)[:10]
        title = f"\nThe {len(regions)} worst regions:"
    rows = [("region", "name", "streaming AP", "simulated", "age (s)", "time capped")]
    for index, name, ap, simulated_ap, aoi_s, capped in map(dict.values, regions):
        both = "none" if ap is None else f"{ap:.4f}", f"{simulated_ap:.4f}"
        rows.append((str(index), name, *both, f"{aoi_s:.3g}", f"{capped:.1%}"))
    return [title, text_table(rows)]


def _headed(name: str, result: ReplayResult, keys: dict[str, Any]) -> dict[str, Any]:
    seeds = result.simulated.seeds
    keys = keys | {"seeds": len(seeds), "first_seed": seeds.start, "recordings": result.recordings}
    replayed = {"synthetic": result.synthetic, "assumptions": result.assumptions}
    return header(name, result.simulated.scenario, keys) | replayed
