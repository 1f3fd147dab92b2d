"""Sensor poses as 4x4 float64 matrices, and points moved by them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn

_SUSPECT_STRETCH = 0.01
_MAX_STRETCH = 0.2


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
