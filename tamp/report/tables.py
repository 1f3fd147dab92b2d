"""The pipeline's results as text and rows of cells, for the report and the terminal."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from tamp._files.atomic import json_text
from tamp._text import megabits, synthetic_mark, text_table
from tamp.fitting.settings import ap_column
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.report import outcome, replays
from tamp.report.outcome import Delivery, PipelineResult, replayed
from tamp.report.replays import ReplayResult, Rows, rows_of
from tamp.scheduler import Scenario
from tamp.scheduler.results import assumptions_line, merged_warnings, paired_lead
from tamp.scheduler.text import with_interval

_BEST_BASELINE = "best baseline"
_COLUMNS = {outcome.STALE: "no tracker", outcome.TRACKED: "with a tracker"}
_MEANINGS = {
    "ego": "the first sensor, whose own features are whole and free",
    "edge": "a base station, so every sensor is masked and paid for",
    "earlier": "detections of time t against the ground truth of t − age",
    "later": "detections of time t against the ground truth of t + age",
    "global": "all detections by score",
    "frame": "in frame order, as in OpenCOOD",
}
_OPTIONAL_FACTS = {
    "codec": "Codec",
    "calibration_bytes": "Calibration (B)",
    "sender_delay_s": "Sender delay (s)",
    "pose_noise": "Pose noise (m, °)",
}


def summary_text(result: PipelineResult, *, as_json: bool = False) -> str:
    """The answer, and where the report is, for a terminal."""
    if as_json:
        return json_text(result.to_dict())
    title, rows = headline(result)
    lines = [assumptions(result), f"{title}:", text_table(rows)]
    if load := replayed(result.load):
        shown = load_replays(load[max(load)]).items()
        figures = ", ".join(f"{label} {replay.streaming_ap:.3f}" for label, replay in shown)
        lines.append(f"With a tracker, {max(load)} regions and one task at a time: {figures}")
    if messages := message_rows(result):
        cases = (f"{row[1]} against {row[2]} ({row[0]})" for row in messages[1:])
        lines.append(f"Sending features against sending boxes: {', '.join(cases)}")
    return "\n".join(filter(None, [*lines, f"Report: {result.report}"]))


def assumptions(result: PipelineResult) -> str:
    """What the headline table rests on; empty if nothing was simulated."""
    lines = {
        assumptions_line(found.best.simulated.scenario, compensation="a tracker only where named")
        for found in replayed(result.deliveries).values()
    }
    if not lines and result.scenario:
        return assumptions_line(result.scenario)
    return " Or: ".join(sorted(lines))  # several only if the user has edited one of the scenarios


def headline(result: PipelineResult) -> tuple[str, Rows]:
    """The title and rows of the best answer there is: replayed, else simulated, else the table."""
    ap, mark = f"AP@{result.iou:g}", synthetic_mark(result.synthetic)
    if deliveries := replayed(result.deliveries):
        regions = next(iter(deliveries.values())).best.simulated.scenario.region_count
        return f"{ap} delivered to {regions} regions{mark}", _delivered_rows(deliveries)
    if system := result.scenario:
        return f"Simulated {ap} of {system.region_count} regions{mark}", policy_rows(result)
    return f"{ap} by age and volume; nothing was simulated{mark}", cost_rows(result)


def _delivered_rows(deliveries: dict[str, Delivery]) -> Rows:
    *_, last = deliveries.values()
    rows = [["policy"], *([replay.policy] for replay in replays.best_first(last.replays))]
    for boxes, found in deliveries.items():
        rows[0] += [f"AP, {_COLUMNS[boxes]}", "lead over the best baseline"]
        for row in rows[1:]:
            replay = found.policies.get(row[0])
            row += [f"{replay.streaming_ap:.3f}", _lead_cell(replay)] if replay else ["", ""]
    return rows


def _lead_cell(replay: ReplayResult) -> str:
    if replay.policy == replay.best_baseline:
        return _BEST_BASELINE
    return "" if replay.lead is None else with_interval(replay.lead, replay.lead_ci95, "+", 3)


def policy_rows(result: PipelineResult) -> Rows:
    """The policies as simulated on scenario.toml, the best first."""
    bound_ap = result.upper_bound_ap
    return rows_of(
        {
            "policy": own.policy,
            "AP": with_interval(own.mean_ap, own.mean_ap_ci95, digits=3),
            "of the upper bound": f"{own.mean_ap / bound_ap:.1%}" if bound_ap else "no bound",
            "worst region's AP": f"{own.worst_region_ap:.3f}",
            "fixed volume (Mb)": megabits(own.volume_mb) if own.volume_mb else "",
        }
        for own in sorted(result.policies.values(), key=lambda own: -own.mean_ap)
    )


def cost_rows(result: PipelineResult) -> Rows:
    """What age and volume cost in each scenario."""
    return rows_of(
        {
            "scenario": name,
            "AP when youngest": f"{own.fresh_ap:.3f} at {own.youngest_s:g} s",
            "half of it is lost by": f"{own.halved_s:.2f} s" if own.halved_s else "not reached",
            "AP when oldest": f"{own.oldest_ap:.3f} at {own.oldest_s:g} s",
            "largest volume (Mb)": megabits(own.full_mb),
            f"least that keeps {outcome.ENOUGH:.0%} (Mb)": megabits(own.enough_mb),
        }
        for name, own in result.summaries.items()
    )


def load_replays(found: Delivery) -> dict[str, ReplayResult]:
    """The policies that the figure of AP under load shows, by their label."""
    names = {name: name for name in ("scene-planner", "planner", "tamp")}
    names[_BEST_BASELINE] = found.best.best_baseline or ""
    return {label: found.policies[name] for label, name in names.items() if name in found.policies}


def message_rows(result: PipelineResult) -> Rows:
    """What the planner delivers on the same link with features, and with boxes; none if unknown."""
    features, rows = replayed(result.deliveries), []
    for name, found in replayed(result.box_messages).items():
        if name in features:
            sent = features[name].policies["planner"], found.policies["planner"]
            lead, reach = paired_lead(*(own.ap_by_seed for own in sent))
            better = "features" if lead > 0 else "boxes"
            if reach is None or abs(lead) <= reach:
                better = "no clear lead"
            figures = (f"{own.streaming_ap:.3f}" for own in sent)
            rows.append([_COLUMNS[name], *figures, with_interval(lead, reach, "+", 3), better])
    heads = ["AP delivered by planner", "features", "boxes", "lead of features", "answer"]
    return [heads, *rows] if rows else []


def message_sizes(result: PipelineResult) -> Rows:
    """What a frame's messages weigh and achieve with a codec; no rows without one."""
    rows = []
    boxes = result.box_messages.get(outcome.STALE, Delivery()).summaries
    for name, facts in result.table.protocol["scenarios"].items():
        if facts.get("codec"):
            rows.append(_message_row(f"{name}: {facts['codec']}", result.summaries[name], facts))
        if name in boxes:
            rows.append(_message_row(f"{name}: boxes", boxes[name], {}))
    heads = ["messages of a frame", "Mb", "kB", "AP@0.5", "AP@0.7", "compression measured"]
    return [heads, *rows] if rows else []


