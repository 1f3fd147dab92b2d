"""Sensor poses as 4x4 float64 matrices, and points moved by them."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.documents import read_json
from tamp.data.values import numbers

_DOUBTFUL_STRETCH = 0.01
_MAX_STRETCH = 0.2


def read_calibration(path: str | Path) -> Floats:
    """Read a lidar2world file.

    Args:
        path: JSON with `rotation` (3, 3) and `translation` (3,) in metres.

    Returns:
        (4, 4) `world_from_sensor` as it is written, which may be rounded; see `rigid`.
    """
    data = read_json(path)
    pose = np.eye(4)
    pose[:3, :3] = numbers(data, "rotation", path, counts=(9,)).reshape(3, 3)
    pose[:3, 3] = numbers(data, "translation", path, counts=(3,))
    check_rotation(pose, f"{path}: rotation")
    return pose


def check_rotation(pose: Floats, place: str) -> None:
    """Refuse a matrix that mirrors or clearly scales.

    Args:
        pose: (4, 4) as a file gives it.
        place: The file and the key, for messages.
    """
    stretch = np.abs(np.linalg.svd(pose[:3, :3], compute_uv=False) - 1).max()
    if stretch > _MAX_STRETCH:
        raise InputError(f"{place} is not a rotation matrix: it changes lengths by {stretch:.0%}")
    if np.linalg.det(pose[:3, :3]) < 0:
        raise InputError(f"{place} is not a rotation matrix: it mirrors (negative determinant)")
    if stretch > _DOUBTFUL_STRETCH:
        warn(f"{place} changes lengths by up to {stretch:.1%}; check that it is a rotation")


def rigid(pose: Floats) -> Floats:
    """Make a pose rigid, as RCooper's converter does.

    Args:
        pose: (4, 4), possibly rounded.

    Returns:
        (4, 4) with the nearest true rotation.
    """
    left, _, right = np.linalg.svd(pose[:3, :3])
    result = pose.copy()
    result[:3, :3] = left @ right
    return result


def from_xzy_degrees(values: Floats) -> Floats:
    """Poses from RCooper's six numbers.

    Args:
        values: (..., 6): a position in metres, then degrees about the fixed x, z and y axes.

    Returns:
        (..., 4, 4) matrices.
    """
    return _turned(values[..., :3], np.radians(values[..., 3:]), "xzy")


def from_zyx_radians(values: Floats) -> Floats:
    """Poses from a position, yaw, pitch and roll.

    Args:
        values: (..., 6): metres, then radians of the rotation Rz(yaw) Ry(pitch) Rx(roll).

    Returns:
        (..., 4, 4) matrices.
    """
    return _turned(values[..., :3], values[..., :2:-1], "xyz")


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
    """Move points to another frame, in their own precision: float32 is OpenCOOD's.

    One unit in the last place can put a point in the next pillar. OpenCOOD leaves the order of
    the sum to its BLAS. This order is the same on every machine, and is MKL's on an AMD EPYC.

    Args:
        points: (N, 4) float32 or float64: x, y, z in metres, and intensity.
        target_from_source: A (4, 4) transform.

    Returns:
        (N, 4) float32 in the target frame.
    """
    moved = points.copy()
    x, y, z = np.ascontiguousarray(points[:, :3].T)
    with np.errstate(over="ignore", invalid="ignore"):
        for axis, row in enumerate(target_from_source[:3].astype(points.dtype)):
            moved[:, axis] = (x * row[0] + z * row[2]) + (y * row[1] + row[3])
        return moved.astype(np.float32, copy=False)
