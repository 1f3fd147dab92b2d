"""The pipeline's results in words, for the report and the terminal."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.table_file import ap_column
from tamp.report.outcome import (
    MODELS,
    SCENARIO,
    TABLE,
    PipelineResult,
    levels_of,
    policy_result,
    scenario_names,
)

ENOUGH = 0.95  # of the AP at the largest volume


@dataclass(frozen=True)
class Curves:
    """The figures that sum up one scenario. Ages are at the largest volume."""

    youngest_s: float
    oldest_s: float
    fresh_ap: float
    oldest_ap: float
    halved_s: float | None  # linear between the measured ages
    full_mb: float
    enough_mb: float  # the least measured volume that keeps `ENOUGH` of the fresh AP


def volume_mb(level: pd.DataFrame) -> float:
    return float(level["volume_bytes"].iloc[0]) / BYTES_PER_MEGABIT


def megabits(value_mb: float) -> str:
    return f"{value_mb:,.0f}" if value_mb >= 100 else f"{value_mb:.3g}"


def curves_of(result: PipelineResult, scenario: str) -> Curves:
    column, levels = ap_column(result.iou), levels_of(result, scenario)
    ages_s, ap = levels[-1]["aoi_s"].to_numpy(), levels[-1][column].to_numpy()
    halved_s = None
    if ap[0] > 0 and (below := np.flatnonzero(ap <= ap[0] / 2)).size:
        pair = [below[0], below[0] - 1]
        halved_s = float(np.interp(ap[0] / 2, ap[pair], ages_s[pair]))
    enough = next(level for level in levels if level[column].iloc[0] >= ENOUGH * ap[0])
    return Curves(
        youngest_s=float(ages_s[0]),
        oldest_s=float(ages_s[-1]),
        fresh_ap=float(ap[0]),
        oldest_ap=float(ap[-1]),
        halved_s=halved_s,
        full_mb=volume_mb(levels[-1]),
        enough_mb=volume_mb(enough),
    )


def perception_sentences(result: PipelineResult, scenario: str) -> str:
    """What age and volume cost in one scenario."""
    curves = curves_of(result, scenario)
    when = "when fresh" if curves.youngest_s == 0 else f"at an age of {curves.youngest_s:g} s"
    text = f"AP@{result.iou:g} is {curves.fresh_ap:.3f} {when}, at {megabits(curves.full_mb)} Mb"
    text += " a frame."
    if curves.fresh_ap == 0:
        return text
    if curves.oldest_s > curves.youngest_s:
        half = (
            f"Half of that is gone after {curves.halved_s:.2f} s, and " if curves.halved_s else ""
        )
        left = f"{curves.oldest_ap:.3f}" if curves.oldest_ap >= 0.005 else "next to nothing"
        text += f" {half or 'Of that, '}{left} is left after {curves.oldest_s:g} s."
    if curves.enough_mb == 0:
        text += f" The receiver alone, with nothing sent, has {ENOUGH:.0%} of the fresh AP or more."
    elif curves.enough_mb < curves.full_mb:
        text += (
            f" Sending {megabits(curves.enough_mb)} Mb ({_share(curves.enough_mb / curves.full_mb)}"
            f" of the data) keeps {ENOUGH:.0%} of the fresh AP or more."
        )
    return text


def scheduling_sentences(result: PipelineResult) -> str:
    """How TAMP, the best baseline and the planner stand against the bound."""
    tamp, planner = policy_result(result, "tamp"), policy_result(result, "planner")
    if not (result.comparison and result.scenario and tamp and planner):
        return "The table determines no complete model, so nothing was simulated."
    bound = result.comparison.bound.upper_bound_ap
    text = (
        f"With {result.scenario.region_count} regions and {result.scenario.capacity} tasks at a "
        f"time, TAMP's simulated mean AP is {tamp.mean_ap:.3f} ({tamp.worst_region_ap:.3f} in its "
        "worst region)."
    )
    if baselines := [one for one in result.comparison.results if one.volume_mb is not None]:
        best = max(baselines, key=lambda one: one.mean_ap)
        text += f" The best baseline, {best.policy}, has {best.mean_ap:.3f}."
    share = f", {planner.mean_ap / bound:.1%} of" if bound > 0 else ", against"
    text += (
        f" The planner has {planner.mean_ap:.3f}{share} the {bound:.3f} that no policy within the "
        "budget can exceed in the long run."
    )
    if result.scenario.compensation:  # or the figures could not be squared with the table's
        text += " Like the paper, this assumes that the first 0.1 s of age is compensated."
    return text


def scale_sentence(result: PipelineResult) -> str | None:
    """Why the simulated system is not the paper's, if it is not."""
    if result.scenario is None or result.scale == 1:
        return None
    if result.scale is None:
        return "The simulated system is the one in scenario.toml, as it was edited."
    needed_mb = max(curves_of(result, name).enough_mb for name in scenario_names(result))
    return (
        f"The paper's rates and budget are made for tasks of 8 to 14 Mb, and this network needs "
        f"at most {megabits(needed_mb)} Mb for {ENOUGH:.0%} of its AP. Both are scaled by "
        f"{result.scale:g} here, so these results do not compare with the paper's."
    )


def _share(part: float) -> str:
    return f"{100 * part:.2g}%" if part < 0.1 else f"{part:.0%}"


def summary_text(result: PipelineResult) -> str:
    """The headline for a terminal, and where the files are."""
    mark = " (synthetic)" * result.synthetic
    paragraphs = [
        *(f"{name}{mark}: {perception_sentences(result, name)}" for name in scenario_names(result)),
        f"scheduling{mark}: {scheduling_sentences(result)}",
        *filter(None, [scale_sentence(result)]),
    ]
    files = {"table": result.out / TABLE, "models": result.out / MODELS}
    if result.scenario:
        files["scenario"] = result.out / SCENARIO
    listed = [
        f"{name + ':':9} {path}" for name, path in (files | {"report": result.report}).items()
    ]
    wrapped = (textwrap.fill(text, 96, break_on_hyphens=False) for text in paragraphs)
    return "\n\n".join([*wrapped, "\n".join(listed)])
