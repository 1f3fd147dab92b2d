"""A frame from above: points, the cells that each sensor sent, detections and ground truth."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D, ScaledTranslation

from tamp._arrays import Bools, Floats
from tamp.data.geometry import corners
from tamp.report.figures import style
from tamp.report.panels import MATCH_IOU, Backdrop, Panel

INK = "#1F2937"
# Green and vermilion are kept for detections, and orange comes late for being near vermilion.
_SENSOR_COLOURS = (style.BLUE, style.PURPLE, style.SKY, style.ORANGE, "#8C6D31", "#6A51A3")
_GROUND = "#FBFBFA"
_POINT = "#8793A5"
_TRUE: dict[str, Any] = {
    "facecolor": to_rgba(INK, 0.22),
    "edgecolor": to_rgba(INK, 0.9),
    "linewidth": 0.6,
}
_CORRECT: dict[str, Any] = {
    "facecolor": to_rgba(style.GREEN, 0.5),
    "edgecolor": style.GREEN,
    "linewidth": 1.1,
}
_FALSE: dict[str, Any] = {"facecolor": "none", "edgecolor": style.VERMILION, "linewidth": 1.1}
_HALO = [withStroke(linewidth=2.2, foreground="white")]
_PANEL_IN = 4.6
_TITLE_IN = 0.4  # with the scale bar below
_LEGEND_ROW_IN = 0.22

_Look = dict[str, Any]  # keyword arguments of a matplotlib artist


def sensor_colour(place: int) -> str:
    """Pick a sensor's colour."""
    return _SENSOR_COLOURS[place % len(_SENSOR_COLOURS)]


def panel_figure(panel: Panel) -> Figure:
    """Draw one panel, for pages that arrange panels themselves."""
    figure = style.new_figure(_PANEL_IN, _PANEL_IN * panel.backdrop.window.shape + _TITLE_IN)
    draw_panel(figure.add_subplot(), panel, _PANEL_IN)
    return figure


def panels_figure(panels: Sequence[Panel], *, columns: int | None = None) -> Figure:
    """Draw panels in a grid."""
    columns = columns or (2 if len(panels) == 4 else min(len(panels), 3))
    rows = math.ceil(len(panels) / columns)
    panel_in = _PANEL_IN * (2 if len(panels) == 1 else 1)
    keys = _keys(panels)
    key_columns = min(len(keys), round(2 * columns * panel_in / _PANEL_IN))
    figure = style.new_figure(
        columns * panel_in,
        rows * (panel_in * panels[0].backdrop.window.shape + _TITLE_IN)
        + _LEGEND_ROW_IN * math.ceil(len(keys) / key_columns)
        + 0.4,
    )
    figure.set_layout_engine("constrained", wspace=0.05)
    for place, panel in enumerate(panels, 1):
        draw_panel(figure.add_subplot(rows, columns, place), panel, panel_in)
    figure.suptitle(style.plain(panels[0].backdrop.title), fontsize=10, color=style.GREY)
    figure.legend(
        handles=keys, loc="outside lower center", ncols=key_columns, frameon=False, fontsize=9
    )
    return figure


def draw_panel(axes: Axes, panel: Panel, width_in: float) -> None:
    """Draw one panel on any axes."""
    width_m, height_m = panel.backdrop.window.size_m
    points_per_m = 72 * width_in / width_m
    axes.set_facecolor(_GROUND)
    if panel.sent is not None:
        _draw_cells(axes, panel.backdrop, panel.sent, points_per_m)
    _draw_points(axes, panel.backdrop, points_per_m, by_sensor=panel.detections is None)
    weight = float(np.clip(points_per_m / 3.2, 0.7, 1.4))
    _draw_boxes(axes, panel.backdrop, panel.truth, _TRUE, weight)
    if panel.detections is not None and panel.correct is not None:
        _draw_boxes(axes, panel.backdrop, panel.detections[panel.correct], _CORRECT, weight)
        _draw_boxes(axes, panel.backdrop, panel.detections[~panel.correct], _FALSE, weight)
    _draw_sensors(axes, panel.backdrop)
    _draw_footer(axes, panel)
    axes.set(xlim=(-width_m / 2, width_m / 2), ylim=(-height_m / 2, height_m / 2))
    axes.set(xticks=[], yticks=[], aspect="equal")
    for spine in axes.spines.values():
        spine.set(color="#D1D5DB", linewidth=0.7)
    axes.set_title(style.plain(panel.title), loc="left", size=10.5, weight="bold", color=INK, pad=4)
    axes.set_title(style.plain(panel.caption), loc="right", size=9, color="#4B5563", pad=4)


