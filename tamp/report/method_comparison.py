"""What a comparison of methods found, and the text, files and figures that show it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tamp._errors import InputError
from tamp._files.atomic import atomic_paths, write_json
from tamp._files.tables import write_csv
from tamp._text import synthetic_mark, text_table
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.settings import ap_column
from tamp.report.figures import style
from tamp.report.figures.fits import log_ticks

METHOD_PANELS = ("volume", "aged", "age", "link")
ROBUSTNESS_PANELS = {"delay": ["sender_delay_s"], "noise": ["pose_noise_m", "pose_noise_deg"]}
_LINK_HEADS = ("Mb", "compression", "age (s)", "AP on the link")

_Looks = Mapping[str, dict[str, Any]]


@dataclass(frozen=True, kw_only=True, eq=False)
class MethodComparison:
    """Runs of several methods, scored alike.

    Attributes:
        rows: An AP table with more columns. `truth` is equal, within a scenario, for methods
            scored against the same boxes. `rate_mbps` and `compression` are set in the rows whose
            age is the one that their own bytes cause on the link. If any run has late senders or
            pose noise, there are `sender_delay_s`, `pose_noise_m`, `pose_noise_deg`, and
            `series`, which is equal for runs that differ in nothing else.
        settings: The options, by name.
        runs: The protocol of each method's table.
        notes: The warnings.
    """

    rows: pd.DataFrame
    settings: Mapping[str, Any]
    runs: tuple[dict[str, Any], ...]
    notes: tuple[str, ...]

    @property
    def synthetic(self) -> bool:
        """Whether any run is of generated data."""
        return any(run["synthetic"] for run in self.runs)

    @property
    def best_on_link(self) -> pd.DataFrame:
        """One row per scenario and method: its level of highest AP on the link, best first."""
        rows = self.rows[self.rows["rate_mbps"].notna()]
        order = ["scenario", ap_column(self.settings["iou"]), "volume_bytes"]
        ranked = rows.sort_values(order, ascending=[True, False, True])
        return ranked.drop_duplicates(["scenario", "method"])

    def summary(self) -> str:
        """Give a text table for each scenario: each method at its best level on the link."""
        ap, parts = ap_column(self.settings["iou"]), []
        fresh = self.rows[(self.rows["aoi_s"] == 0) & self.rows["rate_mbps"].isna()]
        best_fresh = fresh.groupby(["scenario", "method"])[ap].max()
        for scenario, rows in self.best_on_link.groupby("scenario"):
            cells = [("method", "best fresh AP", *_LINK_HEADS, "ground truth")]
            for _, row in rows.iterrows():
                fresh_ap = f"{best_fresh[scenario, row['method']]:.3f}"
                cells.append((row["method"], fresh_ap, *_link_cells(row, ap), str(row["truth"])))
            title = f"{scenario}{synthetic_mark(self.synthetic)}: AP@{self.settings['iou']:g}"
            parts.append(f"{title}, {_link_text(self.settings)}\n{text_table(cells)}")
        return "\n\n".join(parts)

    def write(
        self,
        out: str | PathLike[str],
        *,
        formats: Sequence[str] = ("png",),
        panels: Sequence[str] | None = None,
        log2: bool = False,
    ) -> list[Path]:
        """Write `methods.csv`, `methods.json` with the protocols, and the figures.

        Args:
            out: The folder.
            formats: The figures' file types, such as "png" and "pdf".
            panels: Of the figure `methods`: "volume", "aged", "age", "link", "delay" or "noise".
                By default it has the first four, and a figure `robustness` has those of the last
                two that differ among the runs.
            log2: Draw volume as log2(bytes), as papers do.

        Returns:
            The files written.
        """
        figures = {"methods": check_panels(panels or METHOD_PANELS)}
        if not panels and "series" in self.rows:
            differ = (self.rows.groupby("scenario").nunique() > 1).any()
            if varied := [name for name, own in ROBUSTNESS_PANELS.items() if differ[own].any()]:
                figures["robustness"] = varied
        paths = [Path(out) / "methods.csv", Path(out) / "methods.json"]
        head = {"format": "tamp-method-comparison", "version": 1, "synthetic": self.synthetic}
        body = {"settings": self.settings, "notes": self.notes, "runs": self.runs}
        with atomic_paths(*paths) as (table, protocol):
            digits = dict.fromkeys(self.rows.filter(regex="^ap_").columns, 6)
            write_csv(table, self.rows.round(digits))
            write_json(protocol, head | body)
        for name, shown in figures.items():
            paths += style.save(_figure(self, shown, log2=log2), Path(out) / name, formats)
        return paths


def _link_cells(row: "pd.Series[Any]", ap_name: str) -> tuple[str, str, str, str]:
    """The volume, the compression, the age on arrival, and the AP at that age."""
    if math.isnan(row["volume_bytes"]):
        return "unknown", "", "", ""
    volume = f"{row['volume_bytes'] / BYTES_PER_MEGABIT:.3g}"
    compression = f"{row['compression']:g}"
    if isinstance(row.get("codec"), str):
        volume += f" ({row['volume_bytes'] / 1e3:.1f} kB)"
        compression = "codec" if row["compression"] == 1 else compression
    ap = "too old" if math.isnan(row[ap_name]) else f"{row[ap_name]:.3f}"
    return volume, compression, f"{row['aoi_s']:.3f}", ap


def check_panels(panels: Sequence[str]) -> Sequence[str]:
    """Refuse a name that is no panel's."""
    known = (*METHOD_PANELS, *ROBUSTNESS_PANELS)
    for name in panels:
        if name not in known:
            raise InputError(f"panel: {name!r} is not one of {', '.join(known)}")
    return panels


