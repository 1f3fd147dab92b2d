"""Poses, and the points and boxes that they move from one frame to another.

A pose is a 4x4 float64 matrix. A box is `x, y, z, l, w, h, yaw`: its centre and size in metres,
with `l` along `yaw` (radians). A tilted box adds `pitch, roll`: Rz(yaw) Ry(pitch) Rx(roll).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn

_SUSPECT_STRETCH = 0.01
_MAX_STRETCH = 0.2
_UNIT_CORNERS = 0.5 * np.array(
    [[x, y, z] for z in (-1, 1) for x, y in ((1, -1), (1, 1), (-1, 1), (-1, -1))]
)


def check_rotation(pose: Floats, place: str) -> None:
    """Refuse a (4, 4) pose that mirrors or clearly scales. `place` begins the message."""
    stretch = np.abs(np.linalg.svd(pose[:3, :3], compute_uv=False) - 1).max()
    if stretch > _MAX_STRETCH:
        raise InputError(f"{place} is not a rotation matrix: it changes lengths by {stretch:.0%}")
    if np.linalg.det(pose[:3, :3]) < 0:
        raise InputError(f"{place} is not a rotation matrix: it mirrors (negative determinant)")
    if stretch > _SUSPECT_STRETCH:
        warn(f"{place} changes lengths by up to {stretch:.1%}; check that it is a rotation")


def rigid(pose: Floats) -> Floats:
    """The (4, 4) pose with the nearest true rotation, as RCooper's converter makes it."""
    left, _, right = np.linalg.svd(pose[:3, :3])
    result = pose.copy()
    result[:3, :3] = left @ right
    return result


def from_xzy_degrees(values: Floats) -> Floats:
    """(..., 4, 4) poses from RCooper's (..., 6): metres, then degrees about the fixed x, z, y."""
    return _turned(values[..., :3], np.radians(values[..., 3:]), "xzy")


def from_zyx_radians(values: Floats) -> Floats:
    """(..., 4, 4) poses from (..., 6): metres, then radians of Rz(yaw) Ry(pitch) Rx(roll)."""
    return _turned(values[..., :3], values[..., :2:-1], "xyz")


def zyx_radians(pose: Floats) -> Floats:
    """The (..., 3) yaw, pitch and roll of (..., 4, 4) poses."""
    yaw = np.arctan2(pose[..., 1, 0], pose[..., 0, 0])
    pitch = np.arctan2(-pose[..., 2, 0], np.hypot(pose[..., 0, 0], pose[..., 1, 0]))
    return np.stack([yaw, pitch, np.arctan2(pose[..., 2, 1], pose[..., 2, 2])], axis=-1)


def _turned(position_m: Floats, angles: Floats, fixed_axes: str) -> Floats:
    unit = np.broadcast_to(np.eye(4), (*angles.shape[:-1], 4, 4))
    pose = unit.copy()
    for column, axis in enumerate(fixed_axes):
        first, second = {"x": (1, 2), "y": (2, 0), "z": (0, 1)}[axis]
        turn = unit.copy()
        turn[..., first, first] = turn[..., second, second] = np.cos(angles[..., column])
        turn[..., second, first] = np.sin(angles[..., column])
        turn[..., first, second] = -turn[..., second, first]
        pose = turn @ pose
    pose[..., :3, 3] = position_m
    return pose


def move_points(points: NDArray[Any], target_from_source: Floats) -> NDArray[np.float32]:
    """Move (N, 4) points by a (4, 4) transform in their own precision, and return float32.

    One unit in the last place can put a point in the next pillar. OpenCOOD leaves the order of the
    sum to its BLAS. This order is the same on every machine, and is MKL's on an AMD EPYC.
    """
    moved = points.copy()
    x, y, z = np.ascontiguousarray(points[:, :3].T)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, row in enumerate(target_from_source[:3].astype(points.dtype)):
            moved[:, axis] = (x * row[0] + z * row[2]) + (y * row[1] + row[3])
        return moved.astype(np.float32, copy=False)


def as_boxes(boxes: ArrayLike) -> Floats:
    """One box, a list of boxes or an empty list, as (N, 7) float64."""
    array = np.asarray(boxes, dtype=np.float64)
    if array.size and array.shape[-1] != 7:
        raise ValueError(f"boxes must have shape (N, 7), not {array.shape}")
    return array.reshape(-1, 7)


def corners(boxes: ArrayLike) -> Floats:
    """The (N, 8, 3) corners of (N, 7) boxes: bottom, then top, anticlockwise from front right."""
    boxes = as_boxes(boxes)
    local = boxes[:, None, 3:6] * _UNIT_CORNERS
    cos, sin = np.cos(boxes[:, 6:]), np.sin(boxes[:, 6:])
    along, across, up = local[..., 0], local[..., 1], local[..., 2]
    turned = np.stack([along * cos - across * sin, along * sin + across * cos, up], axis=-1)
    return np.asarray(turned + boxes[:, None, :3])


def move_boxes(boxes: Floats, target_from_source: Floats) -> Floats:
    """Move (N, 7) upright or (N, 9) tilted boxes by a (4, 4) transform, to (N, 7) upright ones.

    The centre moves exactly. Length, width and yaw are those of the moved edges seen from above,
    and the height is the vertical part of the moved upright edge.
    """
    boxes, rotation = _tilted(boxes), target_from_source[:3, :3]
    (cy, cp, cr), (sy, sp, sr) = np.cos(boxes[:, 6:].T), np.sin(boxes[:, 6:].T)
    along = cy * cp, sy * cp, -sp
    across = cy * sp * sr - sy * cr, sy * sp * sr + cy * cr, cp * sr
    up = cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr
    x, y, z = np.einsum("ij,ejn->ine", rotation, np.array([along, across, up]))  # (N, edge) each
    centres = boxes[:, :3] @ rotation.T + target_from_source[:3, 3]
    sizes = boxes[:, 3:5] * np.hypot(x, y)[:, :2], boxes[:, 5] * np.abs(z[:, 2])
    return np.column_stack([centres, *sizes, np.arctan2(y[:, 0], x[:, 0])])


def move_tilted(boxes: Floats, target_from_source: Floats) -> Floats:
    """Move (N, 7) upright or (N, 9) tilted boxes by a (4, 4) transform, to (N, 9) tilted ones."""
    moved = _tilted(boxes)
    pose = target_from_source @ from_zyx_radians(moved[:, [0, 1, 2, 6, 7, 8]])
    moved[:, :3], moved[:, 6:] = pose[:, :3, 3], zyx_radians(pose)
    return moved


def _tilted(boxes: Floats) -> Floats:
    boxes = np.atleast_2d(boxes)
    tilted = np.zeros((len(boxes), 9))
    tilted[:, : boxes.shape[1]] = boxes
    return tilted


def footprints(boxes: ArrayLike) -> Floats:
    """(N, 8) for the overlap: x, y, half l and w, cos and sin of yaw, half x and y extents."""
    boxes = as_boxes(boxes)
    with np.errstate(invalid="ignore", over="ignore"):
        length, width = np.abs(boxes[:, 3]) / 2, np.abs(boxes[:, 4]) / 2
        cos, sin = np.cos(boxes[:, 6]), np.sin(boxes[:, 6])
        extent_x = length * np.abs(cos) + width * np.abs(sin)
        extent_y = length * np.abs(sin) + width * np.abs(cos)
    return np.stack([boxes[:, 0], boxes[:, 1], length, width, cos, sin, extent_x, extent_y], axis=1)
