"""The pictures of a fit: the surface, AP against age and against volume, and the residuals."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from tamp._arrays import Floats
from tamp._files.names import safe_name
from tamp._text import synthetic_mark
from tamp.fitting import Candidate, Fit, PenaltyModel
from tamp.report.figures import style

_Drawn = Candidate | PenaltyModel
_LABELS = {"aoi_s": "Age (s)", "volume_mb": "Volume (Mb)"}
_COVERED = {
    "surface": {"age": "aoi_s", "volume": "volume_mb"},
    "age-curve": {"age": "aoi_s"},
    "volume-curve": {"volume": "volume_mb"},
}
_CURVE_QUANTILES = np.linspace(0, 1, 24)  # more curves could not be told apart
_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0, 0.88, 256)))  # no pale yellow


def save_fit_figures(
    fit: Fit,
    out: str | PathLike[str],
    *,
    formats: Sequence[str] = ("png",),
    result: Any = None,
) -> list[Path]:
    """Write `<scenario>.<picture>.<format>` into `out` for each picture that the fit has.

    Args:
        fit: From `fit_table`.
        out: The folder.
        formats: File types that matplotlib writes, such as "png" and "pdf".
        result: Your own lmfit fit of the same rows, such as a constrained one, to draw instead.

    Returns:
        The files written.
    """
    if not isinstance(fit, Fit):
        raise TypeError("save_fit_figures takes a Fit first, and an lmfit result as result=...")
    if fit.chosen is None:
        return []
    model = fit.model if result is None else fit.model_from(result)
    drawn = model or fit.chosen
    title = f"{_title(fit)}: {style.plain(drawn.name)}{'' if result is None else ', refitted'}"
    pictures: dict[str, Any] = {"surface": _surface} if fit.kind == "surface" else {}
    pictures |= {name: partial(_against, column) for name, column in _COVERED[fit.kind].items()}
    paths = []
    for name, draw in {**pictures, "residuals": _residuals}.items():
        figure = style.new_figure(4.8, 3.6)
        draw(figure.add_subplot(projection="3d" if name == "surface" else None), fit, drawn)
        figure.suptitle(title, fontsize=10.5)
        paths += style.save(figure, Path(out) / f"{safe_name(fit.scenario)}.{name}", formats)
    return paths


def best_formula_figure(fit: Fit) -> Figure | None:
    """The formula of the lowest RMSE over the measurements, against age and against volume."""
    formulas = [candidate for candidate in fit.candidates if candidate.estimates]
    if not formulas:
        return None
    best = min(formulas, key=lambda candidate: candidate.quality.rmse)
    columns = _COVERED[fit.kind].values()
    figure = style.new_figure(4.8 * len(columns), 3.1)
    for place, column in enumerate(columns, start=1):
        _against(column, figure.add_subplot(1, len(columns), place), fit, best)
    title = f"{_title(fit)}: {style.plain(best.name)}, RMSE {best.quality.rmse:.3f}"
    figure.suptitle(title, fontsize=10.5)
    return figure


def _title(fit: Fit) -> str:
    scenario = style.plain(fit.scenario if len(fit.scenario) <= 24 else f"{fit.scenario[:23]}…")
    return scenario + synthetic_mark(fit.synthetic)


def _against(column: str, axes: Axes, fit: Fit, drawn: _Drawn) -> None:
    """Measured points and fitted lines against one column, coloured by the other."""
    (other,) = _LABELS.keys() - {column}
    x, levels = fit.rows[column].to_numpy(), fit.rows[other].to_numpy()
    smooth = (np.linspace if column == "aoi_s" else np.geomspace)(x.min(), x.max(), 120)
    if fit.kind == "surface":
        scale = Normalize if other == "aoi_s" else LogNorm
        shades = ScalarMappable(scale(levels.min(), levels.max()), _COLOURS)
        distinct = np.unique(levels)
        for level in np.unique(np.quantile(distinct, _CURVE_QUANTILES, method="nearest")):
            fitted = drawn.ap(**{column: smooth, other: level})
            axes.plot(smooth, fitted, c=shades.to_rgba(level), lw=1.2)
        _measured(axes, x, fit.rows["ap"], shades.to_rgba(levels))
        bar = axes.figure.colorbar(shades, ax=axes, label=_LABELS[other], aspect=30)
        if other == "volume_mb":
            log_ticks(bar.ax.yaxis, levels)
    else:
        fitted = drawn.ap(**{column: smooth, other: levels[0]})
        axes.plot(smooth, fitted, c=style.BLUE, label="fitted")
        _measured(axes, x, fit.rows["ap"], style.BLACK, "measured")
        axes.legend(frameon=False, fontsize=9)
    _label(axes, column, x, f"AP@{fit.iou:g}")


def _label(axes: Axes, column: str, x: Floats, ylabel: str) -> None:
    style.tidy(axes).set(xlabel=_LABELS[column], ylabel=ylabel)
    if column == "volume_mb":
        axes.set_xscale("log")
        log_ticks(axes.xaxis, x)


def _surface(axes: Any, fit: Fit, drawn: _Drawn) -> None:
    ages_s, volumes_mb, ap = fit.rows[["aoi_s", "volume_mb", "ap"]].to_numpy(np.float64).T
    mesh_s, mesh_mb = np.meshgrid(
        np.linspace(ages_s.min(), ages_s.max(), 25),
        np.geomspace(volumes_mb.min(), volumes_mb.max(), 25),
    )
    axes.computed_zorder = False  # the points stay visible through the surface
    fitted = drawn.ap(mesh_s, mesh_mb)
    axes.plot_surface(mesh_s, np.log10(mesh_mb), fitted, cmap=_COLOURS, alpha=0.7, linewidth=0)
    axes.scatter(ages_s, np.log10(volumes_mb), ap, c=style.BLACK, s=6, depthshade=False)
    decades = np.log10(volumes_mb.max() / volumes_mb.min())
    axes.locator_params(nbins=4)
    axes.locator_params("y", integer=decades >= 2)
    axes.yaxis.set_major_formatter(lambda power, _: f"{10**power:.3g}")
    axes.tick_params(labelsize=8, pad=0)
    axes.set(xlabel=_LABELS["aoi_s"], ylabel=_LABELS["volume_mb"], zlabel=f"AP@{fit.iou:g}")
    axes.view_init(elev=22, azim=-48)
    axes.set_box_aspect((4, 4, 2.9), zoom=0.95)


def _residuals(axes: Axes, fit: Fit, drawn: _Drawn) -> None:
    ages_s, volumes_mb, ap = fit.rows[["aoi_s", "volume_mb", "ap"]].to_numpy(np.float64).T
    residuals = ap - drawn.ap(ages_s, volumes_mb)
    label = "Measured minus fitted AP"
    reach = max(float(np.abs(residuals).max()), 1e-3)
    if fit.kind == "surface":
        shades = ScalarMappable(Normalize(-reach, reach), "RdBu")
        colours = shades.to_rgba(residuals)
        axes.scatter(ages_s, volumes_mb, c=colours, s=60, edgecolors=style.GREY, linewidths=0.5)
        axes.figure.colorbar(shades, ax=axes, label=label, aspect=30)
        _label(axes, "aoi_s", ages_s, _LABELS["volume_mb"])
        axes.set_yscale("log")
        log_ticks(axes.yaxis, volumes_mb)
    else:
        (column,) = _COVERED[fit.kind].values()
        axes.axhline(0, color=style.GREY, lw=1)
        _measured(axes, fit.rows[column], residuals, style.BLUE)
        _label(axes, column, fit.rows[column].to_numpy(), label)
        axes.set_ylim(-1.1 * reach, 1.1 * reach)


def _measured(axes: Axes, x: Any, y: Any, colours: Any, label: str | None = None) -> None:
    axes.scatter(x, y, c=colours, s=20, edgecolors="white", linewidths=0.5, zorder=3, label=label)


def log_ticks(axis: Any, values: Floats) -> None:
    """Label a log axis with plain numbers: easier to read than powers, and quicker to typeset."""
    wide = values.max() > 200 * values.min()
    axis.set_major_locator(LogLocator(subs=(1.0,) if wide else (1.0, 2.0, 5.0)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())