def _link_text(settings: Mapping[str, Any]) -> str:
    text = f"at {settings['rate_mbps']:g} Mbit/s"
    return f"{text}, plus {settings['processing_ms']:g} ms" if settings["processing_ms"] else text


def _figure(found: MethodComparison, panels: Sequence[str], *, log2: bool) -> Figure:
    """Draw a row of panels for each scenario. A single panel fits one column of a paper."""
    settings = found.settings
    names, ap_label = {ap_column(settings["iou"]): "ap"}, f"AP@{settings['iou']:g}"
    rows = found.rows[found.rows["rate_mbps"].isna()].rename(columns=names)
    best_on_link = found.best_on_link.rename(columns=names)
    looks = _looks(rows["method"].unique())
    for method, volume_bytes in rows.groupby("method")["volume_bytes"].max().items():
        looks[str(method)]["linestyle"] = "-" if volume_bytes > 0 else "--"
    columns = 2 * len(panels) if rows["method"].str.len().max() < 16 else len(panels)
    legend_in = 0.2 * np.ceil(len(looks) / columns)
    figure = style.new_figure(3.5 * len(panels), (3.0 + legend_in) * rows["scenario"].nunique())
    parts = figure.subfigures(rows["scenario"].nunique(), squeeze=False)[:, 0]
    for part, (scenario, own) in zip(parts, rows.groupby("scenario"), strict=True):
        row_of_axes = map(style.tidy, part.subplots(1, len(panels), squeeze=False)[0])
        for axes, panel in zip(row_of_axes, panels, strict=True):
            if panel == "link":
                _on_link(axes, best_on_link[best_on_link["scenario"] == scenario], looks)
                axes.set_xlabel(f"{ap_label} {_link_text(settings)}")
                continue
            aoi_s = settings["at_aoi_s"] if panel == "aged" else 0
            if panel in ROBUSTNESS_PANELS:
                _against_perturbation(axes, _at_largest_volume(own[own["aoi_s"] == 0]), panel)
            elif panel == "age":
                _against_age(axes, _at_largest_volume(own), looks)
            else:
                _against_volume(axes, own[own["aoi_s"] == aoi_s], looks, log2=log2)
            axes.set_ylabel(f"{ap_label} after {aoi_s:g} s" if aoi_s else ap_label)
            axes.set_ylim(0, 1.08 * max(own["ap"].max(), 0.01))
        truths = dict(zip(own["method"], own["truth"], strict=True))
        differ = len(set(truths.values())) > 1
        if set(panels) & {"volume", "aged", "age"}:
            keys = []
            for method, truth in truths.items():
                label = f"{method} (truth {truth})" if differ else method
                keys.append(Line2D([], [], label=style.plain(label), **looks[method]))
            ncols = len(panels) if differ else columns
            part.legend(
                handles=keys, loc="outside lower center", ncols=ncols, frameon=False, fontsize=9
            )
        remarks = {
            "synthetic": found.synthetic,
            "tracked": settings["compensate"] != "none",
            "ground truths differ": differ,
        }
        said = ", ".join(remark for remark, holds in remarks.items() if holds)
        part.suptitle(style.plain(f"{scenario} ({said})" if said else str(scenario)), fontsize=10)
    return figure


def _looks(names: Iterable[str]) -> _Looks:
    markers = (*style.MARKERS, "h")  # one more than colours, so that no pair repeats soon
    triples = zip(names, cycle(style.PALETTE), cycle(markers), strict=False)
    return {name: {"color": colour, "marker": marker} for name, colour, marker in triples}


