"""The pipeline's answers as rows of text, for the report and the terminal."""

from collections.abc import Collection, Iterable, Mapping

from tamp._files.atomic import json_text
from tamp._text import text_table
from tamp.report.outcome import (
    ENOUGH,
    Delivery,
    PipelineResult,
    megabits,
    replayed,
    synthetic_mark,
)
from tamp.report.replays import ReplayResult, policy_warnings
from tamp.scheduler import paired_lead
from tamp.scheduler.assumptions import assumptions_line
from tamp.scheduler.results import merged_warnings

Rows = list[list[str]]  # the heads come first
BEST_BASELINE = "best baseline"
_COLUMNS = {"stale": "no tracker", "tracked": "with a tracker"}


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
    ap = f"AP@{result.iou:g}"
    if deliveries := replayed(result.deliveries):
        system = next(iter(deliveries.values())).best.simulated.scenario
        title, rows = (
            f"{ap} delivered to {system.region_count} regions",
            _delivered_rows(deliveries),
        )
    elif result.scenario:
        title, rows = (
            f"Simulated {ap} of {result.scenario.region_count} regions",
            policy_rows(result),
        )
    else:
        title, rows = f"{ap} by age and volume; nothing was simulated", cost_rows(result)
    return title + synthetic_mark(result.synthetic), rows


def _delivered_rows(deliveries: dict[str, Delivery]) -> Rows:
    *_, last = deliveries.values()
    names = [replay.policy for replay in sorted(last.replays, key=lambda own: -own.streaming_ap)]
    rows = [["policy"], *([name] for name in names)]
    for boxes, found in deliveries.items():
        rows[0] += [f"AP, {_COLUMNS[boxes]}", "lead over the best baseline"]
        for row in rows[1:]:
            replay = found.policies.get(row[0])
            row += [f"{replay.streaming_ap:.3f}", lead_cell(replay)] if replay else ["", ""]
    return rows


def lead_cell(replay: ReplayResult) -> str:
    """A policy's lead over the best baseline, paired by seed."""
    if replay.policy == replay.best_baseline:
        return BEST_BASELINE
    return "" if replay.lead is None else with_interval(replay.lead, replay.lead_ci95, sign="+")


def with_interval(mean: float, half_width: float | None, sign: str = "") -> str:
    """An AP or a difference, with its 95% interval if there were several seeds."""
    return f"{mean:{sign}.3f}" + ("" if half_width is None else f" ± {half_width:.3f}")


def policy_rows(result: PipelineResult) -> Rows:
    """The policies as simulated on scenario.toml, the best first."""
    bound_ap = result.upper_bound_ap
    rows = [["policy", "AP", "of the upper bound", "worst region's AP", "fixed volume (Mb)"]]
    for own in sorted(result.policies.values(), key=lambda own: -own.mean_ap):
        rows.append(
            [
                own.policy,
                with_interval(own.mean_ap, own.mean_ap_ci95),
                f"{own.mean_ap / bound_ap:.1%}" if bound_ap else "no bound",
                f"{own.worst_region_ap:.3f}",
                megabits(own.volume_mb) if own.volume_mb else "",
            ]
        )
    return rows


def cost_rows(result: PipelineResult) -> Rows:
    """What age and volume cost in each scenario."""
    heads = ["scenario", "AP when youngest", "half of it is lost by", "AP when oldest"]
    rows = [[*heads, "largest volume (Mb)", f"least that keeps {ENOUGH:.0%} (Mb)"]]
    for name, summary in result.summaries.items():
        rows.append(
            [
                name,
                f"{summary.fresh_ap:.3f} at {summary.youngest_s:g} s",
                f"{summary.halved_s:.2f} s" if summary.halved_s else "not reached",
                f"{summary.oldest_ap:.3f} at {summary.oldest_s:g} s",
                megabits(summary.full_mb),
                megabits(summary.enough_mb),
            ]
        )
    return rows


def load_replays(found: Delivery) -> dict[str, ReplayResult]:
    """The policies that the figure of AP under load shows, by their label."""
    shown = {name: found.policies.get(name) for name in ("scene-planner", "planner", "tamp")}
    shown[BEST_BASELINE] = found.best_baseline
    return {label: replay for label, replay in shown.items() if replay}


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
            rows.append([_COLUMNS[name], *figures, with_interval(lead, reach, sign="+"), better])
    heads = ["AP delivered by planner", "features", "boxes", "lead of features", "answer"]
    return [heads, *rows] if rows else []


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
        about_policies = {text for own in found.replays for text in policy_warnings([own])}
        own = [*found.notes, *(text for own in found.replays for text in own.warnings)]
        if found.failure:
            own.append(f"no replay: {found.failure}")
        new = (
            text for text in dict.fromkeys(own) if text not in {*result.warnings, *about_policies}
        )
        named += [f"{name}: {text}" for text in _merged(new, result.summaries)]
    every = [replay for found in deliveries.values() for replay in found.replays]
    return [*_merged(named, deliveries), *policy_warnings(every)]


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
