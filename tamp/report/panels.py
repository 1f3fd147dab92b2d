"""What the bird's-eye pictures of one frame show. Positions are in the receiver's frame."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Bools, Floats

MATCH_IOU = 0.5
MAX_WIDTH_M = 140.0  # beyond this a car is too small to judge on a phone
_MIN_WIDTH_M = 30.0
_MARGIN_M = 7.0
_ASPECT_RANGE = (1.15, 2.0)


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
    """What all panels of one frame share."""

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
