"""The pictures of a fit: the surface, AP against age and against volume, and the residuals."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from tamp._arrays import Floats
from tamp._files.names import safe_name
from tamp.fitting import Candidate, Fit, PenaltyModel
from tamp.report.figures import style

_Drawn = Candidate | PenaltyModel
_AGE, _VOLUME = "Age (s)", "Volume (Mb)"
_MAX_CURVES = 24
_COLOURS = ListedColormap(colormaps[style.SEQUENTIAL](np.linspace(0, 0.88, 256)))  # no pale yellow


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
        raise TypeError(
            "give a Fit first, and an lmfit result as save_fit_figures(..., result=...)"
        )
    if fit.chosen is None:
        return []
    model = fit.model if result is None else fit.model_from(result)
    drawn = model or fit.chosen
    title = f"{_title(fit)}: {style.plain(drawn.name)}{'' if result is None else ', refitted'}"
    pictures = {"surface": _surface} if fit.kind == "surface" else {}
    if fit.kind != "volume-curve":
        pictures["age"] = _against_age
    if fit.kind != "age-curve":
        pictures["volume"] = _against_volume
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
    panels = [] if fit.kind == "volume-curve" else [_against_age]
    if fit.kind != "age-curve":
        panels.append(_against_volume)
    figure = style.new_figure(4.8 * len(panels), 3.1)
    for axes, draw in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        draw(axes, fit, best)
    title = f"{_title(fit)}: {style.plain(best.name)}, RMSE {best.quality.rmse:.3f}"
    figure.suptitle(title, fontsize=10.5)
    return figure


def _title(fit: Fit) -> str:
    scenario = style.plain(fit.scenario if len(fit.scenario) <= 24 else f"{fit.scenario[:23]}…")
    return f"{scenario} (synthetic)" if fit.synthetic else scenario


def _against_age(axes: Axes, fit: Fit, drawn: _Drawn) -> None:
    """Measured points and fitted lines, one colour per volume."""
    ages_s, volumes_mb, ap = _columns(fit)
    smooth_s = np.linspace(ages_s.min(), ages_s.max(), 120)
    if fit.kind == "surface":
        shades = ScalarMappable(LogNorm(volumes_mb.min(), volumes_mb.max()), _COLOURS)
        for volume_mb in _levels(volumes_mb):
            axes.plot(smooth_s, drawn.ap(smooth_s, volume_mb), c=shades.to_rgba(volume_mb), lw=1.2)
        _measured(axes, ages_s, ap, shades.to_rgba(volumes_mb))
        bar = axes.figure.colorbar(shades, ax=axes, label=_VOLUME, aspect=30)
        log_ticks(bar.ax.yaxis, volumes_mb)
    else:
        _curve(axes, smooth_s, drawn.ap(smooth_s, volumes_mb[0]), ages_s, ap)
    style.tidy(axes).set(xlabel=_AGE, ylabel=f"AP@{fit.iou:g}")


def _against_volume(axes: Axes, fit: Fit, drawn: _Drawn) -> None:
    ages_s, volumes_mb, ap = _columns(fit)
    smooth_mb = np.geomspace(volumes_mb.min(), volumes_mb.max(), 120)
    if fit.kind == "surface":
        shades = ScalarMappable(Normalize(ages_s.min(), ages_s.max()), _COLOURS)
        for age_s in _levels(ages_s):
            axes.plot(smooth_mb, drawn.ap(age_s, smooth_mb), c=shades.to_rgba(age_s), lw=1.2)
        _measured(axes, volumes_mb, ap, shades.to_rgba(ages_s))
        axes.figure.colorbar(shades, ax=axes, label=_AGE, aspect=30)
    else:
        _curve(axes, smooth_mb, drawn.ap(ages_s[0], smooth_mb), volumes_mb, ap)
    style.tidy(axes).set(xlabel=_VOLUME, ylabel=f"AP@{fit.iou:g}", xscale="log")
    log_ticks(axes.xaxis, volumes_mb)


def _surface(axes: Any, fit: Fit, drawn: _Drawn) -> None:
    ages_s, volumes_mb, ap = _columns(fit)
    mesh_s, mesh_mb = np.meshgrid(
        np.linspace(ages_s.min(), ages_s.max(), 25),
        np.geomspace(volumes_mb.min(), volumes_mb.max(), 25),
    )
    axes.computed_zorder = False  # the points stay visible through the surface
    fitted = drawn.ap(mesh_s, mesh_mb)
    axes.plot_surface(mesh_s, np.log10(mesh_mb), fitted, cmap=_COLOURS, alpha=0.7, linewidth=0)
    axes.scatter(ages_s, np.log10(volumes_mb), ap, c=style.BLACK, s=6, depthshade=False)
    decades = np.log10(volumes_mb.max() / volumes_mb.min())
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=decades >= 2))
    axes.zaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: _short(10**power)))
    axes.tick_params(labelsize=8, pad=0)
    axes.set(xlabel=_AGE, ylabel=_VOLUME, zlabel=f"AP@{fit.iou:g}")
    axes.view_init(elev=22, azim=-48)
    axes.set_box_aspect((4, 4, 2.9), zoom=0.95)


def _residuals(axes: Axes, fit: Fit, drawn: _Drawn) -> None:
    ages_s, volumes_mb, ap = _columns(fit)
    residuals = ap - drawn.ap(ages_s, volumes_mb)
    label = "Measured minus fitted AP"
    reach = max(float(np.abs(residuals).max()), 1e-3)
    if fit.kind == "surface":
        shades = ScalarMappable(Normalize(-reach, reach), style.DIVERGING)
        colours = shades.to_rgba(residuals)
        axes.scatter(ages_s, volumes_mb, c=colours, s=60, edgecolors=style.GREY, linewidths=0.5)
        axes.set(xlabel=_AGE, ylabel=_VOLUME, yscale="log")
        log_ticks(axes.yaxis, volumes_mb)
        axes.figure.colorbar(shades, ax=axes, label=label, aspect=30)
    else:
        axes.axhline(0, color=style.GREY, lw=1)
        _measured(axes, ages_s if fit.kind == "age-curve" else volumes_mb, residuals, style.BLUE)
        axes.set(xlabel=_AGE, ylabel=label, ylim=(-1.1 * reach, 1.1 * reach))
        if fit.kind == "volume-curve":
            axes.set(xlabel=_VOLUME, xscale="log")
            log_ticks(axes.xaxis, volumes_mb)
    style.tidy(axes)


def _curve(axes: Axes, smooth: Floats, fitted: Floats, measured_at: Floats, ap: Floats) -> None:
    axes.plot(smooth, fitted, c=style.BLUE, label="fitted")
    _measured(axes, measured_at, ap, style.BLACK, "measured")
    axes.legend(frameon=False, fontsize=9)


def _measured(axes: Axes, x: Any, y: Any, colours: Any, label: str | None = None) -> None:
    axes.scatter(x, y, c=colours, s=20, edgecolors="white", linewidths=0.5, zorder=3, label=label)


def _columns(fit: Fit) -> tuple[Floats, ...]:
    return tuple(fit.rows[name].to_numpy(np.float64) for name in ("aoi_s", "volume_mb", "ap"))


def _levels(values: Floats) -> list[Any]:
    levels = np.unique(values)
    return list(levels[np.unique(np.linspace(0, len(levels) - 1, _MAX_CURVES).round().astype(int))])


def log_ticks(axis: Any, values: Floats) -> None:
    """Label a log axis with plain numbers: easier to read than powers, and quicker to typeset."""
    wide = values.max() > 200 * values.min()
    axis.set_major_locator(LogLocator(subs=(1.0,) if wide else (1.0, 2.0, 5.0)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _short(value)))
    axis.set_minor_locator(NullLocator())


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"
