"""The report's charts: what age and volume cost, AP under load, and an overview of it all."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tamp.fitting.settings import ap_column
from tamp.report.figures import style
from tamp.report.figures.birdseye import INK, draw_panel
from tamp.report.figures.fits import log_ticks
from tamp.report.headline import load_replays
from tamp.report.outcome import TRACKED, Delivery, PipelineResult, replayed, synthetic_mark
from tamp.report.panels import Panel


def measurement_figures(result: PipelineResult) -> dict[str, Figure]:
    """Draw all scenarios' AP against age and against volume; the keys are the captions."""
    by_age, by_volume = style.new_figure(4.8, 2.9), style.new_figure(4.8, 2.9)
    _draw_measurements(by_age.add_subplot(), by_volume.add_subplot(), result)
    return {
        "Measured AP against age, at the largest volume": by_age,
        "Measured AP against volume, at the youngest age": by_volume,
    }


def load_figure(result: PipelineResult) -> Figure:
    """Draw the delivered AP against the number of regions."""
    figure = style.new_figure(4.8, 3.4)
    _draw_load(figure.add_subplot(), result)
    return figure


def overview_figure(result: PipelineResult, panels: Sequence[Panel]) -> Figure:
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
    tracked, every_mb = result.deliveries.get(TRACKED, Delivery()).summaries, []
    for (name, summary), colour, marker in zip(
        result.summaries.items(), style.PALETTE, style.MARKERS, strict=False
    ):
        levels = summary.levels
        sent = [level.iloc[0] for level in levels if level["volume_mb"].iloc[0] > 0]
        volumes_mb = [row["volume_mb"] for row in sent]
        every_mb += volumes_mb
        for axes, x, points in (
            (by_age, levels[-1]["aoi_s"], [row for _, row in levels[-1].iterrows()]),
            (by_volume, volumes_mb, sent),
        ):
            ap, low, high = ([row[column + end] for row in points] for end in ("", "_low", "_high"))
            axes.plot(x, ap, color=colour, marker=marker, markersize=4, label=style.plain(name))
            axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        if name in tracked:
            rows = tracked[name].levels[-1]
            by_age.plot(rows["aoi_s"], rows[column], "--", color=colour, linewidth=1.3)
    if tracked:
        by_age.plot([], [], "--", color=style.GREY, linewidth=1.3, label="with a tracker")
    style.tidy(by_age).set(xlabel="Age (s)", ylabel=f"AP@{result.iou:g}", ylim=(0, 1.02))
    style.tidy(by_volume).set(xlabel="Volume (Mb)", ylabel=f"AP@{result.iou:g}", ylim=(0, 1.02))
    if not every_mb:
        by_volume.annotate("nothing is sent", (0.5, 0.5), xycoords="axes fraction", ha="center")
    else:
        by_volume.set_xscale("log")
        log_ticks(by_volume.xaxis, np.array(every_mb))
    for axes, title in ((by_age, "What age costs"), (by_volume, "What volume buys")):
        axes.legend(frameon=False, fontsize=9)
        _title(axes, title)


def _draw_load(axes: Axes, result: PipelineResult) -> None:
    points = {regions: load_replays(found) for regions, found in replayed(result.load).items()}
    labels = dict.fromkeys(label for replays in points.values() for label in replays)
    for label, colour, marker in zip(labels, style.PALETTE, style.MARKERS, strict=False):
        own = {regions: replays[label] for regions, replays in points.items() if label in replays}
        ap = np.array([replay.streaming_ap for replay in own.values()])
        reach = np.array([replay.streaming_ap_ci95 or 0 for replay in own.values()])
        axes.plot(list(own), ap, color=colour, marker=marker, markersize=4, label=label)
        axes.fill_between(list(own), ap - reach, ap + reach, color=colour, alpha=0.12, linewidth=0)
    style.tidy(axes).set(xticks=list(points), ylabel=f"Delivered AP@{result.iou:g}", ylim=(0, 1.02))
    axes.set_xlabel("Regions, with a tracker and one task at a time")
    axes.legend(loc="lower left", frameon=False, fontsize=9)
    _title(axes, f"What each policy delivers{synthetic_mark(result.synthetic)}")


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", size=10.5, weight="bold", color=INK)
