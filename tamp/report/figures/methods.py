"""Methods side by side: AP against volume, fresh and at an age; against age; and on one link."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.settings import ap_column
from tamp.report.figures import style
from tamp.report.figures.fits import log_ticks

_Looks = Mapping[str, dict[str, Any]]


def link_text(settings: Mapping[str, Any]) -> str:
    """Describe the link."""
    return str(
        f"at {settings['rate_mbps']:g} Mbit/s"
        + f", compressed {settings['compression']:g} times" * (settings["compression"] != 1)
        + f", plus {settings['processing_ms']:g} ms" * (settings["processing_ms"] > 0)
    )


def methods_figure(
    rows: pd.DataFrame, best_on_link: pd.DataFrame, settings: Mapping[str, Any], synthetic: bool
) -> Figure:
    """Draw a comparison of methods."""
    names = {ap_column(settings["iou"]): "ap"}
    rows, best_on_link = rows.rename(columns=names), best_on_link.rename(columns=names)
    rows = rows[rows["rate_mbps"].isna()].assign(volume_mb=rows["volume_bytes"] / BYTES_PER_MEGABIT)
    markers = (*style.MARKERS, "h")  # one more than colours, so that no pair repeats soon
    pairs = zip(rows["method"].unique(), cycle(style.PALETTE), cycle(markers), strict=False)
    looks: _Looks = {
        method: {"color": colour, "marker": marker} for method, colour, marker in pairs
    }
    for method, volume_mb in rows.groupby("method")["volume_mb"].max().items():
        looks[str(method)]["linestyle"] = "-" if volume_mb else "--"
    scenarios = sorted(rows["scenario"].unique())
    figure = style.new_figure(15, 4.3 * len(scenarios))
    parts = figure.subfigures(len(scenarios), squeeze=False)[:, 0]
    for part, scenario in zip(parts, scenarios, strict=True):
        own, on_link = (one[one["scenario"] == scenario] for one in (rows, best_on_link))
        fresh, aged, by_age, link = map(style.tidy, part.subplots(1, 4))
        _against_volume(fresh, own[own["aoi_s"] == 0], looks)
        _against_volume(aged, own[own["aoi_s"] == settings["at_aoi_s"]], looks)
        _against_age(by_age, own, looks)
        _on_link(link, on_link, looks)
        label = f"AP@{settings['iou']:g}"
        titles = "Fresh", f"After {settings['at_aoi_s']:g} s", "By age, at the largest volume"
        for axes, title in zip((fresh, aged, by_age), titles, strict=True):
            axes.set(title=title, ylabel=label, ylim=(0, 1.08 * max(own["ap"].max(), 0.01)))
        link.set(
            title=f"On arrival, {link_text(settings)}".replace(", com", ",\ncom"), xlabel=label
        )
        truths = dict(zip(own["method"], own["truth"], strict=True))
        differ = len(set(truths.values())) > 1
        part.legend(
            [Line2D([], [], **looks[method]) for method in truths],
            [style.plain(name) + f" (truth {n})" * differ for name, n in truths.items()],
            loc="outside lower center",
            ncols=min(len(truths), 7),
            frameon=False,
        )
        part.suptitle(
            style.plain(scenario)
            + " (synthetic)" * synthetic
            + ", tracked" * (settings["compensate"] != "none")
            + ": the runs rest on different truths" * differ
        )
    return figure


def _against_volume(axes: Axes, rows: pd.DataFrame, looks: _Looks) -> None:
    sending = rows[rows["volume_mb"] > 0]
    for method, own in rows.sort_values("volume_mb").groupby("method", sort=False):
        look, shown = looks[str(method)], own[own["volume_mb"] > 0]
        if shown.empty:  # zero bytes lie left of any logarithmic axis
            axes.axhline(own["ap"].max(), color=look["color"], linestyle="--", linewidth=1.2)
        axes.plot(shown["volume_mb"], shown["ap"], markersize=4 if len(shown) > 1 else 8, **look)
    axes.set(xlabel="Volume (Mb a frame)")
    if not sending.empty:
        axes.set_xscale("log")
        log_ticks(axes.xaxis, sending["volume_mb"].to_numpy())


def _against_age(axes: Axes, rows: pd.DataFrame, looks: _Looks) -> None:
    for method, own in rows.sort_values("aoi_s").groupby("method", sort=False):
        largest = own[own["volume_mb"] == own["volume_mb"].max()]
        axes.plot(largest["aoi_s"], largest["ap"], markersize=4, lw=1.2, **looks[str(method)])
    axes.set(xlabel="Age (s)")


def _on_link(axes: Axes, rows: pd.DataFrame, looks: _Looks) -> None:
    places, colours = np.arange(len(rows)), [looks[name]["color"] for name in rows["method"]]
    bars = axes.barh(places, rows["ap"].fillna(0), height=0.65, color=colours)
    labels = [
        f"{aoi_s:.3g} s: too old to score" if np.isnan(ap) else f"{ap:.2f} at {aoi_s:.3f} s"
        for ap, aoi_s in zip(rows["ap"], rows["aoi_s"], strict=True)
    ]
    axes.bar_label(bars, labels, padding=3, fontsize=8.5)
    axes.set_yticks(places, [style.plain(name[:28]) for name in rows["method"]])
    axes.set(xlim=(0, 1.6 * max(rows["ap"].fillna(0).max(), 0.01)), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(1, axes.get_xlim()[1])])
    axes.grid(visible=False, axis="y")
