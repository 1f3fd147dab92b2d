"""The report's charts: the measured curves, the policies, and an overview of it all."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tamp.fitting.settings import ap_column
from tamp.report.delivered import replayed
from tamp.report.figures import style
from tamp.report.figures.birdseye import draw_panel
from tamp.report.figures.delivered import draw_delivered
from tamp.report.figures.fits import log_ticks
from tamp.report.outcome import TRACKED, Delivery, PipelineResult, megabits
from tamp.report.panels import FrameViews
from tamp.scheduler import Comparison


def measurement_figures(result: PipelineResult) -> dict[str, Figure]:
    """Draw all scenarios' AP against age and against volume."""
    by_age, by_volume = style.new_figure(4.8, 2.9), style.new_figure(4.8, 2.9)
    _draw_measurements(by_age.add_subplot(), by_volume.add_subplot(), result)
    return {
        "Measured AP against age, at the largest volume": by_age,
        "Measured AP against volume, at the youngest age": by_volume,
    }


def policies_figure(comparison: Comparison, synthetic: bool) -> Figure:
    """Draw each policy's simulated mean AP, under the bound if there is one."""
    figure = style.new_figure(4.8, 3.6)
    _draw_policies(figure.add_subplot(), comparison)
    figure.suptitle(f"Simulated policies{' (synthetic)' * synthetic}", fontsize=10.5)
    return figure


def overview_figure(result: PipelineResult, views: FrameViews | None) -> Figure:
    """Draw one frame over AP against age, AP against volume, and the policies.

    Args:
        result: What the pipeline found.
        views: The frame's panels; None leaves them out.

    Returns:
        A wide figure.
    """
    panels = []
    if views:
        others = views.by_compensation or [
            *views.by_volume[1:][-2:][:1],
            *views.by_age[1:][-2:][:1],
        ]
        panels = [views.by_volume[0], *others]
    top_in = 3.9 * max((one.backdrop.window.shape for one in panels), default=0) + 0.5
    figure = style.new_figure(12, top_in + 3.2)
    halves = figure.add_gridspec(2, 1, height_ratios=[top_in, 3.0])
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    for place, panel in enumerate(panels, 1):
        draw_panel(top.add_subplot(1, len(panels), place), panel, 3.9)
    by_age, by_volume, *rest = bottom.subplots(1, 3 if result.comparison else 2)
    _draw_measurements(by_age, by_volume, result)
    if replayed(result):
        draw_delivered(rest[0], result)
        _title(rest[0], "What each policy delivers")
    elif result.comparison:
        _draw_policies(rest[0], result.comparison)
        _title(rest[0], "Whom to schedule")
    origin = "Synthetic scenes" if result.synthetic else style.plain(result.dataset.name[:40])
    key = (
        ": truth in grey, correct detections in green, false ones in orange; tinted cells are sent"
    )
    figure.suptitle(origin + key * bool(panels), fontsize=10.5, color=style.GREY)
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
        by_age.plot([], [], "--", color=style.GREY, linewidth=1.3, label="tracked, by age")
    style.tidy(by_age).set(xlabel="Age (s)", ylabel=f"AP@{result.iou:g}", ylim=(0, 1.02))
    style.tidy(by_volume).set(xlabel="Volume (Mb)", ylabel=f"AP@{result.iou:g}", ylim=(0, 1.02))
    if not every_mb:
        by_volume.annotate("nothing is sent", (0.5, 0.5), xycoords="axes fraction", ha="center")
    else:
        by_volume.set_xscale("log")
        log_ticks(by_volume.xaxis, np.array(every_mb))
    keys = by_age.get_legend_handles_labels()  # tracked curves leave that chart no free corner
    (by_volume if tracked else by_age).legend(*keys, frameon=False, fontsize=9)
    _title(by_age, "What age costs")
    _title(by_volume, "What volume buys")


def _draw_policies(axes: Axes, comparison: Comparison) -> None:
    results = sorted(comparison.results, key=lambda one: one.mean_ap)
    places = np.arange(len(results))
    colours = [
        "#B6BDC8" if one.volume_mb else style.GREEN if one.policy == "planner" else style.SKY
        for one in results
    ]
    means, reaches = [one.mean_ap for one in results], [one.mean_ap_ci95 or 0 for one in results]
    axes.barh(places, means, 0.68, color=colours, xerr=reaches, error_kw={"elinewidth": 1})
    worst = [one.worst_region_ap for one in results]
    axes.plot(
        worst, places, "d", color=style.BLACK, markersize=4, clip_on=False, label="worst region"
    )
    right = max(*means, 0.01)
    if comparison.bound:
        right = max(right, bound := comparison.bound.upper_bound_ap)
        axes.axvline(bound, color=style.VERMILION, ls="--", linewidth=1.2, label="upper bound")
    for place, mean in enumerate(means):
        axes.text(1.16 * right, place, f"{mean:.3f}", ha="right", va="center", fontsize=9)
    names = [
        f"{one.policy}" + (f", {megabits(one.volume_mb)} Mb" if one.volume_mb else "")
        for one in results
    ]
    axes.set_yticks(places, names)
    axes.set(xlabel="Mean AP", xlim=(0, 1.17 * right), ylim=(-1.5, len(results) - 0.5))
    style.tidy(axes).grid(False, axis="y")
    axes.legend(
        loc="lower left",
        ncols=2,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
        columnspacing=0.8,
        handletextpad=0.3,
    )


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", size=10.5, weight="bold", color="#1F2937")
