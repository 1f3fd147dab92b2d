"""Boxes that keep their tilt, and the compiled steps that make truth of them.

A tilted box is `x, y, z, l, w, h, yaw, pitch, roll`. Its rotation is Rz(yaw) Ry(pitch) Rx(roll),
in radians.
"""

import math

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._jit import jit
from tamp.data.poses import from_zyx_radians


def move_tilted(boxes: Floats, target_from_source: Floats) -> Floats:
    """Move boxes to another frame, with nothing lost.

    Args:
        boxes: (N, 9) tilted boxes, or (N, 7) upright ones, in the source frame.
        target_from_source: A (4, 4) transform.

    Returns:
        (N, 9) tilted boxes in the target frame.
    """
    moved = np.zeros((len(boxes), 9))
    moved[:, : boxes.shape[1]] = boxes
    pose = target_from_source @ from_zyx_radians(moved[:, [0, 1, 2, 6, 7, 8]])
    moved[:, :3] = pose[:, :3, 3]
    moved[:, 6] = np.arctan2(pose[:, 1, 0], pose[:, 0, 0])
    moved[:, 7] = np.arctan2(-pose[:, 2, 0], np.hypot(pose[:, 0, 0], pose[:, 1, 0]))
    moved[:, 8] = np.arctan2(pose[:, 2, 1], pose[:, 2, 2])
    return moved


def move_upright(boxes: Floats, target_from_source: Floats) -> Floats:
    """Move tilted boxes in one step, and only then make them upright as `move_boxes` does.

    Args:
        boxes: (N, 9) tilted boxes in the source frame.
        target_from_source: A (4, 4) transform.

    Returns:
        (N, 7) upright boxes in the target frame.
    """
    moved = np.empty((len(boxes), 7))
    _fill_upright(_writable(boxes), _writable(target_from_source), moved)
    return moved


def corners_inside(boxes: Floats, range_m: tuple[float, ...]) -> Ints:
    """Count corners in a range.

    Args:
        boxes: (N, 7) upright boxes.
        range_m: Lowest x, y, z, then highest; the limits are included.

    Returns:
        (N,) from 0 to 8.
    """
    counts = np.zeros(len(boxes), np.int64)
    _count_corners(_writable(boxes), np.array(range_m, np.float64), counts)
    return counts


def _writable(array: Floats) -> Floats:
    """numba compiles anew for each memory order, and for read-only arrays."""
    return np.array(array, np.float64, order="C")


@jit
def _fill_upright(boxes: Floats, pose: Floats, moved: Floats) -> None:
    for n in range(len(boxes)):
        cy, cp, cr = math.cos(boxes[n, 6]), math.cos(boxes[n, 7]), math.cos(boxes[n, 8])
        sy, sp, sr = math.sin(boxes[n, 6]), math.sin(boxes[n, 7]), math.sin(boxes[n, 8])
        along = (cy * cp, sy * cp, -sp)
        across = (cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr)
        up = (cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr)
        along_x = along_y = across_x = across_y = up_z = 0.0
        for k in range(3):
            along_x, along_y = along_x + pose[0, k] * along[k], along_y + pose[1, k] * along[k]
            across_x += pose[0, k] * across[k]
            across_y += pose[1, k] * across[k]
            up_z += pose[2, k] * up[k]
            turned = pose[k, 0] * boxes[n, 0] + pose[k, 1] * boxes[n, 1] + pose[k, 2] * boxes[n, 2]
            moved[n, k] = turned + pose[k, 3]
        moved[n, 3] = boxes[n, 3] * math.hypot(along_x, along_y)
        moved[n, 4] = boxes[n, 4] * math.hypot(across_x, across_y)
        moved[n, 5] = boxes[n, 5] * abs(up_z)
        moved[n, 6] = math.atan2(along_y, along_x)


@jit
def _count_corners(boxes: Floats, limits: Floats, counts: Ints) -> None:
    for n in range(len(boxes)):
        cos, sin = math.cos(boxes[n, 6]), math.sin(boxes[n, 6])
        for corner in range(8):
            along = boxes[n, 3] * (0.5 if corner & 1 else -0.5)
            across = boxes[n, 4] * (0.5 if corner & 2 else -0.5)
            x = boxes[n, 0] + (along * cos - across * sin)
            y = boxes[n, 1] + (along * sin + across * cos)
            z = boxes[n, 2] + boxes[n, 5] * (0.5 if corner & 4 else -0.5)
            if limits[0] <= x <= limits[3] and limits[1] <= y <= limits[4]:
                counts[n] += limits[2] <= z <= limits[5]
