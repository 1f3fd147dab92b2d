"""A frame from above: points, the cells that each sensor sent, detections and ground truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from tamp._arrays import Bools, Floats
from tamp.data.geometry import corners
from tamp.report.figures import style

MATCH_IOU = 0.5
MAX_WIDTH_M = 140.0  # beyond this a car is too small to judge on a phone
_MIN_WIDTH_M = 30.0
_MARGIN_M = 7.0
_ASPECT_RANGE = (1.15, 2.0)

INK = "#1F2937"
# Green and vermilion are kept for detections, and orange comes late for being near vermilion.
_SENSOR_COLOURS = (style.BLUE, style.PURPLE, style.SKY, style.ORANGE, "#8C6D31", "#6A51A3")
_POINT = "#8793A5"
_Look = dict[str, Any]  # keyword arguments of a matplotlib artist
_TRUE: _Look = {"facecolor": to_rgba(INK, 0.22), "edgecolor": INK, "lw": 0.6}
_CORRECT: _Look = {"facecolor": to_rgba(style.GREEN, 0.5), "edgecolor": style.GREEN, "lw": 1.1}
_FALSE: _Look = {"facecolor": "none", "edgecolor": style.VERMILION, "lw": 1.1}
_HALO = [withStroke(linewidth=2.2, foreground="white")]
_PANEL_IN = 4.6
_TITLE_IN = 0.4  # with the scale below
_LEGEND_ROW_IN = 0.22


@dataclass(frozen=True)
class Window:
    """A rectangle on the ground, whose long side runs along `yaw` in the receiver's frame."""

    yaw: float
    centre_m: tuple[float, float]  # in the turned frame
    size_m: tuple[float, float]

    @property
    def shape(self) -> float:
        """Height over width."""
        return self.size_m[1] / self.size_m[0]

    def turn(self, xy_m: NDArray[np.floating]) -> Floats:
        """(..., 2) positions in the receiver's frame, as metres right and up from the centre."""
        return np.asarray(_turned(xy_m, self.yaw) - self.centre_m)

    def holds(self, xy_m: NDArray[np.floating]) -> Bools:
        """Whether each of (..., 2) positions in the receiver's frame is inside."""
        return np.asarray((np.abs(self.turn(xy_m)) <= np.divide(self.size_m, 2)).all(axis=-1))


@dataclass(frozen=True, eq=False)
class Backdrop:
    """What all panels of one frame share. Positions are in the receiver's frame."""

    title: str
    sensors: tuple[str, ...]
    sensors_m: Floats  # (S, 3)
    points: list[NDArray[np.float32]]  # per sensor, (N, 4)
    window: Window
    range_m: tuple[float, ...] | None = None  # the detector's, which its map of cells spans


@dataclass(frozen=True, eq=False)
class Panel:
    """One picture."""

    backdrop: Backdrop
    title: str
    caption: str
    truth: Floats  # (N, 7)
    detections: Floats | None = None  # (M, 7), best score first
    correct: Bools | None = None  # (M,)
    sent: Bools | None = None  # (sensor, y, x)


def choose_window(boxes: Floats, sensors_m: Floats, width_m: float | None = None) -> Window:
    """Lay the main road level, and close in on the traffic or on its busiest stretch.

    The (N, 7) boxes and (S, 2) sensor positions are in the receiver's frame.
    """
    spots = np.vstack([boxes[:, :2], sensors_m])
    weights = np.r_[np.ones(len(boxes)), np.full(len(sensors_m), 2.0)]
    # Headings a quarter turn apart belong to one street grid.
    yaw = float(np.angle(np.exp(4j * boxes[:, 6]).sum()) / 4)
    spread = _turned(spots, yaw).std(axis=0)
    if spread[1] > 1.2 * spread[0]:
        yaw += np.pi / 2
    spots = _turned(spots, yaw)

    widest_m = width_m or MAX_WIDTH_M
    largest = np.array([widest_m, widest_m / _ASPECT_RANGE[0]])
    reach = np.maximum(largest - 2 * _MARGIN_M, largest / 2)
    past = spots[:, None] - spots[None]  # [spot, the spot on the window's low edge, axis]
    within = (past >= 0) & (past <= reach)
    held = (within[..., 0].T * weights) @ within[..., 1]
    left, bottom = np.unravel_index(held.argmax(), held.shape)
    kept = spots[within[:, left, 0] & within[:, bottom, 1]]

    width, height = np.minimum(np.ptp(kept, axis=0) + 2 * _MARGIN_M, largest)
    width = width_m or max(width, height * _ASPECT_RANGE[0], _MIN_WIDTH_M)
    height = max(height, width / _ASPECT_RANGE[1])
    x, y = (kept.min(axis=0) + kept.max(axis=0)) / 2
    return Window(yaw, (float(x), float(y)), (float(width), float(height)))


