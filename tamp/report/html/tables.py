"""The cells of the report's tables, as plain text."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tamp.fitting import Fit
from tamp.fitting.settings import ap_column
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.report.headline import Rows, lead_cell, with_interval
from tamp.report.outcome import (
    STALE,
    Delivery,
    PipelineResult,
    ScenarioSummary,
    megabits,
    synthetic_mark,
)
from tamp.scheduler import Scenario
from tamp.scheduler.assumptions import assumptions_line

_RECEIVERS = {
    "ego": "ego: the first sensor, whose own features are whole and free",
    "edge": "edge: a base station, so every sensor is masked and paid for",
}
_LABELS = {
    "earlier": "earlier: detections of time t against the ground truth of t − age",
    "later": "later: detections of time t against the ground truth of t + age",
}
_OPTIONAL_FACTS = {
    "codec": "Codec",
    "calibration_bytes": "Calibration (B)",
    "sender_delay_s": "Sender delay (s)",
    "pose_noise": "Pose noise (m, °)",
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
            [level[f"{column}_high"] - level[f"{column}_low"] for level in levels]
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


def replay_rows(deliveries: Mapping[str, Delivery]) -> Rows:
    """Every replay of some deliveries in full, under the name of its delivery."""
    heads = ["system: policy", "delivered AP", "lead over the best baseline", "simulated AP"]
    rows = [[*heads, "worst region", "task every (s)", "time beyond the recordings", "AP at worst"]]
    for name, found in deliveries.items():
        for replay in sorted(found.replays, key=lambda own: -own.streaming_ap):
            intervals_s = replay.simulated.task_interval_s
            rows.append(
                [
                    f"{name}: {replay.policy}",
                    with_interval(replay.streaming_ap, replay.streaming_ap_ci95),
                    lead_cell(replay),
                    f"{replay.simulated.mean_ap:.3f}",
                    f"{replay.worst_region_ap:.3f}",
                    ", ".join(f"{value:.2g}" if value else "never" for value in intervals_s),
                    f"{replay.capped_share:.0%}",
                    f"{replay.streaming_ap_low:.3f}",
                ]
            )
    return rows


def load_deliveries(result: PipelineResult) -> dict[str, Delivery]:
    """The replays under load, by a name for `replay_rows`."""
    return {f"{regions} regions": found for regions, found in result.load.items()}


def message_sizes(result: PipelineResult) -> Rows:
    """What a frame's messages weigh and achieve with a codec; no rows without one."""
    rows = []
    boxes = result.box_messages.get(STALE, Delivery()).summaries
    for name, facts in result.table.protocol["scenarios"].items():
        if facts.get("codec"):
            summary = result.summaries[name]
            rows.append(_message_row(f"{name}: {facts['codec']}", summary, facts))
        if name in boxes:
            rows.append(_message_row(f"{name}: boxes", boxes[name], {}))
    heads = ["messages of a frame", "Mb", "kB", "AP@0.5", "AP@0.7", "compression measured"]
    return [heads, *rows] if rows else []


def _message_row(title: str, summary: ScenarioSummary, facts: Mapping[str, Any]) -> list[str]:
    """At the smallest volume whose AP is within 0.01 of the largest volume's, at both IoUs."""
    youngest, columns = [level.iloc[0] for level in summary.levels], ["ap_50", "ap_70"]
    row = next(own for own in youngest if (own[columns] >= youngest[-1][columns] - 0.01).all())
    ratios = (
        f"{level['ratio']:.0f} times"
        for level in facts.get("measured_compression", ())
        if math.isclose(level["volume_bytes"], row["volume_bytes"], abs_tol=1)
    )
    sizes = megabits(row["volume_mb"]), f"{row['volume_bytes'] / 1000:,.1f}"
    return [title, *sizes, *(f"{row[column]:.3f}" for column in columns), next(ratios, "")]


def drawn_fits(result: PipelineResult) -> Mapping[str, Fit]:
    """The fits to draw: those of the stale table, for which every formula was tried."""
    return result.deliveries.get(STALE, Delivery()).fits or result.fits


def formula_rows(result: PipelineResult) -> Rows:
    """Each formula's RMSE on each table that determines a surface; no rows if none does."""
    tables = {boxes: found.fits for boxes, found in result.deliveries.items() if found.fits}
    errors = {
        f"{name}, {boxes}": {own.name: own.quality.rmse for own in fit.candidates if own.estimates}
        for boxes, fits in (tables or {"main table": result.fits}).items()
        for name, fit in fits.items()
        if fit.kind == "surface"
    }
    rows = [
        [name, *(f"{rmse[name]:.3f}" if name in rmse else "" for rmse in errors.values())]
        for name in dict.fromkeys(name for rmse in errors.values() for name in rmse)
    ]
    return [["RMSE in AP", *errors], *rows] if rows else []


def system_rows(system: Scenario) -> list[tuple[str, str]]:
    """The settings of scenario.toml, and what they assume."""
    traces = dict.fromkeys(path.name for own in system.regions for path in own.rate_trace or ())
    budgets_mb = sorted({group.budget_mb or system.budget_mb for group in system.regions})
    return [
        ("Regions", ", ".join(f"{group.count} × {group.model.stem}" for group in system.regions)),
        ("Tasks at once", str(system.capacity)),
        ("Budget", f"{' or '.join(f'{mb:.4g}' for mb in budgets_mb)} Mb per slot and region"),
        ("Horizon", f"{system.slots:,} slots of {system.slot_ms:g} ms"),
        ("Assumes", assumptions_line(system).removeprefix("Assumes: ")),
        *(("Link", f"recorded in {name}") for name in traces),
    ]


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
    devices = sorted({record["device"] for record in passes})
    return [
        (
            "Data",
            f"{facts['frames']:,} frames{synthetic_mark(facts['synthetic'])} in "
            f"{facts['sequences']} sequence(s), {facts['sensors']} sensors; "
            f"{len(facts['skipped_frames'])} frames skipped",
        ),
        ("True boxes", f"{truth['boxes']:,}{beyond}{dropped}"),
        ("Method", f"{facts['method']}, with no fusion" if facts["no_fusion"] else facts["method"]),
        *((title, str(facts[key])) for key, title in _OPTIONAL_FACTS.items() if facts.get(key)),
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
