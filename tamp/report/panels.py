"""What the bird's-eye pictures of one frame show. Positions are in the receiver's frame."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Bools, Floats
from tamp.report.figures.framing import Window

MATCH_IOU = 0.5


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


@dataclass(frozen=True)
class FrameViews:
    """The panels of one frame."""

    by_volume: list[Panel]  # for each level, at age 0
    by_age: list[Panel]  # for each age that the sequence can serve, at the level that sends most
