"""The pipeline's report and its charts: one HTML file, with no script and nothing fetched."""

import base64
import struct
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tamp import __version__
from tamp._files.atomic import write_text
from tamp._text import synthetic_mark
from tamp.fitting.results import parameter_table
from tamp.fitting.settings import ap_column
from tamp.report import outcome, replays, tables
from tamp.report.figures import style
from tamp.report.figures.birdseye import INK, Panel, draw_panel, panel_figure
from tamp.report.figures.fits import best_formula_figure, log_ticks
from tamp.report.outcome import Delivery, PipelineResult, replayed
from tamp.scheduler.results import merged_warnings


def write_report(result: PipelineResult, panels: Mapping[str, Sequence[Panel]]) -> None:
    """Write the report and the overview picture. `panels` show one frame of each scenario."""
    *_, last_panels = panels.values()
    figure = _overview_figure(result, last_panels)
    style.save(figure, (result.out / outcome.OVERVIEW).with_suffix(""), dpi=110)

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    folder = files("tamp.report.html")
    page = environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        css=folder.joinpath("page.css").read_text("utf-8"),
        made=f"tamp {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        result=result,
        dataset=result.dataset.resolve().name,
        panels=panels,
        loads={f"{regions} regions": found for regions, found in result.load.items()},
        # Every formula was tried on the stale table.
        drawn_fits=result.deliveries.get(outcome.STALE, Delivery()).fits or result.fits,
        tables=tables,
        charts=_charts(result),
        replayed=replayed,
        replay_rows=replays.replay_rows,
        merged_warnings=merged_warnings,
        parameter_table=parameter_table,
        embedded=_embedded,
        panel_figure=panel_figure,
        best_formula_figure=best_formula_figure,
    )
    write_text(result.report, page)


def _embedded(figure: Figure) -> tuple[str, int, int]:
    """A PNG as a data URL, and its width and height in pixels."""
    png = style.render(figure)
    width, height = struct.unpack(">II", png[16:24])
    return f"data:image/png;base64,{base64.b64encode(png).decode()}", width, height


def _charts(result: PipelineResult) -> dict[str, Figure]:
    """The overview's charts, each as a figure of its own."""
    charts = {"age": style.new_figure(4.8, 2.9), "volume": style.new_figure(4.8, 2.9)}
    _draw_measurements(charts["age"].add_subplot(), charts["volume"].add_subplot(), result)
    if replayed(result.load):
        charts["load"] = style.new_figure(4.8, 3.4)
        _draw_load(charts["load"].add_subplot(), result)
    return charts


def _overview_figure(result: PipelineResult, panels: Sequence[Panel]) -> Figure:
    """Draw one frame over AP against age, against volume and against the number of regions."""
    top_in = 3.9 * max((panel.backdrop.window.shape for panel in panels), default=0) + 0.5
    figure = style.new_figure(12, top_in + 3.2)
    halves = figure.add_gridspec(2, 1, height_ratios=[top_in, 3.0])
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    for place, panel in enumerate(panels, 1):
        draw_panel(top.add_subplot(1, len(panels), place), panel, 3.9)
    by_age, by_volume, *by_load = bottom.subplots(1, 3 if replayed(result.load) else 2)
    _draw_measurements(by_age, by_volume, result)
    if by_load:
        _draw_load(by_load[0], result)
    title = "Synthetic scenes" if result.synthetic else style.plain(result.dataset.name[:40])
    if panels:
        title += ": ground truth in grey, correct detections in green, false ones in orange"
    figure.suptitle(title, fontsize=10.5, color=style.GREY)
    return figure


def _draw_measurements(by_age: Axes, by_volume: Axes, result: PipelineResult) -> None:
    column = ap_column(result.iou)
    tracked, every_mb = result.deliveries.get(outcome.TRACKED, Delivery()).summaries, []
    for (name, summary), colour, marker in zip(
        result.summaries.items(), style.PALETTE, style.MARKERS, strict=False
    ):
        youngest = pd.concat(level.head(1) for level in summary.levels)
        sent, fullest = youngest[youngest["volume_mb"] > 0], summary.levels[-1]
        every_mb += sent["volume_mb"].tolist()
        for axes, x, rows in ((by_age, "aoi_s", fullest), (by_volume, "volume_mb", sent)):
            ap, low, high = (rows[column + end] for end in ("", "_low", "_high"))
            axes.plot(rows[x], ap, c=colour, marker=marker, markersize=4, label=style.plain(name))
            axes.fill_between(rows[x], low, high, color=colour, alpha=0.15, linewidth=0)
        if name in tracked:
            rows = tracked[name].levels[-1]
            by_age.plot(rows["aoi_s"], rows[column], "--", color=colour, linewidth=1.3)
    if tracked:
        by_age.plot([], [], "--", color=style.GREY, linewidth=1.3, label="with a tracker")
    if not every_mb:
        by_volume.annotate("nothing is sent", (0.5, 0.5), xycoords="axes fraction", ha="center")
    else:
        by_volume.set_xscale("log")
        log_ticks(by_volume.xaxis, np.array(every_mb))
    _label(by_age, "What age costs", "Age (s)", f"AP@{result.iou:g}")
    _label(by_volume, "What volume buys", "Volume (Mb)", f"AP@{result.iou:g}")


def _draw_load(axes: Axes, result: PipelineResult) -> None:
    points = {count: tables.load_replays(found) for count, found in replayed(result.load).items()}
    labels = dict.fromkeys(label for shown in points.values() for label in shown)
    for label, colour, marker in zip(labels, style.PALETTE, style.MARKERS, strict=False):
        own = {regions: shown[label] for regions, shown in points.items() if label in shown}
        ap = np.array([replay.streaming_ap for replay in own.values()])
        reach = np.array([replay.streaming_ap_ci95 or 0 for replay in own.values()])
        axes.plot(list(own), ap, color=colour, marker=marker, markersize=4, label=label)
        axes.fill_between(list(own), ap - reach, ap + reach, color=colour, alpha=0.12, linewidth=0)
    axes.set_xticks(list(points))
    title = f"What each policy delivers{synthetic_mark(result.synthetic)}"
    xlabel = "Regions, with a tracker and one task at a time"
    _label(axes, title, xlabel, f"Delivered AP@{result.iou:g}", legend="lower left")


def _label(axes: Axes, title: str, xlabel: str, ylabel: str, legend: Any = "best") -> None:
    style.tidy(axes).set(xlabel=xlabel, ylabel=ylabel, ylim=(0, 1.02))
    axes.set_title(title, loc="left", size=10.5, weight="bold", color=INK)
    axes.legend(loc=legend, frameon=False, fontsize=9)