def _turned(xy_m: NDArray[np.floating], yaw: float) -> Floats:
    cos, sin = np.cos(yaw), np.sin(yaw)
    return np.asarray(xy_m @ np.array([[cos, -sin], [sin, cos]]), np.float64)


def sensor_colour(place: int) -> str:
    return _SENSOR_COLOURS[place % len(_SENSOR_COLOURS)]


def box_groups(panel: Panel) -> list[tuple[Floats, _Look]]:
    """The (N, 7) true boxes, correct detections and false ones, each with how it is drawn."""
    groups = [(panel.truth, _TRUE)]
    if panel.detections is not None and panel.correct is not None:
        groups.append((panel.detections[panel.correct], _CORRECT))
        groups.append((panel.detections[~panel.correct], _FALSE))
    return groups


def panel_figure(panel: Panel) -> Figure:
    """Draw one panel, for pages that arrange panels themselves."""
    figure = style.new_figure(_PANEL_IN, _PANEL_IN * panel.backdrop.window.shape + _TITLE_IN)
    draw_panel(figure.add_subplot(), panel, _PANEL_IN)
    return figure


def panels_figure(panels: Sequence[Panel], *, columns: int | None = None) -> Figure:
    """A grid of panels, with one title and legend."""
    columns = columns or (2 if len(panels) == 4 else min(len(panels), 3))
    rows = math.ceil(len(panels) / columns)
    panel_in = _PANEL_IN * (2 if len(panels) == 1 else 1)
    keys = _keys(panels)
    key_columns = min(len(keys), round(2 * columns * panel_in / _PANEL_IN))
    height_in = rows * (panel_in * panels[0].backdrop.window.shape + _TITLE_IN)
    legend_in = _LEGEND_ROW_IN * math.ceil(len(keys) / key_columns)
    figure = style.new_figure(columns * panel_in, height_in + legend_in + 0.4)
    figure.set_layout_engine("constrained", wspace=0.05)
    for place, panel in enumerate(panels, 1):
        draw_panel(figure.add_subplot(rows, columns, place), panel, panel_in)
    figure.suptitle(style.plain(panels[0].backdrop.title), fontsize=10, color=style.GREY)
    figure.legend(
        handles=keys, loc="outside lower center", ncols=key_columns, frameon=False, fontsize=9
    )
    return figure


def draw_panel(axes: Axes, panel: Panel, width_in: float) -> None:
    window = panel.backdrop.window
    width_m, height_m = window.size_m
    if panel.sent is not None:
        _draw_cells(axes, panel.backdrop, panel.sent)
    _draw_points(axes, panel, width_in)
    for boxes, look in box_groups(panel):
        outlines = list(window.turn(corners(boxes)[:, :4, :2]))
        axes.add_collection(PolyCollection(outlines, zorder=3, **look))
    _draw_sensors(axes, panel.backdrop)
    _draw_footer(axes, panel)
    axes.set(xlim=(-width_m / 2, width_m / 2), ylim=(-height_m / 2, height_m / 2))
    axes.set(yticks=[], aspect="equal", facecolor="#FBFBFA")
    axes.spines[:].set(color="#D1D5DB", linewidth=0.7)
    axes.set_title(style.plain(panel.title), loc="left", size=10.5, weight="bold", color=INK, pad=4)
    axes.set_title(style.plain(panel.caption), loc="right", size=9, color="#4B5563", pad=4)


def _draw_cells(axes: Axes, backdrop: Backdrop, sent: Bools) -> None:
    """A pale fill, and an outline per sensor that still shows who sent what where fills mix."""
    assert backdrop.range_m is not None
    x_min, y_min, _, x_max, y_max, _ = backdrop.range_m
    # With a sample at both edges of each cell, the contour follows the cells' sides.
    x = np.linspace(x_min, x_max, sent.shape[2] + 1).repeat(2)
    y = np.linspace(y_min, y_max, sent.shape[1] + 1).repeat(2)
    turned = backdrop.window.turn(np.dstack(np.meshgrid(x, y)))
    apart_m = 0.002 * backdrop.window.size_m[0]  # or the last outline would hide the others
    alpha = np.interp(sent.sum(axis=0).mean(), [0.2, 2], [0.25, 0.08])  # fills add up
    for place, mask in enumerate(sent):
        samples = np.pad(mask.repeat(2, axis=0).repeat(2, axis=1), 1)
        right_m, up_m = np.moveaxis(turned + apart_m * (place - (len(sent) - 1) / 2), -1, 0)
        area = axes.contourf(right_m, up_m, samples, [0.5, 1], antialiased=True)
        area.set(array=None, **_cell_look(place, float(alpha)))  # no array, so no colour map


