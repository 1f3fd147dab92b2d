"""The cells of the report's tables, as plain text."""

import math
from typing import Any

import pandas as pd

from tamp.fitting.settings import ap_column
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.report.outcome import PipelineResult, ScenarioSummary, megabits
from tamp.scheduler import RegionGroup, Scenario

_RECEIVERS = {
    "ego": "ego: the first sensor, whose own features are whole and free",
    "edge": "edge: a base station, so every sensor is masked and paid for",
}
_LABELS = {
    "earlier": "earlier: detections of time t against the truth of t − age",
    "later": "later: detections of time t against the truth of t + age",
}
_RANKINGS = {
    "global": "global: all detections by score",
    "frame": "frame: in frame order, as in OpenCOOD",
}


def ap_tables(summary: ScenarioSummary) -> list[dict[str, Any]]:
    """Lay out a scenario's AP by volume and age."""
    levels = summary.levels[::-1]
    tables = []
    for iou in sorted(IOU_THRESHOLDS, key=lambda iou: ap_column(iou) != ap_column(summary.iou)):
        column = ap_column(iou)
        widths = pd.concat(
            [one[f"{column}_high"] - one[f"{column}_low"] for one in levels]
        ).dropna()
        tables.append(
            {
                "iou": f"{iou:g}",
                "ages": [f"{age_s:g}" for age_s in levels[0]["aoi_s"]],
                "frames": levels[0]["frames"].tolist(),
                "rows": [_level_row(level, column) for level in levels],
                "widths": None if widths.empty else (widths.median(), widths.max()),
            }
        )
    return tables


def _level_row(level: pd.DataFrame, column: str) -> dict[str, Any]:
    split = not math.isnan(level.iloc[0].get("target_volume_mb", math.nan))
    cells = level[[column, f"{column}_low", f"{column}_high"]].itertuples(index=False)
    return {
        "volume": megabits(level["volume_mb"].iloc[0]),
        "threshold": "per frame" if split else f"{level['threshold'].iloc[0]:.4g}",
        "cells": [
            (ap, "" if math.isnan(low) else f"95% interval {low:.3f} to {high:.3f}")
            for ap, low, high in cells
        ],
    }


def policy_rows(result: PipelineResult) -> list[tuple[str, ...]]:
    """List the simulated policies, the best first.

    Args:
        result: What the pipeline found.

    Returns:
        Policy, mean AP, share of the bound, worst region, Mb per slot, time beyond fitted ages.
    """
    if result.comparison is None:
        return []
    bound = result.upper_bound_ap
    return [
        (
            one.policy + (f" at {megabits(one.volume_mb)} Mb" if one.volume_mb else ""),
            f"{one.mean_ap:.3f}"
            + ("" if one.mean_ap_ci95 is None else f" ± {one.mean_ap_ci95:.4f}"),
            f"{one.mean_ap / bound:.1%}" if bound else "none",
            f"{one.worst_region_ap:.3f}",
            megabits(one.mean_volume_mb_per_slot),
            "unknown" if one.beyond_fitted_ages is None else f"{one.beyond_fitted_ages:.0%}",
        )
        for one in sorted(result.comparison.results, key=lambda one: -one.mean_ap)
    ]


def system_rows(result: PipelineResult) -> list[tuple[str, str]]:
    """List the settings that were simulated."""
    if (system := result.scenario) is None:
        return []
    rows = [
        ("Regions", ", ".join(f"{group.count} × {group.model.stem}" for group in system.regions)),
        ("Tasks at once", str(system.capacity)),
        ("Budget", f"{system.budget_mb:.4g} Mb per slot and region"),
        ("Rates", ", ".join(dict.fromkeys(_rates(system, group) for group in system.regions))),
        ("Compression", f"{system.compression:g} times"),
        ("Horizon", f"{system.slots:,} slots of {system.slot_ms:g} ms"),
        ("Latency", "compensated" if result.assumes_compensation else "as in the models"),
    ]
    if any(group.budget_mb for group in system.regions):
        rows.append(("Overrides", "some regions set their own budget"))
    return rows


def _rates(system: Scenario, group: RegionGroup) -> str:
    if group.channel:
        return "a Markov channel"
    if not group.rate_trace:
        return "{:.4g} to {:.4g} Mbps".format(*group.rate_mbps or system.rate_mbps)
    scaled = f" at a mean of {group.trace_mean_mbps:g} Mbps" if group.trace_mean_mbps else ""
    return f"recorded in {', '.join(path.name for path in group.rate_trace)}{scaled}"


def protocol_rows(result: PipelineResult) -> dict[str, list[tuple[str, str]]]:
    """List how the AP was measured."""
    protocol = result.table.protocol
    return {name: _protocol(protocol, facts) for name, facts in protocol["scenarios"].items()}


def _protocol(protocol: dict[str, Any], facts: dict[str, Any]) -> list[tuple[str, str]]:
    passes, truth = facts["inference"], facts["truth"]
    versions = {**protocol["versions"], **passes[-1]["versions"]}
    shortcuts = [f"--{name}" for name in ("fast", "tf32") if facts[name]]
    beyond, dropped = truth["beyond_reach"], facts["truth_dropped_share"]
    beyond = "" if beyond is None else f", of which {beyond:,} beyond reach"
    dropped = "" if dropped is None else f"; {dropped:.1%} of the labels are dropped by range"
    counting = dict(facts["volume_counting"])
    volume = [counting.pop("formula"), *(f"{name}: {value}" for name, value in counting.items())]
    devices = sorted({one["device"] for one in passes})
    return [
        (
            "Data",
            f"{facts['frames']:,} {'synthetic ' * facts['synthetic']}frames in "
            f"{facts['sequences']} sequence(s), {facts['sensors']} sensors; "
            f"{len(facts['skipped_frames'])} frames skipped",
        ),
        ("True boxes", f"{truth['boxes']:,}{beyond}{dropped}"),
        ("Method", facts["method"] + ", with no fusion" * facts["no_fusion"]),
        ("Weights", f"SHA-256 {facts['checkpoint_sha256']}"),
        ("Receiver", _RECEIVERS[facts["receiver"]]),
        ("Volume", "; ".join(volume)),
        ("Compensation", protocol["compensate"]),
        ("Labels", _LABELS[protocol["labels"]]),
        ("Ranking", _RANKINGS[protocol["ranking"]]),
        (
            "Resamples",
            f"{facts['resamples']}, of whole sequences" if facts["resamples"] else "none",
        ),
        ("Intensity", "from the files" if facts["keep_intensity"] else "set to 1"),
        ("Computed with", ", ".join([facts["precision"], *shortcuts, *devices])),
        ("Versions", ", ".join(f"{name} {version}" for name, version in versions.items())),
    ]