def _draw_cells(axes: Axes, backdrop: Backdrop, sent: Bools, points_per_m: float) -> None:
    """A pale fill, and an outline per sensor that still shows who sent what where fills mix."""
    assert backdrop.range_m is not None
    x_min, y_min, _, x_max, y_max, _ = backdrop.range_m
    x, y = backdrop.window.centre_m
    placed = Affine2D().rotate(-backdrop.window.yaw).translate(-x, -y) + axes.transData
    colours = np.array([to_rgb(sensor_colour(place)) for place in range(len(sent))])
    senders = sent.sum(axis=0)
    mixed = np.tensordot(sent, colours, (0, 0)) / np.maximum(senders, 1)[..., None]
    alpha = np.interp((senders > 0).mean(), [0.2, 0.9], [0.25, 0.12])  # a full map is a wash
    axes.imshow(
        np.dstack([mixed.clip(0, 1), alpha * (senders > 0)]),
        extent=(x_min, x_max, y_min, y_max),
        origin="lower",
        interpolation="nearest",
        transform=placed,
    )
    cell_m = np.array([x_max - x_min, y_max - y_min]) / sent.shape[:0:-1]
    for place, mask in enumerate(sent):
        aside_m = 0.7 * (place - (len(sent) - 1) / 2) / points_per_m  # or outlines would coincide
        edges = _outline(mask) * cell_m + (x_min + aside_m, y_min + aside_m)
        look: _Look = {"linewidth": 0.6, "solid_capstyle": "projecting", "zorder": 2.5}
        axes.plot(*edges.T, color=sensor_colour(place), transform=placed, **look)


def _outline(mask: Bools) -> Floats:
    """The sides between cells in and out of the mask, as x, y in cells, parted by NaN."""
    sides = []
    for axis, step in enumerate([(1, 0), (0, 1)]):
        starts = np.argwhere(np.diff(mask, axis=axis, prepend=False, append=False))[:, ::-1]
        sides.append(np.stack([starts, starts + step, np.full(starts.shape, np.nan)], axis=1))
    return np.concatenate(sides).reshape(-1, 2)


def _draw_points(axes: Axes, backdrop: Backdrop, points_per_m: float, *, by_sensor: bool) -> None:
    shown = []
    for cloud in backdrop.points:
        xy = cloud[np.isfinite(cloud[:, :3]).all(axis=1), :2]
        shown.append(backdrop.window.turn(xy[backdrop.window.holds(xy)]))
    # The fewer the points, the bolder each may be.
    crowding = math.log10(sum(map(len, shown)) + 1)
    size = np.interp(crowding, [3, 5], [1.5, 0.55]) * np.clip(points_per_m / 3, 1, 1.5)
    alpha = np.interp(crowding, [3, 5], [0.8, 0.35])
    for place, spots in enumerate(shown):
        colour = sensor_colour(place) if by_sensor else _POINT
        look: _Look = {"markersize": size, "markeredgewidth": 0, "alpha": alpha + 0.2 * by_sensor}
        axes.plot(*spots.T, "o", color=colour, rasterized=True, zorder=2, **look)


def _draw_boxes(axes: Axes, backdrop: Backdrop, boxes: Floats, look: _Look, weight: float) -> None:
    outlines = PolyCollection(list(backdrop.window.turn(corners(boxes)[:, :4, :2])), zorder=3)
    outlines.update(look)
    outlines.set_linewidth(np.multiply(outlines.get_linewidth(), weight).tolist())
    axes.add_collection(outlines, autolim=False)


