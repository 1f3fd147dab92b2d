"""The pipeline's results in words, for the report and the terminal."""

import textwrap

from tamp._files.atomic import json_text
from tamp._text import text_table
from tamp.report import delivered, outcome
from tamp.report.outcome import ENOUGH, PipelineResult, ScenarioSummary, megabits
from tamp.scheduler.policies import BASELINES


def perception_sentences(summary: ScenarioSummary) -> str:
    """Say what age and volume cost."""
    when = "when fresh" if summary.youngest_s == 0 else f"at an age of {summary.youngest_s:g} s"
    text = f"AP@{summary.iou:g} is {summary.fresh_ap:.3f} {when}, "
    text += f"at {megabits(summary.full_mb)} Mb a frame."
    if summary.fresh_ap == 0:
        return text
    if summary.oldest_s > summary.youngest_s:
        half = (
            f"Half of that is gone after {summary.halved_s:.2f} s, and " if summary.halved_s else ""
        )
        left = f"{summary.oldest_ap:.3f}" if summary.oldest_ap >= 0.005 else "next to nothing"
        text += f" {half or 'Of that, '}{left} is left after {summary.oldest_s:g} s."
    if summary.enough_mb == 0 < summary.full_mb:
        text += f" The receiver alone, with nothing sent, has {ENOUGH:.0%} of the fresh AP or more."
    elif summary.enough_mb < summary.full_mb:
        share = _share(summary.enough_mb / summary.full_mb)
        text += f" Sending {megabits(summary.enough_mb)} Mb ({share} of the data) "
        text += f"keeps {ENOUGH:.0%} of the fresh AP or more."
    return text


def scheduling_sentences(result: PipelineResult) -> str:
    """Say how TAMP, the best baseline and the planner stand against the bound."""
    tamp, planner = result.policies.get("tamp"), result.policies.get("planner")
    if not (result.comparison and result.scenario and tamp and planner):
        return "The table determines no complete model, so nothing was simulated."
    text = (
        f"With {result.scenario.region_count} regions and {result.scenario.capacity} tasks at a "
        f"time, TAMP's simulated mean AP is {tamp.mean_ap:.3f} ({tamp.worst_region_ap:.3f} in its "
        "worst region)."
    )
    if baselines := [one for one in result.comparison.results if one.policy in BASELINES]:
        best = max(baselines, key=lambda one: one.mean_ap)
        text += f" The best baseline, {best.policy}, has {best.mean_ap:.3f}."
    text += f" The planner has {planner.mean_ap:.3f}"
    if (bound := result.upper_bound_ap) is None:
        why = result.comparison.no_bound or "there is no bound"
        text += f". {why[0].upper()}{why[1:]}."
    else:
        text += f", {planner.mean_ap / bound:.1%} of" if bound > 0 else ", against"
        text += f" the {bound:.3f} that no policy within the budget can exceed in the long run."
    if result.assumes_compensation:  # or the figures could not be squared with the table's
        text += " Like the paper, this assumes that the first 0.1 s of age is compensated."
    return text


def scale_sentence(result: PipelineResult) -> str | None:
    """Say why the simulated system is not the paper's.

    Args:
        result: What the pipeline found.

    Returns:
        None if it is the paper's, or if nothing was simulated.
    """
    if result.scenario is None or result.scale == 1:
        return None
    if result.scale is None:
        return "The simulated system is the one in scenario.toml, as it was edited."
    needed_mb = max(summary.enough_mb for summary in result.summaries.values())
    if any(group.rate_trace for group in result.scenario.regions):
        return (
            f"The paper's budget is scaled by {result.scale:g} to suit this network's volumes. The "
            "recorded links are not: --trace-mean-mbps sets their mean rate."
        )
    return (
        f"The paper's rates and budget are made for tasks of 8 to 14 Mb, and this network needs "
        f"at most {megabits(needed_mb)} Mb for {ENOUGH:.0%} of its AP. Both are scaled by "
        f"{result.scale:g} here, so these results do not compare with the paper's."
    )


def _share(part: float) -> str:
    return f"{100 * part:.2g}%" if part < 0.1 else f"{part:.0%}"


def summary_text(result: PipelineResult, *, as_json: bool = False) -> str:
    """Write the result for a terminal."""
    if as_json:
        return json_text(result.to_dict())
    mark = " (synthetic)" * result.synthetic
    replays, blocks = delivered.replayed(result), []
    if replays:
        above = [cell for boxes in replays for cell in (f"{boxes}:", "", "worst", "time")]
        heads = ["policy", *["replayed", "simulated", "region", "capped"] * len(replays)]
        rows = [["", *above], heads, *(row[:-1] for row in delivered.policy_rows(result))]
        blocks.append(f"AP@{result.iou:g} that each policy delivers{mark}\n{text_table(rows)}")
    paragraphs = [
        *(
            f"{boxes} boxes{mark}: {delivered.delivery_sentences(one)}"
            for boxes, one in replays.items()
        ),
        delivered.gap_sentence(result),
        *(f"{name}{mark}: {perception_sentences(one)}" for name, one in result.summaries.items()),
        delivered.formula_sentence(result),
        f"{'scenario.toml, not replayed' if replays else 'scheduling'}{mark}: "
        + scheduling_sentences(result),
        scale_sentence(result),
    ]
    blocks += [textwrap.fill(text, 96, break_on_hyphens=False) for text in paragraphs if text]
    files = {"table": result.out / outcome.TABLE, "models": result.out / outcome.MODELS}
    if result.scenario:
        files["scenario"] = result.out / outcome.SCENARIO
    files |= {boxes: result.out / boxes for boxes, one in result.deliveries.items() if one.table}
    listed = (
        f"{name + ':':9} {path}" for name, path in (files | {"report": result.report}).items()
    )
    return "\n\n".join([*blocks, "\n".join(listed)])