def _message_row(title: str, summary: outcome.ScenarioSummary, facts: dict[str, Any]) -> list[str]:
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


def ap_tables(summary: outcome.ScenarioSummary) -> Iterator[dict[str, Any]]:
    """A scenario's AP by volume and age for each IoU, starting with the report's own."""
    levels = summary.levels[::-1]
    every = pd.concat(levels)
    for iou in sorted(IOU_THRESHOLDS, key=lambda iou: iou != summary.iou):
        column = ap_column(iou)
        widths = (every[f"{column}_high"] - every[f"{column}_low"]).dropna()
        yield {
            "iou": f"{iou:g}",
            "ages": [f"{age_s:g}" for age_s in levels[0]["aoi_s"]],
            "frames": levels[0]["frames"].tolist(),
            "rows": [_level_row(level, column) for level in levels],
            "widths": None if widths.empty else (widths.median(), widths.max()),
        }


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


def protocol_rows(protocol: dict[str, Any], scenario: str) -> list[tuple[str, str]]:
    """How the AP of one of a table's scenarios was measured."""
    facts = protocol["scenarios"][scenario]
    passes, truth, draws = facts["inference"], facts["truth"], facts["resamples"]
    versions = {**protocol["versions"], **passes[-1]["versions"]}
    shortcuts = [f"--{name}" for name in ("fast", "tf32") if facts[name]]
    beyond, dropped = truth["beyond_reach"], facts["truth_dropped_share"]
    beyond = "" if beyond is None else f", of which {beyond:,} beyond reach"
    dropped = "" if dropped is None else f"; {dropped:.1%} of the labels are dropped by range"
    counting = dict(facts["volume_counting"])
    volume = [counting.pop("formula"), *(f"{name}: {value}" for name, value in counting.items())]
    devices = sorted({record["device"] for record in passes})
    size = f"{facts['frames']:,} frames{synthetic_mark(facts['synthetic'])}"
    size += f" in {facts['sequences']} sequence(s), {facts['sensors']} sensors"
    meaning = {word: f"{word}: {text}" for word, text in _MEANINGS.items()}
    return [
        ("Data", f"{size}; {len(facts['skipped_frames'])} frames skipped"),
        ("True boxes", f"{truth['boxes']:,}{beyond}{dropped}"),
        ("Method", f"{facts['method']}, with no fusion" if facts["no_fusion"] else facts["method"]),
        *((title, str(facts[key])) for key, title in _OPTIONAL_FACTS.items() if facts.get(key)),
        ("Weights", f"SHA-256 {facts['checkpoint_sha256']}"),
        ("Receiver", meaning[facts["receiver"]]),
        ("Volume", "; ".join(volume)),
        ("Compensation", protocol["compensate"]),
        ("Labels", meaning[protocol["labels"]]),
        ("Ranking", meaning[protocol["ranking"]]),
        ("Resamples", f"{draws}, of whole sequences" if draws else "none"),
        ("Intensity", "from the files" if facts["keep_intensity"] else "set to 1"),
        ("Computed with", ", ".join([facts["precision"], *shortcuts, *devices])),
        ("Versions", ", ".join(f"{name} {version}" for name, version in versions.items())),
    ]


