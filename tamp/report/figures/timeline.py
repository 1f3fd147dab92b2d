"""A few seconds of one run: each region's rate, scans, tasks, stalls and age."""

import textwrap
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tamp._errors import InputError
from tamp.report.figures import style
from tamp.report.figures.style import BLACK, GREEN, GREY, SKY, VERMILION
from tamp.scheduler import Result

_MOST_REGIONS = 20
_MOST_SLOTS = 2000
_ROW_IN = 0.48


def save_timeline(result: Result, path: str | PathLike[str], *, seconds: float = 5.0) -> None:
    """Draw each region's rate, tasks, stalls and age at the start of the first run.

    Args:
        result: From `simulate(..., trace=True)`.
        path: A .png, .pdf or .svg file.
        seconds: How much of the run to draw, up to 2000 slots.
    """
    ending = style.file_format(path)
    style.save(timeline_figure(result, seconds=seconds), Path(path).with_suffix(""), (ending,))


def timeline_figure(result: Result, *, seconds: float = 5.0) -> Figure:
    """The start of the first run, a row per region. Of many, twenty are spread over all."""
    trace, scenario, names = result.trace, result.scenario, result.regions["name"]
    if trace.empty:
        raise InputError("a timeline needs the result of simulate(..., trace=True)")
    slot_s, count = scenario.slot_ms / 1000, len(names)
    slots = min(max(round(seconds / slot_s), 1), _MOST_SLOTS, scenario.slots)
    shown = np.linspace(0, count - 1, min(count, _MOST_REGIONS)).round().astype(int)
    trace = trace[(trace["slot"] < slots) & trace["region"].isin(shown)]

    figure = style.new_figure(11, 1.5 + _ROW_IN * len(shown))
    grid = figure.subplots(len(shown), 2, sharex=True, squeeze=False, width_ratios=(5, 3))
    for (rate_axes, age_axes), index in zip(grid, shown, strict=True):
        _draw_region(rate_axes, age_axes, trace[trace["region"] == index], slot_s)
        label = style.plain(f"{index} {names[index][:18]}")
        rate_axes.set_ylabel(label, rotation=0, ha="right", va="center", fontsize=8)
        rate_axes.set_ylim(0, 1.05 * rate_axes.dataLim.y1)
        age_axes.set_ylim(0, 1.05 * trace["aoi_slots"].max() * slot_s)
    titles = ("Rate that the policy sees (Mbit/s), and tasks", "Age of the latest result (s)")
    for column, title in zip(grid.T, titles, strict=True):
        column[0].set_xlim(0, slots * slot_s)
        column[0].set_title(title, fontsize=9)
        column[-1].set_xlabel("Time (s)", fontsize=9)
    legend = [Line2D([], [], color=BLACK, lw=0.8, label="rate"), Patch(color=SKY, label="task")]
    if "stalled" in trace:
        legend.append(Patch(color=VERMILION, label="stall: the task's link is down"))
    if "scan_age_slots" in trace:
        legend.append(Line2D([], [], color=GREEN, lw=0, marker="|", label="a scan ends"))
    figure.legend(handles=legend, loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    notes = [
        result.policy + (f" at {result.volume_mb:g} Mb" if result.volume_mb else ""),
        f"seed {result.seeds.start}",
        f"capacity {scenario.capacity}",
        f"{len(shown)} of {count} regions" if len(shown) < count else "",
        "models fitted on synthetic data" if result.synthetic else "",
    ]
    title = "; ".join(filter(None, notes)) + "\n" + textwrap.fill(result.assumptions, 160)
    figure.suptitle("\n".join(map(style.plain, title.splitlines())), fontsize=9, color=GREY)
    return figure


def _draw_region(rate_axes: Axes, age_axes: Axes, rows: pd.DataFrame, slot_s: float) -> None:
    edges_s = np.arange(len(rows) + 1) * slot_s
    task = (rows["started_mb"] > 0).cumsum()
    stalled = rows.get("stalled", rows["active"] & False)
    for chosen, spans, colour, height, edge in (
        (rows["active"], task, SKY, 1.0, "white"),
        (stalled, (~stalled).cumsum(), VERMILION, 0.35, "none"),
    ):
        slots = rows["slot"][chosen].groupby(spans[chosen]).agg(["min", "size"]).to_numpy()
        look: dict[str, Any] = {"facecolor": colour, "edgecolor": edge, "linewidth": 0.3}
        across = rate_axes.get_xaxis_transform()
        rate_axes.broken_barh(slots * slot_s, (0, height), transform=across, **look)
    rate_axes.stairs(rows["rate_mbps"], edges_s, baseline=None, color=BLACK, lw=0.6, zorder=3)
    age_axes.stairs(rows["aoi_slots"] * slot_s, edges_s, baseline=None, color=BLACK, lw=0.8)
    if "scan_age_slots" in rows and rows["scan_age_slots"].any():
        ends_s = rows["slot"][rows["scan_age_slots"] == 0] * slot_s
        rate_axes.vlines(ends_s, 0.8, 1, transform=across, color=GREEN, lw=1, zorder=4)
    for axes in (rate_axes, age_axes):
        style.tidy(axes).tick_params(labelsize=7)