def _at_largest_volume(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each method and age; where volumes are unknown, that of the highest AP."""
    ranked = rows.sort_values(["aoi_s", "volume_bytes", "ap"])
    return ranked.drop_duplicates(["method", "aoi_s"], keep="last")


def _against_volume(axes: Axes, rows: pd.DataFrame, looks: _Looks, *, log2: bool) -> None:
    sent = rows["volume_bytes"].where(rows["volume_bytes"] > 0)
    rows = rows.assign(x=np.log2(sent) if log2 else sent / BYTES_PER_MEGABIT)
    for method, own in rows.sort_values("x").groupby("method", sort=False):
        look, shown = looks[str(method)], own.dropna(subset="x")
        if shown.empty:  # zero or unknown bytes have no place on the axis
            axes.axhline(own["ap"].max(), color=look["color"], linestyle="--", linewidth=1.2)
        axes.plot(shown["x"], shown["ap"], markersize=4 if len(shown) > 1 else 8, **look)
    axes.set_xlabel("Volume (log₂ of bytes a frame)" if log2 else "Volume (Mb a frame)")
    if sent.isna().all():
        axes.set_xticks([])
    elif not log2:
        axes.set_xscale("log")
        log_ticks(axes.xaxis, rows["x"].dropna().to_numpy())


def _against_age(axes: Axes, rows: pd.DataFrame, looks: _Looks) -> None:
    for method, own in rows.groupby("method", sort=False):
        axes.plot(own["aoi_s"], own["ap"], markersize=4, lw=1.2, **looks[str(method)])
    axes.set_xlabel("Age (s), at the largest volume")


def _against_perturbation(axes: Axes, rows: pd.DataFrame, panel: str) -> None:
    """A line joins the runs that differ in nothing but this panel's quantity."""
    if "series" not in rows:
        rows = rows.assign(sender_delay_s=0, pose_noise_m=0, pose_noise_deg=0, series=rows.method)
    columns = ROBUSTNESS_PANELS[panel]
    (fixed,) = (other for other in ROBUSTNESS_PANELS.values() if other != columns)

    def spelt(names: list[str]) -> "pd.Series[str]":
        return rows[names].map("{:g}".format).agg("/".join, axis=1)

    # Noise has two numbers: the axis is the one that tells the runs apart, or else their rank.
    rank = rows.groupby(columns).ngroup()
    telling = [rows[name] for name in columns if rows[name].nunique() == rank.nunique()]
    also = " [" + spelt(fixed) + (" m/°]" if panel == "delay" else " s late]")
    lines = rows["series"] + also.where(rows[fixed].any(axis=1), "")
    rows = rows.assign(x=telling[0] if telling else rank, tick=spelt(columns), line=lines)
    # A run that belongs to the other panel's curve would be a lone point here.
    lone = rows.groupby("line")["x"].transform("size") == 1
    rows = rows[~(lone & rows["series"].isin(rows[~lone]["series"]))].sort_values(["line", "x"])
    for line, look in _looks(rows["line"].unique()).items():
        own = rows[rows["line"] == line]
        axes.plot(own["x"], own["ap"], markersize=5, label=style.plain(line), **look)
    if panel == "noise":
        ticks = rows.drop_duplicates("x")
        axes.set_xticks(ticks["x"], ticks["tick"])
    axes.set_xlabel("Sender delay (s)" if panel == "delay" else "Pose noise (m/°)")
    axes.legend(frameon=False, fontsize=8)


def _on_link(axes: Axes, rows: pd.DataFrame, looks: _Looks) -> None:
    places, colours = np.arange(len(rows)), [looks[name]["color"] for name in rows["method"]]
    axes.barh(places, rows["ap"].fillna(0), height=0.45, color=colours)
    for place, row in enumerate(rows.to_dict("records")):
        ratio = "" if row["compression"] == 1 else f" ÷{row['compression']:g}"
        score = "too old to score" if np.isnan(row["ap"]) else f"{row['ap']:.2f}"
        said = "volume unknown" if np.isnan(row["aoi_s"]) else f"{score} at {row['aoi_s']:.3f} s"
        axes.text(0.01, place - 0.27, style.plain(row["method"][:44]) + ratio, fontsize=8)
        axes.text(np.nan_to_num(row["ap"]) + 0.02, place, said, fontsize=8, va="center")
    axes.set(xlim=(0, 1.5), ylim=(len(rows) - 0.6, -0.7), xticks=np.linspace(0, 1, 6), yticks=[])