def caveats(result: PipelineResult) -> list[str]:
    """The warnings that bear on the headline. The report has the others beside their figures."""
    found = [*result.warnings, *notes(result.deliveries, result)]
    if not replayed(result.deliveries):
        found += [f"{name}: {text}" for name, fit in result.fits.items() for text in fit.warnings]
        found += merged_warnings(result.policies.values())
    return list(dict.fromkeys(found))


def notes(deliveries: Mapping[str, Delivery], result: PipelineResult) -> list[str]:
    """The warnings about delivered APs, each once, after the names of those that it concerns."""
    named = []
    for name, found in deliveries.items():
        own = [*found.notes, *replays.input_warnings(found.replays)]
        if found.failure:
            own.append(f"no replay: {found.failure}")
        new = (text for text in dict.fromkeys(own) if text not in result.warnings)
        named += [f"{name}: {text}" for text in _merged(new, result.summaries)]
    every = [replay for found in deliveries.values() for replay in found.replays]
    return [*_merged(named, deliveries), *replays.policy_warnings(every)]


def _merged(texts: Iterable[str], prefixes: Collection[str]) -> list[str]:
    """A text that follows several of the `prefixes` stands once, after all of them."""
    names: dict[str, list[str]] = {}
    for note in texts:
        name, _, text = note.partition(": ")
        if name in prefixes:
            names.setdefault(text, []).append(name)
        else:
            names.setdefault(note, [])
    return [f"{', '.join(each)}: {text}" if each else text for text, each in names.items()]
