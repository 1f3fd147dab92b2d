"""What a replay measured, as data and as text for a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._text import text_table
from tamp.scheduler.results import Result, header

_MOST_REGIONS_LISTED = 40
_FIGURES = (
    *("streaming_ap", "streaming_ap_ci95", "streaming_ap_std", "unpooled_ap"),
    *("worst_region_ap", "worst_region_ap_ci95", "capped_share", "iou", "compensate"),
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
        capped_share: The share of time at ages that the recordings cannot serve.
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

    def row(self) -> dict[str, Any]:
        """Give the figures that fit in one line of a table.

        Returns:
            Plain data, with the simulated figures beside the replayed ones.
        """
        return {
            "policy": self.policy,
            "volume_mb": self.simulated.volume_mb,
            **{name: getattr(self, name) for name in _FIGURES},
            "simulated_ap": self.simulated.mean_ap,
            "simulated_worst_region_ap": self.simulated.worst_region_ap,
            "mean_volume_mb_per_slot": self.simulated.mean_volume_mb_per_slot,
            "starved_regions": self.simulated.starved_regions,
            "warnings": [*self.warnings, *self.simulated.warnings],
        }

    def to_dict(self) -> dict[str, Any]:
        """Convert to plain data.

        Returns:
            What `tamp replay --json` prints for one policy.
        """
        keys = self.row() | {"ap_by_seed": self.ap_by_seed.tolist(), "regions": _regions(self)}
        return _headed("tamp-replay", self, keys)


def replays_dict(results: Sequence[ReplayResult]) -> dict[str, Any]:
    """Convert the replays of several policies to plain data."""
    rows = [result.row() for result in results]
    return _headed("tamp-replay-comparison", results[0], {"results": rows})


def replays_text(results: Sequence[ReplayResult]) -> str:
    """Write replays for a terminal."""
    first = results[0]
    seeds, system = len(first.ap_by_seed), first.simulated.scenario
    boxes = "stale" if first.compensate == "none" else "tracked"
    title = (
        f"AP@{first.iou:g} of {boxes} boxes{' (synthetic)' * first.synthetic}: "
        f"{system.region_count} region(s), capacity {system.capacity}, {system.slots} slots, "
        + (f"{seeds} seeds (± is a 95% interval)" if seeds > 1 else "1 seed")
    )
    heads = ("policy", "fixed Mb", "streaming AP", "unpooled", "simulated", "worst region")
    rows = [
        (
            one.policy,
            f"{one.simulated.volume_mb:g}" if one.simulated.volume_mb else "",
            _with_interval(one.streaming_ap, one.streaming_ap_ci95),
            f"{one.unpooled_ap:.4f}",
            f"{one.simulated.mean_ap:.4f}",
            _with_interval(one.worst_region_ap, one.worst_region_ap_ci95),
            f"{one.capped_share:.1%}",
        )
        for one in sorted(results, key=lambda one: -one.streaming_ap)
    ]
    lines = [title, text_table([(*heads, "time capped"), *rows])]
    return "\n".join(lines + (_region_lines(first) if len(results) == 1 else []))


def _regions(result: ReplayResult) -> list[dict[str, Any]]:
    simulated = result.simulated.to_dict()["regions"]
    return [
        {
            "region": one["region"],
            "name": one["name"],
            "streaming_ap": None if np.isnan(ap) else float(ap),
            "simulated_ap": one["ap"],
            "mean_aoi_s": one["mean_aoi_s"],
            "capped_share": float(capped),
        }
        for one, ap, capped in zip(
            simulated, result.ap_by_region, result.capped_share_by_region, strict=True
        )
    ]


def _region_lines(result: ReplayResult) -> list[str]:
    regions, title = _regions(result), ""
    if len(regions) > _MOST_REGIONS_LISTED:
        regions = sorted(regions, key=lambda one: one["streaming_ap"] or 0)[:10]
        title = f"\nThe {len(regions)} worst regions:"
    rows = [
        (
            *(str(one["region"]), one["name"]),
            "none" if one["streaming_ap"] is None else f"{one['streaming_ap']:.4f}",
            *(f"{one['simulated_ap']:.4f}", f"{one['mean_aoi_s']:.3g}"),
            f"{one['capped_share']:.1%}",
        )
        for one in regions
    ]
    heads = ("region", "name", "streaming AP", "simulated", "age (s)", "time capped")
    return [title, text_table([heads, *rows])]


def _headed(name: str, result: ReplayResult, keys: dict[str, Any]) -> dict[str, Any]:
    seeds = result.simulated.seeds
    keys = keys | {"seeds": len(seeds), "first_seed": seeds.start, "recordings": result.recordings}
    return header(name, result.simulated.scenario, keys) | {"synthetic": result.synthetic}


def _with_interval(mean: float, half_width: float | None) -> str:
    return f"{mean:.4f}" if half_width is None else f"{mean:.4f} ± {half_width:.4f}"
