"""The figure of a sweep over one key, and those of the paper's experiments."""

import textwrap
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from tamp.report.figures.style import GREY, MARKERS, PALETTE, new_figure, plain, save, tidy
from tamp.report.latex import ap_label, key_label
from tamp.scheduler.experiments.key_sweep import KeySweep, is_number
from tamp.scheduler.experiments.sweep_files import V_EXPERIMENT, Sweep

_POLICY_ORDER = (
    *("tamp", "gea", "planner", "rate-prio"),
    *("age-prio", "tamp-monotone", "max-weight", "tamp-definition"),
)
_WINE = "#882255"  # from Tol's colour-blind-safe set: black is the bound's, and yellow too faint
_COLOURS = (*PALETTE[:6], _WINE, GREY)
_X_LABELS = {
    "rate": "Top rate (Mbps)",
    "budget": "Budget Γ (Mb per slot)",
    "extraction": "Mean extraction delay (ms)",
    "capacity": "Capacity M",
    "coherence": "Coherence time of a synthetic Markov channel (s); no bound is proven for it",
    "fixed": "Fixed volume of the baselines (Mb)",
}
_DASHES: tuple[Any, ...] = ("-", "--", ":")
_SIZE_IN = (7.16, 3.7)  # the width of two IEEE columns
_COLUMN_IN = 3.5
_BOUND: dict[str, Any] = {"color": "black", "dashes": (6, 1.5, 1, 1.5), "lw": 1.2}
_LEGEND: dict[str, Any] = {"loc": "outside lower center", "frameon": False}
_LEGEND |= {"fontsize": 7.5, "columnspacing": 1.0}