def _draw_sensors(axes: Axes, backdrop: Backdrop) -> None:
    for place, (name, position) in enumerate(
        zip(backdrop.sensors, backdrop.sensors_m, strict=True)
    ):
        if backdrop.window.holds(position[:2]):
            x, y = backdrop.window.turn(position[:2])
            look: _Look = {
                "markersize": 8,
                "markeredgecolor": "white",
                "markeredgewidth": 1,
                "zorder": 5,
            }
            axes.plot(x, y, "^", color=sensor_colour(place), **look)
            axes.annotate(
                style.plain(name[:16]),
                (x, y),
                xytext=(0, 5.5),
                textcoords="offset points",
                ha="center",
                size=7.5,
                color=INK,
                path_effects=_HALO,
                in_layout=False,
                zorder=5,
            )


def _draw_footer(axes: Axes, panel: Panel) -> None:
    """A scale bar, what the crop hides and, since the picture is turned, the receiver's x axis."""
    backdrop = panel.backdrop
    width_m = backdrop.window.size_m[0]
    decade_m = 10 ** math.floor(math.log10(width_m / 5))
    length_m = max(step * decade_m for step in (1, 2, 5) if step * decade_m <= width_m / 5)
    # Below the picture, where they hide no vehicle.
    label: _Look = {"textcoords": "offset points", "size": 7.5, "color": style.GREY, "va": "center"}
    line: _Look = {
        "color": style.GREY,
        "linewidth": 1.0,
        "shrinkA": 0,
        "shrinkB": 0,
        "mutation_scale": 6,
    }
    below = axes.transAxes + ScaledTranslation(0, -8 / 72, axes.figure.dpi_scale_trans)
    end = (length_m / width_m, 0)
    bar: _Look = {"arrowstyle": "|-|, widthA=0.3, widthB=0.3", **line}
    axes.annotate("", end, (0, 0), xycoords=below, textcoords=below, arrowprops=bar)
    axes.annotate(f"{length_m:g} m", end, (4, 0), xycoords=below, **label)
    if hidden := int((~backdrop.window.holds(panel.truth[:, :2])).sum()):
        note = f"{hidden} of {len(panel.truth)} true boxes out of view"
        axes.annotate(note, (0.55, 0), (0, 0), xycoords=below, ha="center", **label)
    turn: _Look = label | {
        "rotation": -math.degrees(backdrop.window.yaw),
        "ha": "center",
        "size": 10,
    }
    axes.annotate("→", (1, 0), (-6, 0), xycoords=below, **turn)
    axes.annotate("receiver's x", (1, 0), (-13, 0), xycoords=below, ha="right", **label)


def _keys(panels: Sequence[Panel]) -> list[Artist]:
    backdrop = panels[0].backdrop
    detected = any(panel.detections is not None for panel in panels)
    boxes = {"True box": _TRUE}
    if detected:
        boxes |= {f"Correct detection (IoU ≥ {MATCH_IOU:g})": _CORRECT, "False detection": _FALSE}
    keys: list[Artist] = [Patch(label=label, **box) for label, box in boxes.items()]
    dot: _Look = {"marker": "o", "markersize": 3, "linestyle": ""}
    if detected:
        keys.append(Line2D([], [], color=_POINT, label="LiDAR points", **dot))
    for place, name in enumerate(style.plain(sensor[:16]) for sensor in backdrop.sensors):
        colour = sensor_colour(place)
        if not detected:
            keys.append(Line2D([], [], color=colour, label=f"Points of {name}", **dot))
        elif any(panel.sent is not None and panel.sent[place].any() for panel in panels):
            look: _Look = {
                "facecolor": to_rgba(colour, 0.25),
                "edgecolor": colour,
                "linewidth": 0.6,
            }
            keys.append(Patch(label=f"Cells sent by {name}", **look))
    return keys