def _cell_look(place: int, alpha: float = 0.25) -> _Look:
    colour = sensor_colour(place)
    return {"facecolor": to_rgba(colour, alpha), "edgecolor": colour, "linewidth": 0.6}


def _draw_points(axes: Axes, panel: Panel, width_in: float) -> None:
    window, by_sensor = panel.backdrop.window, panel.detections is None
    finite = [cloud[np.isfinite(cloud[:, :3]).all(axis=1), :2] for cloud in panel.backdrop.points]
    shown = [window.turn(xy[window.holds(xy)]) for xy in finite]
    # The fewer the points and the larger the picture, the bolder each may be.
    crowding = math.log10(sum(map(len, shown)) + 1)
    size = np.interp(crowding, [3, 5], [1.5, 0.55]) * math.sqrt(width_in / _PANEL_IN)
    look: _Look = {"markersize": size, "markeredgewidth": 0, "alpha": 0.8 if by_sensor else 0.5}
    for place, spots in enumerate(shown):
        colour = sensor_colour(place) if by_sensor else _POINT
        axes.plot(*spots.T, "o", color=colour, rasterized=True, **look)


def _draw_sensors(axes: Axes, backdrop: Backdrop) -> None:
    label: _Look = {"textcoords": "offset points", "ha": "center", "size": 7.5, "color": INK}
    for place, position in enumerate(backdrop.sensors_m[:, :2]):
        if backdrop.window.holds(position):
            x, y = backdrop.window.turn(position)
            axes.plot(x, y, "^", color=sensor_colour(place), markersize=8, mec="white", zorder=5)
            name = style.plain(backdrop.sensors[place][:16])
            axes.annotate(name, (x, y), (0, 5.5), path_effects=_HALO, in_layout=False, **label)


def _draw_footer(axes: Axes, panel: Panel) -> None:
    """A scale, what the crop hides and, since the picture is turned, the receiver's x axis."""
    window = panel.backdrop.window
    width_m = window.size_m[0]
    decade_m = 10 ** math.floor(math.log10(width_m / 5))
    length_m = max(step * decade_m for step in (1, 2, 5) if step * decade_m <= width_m / 5)
    axes.set_xticks([-width_m / 2, length_m - width_m / 2], ["0", f"{length_m:g} m"])
    axes.tick_params(colors=style.GREY, labelsize=7.5, pad=1.5)
    below = partial(axes.annotate, xycoords="axes fraction", textcoords="offset points")
    label: _Look = {"size": 7.5, "color": style.GREY, "ha": "center", "va": "center"}
    if hidden := int((~window.holds(panel.truth[:, :2])).sum()):
        below(f"{hidden} of {len(panel.truth)} true boxes out of view", (0.5, 0), (0, -9), **label)
    below("receiver's x", (1, 0), (-36, -9), **label)
    below("→", (1, 0), (-6, -9), rotation=-math.degrees(window.yaw), **label)


def _keys(panels: Sequence[Panel]) -> list[Artist]:
    backdrop = panels[0].backdrop
    detected = any(panel.detections is not None for panel in panels)
    dot: _Look = {"marker": "o", "markersize": 3, "linestyle": ""}
    keys: list[Artist] = [Patch(label="Ground truth", **_TRUE)]
    if detected:
        keys.append(Patch(label=f"Correct detection (IoU ≥ {MATCH_IOU:g})", **_CORRECT))
        keys.append(Patch(label="False detection", **_FALSE))
        keys.append(Line2D([], [], color=_POINT, label="LiDAR points", **dot))
    for place, name in enumerate(style.plain(sensor[:16]) for sensor in backdrop.sensors):
        if not detected:
            keys.append(Line2D([], [], c=sensor_colour(place), label=f"Points of {name}", **dot))
        elif any(panel.sent is not None and panel.sent[place].any() for panel in panels):
            keys.append(Patch(label=f"Cells sent by {name}", **_cell_look(place)))
    return keys
