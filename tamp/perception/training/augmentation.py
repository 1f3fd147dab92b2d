"""Random mirrorings, turns, scalings and shifts of a whole frame, seen from above."""

import math

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats

_TURN_RAD = math.radians(25)
_SCALE = 0.05
_SHIFT_M = (1.5, 1.5, 0.05)


def augment(
    clouds: list[NDArray[np.float32]],
    boxes: Floats,
    pivot_m: tuple[float, float],
    random: np.random.Generator,
) -> tuple[list[NDArray[np.float32]], Floats]:
    """Move each sensor's (N, 4) points and the (M, 7) boxes alike, about an x and y in metres.

    Heights are not scaled: seen from a pole, that would lift or sink the road. Points that are not
    finite are dropped.
    """
    angle, scale = random.uniform(-_TURN_RAD, _TURN_RAD), 1 + random.uniform(-_SCALE, _SCALE)
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = scale * np.array([[cos, -sin], [sin, cos]]) * random.choice([-1.0, 1.0], size=2)
    shift_m = random.uniform(-1, 1, size=3) * _SHIFT_M
    shift_m[:2] += pivot_m - matrix @ pivot_m

    moved_boxes = boxes.copy()
    moved_boxes[:, :2] = boxes[:, :2] @ matrix.T
    moved_boxes[:, :3] += shift_m
    moved_boxes[:, 3:5] *= scale
    heading = matrix @ np.stack([np.cos(boxes[:, 6]), np.sin(boxes[:, 6])])
    moved_boxes[:, 6] = np.arctan2(heading[1], heading[0])

    (a, b), (c, d) = matrix.tolist()
    dx, dy, dz = shift_m.tolist()
    moved_clouds = []
    for cloud in clouds:
        x, y, z, intensity = cloud[np.isfinite(cloud[:, 0] + cloud[:, 1])].T
        moved_clouds.append(
            np.stack([a * x + b * y + dx, c * x + d * y + dy, z + dz, intensity], 1)
        )
    return moved_clouds, moved_boxes