def key_figure(sweep: KeySweep) -> Figure:
    """AP against the key with 95% intervals, one column wide and in the type size of a caption."""
    rows, ap = sweep.results.copy(), sweep.ap_column
    values, names = rows["x"].unique().tolist(), rows["policy"].unique().tolist()
    numeric = all(map(is_number, values))
    if not numeric:  # side by side, with no line between them
        shifts = (rows["policy"].map(names.index) - (len(names) - 1) / 2) * 0.5 / len(names)
        rows["x"] = rows["x"].map(values.index) + shifts
    rows["mean_ap"], rows["mean_ap_ci95"] = rows[ap], rows[f"{ap}_ci95"]
    longest = max(map(len, names))
    columns = 3 if longest <= 10 else 2 if longest <= 20 else 1
    figure = new_figure(_COLUMN_IN, 2.3 + 0.16 * -(-(len(names) + 2) // columns))
    if not numeric or ap != "mean_ap":
        rows["upper_bound_ap"] = np.nan
    axes = tidy(figure.subplots())
    legend = _draw_curves(axes, rows.assign(dashes="" if numeric else "none"))
    if target_ap := sweep.protocol["target_ap"]:
        legend.append(axes.axhline(target_ap, color=GREY, linestyle=":", lw=1, label="target"))
    if not numeric:
        labels = [plain(textwrap.fill(str(value), 48 // len(values) + 4)) for value in values]
        axes.set_xticks(range(len(values)), labels)
    elif len(values) > 2 and min(values) > 0 and _is_geometric(sorted(values)):
        axes.set_xscale("log")
        ticks = sorted(values)[:: -(-len(values) // 8)]
        axes.set_xticks(ticks, [f"{value:.3g}" for value in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=rows["x"].dtype.kind == "i"))
    axes.set_ylim(*np.clip(axes.get_ylim(), 0, 1.01))
    axes.tick_params(labelsize=8)
    axes.set_xlabel(plain(key_label(sweep.key)), fontsize=8)
    axes.set_ylabel(ap_label(sweep), fontsize=8)
    figure.legend(handles=legend, ncols=columns, **_LEGEND)
    return figure


def _is_geometric(values: list[float]) -> bool:
    """Whether rising values are more evenly spaced on a logarithmic axis, and span enough."""
    spread = [np.diff(ticks).std() / np.ptp(ticks) for ticks in (np.log(values), np.array(values))]
    return bool(values[-1] >= 8 * values[0] and spread[0] < spread[1])


def save_sweep_figures(sweep: Sweep, folder: str | PathLike[str]) -> list[Path]:
    """Write `<experiment>.pdf` and `.png` for each experiment.

    Args:
        sweep: From `sweep` or `load_sweep`.
        folder: Where to write.

    Returns:
        The files written.
    """
    paths = []
    for name in sweep.results["experiment"].unique():
        paths += save(sweep_figure(sweep, name), Path(folder) / name, ("pdf", "png"), dpi=200)
    return paths


def sweep_figure(sweep: Sweep, experiment: str) -> Figure:
    """The figure of one experiment, with 95% intervals and the bound."""
    rows = sweep.results[sweep.results["experiment"] == experiment]
    figure = new_figure(*_SIZE_IN)
    if experiment == V_EXPERIMENT:
        legend = _draw_history(figure, sweep.v_history, float(rows["upper_bound_ap"].max()))
    else:
        legend = _draw_policies(figure, rows, experiment)
    figure.legend(handles=legend, ncols=(len(legend) + 1) // 2, **_LEGEND)
    protocol = sweep.protocol
    scan_rate_hz = protocol.get("scenario", {}).get("scan_rate_hz")
    mixed = experiment.endswith("heterogeneous") or experiment in ("capacity", "coherence")
    notes = [
        " + ".join(protocol["models"] if mixed else protocol["models"][:1]),
        f"{protocol['seeds']} seeds, 95% intervals" if protocol["seeds"] > 1 else "one seed",
        *([f"volumes and rates × {protocol['scale']:g}"] if protocol["scale"] != 1 else []),
        *([sweep.assumption] if protocol.get("compensation", "assumed") != "assumed" else []),
        *([f"scans at {scan_rate_hz:g} Hz"] if scan_rate_hz else []),
        *(["synthetic data"] if protocol["synthetic"] else []),
    ]
    figure.suptitle(plain("; ".join(notes)), fontsize=8, color=GREY)
    return figure


def _draw_policies(figure: Figure, rows: pd.DataFrame, experiment: str) -> list[Line2D]:
    swept, preset = experiment == "fixed-volume", rows["volume"] == "preset"
    panels = {
        "preset": "Baselines at the paper's volumes",
        "best": "Baselines at their best volume",
    }
    if swept or not preset.any():
        panels = {"preset" if swept else "best": ""}
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    presets_mb = [] if swept else sorted(rows.loc[preset, "volume_mb"].unique())
    dashes = dict(zip(presets_mb, _DASHES[1:], strict=False))
    rows = rows.assign(dashes=[dashes.get(mb, "") for mb in rows["volume_mb"].where(preset)])
    for axes, (volume, title) in zip(all_axes, panels.items(), strict=True):
        legend = _draw_curves(axes, rows[rows["volume"].isin(["adaptive", volume])])
        tidy(axes).set_title(title, fontsize=9)
        axes.set_xlabel(_X_LABELS[experiment.split("-")[0]], fontsize=9)
        if experiment == "coherence":
            axes.set_xscale("log")
        if experiment == "capacity":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    all_axes[0].set_ylabel("Mean AP", fontsize=9)
    for mb, dash in dashes.items():
        legend.append(Line2D([], [], color=GREY, ls=dash, lw=1, label=f"baseline at {mb:g} Mb"))
    return legend


def _draw_curves(axes: Axes, rows: pd.DataFrame) -> list[Line2D]:
    """Draw the bound and each policy's mean AP against `x`, and give the legend's entries.

    A policy has a curve for each line style in the column `dashes`, where "" is its usual one.
    """
    ceiling, names = rows.groupby("x")["upper_bound_ap"].max(), rows["policy"].unique().tolist()
    legend = axes.plot(ceiling, label="bound", **_BOUND) if ceiling.notna().any() else []
    known = {name: _POLICY_ORDER.index(name) for name in names if name in _POLICY_ORDER}
    spare = (place for place in count() if place not in known.values())
    for name in names:
        place = known[name] if name in known else next(spare)
        look = _nth_look(place) | {"linestyle": _DASHES[place // len(_COLOURS) % 3]}
        if name == "age-prio" and "max-weight" in names:  # which lies right on top of it
            look.update(markersize=6.0, linewidth=2.0, zorder=1.9)
        legend.append(Line2D([], [], label=plain(textwrap.fill(name, 50)), **look))
        for dashes, curve in rows[rows["policy"] == name].sort_values("x").groupby("dashes"):
            x, ap, half_width = curve["x"], curve["mean_ap"], curve["mean_ap_ci95"].fillna(0)
            own = look | {"linestyle": dashes or look["linestyle"]}
            axes.errorbar(x, ap, half_width, elinewidth=0.7, capsize=1.5, **own)
    return legend


def _nth_look(place: int) -> dict[str, Any]:
    colour, marker = _COLOURS[place % len(_COLOURS)], MARKERS[place % len(MARKERS)]
    return {"color": colour, "marker": marker, "markersize": 3.5, "linewidth": 1.1}


def _draw_history(figure: Figure, history: pd.DataFrame, upper_bound_ap: float) -> list[Line2D]:
    ap_axes, volume_axes = figure.subplots(1, 2)
    legend: list[Line2D] = []
    for place, (v, rows) in enumerate(history.groupby("v")):
        look = _nth_look(place)
        for axes, column in ((ap_axes, "mean_ap"), (volume_axes, "mean_volume_mb_per_slot")):
            mean, half_width = rows[column], rows[f"{column}_ci95"].fillna(0)
            (line,) = axes.plot(rows["slots"], mean, markevery=(3 * place, 15), **look)
            band = (mean - half_width, mean + half_width)
            axes.fill_between(rows["slots"], *band, color=look["color"], alpha=0.25, linewidth=0)
        line.set_label(f"tamp, V = {v:.1e}".replace(".0e", "e"))
        legend.append(line)
    budget_mb = float(history["budget_mb"].iloc[0])
    legend.append(ap_axes.axhline(upper_bound_ap, label="bound, within Γ", **_BOUND))
    legend.append(volume_axes.axhline(budget_mb, color=GREY, ls="--", lw=1, label="budget Γ"))
    ap_axes.set_ylabel("Mean AP so far", fontsize=9)
    volume_axes.set_ylabel("Mean volume so far (Mb per slot)", fontsize=9)
    for axes in figure.axes:
        tidy(axes).set_xlabel("Slots", fontsize=9)
    return legend
