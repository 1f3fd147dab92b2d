"""The chart of what each policy delivers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tamp.report.delivered import ranked_policies, replayed
from tamp.report.figures import style
from tamp.report.outcome import STALE, TRACKED, PipelineResult

_COLOURS = {STALE: "#B6BDC8", TRACKED: style.SKY}
_BAR = 0.4


def delivered_figure(result: PipelineResult) -> Figure:
    """Draw each policy's replayed AP beside its simulated one."""
    figure = style.new_figure(4.8, 4.0)
    draw_delivered(figure.add_subplot(), result)
    return figure


def draw_delivered(axes: Axes, result: PipelineResult) -> None:
    """Draw that chart on any axes."""
    names, deliveries = ranked_policies(result), replayed(result)
    right = max(
        max(one.streaming_ap, one.simulated.mean_ap, 0.01)
        for delivery in deliveries.values()
        for one in delivery.replays
    )
    for step, (boxes, delivery) in enumerate(deliveries.items()):
        shift = _BAR * (step - (len(deliveries) - 1) / 2)
        places = np.array([names.index(one.policy) for one in delivery.replays]) + shift
        means = [one.streaming_ap for one in delivery.replays]
        axes.barh(places, means, _BAR, color=_COLOURS[boxes], edgecolor="white", linewidth=0.5)
        promised = [one.simulated.mean_ap for one in delivery.replays]
        axes.plot(promised, places, "|", color=style.BLACK, markersize=8, markeredgewidth=1.4)
        for place, mean in zip(places, means, strict=True):
            axes.text(1.16 * right, place, f"{mean:.3f}", ha="right", va="center", fontsize=8)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlim=(0, 1.17 * right), ylim=(len(names) + 0.3, -0.6))
    axes.set_xlabel(f"Replayed AP@{result.iou:g}")
    style.tidy(axes).grid(False, axis="y")
    keys = [Patch(color=_COLOURS[boxes], label=boxes) for boxes in deliveries]
    tick = Line2D([], [], color=style.BLACK, marker="|", linestyle="", label="simulated")
    axes.legend(
        handles=[*keys, tick],
        loc="lower left",
        ncols=3,
        frameon=False,
        fontsize=8,
        borderaxespad=0,
        columnspacing=0.8,
        handletextpad=0.4,
    )
